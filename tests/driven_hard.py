"""SDEs with a drive of size 1 / eps, their exact answers, and the solver's expectations without sampling error."""

import itertools
import math
from unittest import mock

import numpy as np
import torch
import torchsde
from torch.nn.functional import pad

from .support import TAU, Scripted, ode, unmeasured
from .truths import Linear


def strobe(sde, y0, times=(0, 0.3125, 0.77, 1), dt=1 / 8, **named):
    ts = torch.tensor(times, dtype=y0.real.dtype)
    return torchsde.sdeint(sde, y0, ts, method="ua_stroboscopic", dt=dt, **named)


@unmeasured()
def with_exact_squares(solve, paths, channels):
    """Runs `solve(bm)` on paths over which the mean of any quadratic in the Brownian motion is exact.

    A first run shows at which times the motion is asked for. Each pair of paths then moves in one interval alone.
    """
    times = set()
    solve(Scripted(lambda *ends: times.update(ends) or torch.zeros(paths, channels), (paths, channels)))
    cuts = torch.tensor(sorted(times))
    count = (len(cuts) - 1) * channels
    assert 2 * count <= paths

    def increment(t0, t1):
        covered = cuts.clamp(t0, t1).diff() / cuts.diff().sqrt() * math.sqrt(paths / 2)
        moves = torch.kron(covered[:, None], torch.eye(channels))
        return pad(torch.cat((moves, -moves)), (0, 0, 0, paths - 2 * count))

    return solve(Scripted(increment, (paths, channels)))


def floquet(matrix, period, end):
    """The solution operator of z' = matrix(t) z. A power multiplies the error of one period, hence the tolerance."""
    size = len(matrix(0.0))
    turns, rest = divmod(end, period)

    def flow(t):
        def rhs(s, z):
            return t * (matrix(s * t) @ z.reshape(size, size)).ravel()

        return ode(rhs, np.eye(size).ravel(), [0, 1], rtol=3e-14, atol=1e-15)[-1].reshape(size, size)

    return flow(rest) @ (np.linalg.matrix_power(flow(period), int(turns)) if turns else np.eye(size))


class Sheared(Linear):
    """`Linear`, and a shear of order one in every period. Noises at different phases then fail to commute."""

    S = np.array([[0, 0, 0], [0.8, 0, 0.4], [0, 0, 0]])

    def f(self, t, y):
        rate = TAU / self.period
        return super().f(t, y) + rate * torch.cos(rate * t) * pad(0.8 * y[:, :1] + 0.4, (1, 0))

    def moments(self, end):
        rate, one = TAU / self.period, np.eye(3)
        constant = sum(np.kron(b, b) for b in self.b)

        def generator(t):
            a = self.A[0] + math.cos(rate * t) * (self.A[1] + rate * self.S) + math.sin(2 * rate * t) * self.A[2]
            return np.kron(a + self.correction, one) + np.kron(one, a + self.correction) + constant

        z = np.append(self.y0, 1)
        return (floquet(generator, self.period, end) @ np.kron(z, z)).reshape(3, 3)


class Circle:
    """A nonlinear SDE in an angle, with a drive that depends on it. A second component stays put."""

    SIZE = 33
    grid, modes = TAU * np.arange(SIZE) / SIZE, np.fft.fftfreq(SIZE, 1 / SIZE)
    START = 4  # the point of the grid

    def __init__(self, noise, sde_type, period):
        self.noise_type, self.sde_type, self.period = noise, sde_type, period
        self.depth = 0.0 if noise == "additive" else 0.3

    def speed(self, t, x, xp):
        rate = TAU / self.period
        return 0.3 - 0.6 * xp.sin(x) + 0.3 * rate * xp.cos(rate * t) * xp.cos(x) + 0.5 * xp.sin(rate * t)

    def f(self, t, y):
        return pad(self.speed(t, y[:, :1], torch), (0, 1))

    def g(self, t, y):
        return pad(0.8 + self.depth * y[:, :1].sin(), (0, 1))[..., None]

    def expected_wave(self, end):
        """E exp(i y), from the Kolmogorov equation on the grid."""
        x = self.grid
        d = np.fft.ifft(1j * self.modes[:, None] * np.fft.fft(np.eye(self.SIZE), axis=0), axis=0).real
        g = 0.8 + self.depth * np.sin(x)
        shift = g * self.depth * np.cos(x) / 2 * (self.sde_type == "stratonovich")
        spreading = (g**2 / 2)[:, None] * d @ d

        def backward(s):
            """Times stay within a period of 0, since the power in `floquet` would multiply their rounding."""
            return (self.speed(end % self.period - s, x, np) + shift)[:, None] * d + spreading

        return floquet(backward, self.period, end)[self.START] @ np.exp(1j * x)


def _cubature(dimensions):
    """Three Gauss-Hermite points a dimension are exact to degree 5, which is what weak order 2 needs."""
    points = torch.tensor(list(itertools.product((-math.sqrt(3), 0.0, math.sqrt(3)), repeat=dimensions)))
    return points, torch.where(points == 0, 2 / 3, 1 / 6).prod(1)


def _solve_with_cubature(sde, support, points, project, h, end):
    """The batch is a law: each point of a support, with each point of a cubature for the noise. Before every kick,
    `project` gives a new support with the same expectations. The solver's own formula does all the rest."""
    from torchsde_ua._methods.step import Noise
    from torchsde_ua._methods.stroboscopic import scheme as stroboscopic

    true_noise = stroboscopic.platen_noise

    def noise(equation, step, drawn, y):
        if len(y) != len(support) * len(points):  # a trial of planning
            return true_noise(equation, step, drawn, y)
        new = project(y)
        normals = points.repeat(len(new), 1).unflatten(1, (-1, equation.channels)).transpose(0, 1)
        pieces, new = normals * (step.h / len(normals)).sqrt(), new.repeat_interleave(len(points), 0)
        drawn = Noise(pieces.sum(0), halves=None if drawn.halves is None else pieces)
        return new + true_noise(equation, step, drawn, new) - y

    with mock.patch.object(stroboscopic, "platen_noise", noise), unmeasured():
        y0 = support.repeat_interleave(len(points), 0)
        return strobe(sde, y0, [0, end], h)[-1]


def numerical_moments(sde, h, end):
    """E[z zᵀ] with z = (y, 1), for a `Linear` SDE."""
    coupled = len(sde.b) > 1 and sde.noise_type != "additive" and sde.b[0, 0, 1] != 0
    points, weights = _cubature(len(sde.b) * (1 + coupled))
    weights = weights.repeat(4) / 4

    def project(y):
        mean = weights @ y
        root = torch.linalg.cholesky((y - mean).T * weights @ (y - mean) + 1e-14 * torch.eye(2))
        return mean + math.sqrt(2) * torch.cat((root.T, -root.T))

    z = pad(_solve_with_cubature(sde, torch.tensor(sde.y0).expand(4, 2), points, project, h, end), (0, 1), value=1.0)
    return (z.T * weights @ z).numpy()


def numerical_wave(sde, h, end):
    """E exp(i y) for a `Circle`. The second component carries the mass of each point of the grid."""
    points, weights = _cubature(1)
    grid, modes, weights = torch.tensor(sde.grid), torch.tensor(sde.modes), weights.repeat(sde.SIZE)
    synthesis = torch.exp(-1j * modes[:, None] * grid) / sde.SIZE

    def project(y):
        spectrum = (weights * y[:, 1] + 0j) @ torch.exp(1j * y[:, :1] * modes)
        return torch.stack((grid, (spectrum @ synthesis).real), 1)

    y = _solve_with_cubature(sde, torch.stack((grid, torch.eye(sde.SIZE)[sde.START]), 1), points, project, h, end)
    return complex((weights * y[:, 1] * torch.exp(1j * y[:, 0])).sum())
