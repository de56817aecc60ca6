"""Resolves single periods of the signal by short steps. Each row is a path in a period of its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._control.mesh import Skeleton, divided
from ..._engine.short.noise import Draws, NormalSource, Seeded
from ..._probing.rounding import to_numpy
from .batch import Name
from .departure import finite, signs
from .stops import Stops, taken
from .walker import Walker

_ENTRIES = 2**22  # of the states that are kept at once


class Scripted(NamedTuple):
    """Noise whose numbers are given, for each step."""

    numbers: Tensor

    def draws(self, points: np.ndarray, first: int, last: int, shape: tuple[int, int, int], like: Tensor) -> Draws:
        return Draws(self.numbers[first:last].expand(-1, *shape))


class SinglePeriods(NamedTuple):
    """`points` is a mesh of one period. A row of the batch takes it a number of `cycles` later."""

    walker: Walker
    skeleton: Skeleton
    points: np.ndarray

    @property
    def period(self) -> float:
        return float(self.points[-1] - self.points[0])

    def refined(self, factor: float) -> "SinglePeriods":
        return self._replace(points=self.skeleton.refined(self.points, factor))

    def sample(self, name: Name, rows: np.ndarray, cycles: np.ndarray, *args: Tensor) -> Tensor:
        """Call a function after so many cycles, which share their phase. The arguments have their leading shape."""
        each = np.broadcast_to(rows, cycles.shape).reshape((1, -1) if self.walker.repeats else (-1, 1))
        times = self.points[0] + self.period * cycles.ravel()[: len(each)]
        values = self.walker.sample(name, times, each, *(x.reshape(*each.shape, -1) for x in args))
        return values.reshape(*cycles.shape, -1)

    def frozen_noise(self, rows: np.ndarray, cycles: np.ndarray, y: Tensor, normals: Tensor) -> Tensor:
        """The integral of g dW over a period with g held at y, given standard normal numbers for each step."""
        lengths = np.diff(self.points)
        phases = (self.points[:-1] + lengths / 2 - self.points[0]) / self.period
        parts = (self.sample("g_prod", rows, cycles + x, y, h**0.5 * z) for x, h, z in zip(phases, lengths, normals))
        return sum(parts, next(parts))

    def ends(self, rows: np.ndarray, cycles: np.ndarray, y: Tensor, noise: NormalSource | None = None) -> Tensor:
        """The states a period later, of paths that never stop."""
        silence = Scripted(y.new_zeros(len(self.points) - 1, 1, 1, 1))
        return self.walker.columns(self._walked(self._start(rows, cycles, y, np.inf), noise or silence)).y

    def ripples(self, rows: np.ndarray, cycles: np.ndarray, y: Tensor) -> np.ndarray:
        """Follow the event through a period without noise. Return three arrays of the shape (rows, entries):

        - how far it dips below the chord of the period;
        - how far it departs from the chord of a step at most;
        - the variance that the noise would give it.
        """
        walker, points, found = self.walker, divided(self.points, np.full(len(self.points) - 1, 2)), []
        shares = ((points[:-1] - points[0]) / self.period)[:, None, None]
        for part in np.array_split(np.arange(len(rows)), len(rows) * len(points) * walker.width // _ENTRIES + 1):
            kicks = y.new_zeros(len(points) - 1, *walker.noise_shape(taken(y, part)))
            kicks[:, walker.scheme.rows :] = signs(kicks[:, walker.scheme.rows :])
            start = self._start(rows[part], cycles[part], taken(y, part), np.inf)
            chord = walker.chord(walker.walk(points, Scripted(kicks), start, 0, range(1, len(points))).states)
            a, b = to_numpy(chord.a), to_numpy(chord.b)
            dips, departures = a[0] + shares * (b[-1] - a[0]) - a, np.abs(a[1::2] - (a[::2] + b[1::2]) / 2)
            found.append((dips.max(0) + departures.max(0) / 2, departures.max(0), to_numpy(chord.squares).sum(0) / 2))
        return finite(np.concatenate(found, 1))

    def resolve(
        self, rows: np.ndarray, cycles: np.ndarray, start: Tensor, end: Tensor, generator: np.random.Generator
    ) -> tuple[np.ndarray, Stops]:
        """Return the places of the rows that cross, and their stops, given the states at both ends of the period.

        A path is solved freely, and then again with the same noise and a steady pull that takes it to its given end.
        For Brownian motion that is the bridge.
        """
        walker, noise = self.walker, Seeded(int(generator.integers(2**62)), is_portable=False)
        gaps, state = end - self.ends(rows, cycles, start, noise), self._start(rows, cycles, start, 1)
        walker.columns(state).pull[:] = gaps.nan_to_num(0, 0, 0) / self.period
        state = self._walked(state, noise)
        dead = np.flatnonzero(to_numpy(walker.columns(state).lives[:, 0]) == 0)
        return dead, walker.stops(taken(state, dead), self.points, generator.random(len(dead)))

    def _start(self, rows: np.ndarray, cycles: np.ndarray, y: Tensor, lives: float) -> Tensor:
        state = self.walker.start(rows, y)
        columns = self.walker.columns(state)
        columns.lives[:], columns.delay[:, 0] = lives, torch.from_numpy(self.period * cycles).to(state)
        return state

    def _walked(self, state: Tensor, noise: NormalSource) -> Tensor:
        return self.walker.walk(self.points, noise, state, 0, [len(self.points) - 1]).states[0]
