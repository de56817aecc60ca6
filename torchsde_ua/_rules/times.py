"""The solver's times, and the sequences of points at which it probes them.

Times are float64 on the CPU, whatever the dtype and the device of the state.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Span(NamedTuple):
    """The interval of time that a solve covers."""

    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def magnitude(self) -> float:
        return max(abs(self.start), abs(self.end))

    def places(self, fractions: np.ndarray, room: float = 0.0) -> np.ndarray:
        """Return the times at these fractions of the span, shortened so that `room` is left after each."""
        return self.start + fractions * max(self.length - room, 0.0)

    def scattered_times(self, count: int) -> Tensor:
        """Return so many times across the span that lie on no regular grid."""
        return as_double(self.places(scattered(count)))


def as_double(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def scatter(numbers: np.ndarray) -> np.ndarray:
    """Return the points of (0, 1) with these indices in the golden-ratio Weyl sequence.

    They fall on no regular grid, and any run of them is evenly spread.
    """
    return ((numbers + 1) * (math.sqrt(5) - 1) / 2 + math.pi) % 1


def scattered(count: int, start: int = 0) -> np.ndarray:
    """Return `count` consecutive points of the sequence of `scatter`."""
    return scatter(np.arange(start, start + count))


def whole_periods(length: float, period: float) -> int:
    return math.floor(length / period)


@functools.lru_cache(maxsize=64)
def irregular(count: int) -> np.ndarray:
    """Return a stratified sample of (0, 1): one fixed random point in each of `count` equal parts.

    No frequency aliases on these points, as some do on those of `scattered`.
    """
    return (np.arange(count) + np.random.default_rng(count).uniform(0.02, 0.98, count)) / count


def spaced(gaps: int) -> np.ndarray:
    """Return points of (0, 1) that leave no gap above 1 / `gaps`, and are not quite evenly spaced."""
    count = math.ceil(1.25 * gaps)
    return 0.2 * irregular(count) + 0.8 * (np.arange(count) + 0.5) / count
