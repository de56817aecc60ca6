"""Expectations under a method, with Gauss-Hermite nodes in place of random increments."""

import itertools
import math
import warnings

import numpy as np
import torch
import torchsde

from .support import Scripted


def hermite(count, dimensions):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=dimensions)))
    return nodes[index], (weights / weights.sum())[index].prod(1)


def fifth_degree(n):
    """Stroud's rule with 2n² + 1 nodes, which is exact for polynomials of degree 5 in n normal numbers."""
    axes = math.sqrt(3) * np.vstack((np.eye(n), -np.eye(n)))
    pairs = [a + b for a, b in itertools.combinations(axes, 2) if (a + b).any()]
    weights = [1 + (n * n - 7 * n) / 18, *[(4 - n) / 18] * len(axes), *[1 / 36] * len(pairs)]
    return np.vstack((np.zeros(n), axes, pairs)), np.array(weights)


def one_step(sde, method, states, t, h, halves):
    """Every state (y, or y beside the averaged path) under every pair of half increments: (states, nodes, size)."""
    paths = torch.tensor(states).repeat_interleave(len(halves), 0)
    early, late = torch.tensor(halves).repeat(len(states), 1).chunk(2, 1)
    bm = Scripted(lambda a, b: early * (a < t + h / 4) + late * (b > t + 3 * h / 4), early.shape)
    y0, extra = paths, None
    if method == "ua_micromacro":
        y0, macro = paths.chunk(2, 1)
        extra = torch.tensor([1.0, 0.0, 0.0, 0.0]), macro
    ys, extra = torchsde.sdeint(sde, y0, [t, t + h], bm, method, dt=h, extra=True, extra_solver_state=extra)
    return torch.cat((ys[-1], *extra[1:]), 1).view(len(states), len(halves), -1).numpy()


def collocation_step(sde, states, t, h, nodes):
    """As `one_step`, for `ua_collocation`.

    A node holds the normal numbers of the three stages, then those that halve the second, the first and the third.
    """
    ends = t + h * np.cumsum([0, 5, 5, 8, 8, 5, 5]) / 36
    normals = nodes.reshape(len(nodes), 6, -1).swapaxes(0, 1)
    pieces = normals[:3].repeat(2, 0) + np.array([1, -1] * 3)[:, None, None] * normals[[4, 4, 3, 3, 5, 5]]
    pieces = torch.tensor(pieces * np.sqrt(np.diff(ends) / 2)[:, None, None]).repeat(1, len(states), 1)
    bm = Scripted(lambda a, b: pieces[np.abs(ends - a).argmin() : np.abs(ends - b).argmin()].sum(0), pieces.shape[1:])
    paths = torch.tensor(states).repeat_interleave(len(nodes), 0)
    ys = torchsde.sdeint(sde, paths, [t, t + h], bm, "ua_collocation", dt=h)
    return ys[-1].view(len(states), len(nodes), -1).numpy()


def linear_moments(sde, method, steps, end):
    """E[z zᵀ] with z = (y, 1). A step is affine in the state, so any states with the right two moments will do."""
    h, channels = end / steps, len(sde.b)
    if method == "ua_rk2" and channels > 1:
        nodes, weights = hermite(4, 2 * channels)
        halves = nodes * math.sqrt(h / 2)
    else:
        nodes, weights = hermite(5, channels)
        halves = np.tile(nodes, 2) * math.sqrt(h) / 2
    mean = np.tile(sde.y0, 2 if method == "ua_micromacro" else 1)
    covariance = np.zeros((len(mean), len(mean)))
    for n in range(steps):
        values, vectors = np.linalg.eigh(covariance)
        spread = (vectors * np.sqrt(len(mean) * values.clip(0))).T
        after = one_step(sde, method, np.concatenate((mean + spread, mean - spread)), n * h, h, halves)
        mean = weights @ after.mean(0)
        covariance = np.einsum("k,ski,skj->ij", weights, after - mean, after - mean) / len(after)
    z = np.append(mean[:2], 1)
    return np.outer(z, z) + np.pad(covariance[:2, :2], (0, 1))


def expected_cosine(sde, method, steps, end):
    """Steps the expectation backward on the Fourier grid, which has a second axis for micro-macro's averaged path."""
    h, axes = end / steps, 2 if method == "ua_micromacro" else 1
    nodes, weights = hermite(5, 4) if method == "ua_collocation" else hermite(7, 1)
    states = np.array(list(itertools.product(sde.grid, repeat=axes)))
    modes = np.fft.fftfreq(sde.SIZE, 1 / sde.SIZE)
    values = np.cos(states[:, 0])
    for n in reversed(range(steps)):
        if method == "ua_collocation":
            after = collocation_step(sde, states, n * h, h, np.pad(nodes, ((0, 0), (0, 2))))
        else:
            after = one_step(sde, method, states, n * h, h, np.tile(nodes, 2) * math.sqrt(h) / 2)
        waves = np.exp(1j * after[..., None] * modes)
        series = np.fft.fftn(values.reshape([sde.SIZE] * axes)) / len(states)
        there = waves[:, :, 0] @ series
        values = (there if axes == 1 else (there * waves[:, :, 1]).sum(-1)).real @ weights
    return values if axes == 1 else values.reshape(sde.SIZE, -1).diagonal()


def gaussian_moments(sde, method, y0, channels, ts, dt, paths=None):
    """The exact mean and covariance of a method on a linear SDE with additive noise.

    The solution is affine in the increments, so each path gets one of them alone, and path 0 gets none.
    A learned rule divides the steps alike only for equal batches, so it needs the number of `paths` in advance.
    """
    cuts = {}

    def record(a, b):
        cuts.update({a: None, b: None})
        return torch.zeros(paths or 1, channels)

    def solve(increment, paths):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The channels of `bm`")  # these are impulses, and no Brownian motion
            return torchsde.sdeint(sde, y0.expand(paths, -1), ts, Scripted(increment, (paths, channels)), method, dt=dt)

    solve(record, paths or 1)
    times = np.array(sorted(cuts))
    pieces = (len(times) - 1) * channels
    paths = paths or pieces + 1
    assert pieces < paths <= 4096
    basis = torch.eye(paths, pieces + 1)[:, 1:].view(paths, -1, channels) * torch.tensor(np.diff(times)).sqrt()[:, None]

    def increment(a, b):
        return basis[:, np.searchsorted(times, a) : np.searchsorted(times, b)].sum(1)

    ys = solve(increment, paths)
    responses = (ys[-1, 1:] - ys[-1, 0]).numpy()
    return ys[-1, 0].numpy(), responses.T @ responses
