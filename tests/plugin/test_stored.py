"""What the releases stored: 713675e, 0d51012 and 8f0ec69. Those commits wrote the fixtures: never regenerate them."""

from pathlib import Path

import numpy as np
import pytest
import torch
import torchsde

from torchsde_ua import problems

from ..support import Driven, Plain, assert_close, ode, tabulated

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("period", ["declared", "found"])
def test_format_one_resumes_to_the_released_values(method, period):
    stored = torch.load(FIXTURES / "states_format_1.pt", weights_only=True)
    y, extra, released = stored[f"{method} {period}"]
    sde = Driven()
    sde.period = sde.period if period == "declared" else None
    ys = torchsde.sdeint(sde, y, [0.5, 1], tabulated(stored["path"], 1 / 32), method, 1 / 16, extra_solver_state=extra)
    # The other three are fixed formulas. Those of `ua_rk2` may differ within its error, which is about 1e-3 here.
    assert_close(ys[-1], released, 1e-3 if method == "ua_rk2" else 1e-8)


def test_pickles_and_state_dicts_load():
    stored = torch.load(FIXTURES / "pickles_713675e.pt", weights_only=False)
    assert repr(stored["study"]) == stored["printed"]
    assert len(stored["problems"]) == 7
    for name, (pickled, state, y, drift, diffusion) in stored["problems"].items():
        sizes = {"NeuralDrift": {"width": 3}, "Schrodinger": {"modes": 4}}.get(name, {})
        fresh = getattr(problems, name)(0.01, **sizes)
        fresh.load_state_dict(state)
        for sde in (pickled, fresh):
            assert_close(sde.f(torch.tensor(0.3), y), drift, 1e-12)
            assert_close(sde.g(torch.tensor(0.3), y), diffusion, 1e-12)


def complex_sde():
    def f(t, z):
        return (1j * torch.cos(300 * t) - 0.5) * z + 0.3 * z.conj() * torch.sin(600 * t)

    return Plain(f, lambda t, z: (0.2j * z)[..., None], "scalar")


def test_a_complex_state_of_0_2_resumes_to_the_released_values(method):
    stored = torch.load(FIXTURES / "states_0d51012.pt", weights_only=True)
    z, extra, released = stored[f"complex {method}"]
    bm = tabulated(stored["path"], 1 / 32)
    zs = torchsde.sdeint(complex_sde(), z, [0.5, 1], bm, method, 1 / 16, extra_solver_state=extra)
    assert_close((zs[-1] - released).abs(), 0, 1e-3 if method == "ua_rk2" else 1e-8)


@pytest.mark.study
def test_a_stroboscopic_state_of_0_2_resumes_within_the_error_of_the_method():
    def pendulum(t, y):
        return [y[1], (1 + 2e4 * np.cos(1e4 * t)) * np.sin(y[0]) - 0.5 * y[1]]

    y, extra, released = torch.load(FIXTURES / "states_0d51012.pt", weights_only=True)["ua_stroboscopic"]
    sde = problems.Kapitza(1e-4, sigma=0)
    ys = torchsde.sdeint(sde, y, [0.5, 1], method="ua_stroboscopic", dt=1 / 16, extra_solver_state=extra)
    exact = torch.from_numpy(np.stack([ode(pendulum, start, [0.5, 1], rtol=1e-9)[-1] for start in y.numpy()]))
    assert (ys[-1] - exact).abs().max() <= (released - exact).abs().max() < 1e-4


def test_pickles_of_0_2_load():
    stored = torch.load(FIXTURES / "pickles_0d51012.pt", weights_only=False)
    assert repr(stored["study"]) == stored["study printed"]
    assert repr(stored["expectation"]) == stored["expectation printed"]
    assert len(stored["expectation fields"]) == 7
    for name, value in stored["expectation fields"].items():
        found = getattr(stored["expectation"], name)
        assert torch.equal(found, value) if isinstance(value, torch.Tensor) else found == value


@pytest.mark.parametrize("name", ["ua_auto", "ua_collocation"])
def test_states_of_0_3_resume_to_the_released_values(name):
    """Meshes may change between releases, so the values agree to within the error of the method."""
    stored = torch.load(FIXTURES / "states_8f0ec69.pt", weights_only=True)
    kerr = Plain(lambda t, z: 1j * (300 + z.abs().square()) * z)
    for sde, key in (problems.Duffing(1e-3, sigma=0), name), (kerr, f"complex {name}"):
        y, extra, released = stored[key]
        ys = torchsde.sdeint(sde, y, [0.5, 1], method=name, dt=1 / 16, extra_solver_state=extra)
        assert_close((ys[-1] - released).abs(), 0, 1e-3 if name == "ua_auto" else 1e-6)


@pytest.mark.parametrize("name", ["explanation", "passage"])
def test_pickles_of_0_3_load(name):
    result, printed, fields = torch.load(FIXTURES / "pickles_8f0ec69.pt", weights_only=False)[name]
    assert repr(result) == printed and len(fields) == 5
    for field, value in fields.items():
        np.testing.assert_equal(np.asarray(getattr(result, field)), np.asarray(value))
