"""Quadrature rules: where in a step to sample the drift, and with what weights.

A rule never sees the state. Its tensors are float64 on the CPU, and differentiable in the period.
Each node j has a cardinal function l_j(s), so that the drift at time s into the step is sum_j l_j(s) f_j.
"""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy.special
import torch
from numpy.polynomial import legendre
from torch import Tensor

INTERPOLATION_TOLERANCE = 1e-5  # of Gauss nodes; the error of their integral is about its square


class Moments(NamedTuple):
    """Integrals over the step, for the leading nodes of a rule: one period's worth, or all Gauss nodes."""

    zeroth: Tensor  # of l_j(s)
    first: Tensor  # of l_j(s) s / h
    nested: Tensor  # [j, i]: of l_j(s) times the integral of l_i from 0 to s


class Rule(Protocol):
    h: float
    offsets: Tensor
    weights: Tensor

    def cardinal(self, s: Tensor) -> Tensor:
        """The matrix of l_j(s), one row for each s."""

    def moments(self) -> Moments: ...


def as_double(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


@functools.lru_cache(maxsize=64)
def gauss_nodes(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the matrix that takes samples to Legendre coefficients."""
    x, w = scipy.special.roots_legendre(count)
    return (x + 1) / 2, w / 2, (np.arange(count)[:, None] + 0.5) * legendre.legvander(x, count - 1).T * w


def gauss_count(cycles: float) -> int:
    """How many Gauss nodes interpolate a sinusoid that makes so many cycles in the step."""
    half_angle = math.pi * cycles
    degrees = int(half_angle) + np.arange(1, 200)
    coefficients = (2 * degrees + 1) * np.abs(scipy.special.spherical_jn(degrees, half_angle))
    return int(degrees[np.argmax(coefficients <= INTERPOLATION_TOLERANCE)])


class GaussRule:
    """For a step of a few periods at most: the drift is a polynomial in time."""

    def __init__(self, h: float, count: int) -> None:
        self._nodes, self._unit_weights, self._analysis = gauss_nodes(count)
        self.h = h
        self.offsets = as_double(h * self._nodes)
        self.weights = as_double(h * self._unit_weights)

    def cardinal(self, s: Tensor) -> Tensor:
        return as_double(legendre.legvander(2 * s.numpy() / self.h - 1, len(self._nodes) - 1) @ self._analysis)

    def moments(self) -> Moments:
        antiderivatives = legendre.legint(self._analysis, lbnd=-1, scl=self.h / 2)
        running = legendre.legvander(2 * self._nodes - 1, len(self._nodes)) @ antiderivatives
        return Moments(self.weights, self.weights * self.offsets / self.h, self.weights[:, None] * as_double(running))


class Cycle:
    """2K+1 equally spaced phases of one period. Phases are in turns, counted from the start of the step."""

    def __init__(self, harmonics: int) -> None:
        self.count = 2 * harmonics + 1
        self.phases = as_double((np.arange(self.count) + 0.5) / self.count)
        self._rates = as_double(2 * np.pi * np.arange(1, harmonics + 1))
        self._analysis = self._waves(self.phases).conj().T * (2 / self.count)

    def _waves(self, turns: Tensor) -> Tensor:
        return torch.exp(1j * turns.frac()[..., None] * self._rates)

    def cardinal(self, turns: Tensor) -> Tensor:
        return 1 / self.count + (self._waves(turns) @ self._analysis).real

    def swing(self, turns: Tensor) -> Tensor:
        """Weights for the integral of the drift less its mean, from phase 0 to `turns`, in periods."""
        return (((self._waves(turns) - 1) / self._rates) @ self._analysis).imag

    def power_integrals(self, length: Tensor, powers: int) -> Tensor:
        """[q, j]: the integral of l_j(u) x^q over `length` turns, where x = 2 (u - phase_j) / length - 1."""
        x0 = -2 * self.phases / length - 1
        x1 = x0 + 2
        wave0 = self._analysis.T
        wave1 = wave0 * self._waves(length)
        rows, by_parts = [], torch.zeros_like(wave0)
        for q in range(powers):
            ends = x1[:, None] ** q * wave1 - x0[:, None] ** q * wave0
            by_parts = (ends - 2 * q / length * by_parts) / (1j * self._rates)
            mean = length * (x1 ** (q + 1) - x0 ** (q + 1)) / (2 * (q + 1) * self.count)
            rows.append(mean + by_parts.sum(1).real)
        return torch.stack(rows)


def spans_periods(h: float, period: float, windows: int) -> bool:
    """Whether a `PeriodicRule` fits. The margin keeps the switch away from resonant steps, which users do pick."""
    return h / period >= max(windows, 2) + 0.03


class PeriodicRule:
    """For a step of many periods: the drift is a Fourier series whose coefficients are polynomials in time.

    It samples `windows` whole periods, near the Gauss nodes of the step. One window serves a periodic drift.
    """

    def __init__(self, h: float, period: Tensor, harmonics: int, windows: int) -> None:
        self.h, self._period, self._length = h, period, h / period
        self.cycle = Cycle(harmonics)
        length = float(self._length.detach())
        order = np.arange(windows)
        nearest = np.floor(gauss_nodes(windows)[0] * length + 0.013)  # the shift avoids ties at resonant steps
        starts = as_double(np.maximum.accumulate(np.clip(nearest - order, 0, int(length) - windows)) + order)
        self._lagrange = torch.linalg.inv(_powers(2 * starts / self._length - 1, windows))
        self._integrals = self.cycle.power_integrals(self._length, windows)
        self.offsets = period * (starts[:, None] + self.cycle.phases).flatten()
        self.weights = period * (self._lagrange.T @ self._integrals).flatten()

    def cardinal(self, s: Tensor) -> Tensor:
        turns = s / self._period
        x = 2 * (turns[:, None] - self.cycle.phases) / self._length - 1
        slow = _powers(x, len(self._lagrange)) @ self._lagrange
        return (slow * self.cycle.cardinal(turns)[..., None]).transpose(1, 2).flatten(1)

    def moments(self) -> Moments:
        cycle, period, length = self.cycle, self._period, self._length
        zeroth, centred = cycle.power_integrals(length, 2)
        first = (centred + zeroth) / 2 + zeroth * cycle.phases / length
        finer = Cycle(cycle.count - 1)  # a product of two series has twice the harmonics
        weighted = cycle.cardinal(finer.phases).T * finer.power_integrals(length, 1)
        nested = (first * length / cycle.count)[:, None] + weighted @ cycle.swing(finer.phases)
        return Moments(period * zeroth, period * first, period**2 * nested)


def _powers(x: Tensor, count: int) -> Tensor:
    return torch.stack([x**q for q in range(count)], dim=-1)


def scattered(count: int, start: int = 0) -> np.ndarray:
    """Points of (0, 1) that fall on no regular grid; any run of them is evenly spread."""
    return (np.arange(start + 1, start + count + 1) * (math.sqrt(5) - 1) / 2 + math.pi) % 1
