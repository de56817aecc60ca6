"""The random input of each path, for randomised quasi-Monte Carlo: scrambled Sobol coordinates, then pseudorandom ones.

A value depends on the seed, the point, the replicate and the coordinate alone. So any range of points can be made
again, by any rank, in batches of any size.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

REPLICATES = 16  # Student's interval for Sobol means needs about ten; more would leave each fewer points
SOBOL_COORDINATES = 64  # later ones gain little, and scrambling each takes half a millisecond
_BITS = SobolEngine.MAXBIT
MOST_POINTS = 2**_BITS


class Points:
    """Independent scramblings of one Sobol sequence. A batch has a row for each point and replicate, in that order."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        with torch.device("cpu"):
            seeds = np.random.default_rng(seed).integers(2**62, size=REPLICATES).tolist()
            engines = [SobolEngine(SOBOL_COORDINATES, scramble=True, seed=own) for own in seeds]
        # `SobolEngine.draw` gives all coordinates of one replicate, but a solve needs one coordinate of all replicates.
        self._directions = np.stack([engine.sobolstate.numpy().T for engine in engines], 1).astype(np.int32)
        self._shifts = np.stack([engine.shift.numpy() for engine in engines]).astype(np.int32)

    def uniform(self, points: range, first: int, count: int) -> Tensor:
        """Return `count` coordinates in (0, 1), from `first` on, in float64 and of shape (paths, count)."""
        own = slice(first, min(first + count, SOBOL_COORDINATES))
        parts = []
        if own.start < own.stop:
            parts.append(_combinations(self._directions[..., own], points.start, points.stop) ^ self._shifts[:, own])
        if padded := min(count, first + count - SOBOL_COORDINATES) * (first + count > SOBOL_COORDINATES):
            parts.append(self._padding(points, first + count - padded, padded))
        return torch.from_numpy((np.concatenate(parts, 2).reshape(-1, count) + 0.5) / 2**_BITS)

    def normal(self, points: range, first: int, count: int) -> Tensor:
        """Return the coordinates as standard normal numbers, by the inverse distribution function."""
        return (2 * self.uniform(points, first, count)).sub_(1).erfinv_().mul_(math.sqrt(2))

    def _padding(self, points: range, first: int, count: int) -> np.ndarray:
        """Return pseudorandom digits for the coordinates beyond Sobol's.

        Neighbouring points are antithetic, which cancels everything that is linear in these coordinates.
        """
        pairs = range(points.start // 2, (points.stop + 1) // 2)
        # Philox gives four numbers for each value of its counter.
        stream = np.random.Philox(key=[self.seed, first], counter=pairs.start * REPLICATES * count // 4)
        digits = (stream.random_raw((len(pairs), REPLICATES, count)) >> np.uint64(64 - _BITS)).astype(np.int32)
        mirrored = np.stack((digits, 2**_BITS - 1 - digits), 1).reshape(-1, REPLICATES, count)
        return mirrored[points.start % 2 :][: len(points)]


def _combinations(directions: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return unshifted Sobol digits: for each index in the range, the XOR of the directions that its bits select."""
    if stop == 1:
        return np.zeros_like(directions[:1])
    even = _combinations(directions[1:], start // 2, (stop + 1) // 2)
    both = np.empty((2 * len(even), *even.shape[1:]), even.dtype)
    both[0::2], both[1::2] = even, even ^ directions[0]
    return both[start % 2 :][: stop - start]
