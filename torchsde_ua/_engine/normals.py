"""Normal numbers that are a function of a key, a row and a path. The compiled loop computes the same ones.

So any of them can be had again, in any order and on any thread, and a path's noise does not depend on the batch's size.
The bits are those of SplitMix64, a stream for each key and row. Box and Muller's transform serves two paths at a time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

GOLDEN = 0x9E3779B97F4A7C15
MIXER = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))  # shifts and factors


def _mixed(x: np.ndarray) -> np.ndarray:
    for shift, factor in MIXER:
        x ^= x >> np.uint64(shift)
        if factor > 1:
            x *= np.uint64(factor)
    return x


def normals(keys: Sequence[int], rows: int, paths: int) -> Tensor:
    """Of shape (keys, rows, paths), in float64 on the CPU."""
    golden = np.uint64(GOLDEN)
    streams = _mixed(np.array(keys, np.int64).view(np.uint64)[:, None] + np.arange(rows, dtype=np.uint64) * golden)
    even = np.arange(0, paths, 2, dtype=np.uint64) * golden
    bits = _mixed(np.stack((streams, streams + golden))[..., None] + even)
    bits >>= np.uint64(12)
    bits |= np.uint64(0x3FF0000000000000)  # now the bits of a number in [1, 2)
    u, v = torch.from_numpy(bits.view(np.float64)) - (1 - 2.0**-53)
    radius, angle = (u.log() * -2).sqrt(), v * math.tau
    return torch.stack((radius * angle.cos(), radius * angle.sin()), -1).flatten(-2)[..., :paths]


@dataclass(frozen=True)
class Normals:
    """A tensor of normal numbers, not yet computed. Its first axis is over the keys, and its last but one the paths."""

    keys: Sequence[int]
    shape: tuple[int, ...]
    dtype: torch.dtype

    def __getitem__(self, index: int | slice) -> Tensor:
        if isinstance(index, int):
            return self[index : index + 1][0]
        keys, (_, *stack, paths, channels) = self.keys[index], self.shape
        drawn = normals(keys, math.prod(stack) * channels, paths).view(len(keys), *stack, channels, paths)
        return drawn.mT.to(self.dtype, memory_format=torch.contiguous_format, copy=True)
