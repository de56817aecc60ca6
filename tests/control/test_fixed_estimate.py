"""The estimate of the error is near the truth, for every method, and `explain` shows it."""

import math

import matplotlib
import numpy as np
import pytest
import torch
import torchsde

import torchsde_ua

from ..generated import Generated
from ..support import METHODS, TAU, Driven, Plain, ode, start

ALL = [*METHODS, "ua_stroboscopic", "ua_collocation"]


def check(estimate, error):
    """An error as large as the range has no size to speak of, and the truth has its own error."""
    assert min(error, 1) / 5 - 1e-10 <= estimate and min(estimate, 1) <= 5 * error + 1e-10


def check_generated(seed, method):
    problem = Generated.draw(seed)
    dt = problem.end / (8, 16, 50)[seed % 3]
    found = torchsde_ua.explain(
        problem.sde(), torch.tensor(problem.y0)[None], problem.ts.tolist(), method=method, dt=dt
    )
    check(found.error, problem.error(found.ys))


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_generated_problems(seed):
    check_generated(seed, ALL[seed // 3])


@pytest.mark.study
@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("seed", range(100, 124))
def test_more_generated_problems(seed, method):
    check_generated(seed, method)


@pytest.mark.study
@pytest.mark.parametrize("steps", [400, 3000])
@pytest.mark.parametrize("method", ["ua_integral", "ua_rk2"])
def test_errors_that_pile_up(method, steps):
    sde, end = Plain(lambda t, y: torch.stack((y[:, 1], -y[:, 0].sin()), 1)), 20 if method == "ua_integral" else 120
    found = torchsde_ua.explain(sde, torch.tensor([[2.0, 0]]), [0, end], method=method, dt=end / steps)
    truth = ode(lambda t, y: (y[1], -math.sin(y[0])), [2, 0], np.linspace(0, end, 500))
    check(found.error, (np.abs(found.ys[-1, 0].numpy() - truth[-1]) / np.ptp(truth, axis=0)).max())


@pytest.mark.parametrize("rate", [-6, 6])
def test_errors_that_grow_or_fade(rate):
    found = torchsde_ua.explain(Plain(lambda t, y: rate * y), torch.ones(1, 1), [0, 3], method="ua_rk2", dt=1 / 40)
    check(found.error, abs(found.ys[-1].item() - math.exp(3 * rate)) / abs(math.exp(3 * rate) - 1))


def test_a_wide_state():
    def rhs(t, u, m):
        return 4 * (m.roll(u, 1, -1) + m.roll(u, -1, -1) - 2 * u) + u - u**3 + m.cos(300 * t) * u

    u0 = np.sin(TAU * np.arange(40) / 40) + 0.3 * np.cos(3 * TAU * np.arange(40) / 40)
    found = torchsde_ua.explain(
        Plain(lambda t, u: rhs(t, u, torch)), torch.tensor(u0)[None], [0, 2], method="ua_integral", dt=1 / 32
    )
    truth = ode(lambda t, u: rhs(t, u, np), u0, np.linspace(0, 2, 200))
    ranges = np.ptp(truth, axis=0)
    check(found.error, (np.abs(found.ys[-1, 0].numpy() - truth[-1]) / ranges.clip(0.03 * ranges.max())).max())


@pytest.mark.study
def test_rounding_counts():
    y0 = torch.full((1, 1), 300.0, dtype=torch.float32)
    found = torchsde_ua.explain(Plain(lambda t, y: 0 * y + 0.2), y0, [0, 1], method="ua_rk2", dt=1 / 3000)
    check(found.error, abs(found.ys[-1].item() - 300.2) / 0.2)


def test_in_a_frame():
    sde, z0 = Plain(lambda t, z: 1j * (300 + 4 * z.abs().square()) * z), torch.tensor([[0.6 + 0.8j]])
    found = torchsde_ua.explain(sde, z0, [0, 2], method="ua_rk2", dt=1 / 16)
    check(found.error, (found.ys[-1] - z0 * np.exp(608j)).abs().item() / 2)
    assert "rotating" in found.rows["linear part"]


def test_explanation_shows_the_solve():
    matplotlib.use("Agg")
    sde = Plain(lambda t, y: torch.cos(500 * t) * (t > 0.3) - y, lambda t, y: 0.1 * y)
    torch.manual_seed(3)
    found = torchsde_ua.explain(sde, start(), [0, 0.5, 1], method="ua_rk2", dt=1 / 8)
    torch.manual_seed(3)
    assert torch.equal(found.ys, torchsde.sdeint(sde, start(), [0, 0.5, 1], method="ua_rk2", dt=1 / 8))
    assert type(found.error) is float and found.rows["frequencies"] == "500" and found.rows["breakpoints"] == "0.3"
    assert found.rows["period"] == f"{TAU / 500:.6g}" and found.rows["steps"].startswith("9 ")
    assert found.rows["calls of f"].startswith("27 ") and "eager" in found.rows["back end"]
    assert all(name in repr(found) and name in found._repr_html_() for name in found.rows)
    assert len(found.plot().axes) == 2
    matplotlib.pyplot.close("all")


def test_explain_takes_what_sdeint_takes():
    found = torchsde_ua.explain(Driven(), start(), [0, 1], method="ua_rk2", dt=1 / 8, logqp=True, extra=True)
    assert found.ys.shape == (2, 3, 2)
    assert torchsde_ua.explain(Driven(), start(), [0], method="ua_rk2").error == 0
    with pytest.raises(ValueError, match="`explain` takes one of"):
        torchsde_ua.explain(Driven(), start(), [0, 1], method="euler")
