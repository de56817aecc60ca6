"""The standard normal numbers of short steps: from a seed, from a seed on a split mesh, or from the user's `bm`."""

import functools
import itertools
import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy.fft
import scipy.linalg
import torch
from torch import Tensor

from ..brownian import GivenSource
from ..native.program import Input
from ..normals import Normals

# Where the finer twin cuts each step. Equal halves would share a resonance with the whole step, and hide its error.
SPLIT = math.sqrt(2) - 1


class Draws(NamedTuple):
    """The numbers of some steps. Those of one are `mix @ cat(first, second)`, of shape (rows, paths, channels).

    The compiled loop draws and mixes them itself, so one program serves a solve and its finer twin.
    """

    first: Input
    second: Input | None = None
    mix: np.ndarray | None = None  # (steps, rows, 2 rows)

    def computed(self, like: Tensor) -> Tensor:
        if self.second is None:
            return self.first[:].to(like)
        both = torch.cat((self.first[:], self.second[:]), 1).to(like)
        return (like.new_tensor(self.mix) @ both.flatten(2)).unflatten(2, both.shape[2:])


class NormalSource(Protocol):
    def draws(self, points: np.ndarray, first: int, last: int, shape: tuple[int, int, int], like: Tensor) -> Draws:
        """Return the numbers of the steps between two points of the mesh. `shape` is (rows, paths, channels)."""


class Seeded(NamedTuple):
    """Numbers that depend only on the seed and on the number of the step."""

    seed: int
    is_portable: bool = True  # if not, a device draws its own numbers, which is faster

    def keys(self, steps: np.ndarray, stream: int = 0) -> np.ndarray:
        base, stride = np.random.SeedSequence((self.seed, stream)).generate_state(2, np.uint64)
        return (base + steps.astype(np.uint64) * (stride | np.uint64(1))).view(np.int64)

    def draws(self, points: np.ndarray, first: int, last: int, shape: tuple[int, int, int], like: Tensor) -> Draws:
        keys = self.keys(np.arange(first, last))
        if like.is_cpu or self.is_portable:
            return Draws(Normals(keys, (len(keys), *shape), like.dtype))
        generators = (torch.Generator(like.device).manual_seed(key % 2**63) for key in keys.tolist())
        return Draws(torch.stack([like.new_empty(shape).normal_(generator=x) for x in generators]))


class Bridged(NamedTuple):
    """The Brownian path of `whole`, on the mesh whose steps are each cut at `SPLIT`."""

    whole: Seeded

    def draws(self, points: np.ndarray, first: int, last: int, shape: tuple[int, int, int], like: Tensor) -> Draws:
        parents, parts = np.divmod(np.arange(first, last), 2)
        known, free = (Normals(self.whole.keys(parents, i), (last - first, *shape), like.dtype) for i in range(2))
        return Draws(known, free, bridge_matrices(shape[0])[parts])


@functools.cache
def bridge_matrices(rows: int) -> np.ndarray:
    """Return the matrices that take the numbers of a step, and as many new ones, to those of its two parts.

    With parts of the shares a and b, W = W_1 + W_2 and H = a H_1 + b H_2 + (b W_1 - a W_2) / 2. In standard normal
    numbers these are rows of an orthogonal matrix, whose transpose samples the Brownian bridge. Further rows are split
    as W is.
    """
    a, b = SPLIT, 1 - SPLIT
    whole = np.hstack((a**0.5 * np.eye(rows), b**0.5 * np.eye(rows)))
    if rows > 1:
        whole[1, [0, 1, rows, rows + 1]] = (3 * a) ** 0.5 * b, a**1.5, -((3 * b) ** 0.5) * a, b**1.5
    return np.hstack((whole.T, scipy.linalg.null_space(whole))).reshape(2, rows, -1)


class Given(NamedTuple):
    """Numbers from the increments of the user's Brownian object over `rows` equal parts of each step.

    The cosine transform of those gives their sum, and contrasts that are independent of it.
    """

    source: GivenSource

    def draws(self, points: np.ndarray, first: int, last: int, shape: tuple[int, int, int], like: Tensor) -> Draws:
        rows, starts, ends = shape[0], points[first:last], points[first + 1 : last + 1]
        increments = [
            self.source.between(*part)
            for cuts in np.linspace(starts, ends, rows + 1, axis=1).tolist()
            for part in itertools.pairwise(cuts)
        ]
        transform = scipy.fft.dct(np.eye(rows), norm="ortho", axis=0) / np.sqrt((ends - starts) / rows)[:, None, None]
        z = (like.new_tensor(transform) @ torch.stack(increments).to(like).view(last - first, rows, -1)).unflatten(
            2, shape[1:]
        )
        return Draws(z)
