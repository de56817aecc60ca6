"""What release 0.1 (commit 713675e) stored. The fixtures were written by that commit and must never be regenerated."""

from pathlib import Path

import pytest
import torch
import torchsde

from torchsde_ua import problems

from ..support import Driven, assert_close, tabulated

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
