"""Filon quadrature for a sum of waves of known frequencies with polynomial envelopes.

The signal is fitted at a few scattered times, and the fit is integrated in closed form. The cost does not depend on how
many cycles the waves make.
"""

import math
from functools import cached_property

import numpy as np

from .gauss import gauss_nodes, running_integrals
from .integrals import Integrals
from .times import irregular

# Tikhonov regularisation, so that waves which an interval cannot tell apart do not get huge coefficients that cancel.
_RIDGE = 1e-8
_SPARE_SAMPLES = 16  # the samples beyond twice the unknowns; enough for the residual to show a missing wave
_QUICK_ANGLE = 12.0  # the angle from which integration by parts is stable for every power of an envelope
_NODES = 40  # the Gauss nodes that integrate a product of two waves below `_QUICK_ANGLE` to rounding


class WaveFit:
    """A least-squares fit on [0, 1] by x^p, x^p cos(ax) and x^p sin(ax), for p < powers and these angles a.

    `angles` has a row for each group of paths. Values have the shape (intervals, nodes, groups, columns).
    """

    def __init__(self, angles: np.ndarray, powers: int) -> None:
        (angles, self._groups), self._powers = np.unique(angles, axis=0, return_inverse=True), powers
        self._angles, size = angles, unknowns(angles.shape[1], powers)
        x = irregular(2 * size + _SPARE_SAMPLES)
        self.nodes = np.sort(x if powers <= 2 else (1 - np.cos(np.pi * x)) / 2)  # polynomials need more near the ends
        design, ridge = self._basis(self.nodes), np.broadcast_to(_RIDGE * np.eye(size), (len(angles), size, size))
        q, r = np.linalg.qr(np.concatenate((design, ridge), 1))
        self._design, self._triangle = design[self._groups], r[self._groups]
        self._projected = q[self._groups, : len(self.nodes)].swapaxes(1, 2)

    def basis(self, x: np.ndarray) -> np.ndarray:
        """Return the basis functions at the points x, as (groups, points, unknowns)."""
        return self._basis(x)[self._groups]

    def _basis(self, x: np.ndarray) -> np.ndarray:
        phases = x[:, None] * self._angles[:, None]
        waves = np.concatenate((np.ones((*phases.shape[:2], 1)), np.cos(phases), np.sin(phases)), 2)
        return (waves[..., None] * x[:, None, None] ** np.arange(self._powers)).reshape(*phases.shape[:2], -1)

    @cached_property
    def _integrals(self) -> Integrals:
        return _basis_integrals(self._angles, self._powers).at(self._groups)

    def fit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients, as (intervals, groups, unknowns, columns), and the residuals at the nodes."""
        by_group = values.swapaxes(1, 2)
        sides = self._projected @ by_group
        stacked = np.linalg.solve(self._triangle, sides.transpose(1, 2, 0, 3).reshape(*sides.shape[1:3], -1))
        coefficients = stacked.reshape(*sides.shape[1:3], len(values), -1).transpose(2, 0, 1, 3)
        return coefficients, (by_group - self._design @ coefficients).swapaxes(1, 2)

    def integrals(self, coefficients: np.ndarray, length: float) -> Integrals:
        """Return the integrals of the fitted signal over intervals of this length."""
        unit = self._integrals.mapped(coefficients)
        return Integrals(length * unit.zeroth, length**2 * unit.first, length**2 * unit.nested)


def unknowns(waves: int, powers: int) -> int:
    return (2 * waves + 1) * powers


def _basis_integrals(angles: np.ndarray, powers: int) -> Integrals:
    """Return the integrals of the real basis over [0, 1], from those of x^p exp(±iax)."""
    groups, count = angles.shape
    signed = np.concatenate((np.zeros((groups, 1)), angles, -angles), 1)
    single = _power_integrals(signed, powers + 1)
    one, half = np.eye(count), np.zeros((count, 1))
    to_real = np.block([[np.ones((1, 1)), half.T, half.T], [half, one / 2, one / 2j], [half, one / 2, -one / 2j]])
    nested = _nested_integrals(signed, single[..., :-1]).reshape(groups, *[unknowns(count, powers)] * 2)
    waves = Integrals(single[..., :-1].reshape(groups, -1), single[..., 1:].reshape(groups, -1), nested)
    return Integrals(*(x.real for x in waves.mapped(np.kron(to_real, np.eye(powers)))))


def _power_integrals(angles: np.ndarray, count: int) -> np.ndarray:
    """Return Filon's moments I_n = ∫ x^n exp(iax) dx over [0, 1] for n < count, along a new last axis.

    A large angle a takes the recurrence I_n = (exp(ia) - n I_{n-1}) / (ia). For a small one that is unstable, and Gauss
    quadrature is used.
    """
    slow = np.abs(angles) < _QUICK_ANGLE
    rates, ends = 1j * np.where(slow, 1, angles), np.exp(1j * angles)
    terms = [(ends - 1) / rates]
    for n in range(1, count):
        terms.append((ends - n * terms[-1]) / rates)
    result, (x, w, _) = np.stack(terms, -1), gauss_nodes(_NODES)
    result[slow] = np.exp(1j * angles[slow][:, None] * x) @ (w[:, None] * x[:, None] ** np.arange(count))
    return result


def _nested_integrals(angles: np.ndarray, single: np.ndarray) -> np.ndarray:
    """Return ∫_0^1 x^p exp(iax) ∫_0^x r^q exp(ibr) dr dx, indexed [group, a, p, b, q].

    If b is large, the inner integral is taken by parts. If only a is large, the order of integration is swapped first.
    If both are small, Gauss quadrature is used. `single` holds the moments of `_power_integrals`.
    """
    powers, slow = single.shape[2], np.abs(angles) < _QUICK_ANGLE
    both = _power_integrals(angles[:, :, None] + angles[:, None], 2 * powers - 1).transpose(0, 1, 3, 2)
    rates = 1j * np.where(slow, 1, angles)[:, None, None]
    by_parts = np.zeros((*single.shape, *single.shape[1:]), complex)
    for q in range(powers):
        factors = [(-1) ** k * math.perm(q, k) / rates ** (k + 1) for k in range(q + 1)]
        by_parts[..., q] = sum(factor * both[:, :, q - k : q - k + powers] for k, factor in enumerate(factors))
        by_parts[..., q] -= factors[-1] * single[..., None]
    swapped = single[..., None, None] * single[:, None, None] - by_parts.transpose(0, 3, 4, 1, 2)

    x, w, _ = gauss_nodes(_NODES)
    values = np.exp(1j * (angles * slow)[..., None, None] * x) * x ** np.arange(powers)[:, None]
    values = values.reshape(len(angles), -1, _NODES)
    gauss = (values @ (w[:, None] * running_integrals(_NODES)) @ values.swapaxes(1, 2)).reshape(by_parts.shape)
    return np.where(slow[:, None, None, :, None], np.where(slow[:, :, None, None, None], gauss, swapped), by_parts)
