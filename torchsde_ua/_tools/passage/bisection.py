"""Finds the first crossing in steps of many periods, at a cost that grows as the logarithm of their number.

At whole periods the ripple is the same, so the states there follow a Brownian bridge. A step that comes near the
boundary is divided by that bridge, and so are those of its parts that come near, down to single periods.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._probing.rounding import to_numpy
from .cells import SinglePeriods
from .stops import Stops, taken

_PARTS = 4  # of one division
_EXPECTED = 0.99  # crossings among the pieces of a path that are searched first
_FEW = 4096  # pieces, which are searched at once though some may come after their path's stop
_ENTRIES = 2**18  # of the states that are divided at once


class Reach(NamedTuple):
    """How far each entry of the event may fall below its chord. The arrays broadcast with the event."""

    ripple: np.ndarray
    variance: np.ndarray  # that the noise gives it in a period
    neglected: float  # the chance of a crossing that is not looked for

    def is_near(self, periods: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether a path may cross in so many periods, given the event at their ends."""
        depth = -math.log(self.neglected) / 2
        return (self._clearances(a, b) <= depth * self.variance * periods[..., None]).any(-1)

    def chances(self, periods: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The chance that it does, if the ripple were at its deepest throughout."""
        variances = (self.variance * periods[..., None]).clip(1e-300)
        return np.nan_to_num(np.exp(-2 * self._clearances(a, b) / variances), nan=0).max(-1)

    def _clearances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.maximum(a - self.ripple, 0) * np.maximum(b - self.ripple, 0)


class Pieces(NamedTuple):
    """Runs of whole periods, in the order of their paths and then of their times."""

    place: np.ndarray  # of the path
    first: np.ndarray  # the periods before it
    periods: np.ndarray
    ripple: np.ndarray
    a: np.ndarray
    b: np.ndarray
    start: Tensor
    end: Tensor

    def some(self, index: np.ndarray) -> "Pieces":
        return Pieces._make(taken(x, index) if isinstance(x, Tensor) else x.take(index, 0) for x in self)


@dataclass(frozen=True)
class Bisection:
    """The path at each place of the `stops` has one of the `rows` of the batch.

    The `noisy` cells have a mesh that is just fine enough for g. Each piece has its own ripple in the `reach`.
    """

    cells: SinglePeriods
    noisy: SinglePeriods | None
    reach: Reach
    stops: Stops
    rows: np.ndarray
    generator: np.random.Generator

    def search(self, pieces: Pieces) -> None:
        """Search the pieces of each path until about one crossing is expected, and if none is found, more and more."""
        starts, waiting = self.cells.points[0] + self.cells.period * pieces.first, np.arange(len(pieces.place))
        chances = self.reach._replace(ripple=pieces.ripple).chances(pieces.periods, pieces.a, pieces.b)
        before, count = chances.cumsum() - chances, _EXPECTED
        ranks = before - np.maximum.accumulate(before * (np.diff(pieces.place, prepend=-1) > 0))
        while len(waiting := waiting[starts[waiting] < self.stops.time[pieces.place[waiting]]]):
            is_due = (ranks[waiting] < count) | (len(waiting) < _FEW)
            due, waiting, count = waiting[is_due], waiting[~is_due], 4 * count
            for part in np.array_split(due, len(due) * pieces.start.shape[1] // _ENTRIES + 1):
                if len(single := part[pieces.periods[part] == 1]):
                    self._resolve(pieces.some(single))
                if len(longer := part[pieces.periods[part] > 1]):
                    self.search(self._divided(pieces.some(longer)))

    def _resolve(self, pieces: Pieces) -> None:
        rows = self.rows[pieces.place]
        crossed, found = self.cells.resolve(rows, pieces.first, pieces.start, pieces.end, self.generator)
        self.stops.note(pieces.place[crossed], found)

    def _divided(self, pieces: Pieces) -> Pieces:
        """The parts that come near the boundary, up to the first that ends outside."""
        rows, cuts = self.rows[pieces.place], pieces.periods * np.arange(_PARTS + 1)[:, None] // _PARTS
        cycles, periods = pieces.first + cuts, np.diff(cuts, axis=0)
        shares = pieces.start.new_tensor(cuts / pieces.periods)[..., None]
        y = torch.lerp(pieces.start, pieces.end, shares)
        if self.noisy:
            shape = len(self.noisy.points) - 1, *periods.shape, self.cells.walker.model.user.channels
            normals = y.new_tensor(self.generator.standard_normal(shape) * np.sqrt(periods)[..., None])
            moves = self.noisy.frozen_noise(rows, cycles[:-1] + periods // 2, (y[:-1] + y[1:]) / 2, normals).cumsum(0)
            y[1:-1] += (moves[:-1] - shares[1:-1] * moves[-1]).nan_to_num(0, 0, 0)
        inside = to_numpy(self.cells.sample("event", rows, cycles[1:-1], y[1:-1]))
        events = np.concatenate((pieces.a[None], inside, pieces.b[None]))

        is_kept = self.reach._replace(ripple=pieces.ripple).is_near(periods, events[:-1], events[1:]) & (periods > 0)
        is_kept[1:] &= np.logical_and.accumulate((inside > 0).all(2), 0)
        owner, part = np.nonzero(is_kept.T)
        before, after = part * len(rows) + owner, (part + 1) * len(rows) + owner
        events, y = events.reshape(-1, events.shape[2]), y.flatten(0, 1)
        places = pieces.place[owner], cycles.take(before), periods.take(before), pieces.ripple.take(owner, 0)
        return Pieces(*places, events.take(before, 0), events.take(after, 0), taken(y, before), taken(y, after))
