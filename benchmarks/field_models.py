"""Models whose fields have tools of their own. Each has `y0`, `ts`, and a truth that does not use our solver.

`error` takes the states at `ts`.
"""

import math

import numpy as np
import scipy.fft
import torch
from scipy.integrate import solve_ivp


def end_of(rate, start, end, tolerance):
    """The last state of an ODE, by scipy's DOP853. The state may have any shape."""

    def flat_rate(t, flat):
        return rate(t, flat.reshape(start.shape)).ravel()

    solution = solve_ivp(flat_rate, (0, end), start.ravel(), "DOP853", [end], rtol=tolerance, atol=tolerance / 10)
    return solution.y.reshape(start.shape)


def position_operator(levels):
    lowering = np.diag(np.sqrt(np.arange(1, levels)), 1)
    return lowering + lowering.T


class Noiseless:
    noise_type, sde_type = "diagonal", "ito"

    def g(self, t, y):
        return torch.zeros_like(y)


class KerrComb:
    """A soliton of the Lugiato-Lefever equation in 128 modes, with vacuum noise, for two photon lifetimes.

    The error is that of the mean over the 8 paths, against the solution without noise. Sampling alone gives about 1e-3.
    """

    noise_type, sde_type = "additive", "ito"
    modes, ts = 128, (0.0, 1.0, 2.0)

    def __init__(self):
        numbers, angles = np.fft.fftfreq(self.modes, 1 / self.modes), np.linspace(-math.pi, math.pi, self.modes + 1)
        self.linear, self.pump = -1 - 4j - 0.04j * numbers**2, 2.0 * (numbers == 0)
        soliton = 0.125 - 0.5j + (0.9 + 0.436j) * math.sqrt(8) / np.cosh(10 * angles[:-1])
        start = np.fft.fft(soliton, norm="forward")
        self.y0, self.tensors = torch.tensor(start).repeat(8, 1), (torch.tensor(self.linear), torch.tensor(self.pump))
        self.vacuum = torch.tensor(1e-3 / math.sqrt(2) * np.kron([1, 1j], np.eye(self.modes)))
        self.truth = end_of(lambda t, a: self.rate(a, self.linear, self.pump, np), start, self.ts[-1], 1e-8)

    def rate(self, amplitudes, linear, pump, m):
        field = m.fft.ifft(amplitudes, norm="forward")
        return linear * amplitudes + pump + 1j * m.fft.fft(abs(field) ** 2 * field, norm="forward")

    def f(self, t, amplitudes):
        return self.rate(amplitudes, *self.tensors, torch)

    def g(self, t, amplitudes):
        return self.vacuum.expand(len(amplitudes), -1, -1)

    def error(self, ys):
        return np.abs(ys[-1].mean(0) - self.truth).max()


class AllenCahn(Noiseless):
    """64 paths on a ring of 128 points, whose fastest mode has a rate of 3,300, under a field of frequency 100."""

    points, ts = 128, (0.0, 0.9876)

    def __init__(self):
        start = 0.3 + 0.6 * np.sin(2 * math.pi * np.arange(self.points) / self.points)
        self.y0 = torch.tensor(start).repeat(64, 1)
        self.truth = end_of(lambda t, u: self.rate(t, u, np), start, self.ts[-1], 1e-9)

    def rate(self, t, u, m):
        diffusion = 0.05 * self.points**2 * (m.roll(u, 1, -1) - 2 * u + m.roll(u, -1, -1))
        return diffusion + (4 * u + 30 * m.sin(2 * math.pi * 100 * t)) * (1 - u * u)

    def f(self, t, u):
        return self.rate(t, u, torch)

    def error(self, ys):
        return np.abs(ys[-1] - self.truth).max()


class Rod(Noiseless):
    """The heat equation on 1,000 points in float32. The rod is at 1, and one end is then held at 0."""

    points, ts = 1000, tuple(np.linspace(0, 0.05, 10).tolist())
    conduction = (points + 1) ** 2

    def __init__(self):
        self.y0 = (torch.arange(self.points) > 0).float()[None]
        steady, waves = np.linspace(0, 1, self.points)[1:-1], np.arange(1, self.points - 1)
        rates = 4 * self.conduction * np.sin(math.pi * waves / (2 * self.points - 2)) ** 2
        self.truth = steady + scipy.fft.idst(np.exp(-np.outer(self.ts, rates)) * scipy.fft.dst(1 - steady, 1), 1)

    def rate(self, u, m):
        change = m.zeros_like(u)
        change[..., 1:-1] = self.conduction * (u[..., 2:] - 2 * u[..., 1:-1] + u[..., :-2])
        return change

    def f(self, t, u):
        return self.rate(u, torch)

    def error(self, ys):
        return np.abs(ys[:, 0, 1:-1] - self.truth).max()


class Transmons(Noiseless):
    """Three coupled transmons of five levels, in the laboratory frame, for 100 ns with 20,001 outputs."""

    ts = tuple(np.linspace(0, 100, 20_001).tolist())

    def __init__(self):
        def on(place, operator):
            return np.kron(np.kron(np.eye(5**place), operator), np.eye(5 ** (2 - place)))

        n = np.arange(5)
        ladders = sum(on(place, np.diag(gap * n - 0.1 * n * (n - 1))) for place, gap in enumerate((6, 7, 5)))
        left, middle, right = (on(place, position_operator(5)) for place in range(3))
        self.hamiltonian = 2 * math.pi * (ladders + 0.1 * middle @ (left + right) + 0.005 * left @ right)
        start = np.eye(125)[25]
        self.y0, self.generator = torch.tensor(start + 0j)[None], torch.tensor(-1j * self.hamiltonian)
        energies, states = np.linalg.eigh(self.hamiltonian)
        self.truth = np.exp(-1j * np.outer(self.ts, energies)) * (start @ states) @ states.T

    def f(self, t, psi):
        return psi @ self.generator

    def error(self, ys):
        return np.abs(ys[:, 0] - self.truth).max()


class CrossResonance(Noiseless):
    """Two coupled transmons of three levels, the first driven at the frequency of the second. Times are in ns."""

    ts = (0.0, 200.0)

    def __init__(self):
        n, x, one = np.arange(3), position_operator(3), np.eye(3)
        control, target = (np.diag(frequency * n - 0.165 * n * (n - 1)) for frequency in (5.114, 4.914))
        self.free = 2 * math.pi * (np.kron(control, one) + np.kron(one, target) + 0.0038 * np.kron(x, x))
        self.coupling = np.kron(x, one)
        self.energies, self.dressed = np.linalg.eigh(self.free)
        self.carrier = float(self.energies[1] - self.energies[0])
        self.y0 = torch.tensor(self.dressed.T[[0, 1, 2, 4]] + 0j)  # the computational basis, by rows
        self.matrices = torch.tensor(self.free + 0j), torch.tensor(self.coupling + 0j)
        self.truth = self._last_states()

    def drive(self, t, m):
        plateau = (m.tanh((t - 15) / 5) - m.tanh((t - self.ts[-1] + 15) / 5)) / 2
        return 2 * math.pi * 0.04 * plateau * m.cos(self.carrier * t)

    def f(self, t, psi):
        free, coupling = self.matrices
        return -1j * (psi @ free + self.drive(t, torch) * (psi @ coupling))

    def _last_states(self):
        """In the interaction picture, with no term dropped."""
        coupling, end = self.dressed.T @ self.coupling @ self.dressed + 0j, self.ts[-1]

        def rate(t, amplitudes):
            phases = np.exp(-1j * self.energies * t)
            return -1j * self.drive(t, math) * ((amplitudes * phases) @ coupling) / phases

        amplitudes = end_of(rate, self.y0.numpy() @ self.dressed, end, 1e-10)
        return amplitudes * np.exp(-1j * self.energies * end) @ self.dressed.T

    def error(self, ys):
        return np.abs(ys[-1] - self.truth).max()
