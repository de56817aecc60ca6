"""Small SDEs and Brownian objects for the tests."""

import contextlib
import math
from unittest import mock

import numpy as np
import pytest
import torch
import torchsde
from scipy.integrate import solve_ivp

import torchsde_ua
from torchsde_ua._report import Estimate

METHODS = ["ua_integral", "ua_micromacro", "ua_milstein", "ua_rk2"]
NOISES = ["additive", "scalar", "diagonal", "general"]
CASES = [(m, n) for m in METHODS for n in NOISES if (m, n) != ("ua_milstein", "general")]
TAU = 2 * math.pi


class Plain:
    """An SDE from two functions; not a module. Without `g` it has no noise."""

    def __init__(self, f, g=None, noise_type="diagonal", sde_type="ito", **attributes):
        self.f, self.g = f, g or (lambda t, y: torch.zeros_like(y))
        self.noise_type, self.sde_type = noise_type, sde_type
        vars(self).update(attributes)


class Driven(torch.nn.Module):
    """A nonlinear SDE in two dimensions with parameters, for any kind of noise."""

    def __init__(self, noise_type="diagonal", sde_type="ito", eps=0.003):
        super().__init__()
        self.noise_type, self.sde_type, self.eps, self.period = noise_type, sde_type, eps, TAU * eps
        self.channels = {"scalar": 1, "diagonal": 2}.get(noise_type, 3)
        self.a = torch.nn.Parameter(torch.tensor([0.7, -0.4]))
        self.b = torch.nn.Parameter(torch.tensor([[0.3, 0.1, -0.2], [0.25, -0.15, 0.2]]))

    def f(self, t, y):
        return self.a * y.flip(1).sin() * (1 + 2 * torch.cos(t / self.eps)) + y**2 * torch.sin(2 * t / self.eps) / 4

    def h(self, t, y):
        return -y * torch.cos(t / self.eps)

    def g(self, t, y):
        if self.noise_type == "diagonal":
            return self.b[:, 0] * (2 + y.cos())
        if self.noise_type == "additive":
            return self.b.expand(len(y), 2, 3)
        return (self.b * (2 + torch.cos(y.flip(1)[..., None] + self.b)))[..., : self.channels]


def start(paths=3):
    return torch.linspace(0.3, 0.9, 2 * paths).view(paths, 2)


def brownian(paths, channels, t0=0.0, t1=1.0, **named):
    return torchsde.BrownianInterval(t0, t1, (paths, channels), **{"entropy": 1, **named})


class Scripted(torchsde.BaseBrownian):
    """A Brownian object whose increments come from a function of the two times."""

    device, levy_area_approximation = torch.device("cpu"), "none"
    shape = dtype = None

    def __init__(self, increment, shape):
        self.increment, self.shape, self.dtype = increment, shape, torch.get_default_dtype()

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        return self.increment(float(ta), float(tb))

    def __repr__(self):
        return "Scripted"


def tabulated(path, h):
    """Reads a path given at the multiples of h."""
    return Scripted(lambda a, b: path[round(b / h)] - path[round(a / h)], path.shape[1:])


def ode(rhs, y0, times, **named):
    """A tight DOP853 solution of a numpy right-hand side, at the given times."""
    solution = solve_ivp(rhs, (times[0], times[-1]), y0, "DOP853", times, **{"rtol": 1e-11, "atol": 1e-12, **named})
    assert solution.success
    return solution.y.T


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def periods_for(h, extra=()):
    """Periods for eps from 1 to 1e-6, with the four resonances h = P/2, P, 2P and 2.5P."""
    return [TAU * eps for eps in (1, 0.1, 1e-2, 1e-3, 1e-6, *extra)] + [2 * h, h, h / 2, h / 2.5]


def assert_close(actual, expected, tolerance):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    gap = (actual.detach().double() - expected.detach()).abs().max()
    assert gap <= tolerance, f"off by {gap:.3g}"


@contextlib.contextmanager
def unmeasured():
    """A context in which a fixed `dt` is not measured, for tests of the steps or of planning alone."""
    unknown = Estimate(0.0, np.zeros(1), np.zeros(1), np.ones(1), False)
    with mock.patch("torchsde_ua._control.solve.judged", return_value=(unknown, {})) as judge, empty_cache():
        yield judge


def empty_cache():
    """A context in which no earlier solve is remembered. Its own solves are forgotten afterwards."""
    return mock.patch("torchsde_ua._control.memory._entries", [])


def one_warning(match, solve):
    """Run `solve`, which must warn exactly once. Returns its result and the text."""
    with pytest.warns(torchsde_ua.AccuracyWarning, match=match) as caught:
        result = solve()
    assert len(caught) == 1
    return result, str(caught[0].message)


class Product(torch.autograd.Function):
    """A number k times x, as a custom function."""

    @staticmethod
    def forward(ctx, k, x):
        ctx.save_for_backward(k, x)
        return k * x

    @staticmethod
    def backward(ctx, gradient):
        k, x = ctx.saved_tensors
        return (gradient * x).sum(), gradient * k
