"""Means with exact answers, from closed forms, moment equations and a Kolmogorov equation."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid, solve_ivp, trapezoid
from scipy.special import ndtr

from torchsde_ua import expectation

from ...support import TAU, Plain
from ...truths import Linear, Pendulum, second_moments

RATE = TAU * 64  # every step that is tried is a whole number of periods


class Case(NamedTuple):
    sde: Any
    y0: Any
    end: float
    fn: Any
    truth: Any  # at the end
    named: dict

    @property
    def arguments(self):
        return self.sde, self.y0, [0, self.end], self.fn


def gaussian_law(decay, force, noise, y0, end):
    """The mean and deviation of dy = (force(t) - decay(t) y) dt + noise(t) dW, by quadrature."""
    t = np.linspace(0, end, 2**19 + 1)
    lost = cumulative_trapezoid(decay(t), t, initial=0)
    left = np.exp(lost - lost[-1])
    return y0 * left[0] + trapezoid(force(t) * left, t), math.sqrt(trapezoid((noise(t) * left) ** 2, t))


def relaxing():
    return Plain(
        lambda t, y: 2 * torch.sin(RATE * t) - (1 + torch.cos(RATE * t)) * y, lambda t, y: torch.full_like(y, 0.5)
    )


def relaxed(end=1.0, y0=1.0):
    return gaussian_law(lambda t: 1 + np.cos(RATE * t), lambda t: 2 * np.sin(RATE * t), lambda t: 0.5, y0, end)


def growing(sigma):
    """y(1) is exp(0.3 - sigma² / 2 + sigma W(1)) times y(0)."""
    return Plain(lambda t, y: (0.3 + 2 * torch.cos(RATE * t)) * y, lambda t, y: sigma * y)


def excess(mean, deviation, level):
    z = (mean - level) / deviation
    return (mean - level) * ndtr(z) + deviation * math.exp(-z * z / 2) / math.sqrt(TAU)


def outer(y):
    return y[:, :, None] * y[:, None]


def kink():
    return Case(relaxing(), torch.ones(1), 1, lambda y: (y[:, 0] - 0.4).relu(), excess(*relaxed(), 0.4), {"atol": 3e-3})


def indicator():
    truth = ndtr((0.3 - 0.125 - math.log(1.5)) / 0.5)
    return Case(growing(0.5), torch.ones(1), 1, lambda y: y[:, 0] > 1.5, truth, {"atol": 0.015})


def rare_event():
    """About three paths in a run reach it."""
    mean, deviation = relaxed()
    level = mean + 3.2 * deviation
    return Case(relaxing(), torch.ones(1), 1, lambda y: y[:, 0] > level, ndtr(-3.2), {"atol": 3e-3})


def heavy_tail():
    return Case(growing(0.8), torch.ones(1), 1, lambda y: y[:, 0] ** 2, math.exp(0.6 + 0.64), {"atol": 0, "rtol": 0.1})


def several_channels():
    sde = Linear("general", "ito", 1 / 64)
    return Case(sde, torch.tensor(sde.y0), 0.5, outer, sde.moments(0.5)[:2, :2], {"atol": 0.04})


def nonlinear():
    sde = Pendulum("scalar", "stratonovich", 1e-3)
    y0 = torch.tensor(sde.grid[4:5])
    return Case(sde, y0, 0.5, lambda y: y[:, 0].cos(), sde.expected_cosine[4], {"atol": 2e-3})


def linear_case(matrix, period, sde, y0, atol):
    """For dy = matrix(t) y dt + (0, 0.3) dW."""
    noise = np.zeros((1, 3, 3))
    noise[0, 1, 2] = 0.3
    truth = second_moments(lambda t: np.pad(matrix(t), (0, 1)), lambda t: noise, np.append(y0, 1), period, 1.0)
    sde.g, sde.noise_type = lambda t, y: y.new_tensor([[0.0], [0.3]]).expand(len(y), 2, 1), "additive"
    return Case(sde, torch.tensor(y0), 1, outer, truth[:2, :2], {"atol": atol})


def fast_linear():
    spring, friction = np.array([[0.0, 3000], [-3000, 0]]), np.diag([0, -0.8])
    whole = torch.tensor(spring + friction)
    sde = Plain(lambda t, y: y @ whole.T, fast_linear=torch.tensor(spring))
    return linear_case(lambda t: spring + friction, TAU / 3000, sde, [0.6, 0.2], 0.04)


def strong_drive():
    """An ion in a radio-frequency trap: the force is as large as its frequency."""
    rate = 2000.0

    def f(t, y):
        q, p = y.unbind(1)
        return torch.stack((p, 1.2 * rate * torch.cos(rate * t) * q - 0.3 * p), 1)

    def matrix(t):
        return np.array([[0, 1], [1.2 * rate * math.cos(rate * t), -0.3]])

    return linear_case(matrix, TAU / rate, Plain(f), [0.5, 0.0], 0.01)


def recorded_signal():
    table = np.random.default_rng(0).standard_normal(513)
    samples = torch.tensor(table)

    def f(t, y):
        place = 512 * t
        before = place.floor().clamp(0, 511).long()
        signal = torch.lerp(samples[before], samples[before + 1], place - before)
        return 3 * signal - (1 + signal) * y

    def signal(t):
        return np.interp(t, np.linspace(0, 1, 513), table)

    mean, deviation = gaussian_law(lambda t: 1 + signal(t), lambda t: 3 * signal(t), lambda t: 0.5, 1.0, 1.0)
    sde = Plain(f, lambda t, y: torch.full_like(y, 0.5))
    return Case(sde, torch.ones(1), 1, lambda y: y[:, 0] ** 2, mean**2 + deviation**2, {"atol": 5e-3})


def ratchet():
    """The drift of a rocking ratchet over ten periods. The truth solves its Fokker-Planck equation in Fourier modes."""
    modes = TAU * np.arange(-24, 25)
    force = sum(size * (np.eye(49, k=k) + np.eye(49, k=-k)) for k, size in ((1, 0.5), (2, 0.25)))

    def rate(t, c):
        flux = force @ c[:-1] + 4 * math.sin(10 * t) * c[:-1]
        return np.append(-1j * modes * flux - 0.1 * modes**2 * c[:-1], flux[24])

    truth = solve_ivp(rate, (0, TAU), np.append(np.ones(49), 0) + 0j, rtol=1e-7, atol=1e-9).y[-1, -1].real
    sde = Plain(
        lambda t, y: torch.cos(TAU * y) + 0.5 * torch.cos(2 * TAU * y) + 4 * torch.sin(10 * t),
        lambda t, y: torch.full_like(y, 0.2**0.5),
    )
    return Case(sde, torch.zeros(1), TAU, None, [truth], {"atol": 0.04})


def heston():
    """A call under a variance that touches 0, with a daily season. The truth is Lewis's formula."""

    def f(t, y):
        variance = y[:, 1].clamp(min=0)
        return torch.stack((-0.5 * (1 + 0.6 * torch.cos(TAU * 252 * t)) * variance, 2 * (0.04 - variance)), 1)

    def g(t, y):
        root, season = y[:, 1].clamp(min=0).sqrt(), (1 + 0.6 * torch.cos(TAU * 252 * t)).sqrt()
        return torch.stack((season * root, 0 * root, -0.35 * root, 0.5 * 0.51**0.5 * root), 1).view(-1, 2, 2)

    u = np.arange(0.05, 150, 0.1)
    z = 0.5 + 1j * u

    def riccati(t, x):  # for log E[exp(z y_0)] = a + b y_1, backward in time
        b, season = x[len(u) :], 1 + 0.6 * math.cos(TAU * 252 * (0.25 - t))
        return np.append(0.08 * b, season * (z * z - z) / 2 - (2 + 0.35 * season**0.5 * z) * b + b * b / 8)

    a, b = np.split(solve_ivp(riccati, (0, 0.25), np.zeros(2 * len(u), complex), t_eval=[0.25], rtol=1e-7).y[:, 0], 2)
    truth = 100 - 100 / math.pi * 0.1 * (np.exp(a + 0.04 * b).real / (u * u + 0.25)).sum()
    sde = Plain(f, g)
    sde.noise_type = "general"
    return Case(sde, torch.tensor([0, 0.04]), 0.25, lambda y: 100 * y[:, 0].expm1().relu(), truth, {"atol": 0.15})


def chaos():
    """Lorenz's system with noise. Its paths part within the span, but in its steady state E[x y] = 8/3 E[z]."""

    def f(t, state):
        x, y, z = state.unbind(1)
        return torch.stack((10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z), 1)

    sde, y0 = Plain(f, lambda t, y: torch.full_like(y, 10.0)), torch.tensor([1.0, 1, 20])
    return Case(sde, y0, 15, lambda y: y[:, 0] * y[:, 1] - 8 / 3 * y[:, 2], 0.0, {"atol": 8})


def random_start():
    y0 = torch.distributions.Uniform(torch.tensor([0.5]), torch.tensor([1.5]))
    return Case(growing(0.3), y0, 1, None, [math.exp(0.3)], {"atol": 0.04, "method": "ua_integral"})


CASES = {
    make.__name__: functools.cache(make)
    for make in (
        kink,
        indicator,
        rare_event,
        heavy_tail,
        several_channels,
        nonlinear,
        fast_linear,
        strong_drive,
        recorded_signal,
        ratchet,
        heston,
        chaos,
        random_start,
    )
}


def trials(name, seeds, **options):
    """For each seed, the result and its distance from the truth."""
    case = CASES[name]()
    for seed in seeds:
        torch.manual_seed(seed)
        result = expectation(*case.arguments, **case.named, options=options)
        yield result, (result.mean[-1] - torch.tensor(case.truth)).abs()
