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
_AT_ONCE = 2**15  # numbers, whose temporaries then stay in the cache
_FEWEST_PAIRS = 256  # at once, or numpy's inner loops would be short


def _mixed(x: np.ndarray) -> np.ndarray:
    for shift, factor in MIXER:
        x ^= x >> np.uint64(shift)
        if factor > 1:
            x *= np.uint64(factor)
    return x


def _pairs(streams: np.ndarray, first: int, cos: np.ndarray, sin: np.ndarray) -> None:
    """Fills in the numbers of the even and of the odd paths, from pair number `first` on."""
    even = np.arange(2 * first, 2 * (first + cos.shape[-1]), 2, dtype=np.uint64) * np.uint64(GOLDEN)
    bits = _mixed(streams[..., None] + even)
    bits >>= np.uint64(12)
    bits |= np.uint64(0x3FF0000000000000)  # now those of a number in [1, 2)
    radius, tan = uniform = bits.view(np.float64)
    uniform -= 1 - 2.0**-53
    np.sqrt(np.log(radius, out=radius) * -2, out=radius)
    np.tan(tan * math.pi, out=tan)  # of half the angle: one call in place of two, and a vectorised one
    square = tan * tan
    radius /= 1 + square
    np.multiply(radius, 1 - square, out=cos)
    np.multiply(radius, 2 * tan, out=sin)


@dataclass(frozen=True)
class Normals:
    """A tensor of normal numbers, not yet computed. Its first axis is over the keys, and its last but one the paths."""

    keys: Sequence[int]
    shape: tuple[int, ...]
    dtype: torch.dtype

    def __getitem__(self, index: int | slice) -> Tensor:
        if isinstance(index, int):
            return self[index : index + 1][0]
        keys, (_, *stack, paths, channels) = np.array(self.keys[index], np.int64), self.shape
        golden, rows = np.uint64(GOLDEN), np.arange(math.prod(stack) * channels, dtype=np.uint64)
        streams = _mixed(keys.view(np.uint64)[:, None] + rows * golden).reshape(-1, channels)
        streams, pairs = np.stack((streams, streams + golden)), -(-paths // 2)
        drawn = np.empty((streams.shape[1], pairs, 2, channels), np.float32 if self.dtype == torch.float32 else float)
        cos, sin = drawn.transpose(2, 0, 3, 1)
        for first in range(0, pairs, some := max(_FEWEST_PAIRS, _AT_ONCE // streams.size)):
            _pairs(streams, first, cos[..., first : first + some], sin[..., first : first + some])
        drawn = np.ascontiguousarray(drawn.reshape(len(keys), *stack, 2 * pairs, channels)[..., :paths, :])
        return torch.from_numpy(drawn).to(self.dtype)
