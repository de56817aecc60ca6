"""Programmes in which a carrier is on in some pieces of the span only. Any warning fails a test."""

import math

import pytest
import torch
import torchsde

from ..support import TAU, Plain, assert_close

PATHS = 20_000


@pytest.mark.parametrize("name", ["ua_rk2", "ua_integral", pytest.param("ua_stroboscopic", marks=pytest.mark.study)])
@pytest.mark.parametrize(("start", "end"), [(0.3, 0.37), (0.97, 1.1), (0.512, 0.532), (-1, 0.01), (0.7005, 0.7035)])
@pytest.mark.parametrize("rate", [100, 1000])
def test_a_burst_in_the_diffusion(name, start, end, rate):
    def g(t, y):
        return torch.where((start < t) & (t < end), 4 * torch.sin(TAU * rate * t), 0.0) * torch.ones_like(y)

    def primitive(t):
        return 8 * t - 4 * math.sin(2 * TAU * rate * t) / (TAU * rate)

    ys = torchsde.sdeint(Plain(lambda t, y: 0 * y, g), torch.zeros(PATHS, 1), [0, 1], method=name, dt=0.05)
    assert_close(ys[-1].var() / (primitive(min(end, 1)) - primitive(max(start, 0))), 1, 5 * math.sqrt(2 / PATHS))


@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_carrier_that_is_assigned_under_a_mask(shape):
    def f(t, y):
        t = t.reshape(shape)
        drive, on = torch.zeros_like(t), t > 0.4
        drive[on] = 2 * torch.sin(TAU * 800 * t[on]) ** 2
        return drive + 0 * y

    assert_close(torchsde.sdeint(Plain(f), torch.zeros(2, 1), [0, 1], method="ua_rk2", dt=1 / 16)[-1], 0.6, 1e-6)


@pytest.mark.study
@pytest.mark.parametrize("rate", [5e3, 1e6])
def test_a_burst_of_a_strong_drive_takes_few_calls(rate):
    w, start, end, calls = TAU * rate, 0.30003, 0.37011, []

    def f(t, y):
        calls.append(None)
        return ((start < t) & (t < end)) * w * torch.cos(w * t) * y

    ys = torchsde.sdeint(Plain(f), torch.ones(1, 1), [0, 1], method="ua_stroboscopic", dt=1 / 16)
    assert_close(ys[-1], math.exp(math.sin(w * end) - math.sin(w * start)), 1e-4)
    assert 16 < len(calls) < 100_000


@pytest.mark.parametrize("turns", [0.25, 1, pytest.param(5, marks=pytest.mark.study)])
@pytest.mark.slow
def test_a_resonant_burst_turns_the_state_by_its_area(turns):
    """The rotations at all times commute, so the angle is the integral of the rate."""

    def f(t, y):
        rate = ((t > 0.3) & (t < 0.32)) * (TAU * turns / 0.02) * 2 * torch.cos(TAU * 1e5 * t) ** 2
        return rate * torch.stack((-y[:, 1], y[:, 0]), 1)

    ys = torchsde.sdeint(Plain(f), torch.tensor([[1.0, 0.0]]), [0, 1], method="ua_stroboscopic", dt=1 / 16)
    assert_close(ys[-1, 0], torch.tensor([math.cos(TAU * turns), math.sin(TAU * turns)]), 1e-2)
