"""`ua_auto` locates the jumps of a drift that switches where the state says so."""

import math

import numpy as np
import pytest
import torch
import torchsde
from scipy.integrate import solve_ivp

import torchsde_ua

from ...support import TAU, Plain, assert_close

CYCLES = 20
CARRIERS = {
    "sawtooth": lambda m, t: CYCLES * t % 1,
    "triangle": lambda m, t: 2 * abs(CYCLES * t % 1 - 0.5),
    "sinusoid": lambda m, t: 0.5 + 0.5 * m.sin(TAU * CYCLES * t),
}
GATES = {
    "product": lambda gap: 1.0 * (gap > 0),
    "where": lambda gap: torch.where(gap <= 0, 0.0, 1.0),
    "sign": lambda gap: (1 + gap.sign()) / 2,
    "heaviside": lambda gap: torch.heaviside(gap, torch.zeros_like(gap)),
}


def regulator(carrier, goal, gate=GATES["product"], g=None):
    """A comparator charges x while the duty d is above the carrier, and d integrates the error."""

    def f(t, y):
        x, duty = y[:, :1], y[:, 1:]
        return torch.cat((5 * (gate(duty - CARRIERS[carrier](torch, t)) - x), goal - x), 1)

    return Plain(f, g)


def truth(carrier, goal, duty=0.3):
    """By scipy, from one event to the next. Half cycles are solved apart, since the carrier may jump between them."""
    y, edges = [0.0, duty], np.linspace(0, 1, 4 * CYCLES + 1)
    for start, end in zip(edges[:-1] + 1e-13, edges[1:] - 1e-13):

        def gap(t, y):
            return y[1] - CARRIERS[carrier](np, t)

        on = gap(start, y) > 0
        while start < end:
            gap.terminal, gap.direction = True, -1 if on else 1
            named = {"events": gap, "rtol": 1e-11, "atol": 1e-13, "max_step": 2e-3}
            leg = solve_ivp(lambda t, y, on=on: (5 * (on - y[0]), goal - y[0]), (start, end), y, "DOP853", **named)
            start, y, on = leg.t[-1], leg.y[:, -1], not on
    return y


def end_of(sde, y0, solver=torchsde.sdeint, **options):
    return solver(sde, y0, [0, 1], method="ua_auto", options=options)[-1]


@pytest.mark.parametrize("carrier", CARRIERS)
def test_a_tight_tolerance_takes_few_steps(carrier):
    seen = torchsde_ua.explain(regulator(carrier, 0.6), torch.tensor([[0, 0.3]]), [0, 1], options={"tolerance": 1e-5})
    assert_close(seen.ys[-1, 0], truth(carrier, 0.6), 3e-6)
    assert "located switches" in str(seen)


@pytest.mark.parametrize("gate", GATES)
def test_however_the_comparison_is_written(gate):
    sde = regulator("sawtooth", 0.6, GATES[gate])
    assert_close(end_of(sde, torch.tensor([[0, 0.3]]), tolerance=1e-4)[0], truth("sawtooth", 0.6), 3e-5)


@pytest.mark.study
@pytest.mark.parametrize(("dtype", "compiled"), [(torch.float64, True), (torch.float32, False)])
def test_each_path_switches_at_its_own_times(dtype, compiled):
    goals, duties = [0.2, 0.5, 0.9], [0.02, 0.5, 0.97]
    y0 = torch.tensor([[0, duty] for duty in duties], dtype=dtype)
    sde = regulator("triangle", torch.tensor(goals, dtype=dtype)[:, None])
    exact = np.array([truth("triangle", *pair) for pair in zip(goals, duties)])
    assert_close(end_of(sde, y0, tolerance=1e-4, compile=compiled), exact, 1e-4)


@pytest.mark.parametrize("route", ["backpropagation", "checkpoint"])
def test_the_gradient_includes_the_move_of_the_switches(route):
    goal = torch.tensor(0.6, requires_grad=True)
    end = end_of(
        regulator("sawtooth", goal), torch.tensor([[0, 0.3]]), tolerance=1e-5, checkpoint=route == "checkpoint"
    )
    exact = (truth("sawtooth", 0.6001)[0] - truth("sawtooth", 0.5999)[0]) / 2e-4
    assert exact > 0.5
    assert_close(torch.autograd.grad(end[0, 0], goal)[0], exact, 1e-3)


def test_a_diode_and_outputs_between_the_steps():
    """A current rises for half of each cycle, and falls twice as fast until it is 0. The charge is its integral."""

    def f(t, y):
        current = y[:, 0]
        return torch.stack((torch.where(50 * t % 1 < 0.5, 100.0, -200.0 * (current > 0)), current), 1)

    ts = torch.tensor([0, 0.3025, 0.6125, 1], dtype=torch.float64)
    ys = torchsde.sdeint(Plain(f), torch.zeros(1, 2), ts, method="ua_auto", options={"tolerance": 1e-5})[1:, 0]
    a_cycle = 0.015 / 2
    charges = 15 * a_cycle + 0.25 * 0.0025 / 2, 31 * a_cycle - 0.5 * 0.0025 / 2, 50 * a_cycle
    assert_close(ys, [[0.25, charges[0]], [0.5, charges[1]], [0, charges[2]]], 1e-5)


def test_the_law_under_noise():
    """The mean of the comparator over a cycle is y, so y is an Ornstein-Uhlenbeck process with a ripple."""
    sde = Plain(lambda t, y: 0.5 - 1.0 * (500 * t % 1 < y), lambda t, y: torch.full_like(y, 0.1))
    ends = end_of(sde, torch.full((4000, 1), 0.5))
    assert abs(ends.mean() - 0.5) < 5e-3
    assert ends.std() == pytest.approx(0.1 * math.sqrt(-math.expm1(-2) / 2), rel=0.04)


@pytest.mark.parametrize(
    ("gate", "at_zero"),
    [
        (torch.sign, 0),
        (lambda x: 1.0 * (x > 0), 0),
        (lambda x: 1.0 * (x >= 0), 1),
        (lambda x: 1.0 * (x < 0), 0),
        (lambda x: 1.0 * (x <= 0), 1),
        (lambda x: torch.heaviside(x, x.new_tensor(0.5)), 0.5),
    ],
)
def test_an_argument_that_stays_zero_has_the_value_at_zero(gate, at_zero):
    sde = Plain(lambda t, y: torch.stack((0 * y[:, 0], gate(y[:, 0]), 0.3 - y[:, 2].sign()), 1))
    assert_close(end_of(sde, torch.tensor([[0, 0, 0.3]]))[0], [0, at_zero, 0], 1e-3)


@pytest.mark.parametrize("opinions", [[0, 0.3, 1], [0, 0.3, 1, 0.6]])
def test_agents_that_slide_together_meet_at_their_mean(opinions):
    sde = Plain(lambda t, y: (y[:, None, :] - y[:, :, None]).sign().sum(2))
    assert_close(end_of(sde, torch.tensor([opinions])), np.mean(opinions), 2e-3)


@pytest.mark.parametrize("charge", [0.0, 0.77, 1.0])
def test_the_time_that_a_battery_is_empty(charge):
    sde = Plain(lambda t, y: torch.stack((torch.where(y[:, 0] > 0, -2.0, 0.0), 1.0 * (y[:, 0] <= 0)), 1))
    assert_close(end_of(sde, torch.tensor([[charge, 0]]))[0], [0, 1 - charge / 2], 1e-3)


@pytest.mark.parametrize("width", [0.02, 0.002])
def test_a_narrow_window_is_not_stepped_over(width):
    def f(t, y):
        inside = (y[:, 0] - 0.43).abs() < width / 2
        return torch.stack((1 + 0 * y[:, 0], 0.1 + inside / width), 1)

    assert_close(end_of(Plain(f), torch.zeros(1, 2))[0], [1, 1.1], 1e-3)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("friction", [2.0, 2.3])
def test_the_gradient_of_a_block_that_comes_to_rest(friction, compiled):
    """It stops at x = v² / (2 μ). With μ = 2 it does so exactly at an output."""
    mu, y0 = torch.tensor(friction, requires_grad=True), torch.tensor([[0, 1.0]], requires_grad=True)
    sde = Plain(lambda t, y: torch.stack((y[:, 1], -mu * y[:, 1].sign()), 1))
    end = torchsde.sdeint(sde, y0, [0, 0.5, 1], method="ua_auto", options={"compile": compiled})[-1, 0]
    in_mu, in_y0 = torch.autograd.grad(end[0], (mu, y0))
    assert_close(torch.stack((in_mu, in_y0[0, 1])), [-0.5 / friction**2, 1 / friction], 1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gate", ["product", "where", "sign"])
def test_the_gradient_of_a_crossing_at_an_output(gate, dtype):
    """The second component counts the time for which the first is positive, which is y0 / 2."""
    y0 = torch.tensor([[start, 0] for start in (0.2, 0.5, 0.6, 1, 1.4)], dtype=dtype, requires_grad=True)
    sde = Plain(lambda t, y: torch.stack((0 * y[:, 0] - 2, GATES[gate](y[:, 0]).to(dtype)), 1))
    ys = torchsde.sdeint(sde, y0, [0, 0.1, 0.25, 0.3, 0.5, 0.7, 1], method="ua_auto")
    assert_close(torch.autograd.grad(ys[-1, :, 1].sum(), y0)[0][:, 0], 0.5, 1e-3)
