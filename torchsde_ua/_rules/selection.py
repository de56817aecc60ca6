"""Finds the few shapes in t that a sampled signal is made of, and times from which they can all be told.

Values have the shape (times, groups of paths, columns). They are of size 1, and column 0 is the constant.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

MAX_SHAPES = 48  # past this a plain quadrature costs about as many samples
_FINEST, _COARSEST = 1e-7, 3e-6  # the size below which the third shape is dropped, and the seventh and later ones
_UNSEEN = 1e-6  # the weight of a shape that no node has seen yet, against 1 for a node
_POSITIVE_TOLERANCE = 1e-5
_PIVOT_SHARES = (0.5, 0.1, 1e-2, 1e-4, 0.0)  # of a positive rule's weight, for the nodes that keep it well conditioned


class Shapes(NamedTuple):
    basis: np.ndarray  # (groups, columns, shapes): to shapes that are orthonormal over the times; zero where unused
    sizes: np.ndarray  # (groups, shapes)

    def of(self, values: np.ndarray) -> np.ndarray:
        """(groups, times, shapes)."""
        return values.swapaxes(0, 1) @ self.basis


def leading_shapes(values: np.ndarray, fitted: int, noise: float) -> Shapes:
    """Those of the first `fitted` columns. The constant is one of them, exactly."""
    count, groups, columns = values.shape
    mean = values[..., 1:fitted].mean(0)
    _, sizes, rows = np.linalg.svd((values[..., 1:fitted] - mean).swapaxes(0, 1) / count**0.5, full_matrices=False)
    order = np.arange(sizes.shape[1])
    tolerance = np.maximum(np.clip(_FINEST * (order / 3) ** 5, _FINEST, _COARSEST), noise)  # each has a price
    kept = (sizes > tolerance) & (order < MAX_SHAPES - 1)
    rank = int(kept.sum(1).max())
    scaled = (rows * (kept / np.maximum(sizes, _FINEST))[..., None])[:, :rank].swapaxes(1, 2)
    basis = np.zeros((groups, columns, rank + 1))
    basis[:, 0, 0], basis[:, 1:fitted, 1:], basis[:, :1, 1:] = 1, scaled, -mean[:, None] @ scaled
    return Shapes(basis, np.hstack((np.ones((groups, 1)), (sizes * kept)[:, :rank])))


def unexplained(values: np.ndarray, shapes: Shapes, others: np.ndarray) -> np.ndarray:
    """What is left of other rows of the signal, when each column is fitted by the shapes on `values`."""
    loadings = shapes.of(values).swapaxes(1, 2) @ values.swapaxes(0, 1) / len(values)
    return others - (shapes.of(others) @ loadings).swapaxes(0, 1)


def pick_nodes(shapes: np.ndarray) -> np.ndarray:
    """Indices of times, shared by the groups, from which least squares gives the shapes at all other times stably.

    Each is the time that those before it say least about. The choice depends on the span of the shapes alone.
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
    """Weights on the times, few of them above 0 and none below, that give the shapes of one group this mean."""
    pivots, matrix = pick_nodes(shapes[None]), (shapes * sizes).T
    for share in _PIVOT_SHARES:
        weights = np.zeros(len(shapes))
        weights[pivots] = share / len(pivots)
        rest, residual = scipy.optimize.nnls(matrix, mean * sizes - matrix @ weights, maxiter=30 * len(shapes))
        if residual <= _POSITIVE_TOLERANCE * sizes.max():
            return (weights + rest) / (weights + rest).sum()
    return None
