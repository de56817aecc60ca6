"""A counter-based generator of standard normal numbers. The native loop computes the same ones.

Each number is a function of a key, a row and a path. So it can be drawn again, in any order and on any thread, and a
path's noise does not depend on the batch size. The bits come from SplitMix64, with a stream for each key and row. The
Box-Muller transform turns two uniform numbers u and v into the normal numbers of two neighbouring paths:

    sqrt(-2 log u) cos(2 pi v)  and  sqrt(-2 log u) sin(2 pi v).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

GOLDEN = 0x9E3779B97F4A7C15
# The shifts and factors of SplitMix64's output function.
MIXER = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
_AT_ONCE = 2**15  # numbers drawn together; few enough that the temporaries stay in the cache
_FEWEST_PAIRS = 256  # the fewest pairs of paths drawn together, to keep numpy's inner loops long


def _mixed(x: np.ndarray) -> np.ndarray:
    """Apply SplitMix64's output function in place."""
    for shift, factor in MIXER:
        x ^= x >> np.uint64(shift)
        if factor > 1:
            x *= np.uint64(factor)
    return x


def _pairs(streams: np.ndarray, first: int, cos: np.ndarray, sin: np.ndarray) -> None:
    """Fill `cos` and `sin` with the Box-Muller numbers of the even and the odd paths, from pair `first` on."""
    even = np.arange(2 * first, 2 * (first + cos.shape[-1]), 2, dtype=np.uint64) * np.uint64(GOLDEN)
    bits = _mixed(streams[..., None] + even)
    bits >>= np.uint64(12)
    bits |= np.uint64(0x3FF0000000000000)  # the bits are now those of a float64 in [1, 2)
    radius, tan = uniform = bits.view(np.float64)
    uniform -= 1 - 2.0**-53
    np.sqrt(np.log(radius, out=radius) * -2, out=radius)
    # The tangent of half the angle gives both the cosine and the sine from one vectorised call.
    np.tan(tan * math.pi, out=tan)
    square = tan * tan
    radius /= 1 + square
    np.multiply(radius, 1 - square, out=cos)
    np.multiply(radius, 2 * tan, out=sin)


@dataclass(frozen=True)
class Normals:
    """A tensor of normal numbers that is computed only when indexed. Its shape is (keys, ..., paths, channels)."""

    keys: Sequence[int] | np.ndarray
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
