"""The solver's times: float64 on the CPU, whatever the dtype and device of the state."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Span(NamedTuple):
    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def magnitude(self) -> float:
        return max(abs(self.start), abs(self.end))

    def step_starts(self, fractions: np.ndarray, h: float) -> np.ndarray:
        """The starts of whole steps across the span. A jump between two steps does no harm, so probes avoid them."""
        return self.start + h * np.floor(fractions * max(math.floor(self.length / h + 1e-6), 1))

    def places(self, fractions: np.ndarray, room: float = 0.0) -> np.ndarray:
        """Times across the span that leave `room` after them."""
        return self.start + fractions * max(self.length - room, 0.0)


def as_double(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def scatter(numbers: np.ndarray) -> np.ndarray:
    """The point of (0, 1) for each whole number. They fall on no regular grid, and any run of them is evenly spread."""
    return ((numbers + 1) * (math.sqrt(5) - 1) / 2 + math.pi) % 1


def scattered(count: int, start: int = 0) -> np.ndarray:
    return scatter(np.arange(start, start + count))


def whole_periods(length: float, period: float) -> int:
    return math.floor(length / period)


@functools.lru_cache(maxsize=64)
def irregular(count: int) -> np.ndarray:
    """One point of (0, 1) in each of so many equal parts. No frequency aliases on them, as some do on `scattered`."""
    return (np.arange(count) + np.random.default_rng(count).uniform(0.02, 0.98, count)) / count


def spaced(gaps: int) -> np.ndarray:
    """Points of (0, 1) that leave no gap above 1 / `gaps`, and are not quite evenly spaced."""
    count = math.ceil(1.25 * gaps)
    return 0.2 * irregular(count) + 0.8 * (np.arange(count) + 0.5) / count
