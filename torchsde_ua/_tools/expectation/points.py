"""The random input of each path, for randomised quasi-Monte Carlo: scrambled Sobol coordinates, then pseudorandom ones.

A value depends on the seed, the point, the replicate and the coordinate alone. So any range of points can be made
again, by any rank, in batches of any size.
"""

import math
from collections.abc import Callable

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
        own = max(min(count, SOBOL_COORDINATES - first), 0)
        if own < count:
            padding = (1 + self._padding(points, first + own, count - own).double()) / 2
            return torch.cat((self.uniform(points, first, own), padding), 1) if own else padding
        digits = _combinations(self._directions[..., first : first + count], points.start, points.stop)
        return torch.from_numpy(((digits ^ self._shifts[:, first : first + count]).reshape(-1, count) + 0.5) / 2**_BITS)

    def normal(self, points: range, first: int, count: int) -> Tensor:
        """Return the coordinates as standard normal numbers. They are in float32 if none of them is Sobol's."""
        if first >= SOBOL_COORDINATES:
            return self._padding(points, first, count, _as_normal)
        return _as_normal((2 * self.uniform(points, first, count)).sub_(1))

    def _padding(self, points: range, first: int, count: int, odd: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        """Return an odd function of pseudorandom numbers in (-1, 1), for the coordinates beyond Sobol's.

        Neighbouring points are antithetic, which cancels everything that is linear in these coordinates.
        """
        pairs, draws = range(points.start // 2, (points.stop + 1) // 2), REPLICATES * count // 2
        stream = np.random.PCG64([self.seed, first]).advance(pairs.start * draws)
        digits = torch.from_numpy(stream.random_raw(len(pairs) * draws).view(np.int32))
        values = odd(digits.bitwise_right_shift_(8).float().add_(0.5).div_(2**23))
        values = values.view(len(pairs), count, REPLICATES).transpose(0, 1)
        mirrored = torch.stack((values, -values), 2).flatten(1, 2)
        return mirrored[:, points.start % 2 :][:, : len(points)].flatten(1).T


def _as_normal(x: Tensor) -> Tensor:
    """Turn uniform numbers in (-1, 1) into standard normal ones, in place."""
    return x.erfinv_().mul_(math.sqrt(2))


def _combinations(directions: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return unshifted Sobol digits: for each index in the range, the XOR of the directions that its bits select."""
    if stop == 1:
        return np.zeros_like(directions[:1])
    even = _combinations(directions[1:], start // 2, (stop + 1) // 2)
    both = np.empty((2 * len(even), *even.shape[1:]), even.dtype)
    both[0::2], both[1::2] = even, even ^ directions[0]
    return both[start % 2 :][: stop - start]
