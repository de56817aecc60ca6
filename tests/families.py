"""Families of random problems for `ua_auto`, each with a truth from a closed form or from scipy.

A family takes a numpy generator, and returns a `Trial`. Noisy ones have so many paths that a bias of a thousandth of
the range shows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
import torch

from .generated import Generated
from .support import TAU, Plain, ode

PATHS = 100_000
_SPREADS = 4  # in the range of a noisy component, as that of a few dozen paths


class Trial(NamedTuple):
    sde: Plain
    y0: torch.Tensor
    ts: np.ndarray
    error: Callable[[np.ndarray], float]  # of the solution, as a share of the range


def of_paths(truth, ranges):
    return lambda ys: float(np.nan_to_num(np.abs(ys - truth) / ranges, nan=np.inf).max())


def of_laws(means, variances):
    """The part of the error in means and spreads that lies beyond 3.5 standard errors. The truths are (times, d)."""
    spreads = np.sqrt(np.maximum(variances, 0))
    ranges = (means + _SPREADS / 2 * spreads).max(0) - (means - _SPREADS / 2 * spreads).min(0)

    def error(ys):
        squares, sure = (ys - ys.mean(1, keepdims=True)) ** 2, 3.5 / math.sqrt(ys.shape[1])
        in_mean = np.abs(ys.mean(1) - means) - sure * spreads
        in_spread = np.abs(ys.std(1) - spreads) - sure * squares.std(1) / (2 * spreads).clip(1e-300)
        return float(np.nan_to_num(np.maximum(in_mean, in_spread)[1:] / ranges, nan=np.inf).max(initial=0))

    return error


def driven(rng):
    problem = Generated.draw(int(rng.integers(2**31)), stiff=0.2)
    states, ranges = problem.truth()
    return Trial(problem.sde(), torch.tensor(problem.y0)[None], problem.ts, of_paths(states[:, None], ranges))


def kepler_states(e, ts):
    """From the farthest point of an orbit with the period 2π, by Kepler's equation."""
    angles = np.array(
        [scipy.optimize.brentq(lambda x, t=t: x + e * math.sin(x) - t, t - 1, t + 1, xtol=1e-15) for t in ts]
    )
    minor, rate = math.sqrt(1 - e * e), 1 / (1 + e * np.cos(angles))
    return np.stack(
        (np.cos(angles) + e, minor * np.sin(angles), -rate * np.sin(angles), rate * minor * np.cos(angles)), 1
    )


def gravity(t, y):
    return torch.cat((y[:, 2:], -y[:, :2] / y[:, :2].norm(dim=1, keepdim=True) ** 3), 1)


def orbit(rng):
    e, ts = 1 - 10 ** rng.uniform(-2, -0.2), np.linspace(0, TAU * rng.uniform(1, 6), 5)
    truth, ranges = kepler_states(e, ts), np.ptp(kepler_states(e, np.linspace(0, TAU, 2001)), axis=0)
    return Trial(Plain(gravity), torch.tensor(truth[:1]), ts, of_paths(truth[:, None], ranges))


def episode(rng):
    """A flame that ignites late, y' = y² - y³, or a relaxation oscillator."""
    if rng.random() < 0.5:
        start = 10 ** rng.uniform(-3.5, -1)
        ts, odds = np.linspace(0, rng.uniform(1.05, 2) / start, 7), 1 / start - 1
        truth = 1 / (scipy.special.wrightomega(math.log(odds) + odds - ts).real + 1)
        return Trial(
            Plain(lambda t, y: y**2 - y**3), torch.tensor([[start]]), ts, of_paths(truth[:, None, None], np.ptp(truth))
        )
    mu = rng.uniform(3, 20)

    def rates(x, v):
        return v, mu * (1 - x * x) * v - x

    dense = ode(lambda t, y: rates(*y), [2, 0], np.linspace(0, 3 * mu, 6001), rtol=1e-12, atol=1e-13)
    sde = Plain(lambda t, y: torch.stack(rates(*y.unbind(1)), 1))
    return Trial(
        sde, torch.tensor([[2.0, 0]]), np.linspace(0, 3 * mu, 7), of_paths(dense[::1000, None], np.ptp(dense, axis=0))
    )


def unlike_paths(rng):
    """Anharmonic rotors z' = i (w + k |z|²) z, of which a few turn far faster than the rest."""
    sizes, ts = rng.lognormal(0, 0.5, 300), np.linspace(0, rng.uniform(1, 3), 4)
    w, k = rng.lognormal(1, 1, (300, 1)) * (rng.random() < 0.5), rng.uniform(0.5, 2)
    turned = sizes * np.exp(1j * np.outer(ts, w[:, 0] + k * sizes**2))
    rates = torch.tensor(w) if w.any() else 0

    def f(t, y):
        return (rates + k * y.square().sum(1, keepdim=True)) * torch.stack((-y[:, 1], y[:, 0]), 1)

    truth = np.stack((turned.real, turned.imag), 2)
    return Trial(Plain(f), torch.tensor(truth[0]), ts, of_paths(truth, 2 * sizes.max()))


def linear_noise(rng):
    """dy = (A + s(t) B) y dt + sum_j c(t) (G_j y + b_j) dW_j, whose first two moments obey linear equations."""
    size, channels, sde_type = 2, int(rng.integers(1, 3)), str(rng.choice(["ito", "stratonovich"]))
    a, b = (np.pad(rng.normal(size=(size, size + 1)), ((0, 1), (0, 0))) for _ in range(2))
    a[:size, :size] -= np.eye(size)
    g = np.pad(0.4 * rng.normal(size=(channels, size, size + 1)), ((0, 0), (0, 1), (0, 0)))
    g[..., :size] *= rng.random() < 0.7
    w, depth, until = 10 ** rng.uniform(0, 2), float(rng.random() < 0.5), rng.choice([0.2, 2])

    def loudness(t, m):
        return (1 + depth * m.sin(w * t)) * (t < until)

    def moments(t, flat):
        second, own = flat.reshape(size + 1, -1), loudness(t, np) * g
        matrix = a + np.cos(w * t) * b + (sde_type != "ito") * (own @ own).sum(0) / 2
        return (matrix @ second + second @ matrix.T + (own @ second @ own.transpose(0, 2, 1)).sum(0)).ravel()

    ts, start = np.linspace(0, 1, 6), np.append(rng.normal(size=size), 1)
    seconds = ode(moments, np.outer(start, start).ravel(), ts, max_step=0.01).reshape(-1, size + 1, size + 1)
    means = seconds[:, :size, size]
    ta, tb, tg = (torch.tensor(x[..., :size, :]) for x in (a, b, g))

    def f(t, y):
        matrix = ta + torch.cos(w * t) * tb
        return y @ matrix[:, :size].T + matrix[:, size]

    def diffusion(t, y):
        return loudness(t, torch) * torch.stack([y @ x[:, :size].T + x[:, size] for x in tg], 2)

    error = of_laws(means, np.einsum("tii->ti", seconds)[:, :size] - means**2)
    return Trial(Plain(f, diffusion, "general", sde_type), torch.tensor(start[:size]).repeat(PATHS, 1), ts, error)


def root_noise(rng):
    """Cox, Ingersoll and Ross's process, on either side of Feller's condition."""
    rate, level, sigma, start = rng.uniform([0.5, 0.5, 0.4, 0.2], [3, 1, 1.5, 1.5])
    ts = np.linspace(0, 1, 4)
    decay = np.exp(-rate * ts)[:, None]
    variances = sigma**2 / rate * (start * decay * (1 - decay) + level / 2 * (1 - decay) ** 2)
    sde = Plain(lambda t, y: rate * (level - y), lambda t, y: sigma * y.clamp(min=0).sqrt())
    return Trial(sde, torch.full((PATHS, 1), start), ts, of_laws(level + (start - level) * decay, variances))


def nonlinear_noise(rng):
    """y = sinh x, where x is an Ornstein-Uhlenbeck process under a tone. The moments of y are those of a lognormal."""
    rate, sigma, start, force, w = rng.uniform([0.5, 0.3, -1, 0, 1], [3, 0.9, 1, 10, 100])
    ts = np.linspace(0, 1, 5)
    driven = force * ((np.exp(1j * w * ts) - np.exp(-rate * ts)) / (rate + 1j * w)).real
    mean, variance = (
        x[:, None] for x in (start * np.exp(-rate * ts) + driven, -(sigma**2) * np.expm1(-2 * rate * ts) / (2 * rate))
    )
    first, second = np.sinh(mean) * np.exp(variance / 2), (np.cosh(2 * mean) * np.exp(2 * variance) - 1) / 2

    def f(t, y):
        root = (1 + y * y).sqrt()
        return root * (force * torch.cos(w * t) - rate * (y + root).log()) + sigma**2 / 2 * y

    sde = Plain(f, lambda t, y: sigma * (1 + y * y).sqrt())
    return Trial(sde, torch.full((PATHS, 1), math.sinh(start)), ts, of_laws(first, second - first**2))


QUIET, NOISY = (driven, orbit, episode, unlike_paths), (linear_noise, root_noise, nonlinear_noise)
