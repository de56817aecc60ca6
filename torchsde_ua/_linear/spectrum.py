"""The eigendecomposition of a linear part, from which the frame of Lawson's transformation takes exp(tL).

Linear maps are arrays in one of the two forms that `frame.multiply` takes: a matrix, or a complex diagonal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._equation.frame import DiagonalFrame, Frame, MatrixFrame, ModalFrame
from .._rules.times import as_double

SMALL_STATE = 32  # up to this many components, a matrix for each time is the quickest way to turn them
_EQUAL = 1e-11  # eigenvalues this close, relative to the norm of the matrix, differ by rounding alone
_PARALLEL = 1e-6  # eigenvectors at a smaller angle come from a Jordan block, which rounding splits by about 1e-8


class Defective(ValueError):
    """The matrix lacks eigenvectors."""


class Modes(NamedTuple):
    """The rotating eigenmodes of a real matrix, one of each conjugate pair.

    A function φ of the matrix on these modes is 2 Re(modes diag(φ(λ)) duals). What lies outside their span stands still
    in the frame.
    """

    eigenvalues: np.ndarray  # with positive imaginary parts
    modes: np.ndarray  # (d, k): the right eigenvectors
    duals: np.ndarray  # (k, d): the left eigenvectors, scaled so that duals @ modes is the identity

    def map(self, factors: np.ndarray) -> np.ndarray:
        """The real matrix that multiplies each mode by its factor."""
        return 2 * ((self.modes * factors) @ self.duals).real

    @property
    def still(self) -> np.ndarray:
        """The projection on the part of the state that does not rotate."""
        return np.eye(len(self.modes)) - self.map(np.ones(len(self.duals)))

    @property
    def reach(self) -> np.ndarray:
        """A bound on each entry of exp(tL) that holds at all times."""
        return np.abs(self.still) + 2 * np.abs(self.modes) @ np.abs(self.duals)

    @property
    def units(self) -> np.ndarray:
        """The sizes at which the components count as equal, such as 1 and ω for a position and its velocity."""
        reach = self.reach
        return np.sqrt(reach.sum(1) / reach.sum(0))

    def frame(self, origin: Tensor, centre: Tensor) -> Frame:
        """Return the frame that turns about `centre` from the time `origin`, in its cheapest form for this size."""
        rates = self.eigenvalues.imag
        if len(self.modes) > SMALL_STATE:
            duals, modes = _in_turn(self.duals.real.T, self.duals.imag.T), _in_turn(self.modes.real, -self.modes.imag)
            tensors = (as_double(x).to(centre) for x in (duals, 2 * modes.T))
            return ModalFrame(origin, as_double(_in_turn(-rates, rates)), centre, *tensors)
        distinct = np.unique(rates)
        cosines, sines = ([self.map(factor * (rates == w)).T for w in distinct] for factor in (1, 1j))
        basis = np.stack((self.still.T, *cosines, 0 * self.still, *sines))
        return MatrixFrame(origin, as_double(np.append(0, distinct)), centre, as_double(basis).to(centre))


class Diagonal(NamedTuple):
    """The rotating modes of a complex diagonal L, which are its components. It has the interface of `Modes`."""

    eigenvalues: np.ndarray  # those of the components that rotate, in either direction
    places: np.ndarray  # the indices of the rotating components in the complex state
    size: int  # the number of real components

    def map(self, factors: np.ndarray) -> np.ndarray:
        every = np.zeros((self.size + 1) // 2, complex)
        every[self.places] = factors
        return diagonal_map(torch.from_numpy(every)).numpy()[..., : self.size]

    @property
    def reach(self) -> np.ndarray:
        return np.ones((2, 1, self.size))

    @property
    def units(self) -> np.ndarray:
        return np.ones(self.size)

    def frame(self, origin: Tensor, centre: Tensor) -> Frame:
        return DiagonalFrame(origin, as_double(self.map(1j * self.eigenvalues.imag)[1, 0]), centre)


Spectrum = Modes | Diagonal


def diagonal_map(entries: Tensor) -> Tensor:
    """Return the real map that multiplies each complex component by its entry."""
    real, imaginary = entries.real, entries.imag
    return torch.stack((torch.stack((real, real), 1), torch.stack((-imaginary, imaginary), 1))).flatten(1)[:, None]


def decompose(linear: np.ndarray, slowest: float, whole: bool, ringing: float = 0.0) -> tuple[Spectrum, np.ndarray]:
    """Return the rotating modes, and the eigenvalues that were examined.

    A mode rotates if its frequency is above `slowest`, and above `ringing` times its rate of decay.
    `Defective` is raised if one of those modes lacks eigenvectors. With `whole`, the slower modes are examined too.
    """
    size = linear.shape[-1]
    if linear.ndim == 3:
        values = linear[0, 0, 1::2] + 1j * linear[1, 0, 1::2]
        places = np.flatnonzero(np.abs(values.imag) > np.maximum(slowest, -ringing * values.real))
        return Diagonal(values[places], places, size), values

    # Uncoupled blocks are taken apart, so that each is exact on its own scale and no rounding passes among them.
    count, labels = connected_components(linear != 0, directed=False)
    every, rotating, modes, duals = [], [], [np.zeros((size, 0), complex)], [np.zeros((0, size), complex)]
    for block in (np.flatnonzero(labels == label) for label in range(count)):
        for eigenvalue, right, left in _eigenspaces(linear[np.ix_(block, block)], slowest, whole, ringing):
            every.append(eigenvalue)
            if eigenvalue.imag > slowest:
                rotating += [eigenvalue] * len(left)
                modes.append(np.zeros((size, len(left)), complex))
                duals.append(np.zeros((len(left), size), complex))
                modes[-1][block], duals[-1][:, block] = right, left
    return Modes(np.array(rotating, complex), np.hstack(modes), np.vstack(duals)), np.array(every, complex)


def _eigenspaces(
    matrix: np.ndarray, slowest: float, whole: bool, ringing: float
) -> Iterator[tuple[complex, np.ndarray, np.ndarray]]:
    """Yield each eigenvalue of the upper half plane, with its eigenvectors as columns and their duals as rows."""
    with np.errstate(invalid="ignore"):  # scipy also casts the scalings to whole numbers, which SI units overflow
        balanced, (scaling, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    values, lefts, rights = scipy.linalg.eig(balanced, left=True)
    rounding = _EQUAL * np.abs(balanced).sum(1).max()
    pending = np.flatnonzero(
        values.imag >= -rounding if whole else values.imag > np.maximum(slowest, -ringing * values.real)
    )
    while len(pending):
        equal = np.abs(values[pending] - values[pending[0]]) <= rounding
        cluster, pending = pending[equal], pending[~equal]
        value, count, right, left = values[cluster].mean(), len(cluster), rights[:, cluster], lefts[:, cluster]
        lacking = False
        if count > 1:  # `eig` may return nearly the same vector twice
            left, singular, right = np.linalg.svd(balanced - value * np.eye(len(matrix)))
            left, right, lacking = left[:, -count:], right[-count:].conj().T, singular[-count] > 10 * rounding
        overlap = left.conj().T @ right
        if lacking or np.linalg.svd(overlap, compute_uv=False)[-1] < _PARALLEL:
            raise Defective(
                f"`fast_linear` is defective: the eigenvalue {value.imag:.6g}i lacks eigenvectors, so exp(tL) grows. "
                "Leave such blocks (a free particle's dq = p dt, say) in the remainder of `f`."
            )
        yield value, scaling[:, None] * right, np.linalg.solve(overlap, left.conj().T) / scaling


def _in_turn(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Interleave two arrays along their last axis."""
    return np.stack((first, second), -1).reshape(*first.shape[:-1], -1)
