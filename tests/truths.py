"""Exact answers that share no code with the solver."""

import functools
import math

import numpy as np
import torch
from torch.nn.functional import pad

from .support import TAU, ode


def periodic_flow(matrix, period, end):
    """The solution operator at time `end` of z' = matrix(t) z, by powers of its value over one period."""
    size = len(matrix(0.0))
    turns, rest = divmod(end, period)

    def less_identity(t):  # Φ - I keeps its digits when the period is tiny
        def rhs(s, z):
            return t * (matrix(s * t) @ (np.eye(size) + z.reshape(size, size))).ravel()

        return ode(rhs, np.zeros(size * size), [0, 1], atol=1e-13 * t + 1e-30)[-1].reshape(size, size)

    whole = np.linalg.matrix_power(np.eye(size) + less_identity(period), int(turns)) if turns else np.eye(size)
    return (np.eye(size) + less_identity(rest)) @ whole


def second_moments(a, noise, z0, period, end):
    """E[z zᵀ] for the Itô SDE dz = a(t) z dt + sum_j B_j z dW_j, with B = noise(t)."""
    one = np.eye(len(z0))

    def generator(t):
        drift, b = a(t), noise(t)  # a sum of Kronecker products
        return np.einsum("nij,nkl->ikjl", [drift, one, *b], [one, drift, *b]).reshape(one.size, -1)

    return (periodic_flow(generator, period, end) @ np.kron(z0, z0)).reshape(len(z0), -1)


class Linear:
    """dy = (A0 + cos(wt) A1 + sin(2wt) A2) y dt + noise, in two dimensions. Matrices act on (y1, y2, 1)."""

    A = np.array(
        [
            [[-0.3, 1.0, 0.1], [-0.8, -0.2, 0.0], [0, 0, 0]],
            [[0.9, 0.0, 0.4], [0.6, -0.5, 0.0], [0, 0, 0]],
            [[0.0, 0.7, 0.0], [0.0, 0.4, -0.5], [0, 0, 0]],
        ]
    )
    B = {  # noqa: RUF012
        "additive": [[[0, 0, 0.5], [0, 0, 0.2]], [[0, 0, -0.3], [0, 0, 0.6]]],
        "scalar": [[[0.3, 0.0, 0.1], [0.8, -0.2, 0.0]]],  # not symmetric
        "diagonal": [[[0.6, 0, 0.1], [0, 0, 0]], [[0, 0, 0], [0, -0.5, 0.2]]],
        "coupled": [[[0.1, 0.7, 0.1], [0, 0, 0]], [[0, 0, 0], [-0.6, 0.2, 0.2]]],  # diagonal, but it does not commute
        "general": [[[0.2, 0.7, 0.1], [0.0, -0.3, 0.0]], [[-0.3, 0.0, 0.0], [0.7, 0.2, 0.2]]],
    }
    y0 = np.array([1.0, 0.5])

    def __init__(self, noise, sde_type, period):
        self.noise_type = "diagonal" if noise == "coupled" else noise
        self.sde_type, self.period = sde_type, period
        self.b = np.pad(np.array(self.B[noise], dtype=float), ((0, 0), (0, 1), (0, 0)))
        self.drifts, self.noises = torch.tensor(self.A[:, :2]).unbind(), torch.tensor(self.b[:, :2])
        self.correction = sum(b @ b for b in self.b) / 2 * (sde_type == "stratonovich")

    def f(self, t, y):
        (mean, first, second), angle = self.drifts, TAU / self.period * t
        matrix = mean + torch.cos(angle) * first + torch.sin(2 * angle) * second
        return y @ matrix[:, :2].T + matrix[:, 2]

    def g(self, t, y):
        g = (pad(y, (0, 1), value=1.0) @ self.noises.mT).permute(1, 2, 0)
        return g.sum(2) if self.noise_type == "diagonal" else g

    def moments(self, end):
        def a(t):
            angle = TAU * t / self.period
            return self.A[0] + math.cos(angle) * self.A[1] + math.sin(2 * angle) * self.A[2] + self.correction

        return second_moments(a, lambda t: self.b, np.append(self.y0, 1), self.period, end)

    def along(self, increments, h):
        """The end of each path, by a product of second-order exponentials over very short steps."""
        w, times = TAU / self.period, h * np.arange(len(increments) + 1)
        waves = np.diff([times, np.sin(w * times) / w, -np.cos(2 * w * times) / (2 * w)])
        drifts = np.tensordot(waves.T, self.A, 1) + h * (self.correction - sum(b @ b for b in self.b) / 2)
        z = np.tile(np.append(self.y0, 1), (increments.shape[1], 1)).T
        for drift, dw in zip(drifts, increments):
            once = drift @ z + (self.b @ z * dw.T[:, None]).sum(0)
            z = z + once + (drift @ once + (self.b @ once * dw.T[:, None]).sum(0)) / 2
        return z[:2].T


class Pendulum:
    """A nonlinear SDE on the circle, whose Kolmogorov equation a Fourier grid solves."""

    SIZE = 25
    grid = TAU * np.arange(SIZE) / SIZE

    def __init__(self, noise, sde_type, period):
        self.noise_type, self.sde_type, self.period = noise, sde_type, period
        self.depth = 0.0 if noise == "additive" else 0.3

    def f(self, t, y, xp=torch):
        angle = TAU * t / self.period
        return 0.3 - 0.6 * xp.sin(y) + xp.cos(angle) * xp.cos(y) + 0.5 * xp.sin(2 * angle + y)

    def g(self, t, y):
        g = 0.6 + self.depth * y.sin()
        return g if self.noise_type == "diagonal" else g[..., None]

    @functools.cached_property
    def expected_cosine(self):
        """E cos(y(1/2)) from each point of the grid."""
        x, modes = self.grid, np.fft.fftfreq(self.SIZE, 1 / self.SIZE)
        d = np.fft.ifft(1j * modes[:, None] * np.fft.fft(np.eye(self.SIZE), axis=0), axis=0).real
        g = 0.6 + self.depth * np.sin(x)
        shift = g * self.depth * np.cos(x) / 2 * (self.sde_type == "stratonovich")

        def backward(s):
            return (self.f(0.5 - s, x, np) + shift)[:, None] * d + (g**2 / 2)[:, None] * d @ d

        return periodic_flow(backward, self.period, 0.5) @ np.cos(x)
