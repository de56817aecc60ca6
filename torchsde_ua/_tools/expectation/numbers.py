"""The normal numbers of short steps, on a mesh whose steps have been cut in two any number of times.

The uncut mesh is divided into cells of a few steps. The `Bridge` gives the increment ΔW over each cell, so the
coarsest features of a path take the first coordinates of its point. With the unit vector u_i = √(h_i / Σh) and free
normal numbers ξ, the steps of a cell then have

    z = ξ + u (ΔW / √Σh - u·ξ),

which are independent standard normal numbers whose increments √h_i z_i add up to ΔW. Each cut divides a step as the
controller's finer twin does, so all levels have one Brownian path.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._engine.short.noise import Draws, bridge_matrices
from ..._rules.times import Span
from .bridge import Bridge, coarse_first
from .points import SOBOL_COORDINATES

_MOST_CELL_STEPS = 32

Normal = Callable[[int, int], Tensor]  # so many coordinates from a first one on, of shape (paths, count)


def cell_steps(steps: int, channels: int) -> int:
    """The uncut steps in a cell. If they are few enough, each cell's increment is quasi-random."""
    return min(math.ceil(steps * channels / SOBOL_COORDINATES), _MOST_CELL_STEPS, steps)


class Numbers:
    """A `Noise` for the `mesh` after so many `cuts`. `rows` counts the numbers of a step for each channel."""

    def __init__(self, normal: Normal, mesh: np.ndarray, cuts: int, rows: int, channels: int) -> None:
        self._normal, self._mesh, self._cuts, self._shape = normal, mesh, cuts, (rows, channels)
        self._size = cell_steps(len(mesh) - 1, channels)
        knots = mesh[self._size : -1 : self._size].tolist()
        self._first = (len(knots) + 1) * channels  # the coordinates before it are those of the bridge
        span, like = Span(float(mesh[0]), float(mesh[-1])), torch.empty(0, dtype=torch.float32, device="cpu")
        self._bridge = Bridge(lambda knot: normal(knot * channels, channels), span, coarse_first(knots), like)
        self._latest: tuple[int, Tensor] | None = None

    def draws(self, points: np.ndarray, first: int, last: int, shape: tuple[int, int, int], like: Tensor) -> Draws:
        size, numbers = self._size << self._cuts, torch.empty(last - first, *shape, dtype=like.dtype, device="cpu")
        for cell in range(first // size, (last - 1) // size + 1):
            if not self._latest or self._latest[0] != cell:
                self._latest = cell, self._of_cell(cell)
            start, end = max(first, cell * size), min(last, (cell + 1) * size)
            numbers[start - first : end - first] = self._latest[1][start - cell * size : end - cell * size].mT
        return Draws(numbers.to(like.device))

    def _of_cell(self, cell: int) -> Tensor:
        """Those of all its steps, of shape (steps, rows, channels, paths)."""
        first, total = cell * self._size, len(self._mesh) - 1
        times = self._mesh[first : first + self._size + 1]
        z, length = self._free(first, len(times) - 1), times[-1] - times[0]
        unit = z.new_tensor(np.sqrt(np.diff(times) / length))[:, None, None]
        z[:, 0] += unit * (self._bridge(times[0], times[-1]).T / math.sqrt(length) - (unit * z[:, 0]).sum(0))

        matrices = z.new_tensor(bridge_matrices(self._shape[0])).flatten(0, 1)
        for cut in range(self._cuts):
            both = torch.cat((z, self._free((total + first) << cut, len(z))), 1)
            z = (matrices @ both.flatten(2)).view(2 * len(z), *z.shape[1:])
        return z

    def _free(self, first: int, steps: int) -> Tensor:
        """Independent numbers. The steps are counted through the uncut mesh, then those that each cut divides."""
        width = math.prod(self._shape)
        return self._normal(self._first + first * width, steps * width).T.float().reshape(steps, *self._shape, -1)
