"""Gradients of `ua_stroboscopic` in the drive's amplitude and frequency, against differences of Floquet solutions."""

import functools
import math

import numpy as np
import pytest
import torch
import torchsde

from ...driven_hard import floquet, strobe, with_exact_squares
from ...support import TAU, Plain, assert_close

RATE, DRIVE = 1e3, 2.0


class Trap(torch.nn.Module):
    """An ion in a radio-frequency trap."""

    noise_type, sde_type = "additive", "ito"

    def __init__(self, declared, sigma):
        super().__init__()
        self.drive, self.rate = (torch.nn.Parameter(torch.tensor(x)) for x in (DRIVE, RATE))
        self.declared, self.sigma = declared, sigma

    @property
    def period(self):
        return {"tensor": TAU / self.rate, "number": TAU / RATE, "none": None}[self.declared]

    def f(self, t, y):
        return torch.stack((y[:, 1], -self.drive * RATE * torch.cos(self.rate * t) * y[:, 0] - 0.2 * y[:, 1]), 1)

    def g(self, t, y):
        return y.new_tensor([[0.0], [self.sigma]]).expand(len(y), 2, 1)


@functools.cache
def exact_gradients(sigma):
    """Of E q² and E p² at t = 1/2, in the drive and in the frequency."""

    def moments(drive, rate):
        def generator(t):
            a, b = np.zeros((2, 3, 3))
            a[0, 1], a[1, 0], a[1, 1], b[1, 2] = 1, -drive * RATE * math.cos(rate * t), -0.2, sigma
            return np.kron(a, np.eye(3)) + np.kron(np.eye(3), a) + np.kron(b, b)

        return (floquet(generator, TAU / rate, 0.5) @ np.kron([1, 0.3, 1], [1, 0.3, 1]))[[0, 4]]

    shifts = ((1e-4, 0), (0, 1e-3))
    return np.array(
        [(moments(DRIVE + a, RATE + w) - moments(DRIVE - a, RATE - w)) / (2 * (a + w)) for a, w in shifts]
    ).T


def gradients(sde, paths, route, bm=None, dt=1 / 8):
    solve = torchsde.sdeint_adjoint if route == "adjoint" else torchsde.sdeint
    y0, ts = torch.tensor([[1, 0.3]] * paths), torch.tensor([0, 0.15, 0.33, 0.5])
    torch.manual_seed(0)
    ys = solve(sde, y0, ts, bm, method="ua_stroboscopic", dt=dt, options={"checkpoint": route == "checkpoint"})
    losses = ys[-1].square().mean(0) if route == "moments" else [ys.square().sum()]
    return np.array([torch.autograd.grad(loss, [sde.drive, sde.rate], retain_graph=True) for loss in losses])


@pytest.mark.parametrize("declared", ["tensor", "number", "none"])
def test_amplitude_and_frequency(declared):
    """The position's gradient in the frequency is a thousandth of the momentum's, and has its own three digits."""
    assert_close(torch.tensor(gradients(Trap(declared, 0), 1, "moments") / exact_gradients(0)), 1, 2e-3)


@pytest.mark.study
def test_the_gradient_of_an_expectation_converges_at_second_order():
    def error(dt):
        found = with_exact_squares(lambda bm: gradients(Trap("none", 2.0), 512, "moments", bm, dt), 512, 1)
        return np.abs(found / exact_gradients(2.0) - 1)

    coarse, fine = error(1 / 4), error(1 / 8)
    assert fine.max() < coarse.max() / 4
    assert fine[:, 1].max() < 5e-3 < 0.1 < abs(exact_gradients(2.0)[1, 1] / exact_gradients(0)[1, 1] - 1)


@pytest.mark.study
def test_the_three_routes_agree():
    plain, *others = (gradients(Trap("none", 0.5), 3, x) for x in ("backpropagation", "checkpoint", "adjoint"))
    for other in others:
        assert_close(torch.tensor(other / plain), 1, 1e-7)


@pytest.mark.parametrize("start", [0.0, 0.7])
def test_the_amplitude_of_a_square_wave_with_an_envelope(start):
    amplitude = torch.tensor(start, requires_grad=True)
    sde = Plain(lambda t, y: amplitude * (1 + t) * 1e4 * torch.cos(1e4 * t).sign() + 0 * y)
    end = strobe(sde, torch.ones(1, 1), [0, 1])[-1]
    assert_close(torch.autograd.grad(end, amplitude)[0], 2 * math.asin(math.sin(1e4)), 5e-4)


def test_a_frequency_beside_a_time_that_autograd_cannot_see():
    rate = torch.tensor(1e3, requires_grad=True)
    sde = Plain(lambda t, y: 1e3 * torch.cos(rate * float(t)) + 0 * y, period=TAU / rate)
    end = strobe(sde, torch.ones(1, 1), [0, 0.5], 1 / 16)[-1]
    assert_close(torch.autograd.grad(end, rate)[0], math.cos(500) / 2 - math.sin(500) / 1e3, 1e-4)


@pytest.mark.study
def test_a_function_transform():
    def end(decay, rate):
        sde = Plain(lambda t, y: 1e3 * torch.cos(rate * t) + decay * (1e3 / rate * torch.sin(rate * t) - y))
        return strobe(sde, torch.ones(1, 1), [0, 0.25])[-1].sum()

    at, exact = (torch.tensor(1.0), torch.tensor(1e3)), [-math.exp(-0.25) / 4, math.cos(250) / 4 - math.sin(250) / 1e3]
    assert_close(torch.stack(torch.func.grad(end, (0, 1))(*at)), exact, 1e-4)
