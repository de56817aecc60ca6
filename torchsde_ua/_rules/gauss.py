"""Gauss-Legendre quadrature, for a step of a few cycles at most, over which the drift is a polynomial in time."""

import functools
import math

import numpy as np
import scipy.special
from numpy.polynomial import legendre
from torch import Tensor

from .rule import Moments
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


@functools.lru_cache(maxsize=64)
def running_integrals(count: int) -> np.ndarray:
    """Return the spectral integration matrix, from samples at the nodes to their integral from 0 to each node."""
    nodes, _, analysis = gauss_nodes(count)
    return legendre.legvander(2 * nodes - 1, count) @ legendre.legint(analysis, lbnd=-1, scl=0.5)


def butcher(count: int) -> np.ndarray:
    """Return the Butcher tableau of Gauss collocation on [0, 1]: the matrix A, with the weights b as a last row."""
    return np.vstack((running_integrals(count), gauss_nodes(count)[1]))


class GaussRule:
    """The `Rule` whose cardinal functions are the Lagrange polynomials on `count` Gauss nodes of each step."""

    positive = True

    def __init__(self, lengths: np.ndarray, count: int, fast_diffusion: bool = False) -> None:
        self.fast_diffusion = fast_diffusion
        self._nodes, unit_weights, self._analysis = gauss_nodes(count)
        self.lengths, self.ordered = as_double(lengths), count > 1
        self.offsets = as_double(np.outer(lengths, self._nodes))
        self.weights = as_double(np.outer(lengths, unit_weights)[..., None])

    def check_node(self, s: Tensor) -> tuple[Tensor, Tensor]:
        x = (2 * s / self.lengths[:, None] - 1).numpy()
        return s, as_double((legendre.legvander(x, len(self._nodes) - 1) @ self._analysis)[..., None])

    def moments(self) -> Moments:
        nested = self.weights * self.lengths[:, None, None] * as_double(running_integrals(len(self._nodes)))
        return Moments(self.weights, self.weights * as_double(self._nodes)[:, None], nested[..., None])
