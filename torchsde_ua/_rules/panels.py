"""Integrates a signal over a panel, a short interval on which it is a polynomial."""

import functools

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from .integrals import Integrals

# The outer nodes stay this share of a panel from its ends, so that a jump may lie on an end but not hide near one.
INSET = 1e-6


class Panel:
    """Lobatto nodes on [0, 1]. Values have the shape (panels, nodes, groups, columns)."""

    def __init__(self, count: int) -> None:
        x = (1 - 2 * INSET) * np.concatenate(([-1], scipy.special.roots_jacobi(count - 2, 1, 1)[0], [1]))
        self.nodes = (x + 1) / 2
        self.gap = float(np.diff(self.nodes).max())
        self.analysis = np.linalg.inv(legendre.legvander(x, count - 1))  # from values to Legendre coefficients
        self._weights = self.analysis[0]
        running = legendre.legvander(x, count) @ legendre.legint(self.analysis, lbnd=-1, scl=0.5)
        self._rows = np.vstack((self._weights, self._weights * self.nodes, self._weights[:, None] * running))

    def integrals(self, values: np.ndarray, lengths: np.ndarray) -> Integrals:
        by_group, length = values.swapaxes(1, 2), lengths[:, None, None]
        sums = self._rows @ by_group
        nested = by_group.swapaxes(-1, -2) @ sums[:, :, 2:]
        return Integrals(length * sums[:, :, 0], length**2 * sums[:, :, 1], length[..., None] ** 2 * nested)


panel = functools.cache(Panel)
