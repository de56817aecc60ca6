"""`ua_auto` meets its tolerance, and works wherever the other methods do."""

import math

import numpy as np
import pytest
import torch
import torchsde

import torchsde_ua

from ..automatic_study import COUNTS, outcome
from ..support import Plain, assert_close, ode, one_warning


def solve(sde, y0, ts=(0, 1), solver=torchsde.sdeint, **named):
    return solver(sde, y0, ts, method="ua_auto", **named)


@pytest.mark.parametrize("family", COUNTS, ids=lambda x: x.__name__)
def test_generated_problems(family):
    found = outcome(family, 1)
    assert found.share <= 1 and not found.warned


@pytest.mark.study
def test_more_generated_problems():
    outcomes = [outcome(family, seed) for family, count in COUNTS.items() for seed in range(100, 100 + count // 5)]
    assert max(x.share for x in outcomes) <= 1 and not any(x.warned for x in outcomes)


SHORT_STEPS = {
    "a phase in the state": (lambda m, t, s, y: (1 + 0 * s, -y + m.cos(100.5 * s)), (0.0, 1.0)),
    "a nonlinear fast orbit": (lambda m, t, q, p: (40 * p, -40 * q**3), (1.0, 0.0)),
    "a comparator": (lambda m, t, y: (1.0 * (8 * t % 1 < 1 - y) - y,), (0.0,)),
}


@pytest.mark.parametrize("name", SHORT_STEPS)
def test_it_takes_short_steps_where_it_must(name):
    rhs, y0 = SHORT_STEPS[name]
    sde = Plain(lambda t, y: torch.stack(rhs(torch, t, *y.unbind(1)), 1))
    ys = solve(sde, torch.tensor([y0]), [0, 0.5, 1], dt=1.0)
    truth = ode(lambda t, y: rhs(np, t, *y), y0, np.linspace(0, 1, 201), max_step=2e-3, rtol=1e-8, atol=1e-9)
    assert (np.abs(ys[:, 0].numpy() - truth[::100]) / np.ptp(truth, axis=0)).max() < 1e-3


def test_the_law_of_a_large_noisy_batch():
    sde = Plain(lambda t, y: (torch.cos(500 * t) - 1) * y, lambda t, y: 0.5 * y)
    ends = solve(sde, torch.ones(40_000, 1))[-1].log()
    assert abs(ends.mean() - (math.sin(500) / 500 - 1.125)) < 0.01 and abs(ends.std() - 0.5) < 0.01


def riccati(rate):
    return Plain(lambda t, y: rate * (0.5 + torch.cos(300 * t)) * (1 + y * y))


@pytest.mark.parametrize("route", ["backpropagation", "checkpoint", "adjoint"])
def test_gradients(route):
    rate, angle = torch.ones((), requires_grad=True), 0.5 + math.sin(300) / 300
    named = {"options": {"tolerance": 1e-6, "checkpoint": route == "checkpoint"}}
    if route == "adjoint":
        named |= {"solver": torchsde.sdeint_adjoint, "adjoint_params": [rate]}
    end = solve(riccati(rate), torch.zeros(1, 1), **named)[-1]
    assert_close(end, math.tan(angle), 1e-6)
    assert_close(torch.autograd.grad(end, rate)[0], angle / math.cos(angle) ** 2, 1e-5)


def test_paths_follow_a_given_brownian_motion():
    bm = torchsde.BrownianInterval(0.0, 1.0, (20, 1))
    sde = Plain(lambda t, y: (torch.cos(500 * t) + 0 * y.sin()) * y, lambda t, y: 0.3 * y)
    assert_close(
        solve(sde, torch.ones(20, 1), bm=bm)[-1], torch.exp(math.sin(500) / 500 - 0.045 + 0.3 * bm(0, 1)), 1e-2
    )


def test_logqp_resuming_and_complex_states():
    sde = Plain(lambda t, y: 1 + torch.cos(200 * t) + 0 * y, lambda t, y: 1 + 0 * y, h=lambda t, y: 0 * y)
    assert_close(solve(sde, torch.zeros(3, 1), logqp=True)[1], 0.75 + math.sin(200) / 200 + math.sin(400) / 1600, 1e-3)

    sde = Plain(lambda t, z: 1j * (300 + z.abs().square()) * z)
    first, state = solve(sde, torch.ones(1, 1, dtype=torch.complex128), extra=True)
    assert abs(solve(sde, first[-1], [1, 2], extra_solver_state=state)[-1].item() - np.exp(602j)) < 4e-3


def test_adaptive_takes_its_tolerance_from_rtol_and_atol():
    end = solve(riccati(2.0), torch.zeros(1, 1), adaptive=True, rtol=1e-9, atol=1e-9)[-1]
    assert_close(end, math.tan(1 + math.sin(300) / 150), 3e-9)


def test_a_tolerance_below_rounding_is_reported():
    y0, options = torch.zeros(1, 1, dtype=torch.float32), {"tolerance": 1e-10}
    ys, text = one_warning("cannot reach the tolerance", lambda: solve(riccati(1.0), y0, options=options))
    assert "float64" in text
    assert_close(ys[-1], math.tan(0.5 + math.sin(300) / 300), 1e-5)


def test_a_blow_up_is_reported():
    one_warning("stopped being finite", lambda: solve(Plain(lambda t, y: y * y), torch.ones(1, 1), [0, 2]))


def test_explain_and_progress_show_the_choice(capsys):
    found = torchsde_ua.explain(riccati(1.0), torch.zeros(1, 1), [0, 1], options={"progress": True})
    assert found.rows["method"].startswith("short steps") and "choosing" in found.rows["time"]
    shown = capsys.readouterr().err
    assert "measuring the error" in shown and "ua_auto, stepping: 100%" in shown


@pytest.mark.parametrize(("method", "tolerance"), [("ua_auto", 2), ("ua_auto", "small"), ("ua_rk2", 1e-3)])
def test_a_bad_tolerance_is_refused(method, tolerance):
    with pytest.raises(ValueError, match="`tolerance`"):
        torchsde.sdeint(riccati(1.0), torch.zeros(1, 1), [0, 1], method=method, options={"tolerance": tolerance})


def test_expectation_returns_what_it_has_at_max_seconds():
    sde = Plain(lambda t, y: torch.cos(300 * t) - y, lambda t, y: 1 + 0 * y)
    result, _ = one_warning(
        "max_seconds",
        lambda: torchsde_ua.expectation(sde, torch.ones(1), [0, 1], torch.square, atol=1e-7, max_seconds=1e-3),
    )
    exact = math.exp(-2) + (1 - math.exp(-2)) / 2 + 2 * math.exp(-1) * math.sin(300) / 300
    assert not result.converged and abs(result.mean[-1] - exact) < result.error[-1] < 0.1


@pytest.mark.study
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_paths_that_hop_between_wells_spread_at_the_right_rate(sde_type):
    """By the formula of Lifson and Jackson. Sampling hides the weak error here, since g oscillates."""
    sde = Plain(
        lambda t, p: -200 * torch.sin(1e6 * t) * torch.cos(1e6 * t - p),
        lambda t, p: 200**0.5 * torch.cos(1e6 * t - p),
        sde_type=sde_type,
    )
    ends = solve(sde, torch.zeros(4000, 1), [0, 3], options={"tolerance": 1e-2})[-1]
    assert ends.std() == pytest.approx(300**0.5 / np.i0(2), rel=0.05)


@pytest.mark.study
def test_a_wide_state_with_its_own_noise_in_each_component():
    sde = Plain(lambda t, y: (torch.cos(1000 * t) - 1) * y, lambda t, y: 0.1 * y)
    logs = solve(sde, torch.ones(2, 4000))[-1].log()
    assert abs(logs.mean() - (math.sin(1000) / 1000 - 1.005)) < 4e-3 and abs(logs.std() - 0.1) < 3e-3


def test_a_tolerance_is_neither_overridden_nor_handed_to_another_method():
    rate, angle = torch.ones((), requires_grad=True), 0.5 + math.sin(300) / 300
    named = {"adjoint_method": "ua_rk2", "adjoint_params": [rate], "dt": 1 / 64, "adaptive": True}
    end = solve(riccati(rate), torch.zeros(1, 1), solver=torchsde.sdeint_adjoint, options={"tolerance": 1e-9}, **named)
    assert_close(end[-1], math.tan(angle), 1e-9)
    assert_close(torch.autograd.grad(end[-1], rate)[0], angle / math.cos(angle) ** 2, 1e-3)
