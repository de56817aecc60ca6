"""The discrete counterpart of Gauss collocation, across the periods of a step."""

import functools
import math

import numpy as np
import scipy.linalg
import scipy.special
from numpy.polynomial import legendre


class Leap:
    """Sums a smooth sequence D(0), ..., D(N - 1) from a few of its terms, by interpolation with polynomials L_a.

    The terms are those nearest to the nodes of Gauss's rule for sums, which are the zeros of a Gram polynomial. For
    large N this becomes Gauss quadrature. It is a multi-revolution collocation method (Calvo, Montijano and Rández,
    2003), with whole numbers as nodes so that the drift may change slowly from period to period.

    Attributes:
        sampled: The indices n_a of the terms that are used.
        series: The matrix that takes those terms to the Legendre coefficients of the sequence.
    """

    def __init__(self, periods: int, windows: int) -> None:
        self.periods, k = periods, np.arange(1, windows)
        beside = np.sqrt(k**2 * (float(periods) ** 2 - k**2) / (4 * (4 * k**2 - 1)))
        zeros = scipy.linalg.eigvalsh_tridiagonal(np.zeros(windows), beside)
        self.sampled = np.round(zeros + (periods - 1) / 2)
        self.series = np.linalg.inv(legendre.legvander(self._scaled(self.sampled), windows - 1))

    @functools.cached_property
    def _sums(self) -> np.ndarray:
        """The Euler-Maclaurin formula gives a polynomial F with F(n + 1) - F(n) = L_a(n)."""
        corrected, windows, periods = np.zeros_like(self.series), len(self.series), self.periods
        for j, number in enumerate(scipy.special.bernoulli(windows)[:windows]):
            corrected[: windows - j] += number / math.factorial(j) * legendre.legder(self.series, j, 2 / periods)
        return legendre.legint(corrected, lbnd=self._scaled(np.zeros(1))[0], scl=periods / 2)

    def _scaled(self, n: np.ndarray) -> np.ndarray:
        return (2 * n + 1) / self.periods - 1

    def values(self, n: np.ndarray) -> np.ndarray:
        """Return L_a(n), with a as a last axis. Lagrange's product is stable even where `series` is not."""
        is_own = np.eye(len(self.sampled), dtype=bool)
        gaps = np.where(is_own, 1, self.sampled[:, None] - self.sampled)
        return np.where(is_own, 1, (n[..., None, None] - self.sampled) / gaps).prod(-1)

    def sums(self, n: np.ndarray) -> np.ndarray:
        """Return L_a(0) + ... + L_a(n - 1)."""
        return legendre.legvander(self._scaled(n), len(self.series)) @ self._sums

    @functools.cached_property
    def tableau(self) -> np.ndarray:
        """The weights of the windows' increments. The last window is the rest of the step, after the whole periods.

        There is a row for the start of each window, one for the end of the step, and one for the defect: N times the
        last Legendre coefficient of the increments.
        """
        starts = self.sums(np.append(self.sampled, [self.periods] * 2))
        tableau = np.pad(np.vstack((starts, self.periods * self.series[-1])), ((0, 0), (0, 1)))
        tableau[-2, -1] = 1
        return tableau


leap = functools.lru_cache(maxsize=256)(Leap)
NO_LEAP = np.array([[0.0], [1.0], [0.0]])  # the tableau of a step that is one window
