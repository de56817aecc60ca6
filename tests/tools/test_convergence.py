import math

import matplotlib
import pytest
import torch

from torchsde_ua import convergence_study
from torchsde_ua.problems import Logistic

from ..support import TAU, Plain, one_warning

matplotlib.use("Agg")


def test_errors_match_those_of_euler_on_a_linear_sde():
    sde, dts = Plain(lambda t, y: y, lambda t, y: 0.1 * y), [1 / 4, 1 / 8, 1 / 16]
    study = convergence_study(sde, torch.ones(2000, 1), [0, 1], ["euler", "ua_rk2"], dts)
    for row in study.rows[:3]:
        assert abs(row.weak_error - (math.e - (1 + row.dt) ** (1 / row.dt))) < 4 * row.weak_stderr < 0.01
        assert row.strong_error > row.weak_error
        assert row.seconds > 0
    assert study.weak_orders["euler"] == pytest.approx(0.9, abs=0.05)


@pytest.mark.study
def test_shows_resonance_and_presents_itself():
    methods = ["euler", "ua_milstein"]
    study = convergence_study(
        Logistic(1 / (64 * TAU)),
        torch.full((200, 1), 2.0),
        [0.004, 1.004],
        methods,
        [1 / 16, 1 / 32, 1 / 64],
        test_function=torch.square,
    )
    assert study.strong_orders["euler"] < 0.1
    assert study.strong_orders["ua_milstein"] > 0.9
    assert len(str(study).splitlines()) == 10
    assert study._repr_html_().count("<tr>") == 9
    assert [len(ax.get_legend().get_texts()) for ax in study.plot().axes] == [2, 2]


def test_a_poor_reference_is_reported():
    arguments = Logistic(1e-3), torch.ones(50, 1), [0, 1], ["ua_rk2"], [1 / 4, 1 / 8]
    with pytest.raises(ValueError, match="does not resolve"):
        convergence_study(*arguments, reference_method="srk")
    one_warning(
        "reference is uncertain",
        lambda: convergence_study(*arguments, reference_method="ua_integral", reference_dt=1 / 16),
    )


def test_test_functions():
    def study(test_function):
        sde = Plain(lambda t, y: -y)  # Euler ends at 0.32, and the truth at 0.37
        return convergence_study(sde, torch.ones(5, 1), [0, 1], "euler", 0.25, test_function=test_function)

    indicator = study(lambda y: y[:, 0] > 0.35)
    assert indicator.rows[0].weak_error == 1
    assert "nan: fewer than two" in repr(indicator)
    with pytest.raises(ValueError, match="for each of the 5 paths"):
        study(torch.mean)
