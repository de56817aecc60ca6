"""The modes of a linear part that decay fast, in real coordinates."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_FAST, _SLOW = 1.0, 0.06  # rates times the step: if one mode is fast, all but the slow ones leave the remainder
_WORST_CONDITION = 1e7
# Relative changes that part a Jordan block. Any matrix near L serves, since the difference stays in the remainder.
_PERTURBATIONS = (0.0, 1e-8, 1e-6, 1e-4)


class Decay(NamedTuple):
    """A matrix D = basis Λ duals. Λ multiplies component k by Re λ_k, and adds Im λ_k times its neighbour k ^ 1."""

    rates: np.ndarray  # the λ_k; complex only if some mode turns as it decays
    basis: np.ndarray | None  # None if D is Λ itself
    duals: np.ndarray | None

    @property
    def fastest(self) -> float:
        return float(np.abs(self.rates).max())

    @classmethod
    def of(cls, linear: np.ndarray, h: float) -> "Decay | None":
        """Return the fast decaying part of a map in either form of `frame.multiply`, or None if it has none."""
        if linear.ndim == 3:
            return cls._fast(linear[0, 0] + 1j * linear[1, 0], None, None, h)
        if not (linear - np.diag(linear.diagonal())).any():
            return cls._fast(linear.diagonal() + 0j, None, None, h)
        with np.errstate(invalid="ignore"):  # scipy also casts the scalings to whole numbers, which SI units overflow
            balanced, (scaling, _) = scipy.linalg.matrix_balance(linear, permute=False, separate=True)
        noise = np.abs(balanced).max() * np.random.default_rng(0).standard_normal(linear.shape)
        for share in _PERTURBATIONS:
            rates, basis = _real_modes(balanced + share * noise)
            if np.linalg.cond(basis) < _WORST_CONDITION:
                return cls._fast(rates, scaling[:, None] * basis, np.linalg.inv(basis) / scaling, h)
        return None

    @classmethod
    def _fast(cls, rates: np.ndarray, basis: np.ndarray | None, duals: np.ndarray | None, h: float) -> "Decay | None":
        rates = np.where((rates.real < 0) & (np.abs(rates) * h > _SLOW), rates, 0)
        if np.abs(rates).max() * h <= _FAST:
            return None
        return cls(rates if np.abs(rates.imag).max() * h > _SLOW else rates.real, basis, duals)


def _real_modes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and a real basis. The complex pairs come first, as real and imaginary parts in turn."""
    if np.abs(matrix - matrix.T).max() <= 1e-9 * np.abs(matrix).max():
        values, vectors = np.linalg.eigh(matrix)
        return values + 0j, vectors
    values, vectors = scipy.linalg.eig(matrix)
    upper, real = values.imag > 0, values.imag == 0
    pairs = np.stack((vectors[:, upper].real, vectors[:, upper].imag), 2).reshape(len(matrix), -1)
    rates = np.append(np.stack((values[upper], values[upper].conj()), 1), values[real])
    basis = np.hstack((pairs / np.linalg.norm(vectors[:, upper].imag, axis=0).repeat(2), vectors[:, real].real))
    return rates, basis
