"""Gauss-Legendre quadrature, for a step of a few cycles at most, over which the drift is a polynomial in time."""

import functools
import math

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from .rule import Moments, Rule
from .times import as_double

INTERPOLATION_TOLERANCE = 1e-5  # the error of interpolation at Gauss nodes; their integral's is about its square


@functools.lru_cache(maxsize=64)
def gauss_nodes(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes and weights on [0, 1], and the matrix that takes samples to Legendre coefficients."""
    x, w = scipy.special.roots_legendre(count)
    return (x + 1) / 2, w / 2, (np.arange(count)[:, None] + 0.5) * legendre.legvander(x, count - 1).T * w


def gauss_count(cycles: np.ndarray) -> np.ndarray:
    """Return how many Gauss nodes interpolate a sinusoid that makes so many cycles in the step.

    The n-th Legendre coefficient of exp(iax) on [-1, 1] has the size (2n + 1) |j_n(a)|, with j_n the spherical Bessel
    function. The count is the first n > a at which that is within the tolerance.
    """
    half_angles, counts = math.pi * np.asarray(cycles), np.floor(math.pi * np.asarray(cycles)).astype(int) + 1
    while True:
        more = (2 * counts + 1) * np.abs(scipy.special.spherical_jn(counts, half_angles)) > INTERPOLATION_TOLERANCE
        if not more.any():
            return counts
        counts = counts + more


def cardinals(count: int, x: np.ndarray) -> np.ndarray:
    """Return the Lagrange polynomials l_j of so many Gauss nodes at the points x of [0, 1], with j as a last axis."""
    return legendre.legvander(2 * x - 1, count - 1) @ gauss_nodes(count)[2]


def integrals(count: int, x: np.ndarray) -> np.ndarray:
    """Return the integrals of those polynomials from 0 to x."""
    return legendre.legvander(2 * x - 1, count) @ _antiderivatives(count)


@functools.cache
def _antiderivatives(count: int) -> np.ndarray:
    return legendre.legint(gauss_nodes(count)[2], lbnd=-1, scl=0.5)


@functools.lru_cache(maxsize=64)
def running_integrals(count: int) -> np.ndarray:
    """Return the spectral integration matrix, from samples at the nodes to their integral from 0 to each node."""
    return integrals(count, gauss_nodes(count)[0])


def butcher(count: int) -> np.ndarray:
    """Return the Butcher tableau of Gauss collocation on [0, 1]: the matrix A, with the weights b as a last row."""
    return np.vstack((running_integrals(count), gauss_nodes(count)[1]))


def gauss_rule(lengths: np.ndarray, checks: np.ndarray, count: int, fast_diffusion: bool = False) -> Rule:
    """The cardinal functions are the Lagrange polynomials on `count` Gauss nodes of each step."""
    nodes, unit_weights, _ = gauss_nodes(count)
    offsets, weights = as_double(np.outer(lengths, nodes)), as_double(np.outer(lengths, unit_weights)[..., None])

    def moments() -> Moments:
        nested = weights * as_double(lengths[:, None, None] * running_integrals(count))
        return Moments(weights, weights * as_double(nodes)[:, None], nested[..., None])

    at_checks = as_double(cardinals(count, checks / lengths[:, None])[..., None])
    return Rule(
        as_double(lengths), offsets, weights, as_double(checks), at_checks, moments, True, count > 1, fast_diffusion
    )
