"""Weights that carry a decay exp(λ (s - r)) inside their integrals, for any rate λ.

None of them divides by an exponential, so λ may be as large as it likes. The mode is the last axis of every array.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._rules.gauss import cardinals, gauss_nodes
from ..._rules.leap import Leap

_SPARE_NODES = 10  # beyond the polynomial's own, with which Gauss's rule integrates exp(z r) to rounding for |z| <= 1
_LOST_VARIANCE = 1e-6  # the share of a mode's variance that the rest of the noise may leave out


def _doubled(weights: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """From weights on the Gauss nodes of an interval, those of two such intervals. `factors` is the decay over one."""
    count = weights.shape[-1]
    first, second = (cardinals(count, (half + gauss_nodes(count)[0]) / 2) for half in (0, 1))
    return factors[..., None] * weights @ first + weights @ second


def decayed_integrals(count: int, ends: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Return ∫_0^c exp(z (c - r)) l_j(r) dr for the Lagrange polynomials of so many Gauss nodes, by doubling.

    `exponents` z of shape (..., modes) and `ends` c give the shape (..., ends, j, modes).
    """
    z = exponents[..., None, :] * ends[:, None]
    halvings = math.ceil(math.log2(max(np.abs(z).max(), 1)))
    nodes, weights, _ = gauss_nodes(count + _SPARE_NODES)
    found = (np.exp(z[..., None] / 2**halvings * (1 - nodes)) * weights) @ cardinals(count, nodes)
    for level in range(halvings, 0, -1):
        found = _doubled(found, np.exp(z / 2**level)) / 2
    inside = ends[:, None, None] * cardinals(count, np.outer(ends, gauss_nodes(count)[0]))
    return (found @ inside).swapaxes(-1, -2)


def decayed_sums(rule: Leap, end: int, exponents: np.ndarray) -> np.ndarray:
    """Return sum_{n<end} exp(z (end - 1 - n)) L_a(n), of shape (a, modes), by doubling along the binary digits."""
    count = len(rule.sampled)
    nodes, weights, terms = gauss_nodes(count)[0], np.zeros((len(exponents), count), exponents.dtype), 0
    for digit in bin(end)[2:]:
        weights, terms = _doubled(weights, np.exp(exponents * terms)), 2 * terms
        if digit == "1":  # term n stands at n + 1/2, in an interval as long as the terms are many
            earlier = np.exp(exponents)[:, None] * weights @ cardinals(count, nodes * terms / (terms + 1))
            weights, terms = earlier + cardinals(count, np.array([(terms + 0.5) / (terms + 1)])), terms + 1
    return (weights @ rule.values(nodes * end - 0.5)).T


def rest_factors(rates: np.ndarray, ends: np.ndarray, shares: np.ndarray, smooth: np.ndarray, most: int) -> np.ndarray:
    """Return factors R_m(λ), of shape (most, modes), for the part of the modes' noise that the smooth path lacks.

    A mode's response to white noise up to the time s is ∫_0^s exp(λ (s - r)) dW. The smooth path has instead
    sum_j smooth[s, j] ξ_j, with standard normal ξ_j. The covariance that remains, averaged over the `ends` s with these
    `shares`, is factored by Cholesky's method with pivoting. Real and imaginary parts count as separate functions.
    """

    def exact(sums: np.ndarray) -> np.ndarray:
        z = ends[:, None] * sums
        return shares @ (ends[:, None] * np.where(z == 0, 1, np.expm1(z) / np.where(z == 0, 1, z)))

    def covariance(other: np.ndarray, weights: np.ndarray, part: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """That of every mode with the real or the imaginary `part` of another."""
        own, conjugate = exact(rates + other), exact(rates + other.conj())
        whole = (own + conjugate) / 2 if part is np.real else (own - conjugate) / 2j
        return whole - np.einsum("s,sjm,sjm->m", shares, smooth, np.broadcast_to(part(weights), smooth.shape))

    parts, sizes = (np.real, np.imag), exact(2 * rates.real)
    left = np.stack([part(covariance(rates, smooth, part)) for part in parts])
    factors = np.zeros((most, len(rates)), complex)
    for m in range(most):
        which, pivot = np.unravel_index((left / sizes).argmax(), left.shape)
        if left[which, pivot] <= _LOST_VARIANCE * sizes[pivot]:
            break
        column = (
            covariance(rates[pivot], smooth[..., pivot, None], parts[which]) - parts[which](factors[:, pivot]) @ factors
        )
        factors[m] = column / math.sqrt(left[which, pivot])
        left -= np.stack([part(factors[m]) for part in parts]) ** 2
    return factors if np.iscomplexobj(rates) else factors.real
