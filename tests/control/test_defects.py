"""Trouble that shows only along the solve, far from the times and states that planning probes."""

import math

import pytest
import torch
import torchsde

from .. import noise_free
from ..support import TAU, Plain, assert_close, one_warning

W = 1600 * TAU
J = torch.tensor([[0.0, 300.0], [-300.0, 0.0]], dtype=torch.float64)


@pytest.mark.study
@pytest.mark.parametrize("period", [None, TAU / W])
@pytest.mark.parametrize("start", [0.125, 0.5])
@pytest.mark.parametrize("looped", [False, True])
def test_diffusion_that_oscillates_for_a_while(method, period, start, looped):
    def g(t, y):
        return 0 * y + torch.where(
            (start < t) & (t < start + 0.25), torch.cos(W * (t + 0 * t.item() if looped else t)), 0.1
        )

    sde = Plain(lambda t, y: 0 * y, g, period=period)
    _, variance = noise_free.gaussian_moments(sde, method, torch.zeros(1), 1, [0, 1], 1 / 16, 100)
    assert abs(variance.item() - 0.1325) < 1e-6  # a frozen g gives 0.2575


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_diffusion_that_oscillates_at_passing_states(method, dtype):
    def g(t, y):
        gate = 4 * (y[:, :1] - 1.5).relu() * (2.5 - y[:, :1]).relu()
        return gate * torch.cos(W * t) * y.new_tensor([0.0, 1.0])

    sde = Plain(lambda t, y: 0 * y + y.new_tensor([1.0, 0.0]), g)
    ys = torchsde.sdeint(sde, torch.zeros(10_000, 2, dtype=dtype), [0, 3], method=method, dt=1 / 16)
    assert abs(ys[-1, :, 1].var() - 4 / 15) < 0.02  # a frozen g gives 8 / 15


@pytest.mark.parametrize("clock", ["state", "time"])
def test_oscillation_that_becomes_too_strong(method, clock):
    def f(t, y):
        strength = 40 * (y[:, 2] if clock == "state" else t)
        return torch.stack(
            (strength * (300 * t).cos() * y[:, 1], strength * (300 * t).sin() * y[:, 0], 1 + 0 * y[:, 2]), 1
        )

    y0 = torch.tensor([[1.0, 1.0, 0.0]])
    one_warning("too strong|averaged path", lambda: torchsde.sdeint(Plain(f), y0, [0, 1], method=method, dt=1 / 16))


def pendulum(w):
    return Plain(lambda t, y: w * torch.stack((y[:, 1], -y[:, 0].sin()), 1))


UNSTABLE = {  # the SDE and its start
    "fast_linear transposed": (Plain(lambda t, y: y @ J, fast_linear=J), 1),
    "fast_linear too slow": (Plain(lambda t, y: 1.29 * y @ J.T, fast_linear=J), 1),
    "rate for each path": (Plain(lambda t, y: torch.linspace(1, 3, 50)[:, None] * y @ J.T), 1),
    "rate that drifts": (Plain(lambda t, y: (16 + t / 2) * y @ J.T), 1),
    "stiff decay": (Plain(lambda t, y: -100 * y), 1),
    "decay that overflows": (Plain(lambda t, y: -1e12 * y), 1),
    "damped spring": (Plain(lambda t, y: 10 * y @ J.T - 100 * y), 1),
    "Brownian bridge": (Plain(lambda t, y: -y / (1 - t), lambda t, y: 0 * y + 0.3), 1),
    "pendulum": (pendulum(5000), 1),
    "pendulum that is nearly linear": (pendulum(5000), 0.2),
    "one-sided spring": (Plain(lambda t, y: 10 * (y + 0.3 * y.clamp(max=0)) @ J.T), 1),
    "cubic spring": (Plain(lambda t, y: 5000 * torch.stack((y[:, 1], -(y[:, 0] ** 3)), 1)), 1),
}


@pytest.mark.parametrize("name", UNSTABLE)
@pytest.mark.slow
def test_unstable_step(method, name):
    sde, start = UNSTABLE[name]
    y0 = torch.full((50, 2), float(start))
    one_warning(
        "too long for|Lower `dt`|precision of t", lambda: torchsde.sdeint(sde, y0, [0, 1], method=method, dt=1 / 32)
    )


def test_large_moves_and_odd_units_are_not_instability():
    sde = Plain(lambda t, y: torch.stack((1e3 * y[:, 1], -1e-3 * y[:, 0]), 1))
    ys = torchsde.sdeint(sde, torch.tensor([[0.0, 1e-3]]), [0, 1], method="ua_rk2", dt=1 / 16)
    assert_close(ys[-1, 0, 0], math.sin(1), 1e-3)
