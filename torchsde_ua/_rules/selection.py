"""Empirical interpolation: finds a small basis for a sampled signal, and nodes that determine its coefficients.

A drift mostly has the form f(t, x) = sum_k s_k(t) φ_k(x) with few terms. The functions s_k, called shapes here, come
from a singular value decomposition of samples. Nodes are then picked greedily, so that samples there give the signal at
all other times.

Samples have the axes (times, groups of paths, columns). They are scaled to size 1, and column 0 is the constant.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

MAX_SHAPES = 48  # with more shapes than this, a plain quadrature costs about as many samples
_FINEST, _COARSEST = 1e-7, 3e-6  # the singular values below which the first shapes, and the last ones, are dropped
_UNSEEN = 1e-6  # the Tikhonov regularisation of the least-squares problem, against a weight of 1 for each node
_POSITIVE_TOLERANCE = 1e-5  # the relative residual that a rule with positive weights may leave
# The shares of a positive rule's weight to try reserving for the nodes that keep it well conditioned.
_PIVOT_SHARES = (0.5, 0.1, 1e-2, 1e-4, 0.0)


class Shapes(NamedTuple):
    """A basis of the signal that is orthonormal over the sampled times, for each group of paths."""

    basis: np.ndarray  # (groups, columns, shapes): takes columns to shapes; 0 for a shape that a group lacks
    sizes: np.ndarray  # (groups, shapes): the singular values

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the shapes at the times of these samples, as (groups, times, shapes)."""
        return values.swapaxes(0, 1) @ self.basis


def leading_shapes(values: np.ndarray, fitted: int, noise: float) -> Shapes:
    """Return the constant, and the leading singular vectors of the first `fitted` columns less their means.

    Singular values below `noise` are dropped. Each shape costs a sample in every step, so the tolerance rises with the
    number of shapes.
    """
    count, groups, columns = values.shape
    mean = values[..., 1:fitted].mean(0)
    _, sizes, rows = np.linalg.svd((values[..., 1:fitted] - mean).swapaxes(0, 1) / count**0.5, full_matrices=False)
    order = np.arange(sizes.shape[1])
    tolerance = np.maximum(np.clip(_FINEST * (order / 3) ** 5, _FINEST, _COARSEST), noise)
    kept = (sizes > tolerance) & (order < MAX_SHAPES - 1)
    rank = int(kept.sum(1).max())
    scaled = (rows * (kept / np.maximum(sizes, _FINEST))[..., None])[:, :rank].swapaxes(1, 2)
    basis = np.zeros((groups, columns, rank + 1))
    basis[:, 0, 0], basis[:, 1:fitted, 1:], basis[:, :1, 1:] = 1, scaled, -mean[:, None] @ scaled
    return Shapes(basis, np.hstack((np.ones((groups, 1)), (sizes * kept)[:, :rank])))


def unexplained(values: np.ndarray, shapes: Shapes, others: np.ndarray) -> np.ndarray:
    """Return the residual of the samples `others`, when each column is fitted by the shapes on `values`."""
    loadings = shapes.of(values).swapaxes(1, 2) @ values.swapaxes(0, 1) / len(values)
    return others - (shapes.of(others) @ loadings).swapaxes(0, 1)


def pick_nodes(shapes: np.ndarray) -> np.ndarray:
    """Return the indices of times, shared by the groups, from which least squares recovers the shapes stably.

    Each node is the time of the largest leverage uᵀ (UᵀU + δI)⁻¹ u, where u holds the shapes at that time and U those
    at the nodes so far. This is a greedy D-optimal design, and depends on the span of the shapes alone. A square root
    of the inverse is updated by rank one for each node. It stops when every leverage is at most the number of shapes
    plus 1, which bounds the cardinal functions.
    """
    unknown, picked = shapes / _UNSEEN**0.5, list[int]()
    for _ in range(shapes.shape[1] - 1):
        leverage = np.einsum("gtr,gtr->gt", unknown, unknown)  # the sum of the squares of the cardinal functions
        leverage[:, picked] = 0
        if leverage.max() <= shapes.shape[2] + 1:
            break
        picked.append(int(np.log1p(leverage).sum(0).argmax()))
        row, seen = unknown[:, picked[-1], None], leverage[:, picked[-1], None, None]
        unknown = unknown - (unknown @ row.swapaxes(1, 2)) * (row / ((1 + seen) + np.sqrt(1 + seen)))
    return np.sort(picked)


def positive_weights(shapes: np.ndarray, sizes: np.ndarray, mean: np.ndarray) -> np.ndarray | None:
    """Return sparse non-negative weights on the times that give the shapes of one group this mean, or None.

    The weights sum to 1, and come from non-negative least squares.
    """
    sizes = np.append(sizes.max(), sizes[1:])  # the weights must add up to 1, however large the other functions are
    pivots, matrix = pick_nodes(shapes[None]), (shapes * sizes).T
    for share in _PIVOT_SHARES:
        weights = np.zeros(len(shapes))
        weights[pivots] = share / len(pivots)
        rest, residual = scipy.optimize.nnls(matrix, mean * sizes - matrix @ weights, maxiter=30 * len(shapes))
        if residual <= _POSITIVE_TOLERANCE * sizes.max():
            return (weights + rest) / (weights + rest).sum()
    return None
