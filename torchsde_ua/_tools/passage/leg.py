"""Finds the crossings in a leg of long steps, given the states at their ends.

Some paths show how far the ripple and the noise can take the event below its chord. Only steps within that reach of
the boundary are looked into.
"""

import math

import numpy as np
from torch import Tensor

from ..._probing.rounding import to_numpy
from .bisection import Bisection, Pieces, Reach
from .cells import SinglePeriods
from .departure import NEAREST, Yardstick
from .stops import Paths, Stops, taken
from .survey import Survey

_SEEN = 1024  # states, which stand for all if there is noise
_SAFETY = 1.01  # on the ripple, which is known only at the ends of the steps
_MOST_CELL_STEPS = 2**12
_NEGLECTED = 0.2  # times the tolerance: the chance of a crossing in a piece that is not looked into


class Leg:
    """The states `ys` of some paths, after these numbers of `cycles`. The first are those at the start of the `cells`.

    Attributes:
        is_lost: Whether a path stopped being finite in a step that it began inside.
    """

    def __init__(
        self, cells: SinglePeriods, yardstick: Yardstick, paths: Paths, cycles: np.ndarray, ys: Tensor
    ) -> None:
        self._cells, self._yardstick, self._rows, self._cycles, self._ys = cells, yardstick, paths.rows, cycles, ys
        times, self._is_noisy = cells.points[0] + cells.period * cycles, bool(cells.walker.channels)
        self._events = events = to_numpy(cells.walker.sample("event", times, paths.rows[None], ys))
        self._is_inside = np.logical_and.accumulate((events > 0).all(2) & paths.is_living, 0)
        self._began = self._is_inside[:-1]
        self.is_lost = bool(
            (self._began & ~(np.isfinite(to_numpy(ys[1:].sum(2))) & ~np.isnan(events[1:]).any(2))).any()
        )

        some = slice(None, None, len(paths.rows) // _SEEN + 1)
        self._scales = yardstick.scales(np.where(self._began[:, some, None], events[:-1, some], np.nan))[-1]
        self._seen = np.flatnonzero(self._began)
        if self._is_noisy and len(self._seen) > _SEEN:
            self._seen = np.random.default_rng(0).choice(self._seen, _SEEN)

    def error(self, periods: int) -> float:
        """That of taking a step of so many periods for a Brownian bridge, over what is allowed."""
        if not len(self._seen):
            return 0.0
        distances = np.fmin.reduce(self._events.reshape(-1, len(self._scales))[self._seen] / self._scales, 1)
        nearest = np.argsort(distances)[: math.ceil(len(distances) / NEAREST)] if self._is_noisy else slice(None)
        return self._survey(self._seen[nearest]).error(periods, self._yardstick, self._scales)

    def search(self, fineness: float, generator: np.random.Generator) -> Stops:
        """`fineness` multiplies the short steps of a period."""
        events, ys, cycles, stops = self._events, self._ys, self._cycles, Stops.none(self._ys[-1])
        places = np.flatnonzero(self._is_inside[0] & ~self._is_inside[-1])
        left = self._is_inside[:, places].argmin(0)  # a path has stopped by then
        times = self._cells.points[0] + self._cells.period * cycles[left]
        stops.note(places, Stops(times, (events[left, places] <= 0).argmax(1), ys[left, places]))
        if not len(self._seen):
            return stops

        cells, reach = self._measured(fineness)
        place, step = np.nonzero((reach.is_near(np.diff(cycles)[:, None], events[:-1], events[1:]) & self._began).T)
        ripple = np.broadcast_to(reach.ripple, events[1:].shape)[step, place]
        ends = events[step, place], events[step + 1, place], ys[step, place], ys[step + 1, place]
        noisy = self._cells if cells.walker.noise_varies else cells._replace(points=cells.points[[0, -1]])
        bisection = Bisection(cells, noisy if self._is_noisy else None, reach, stops, self._rows, generator)
        bisection.search(Pieces(place, cycles[step], np.diff(cycles)[step], ripple, *ends))
        return stops

    def _survey(self, index: np.ndarray) -> Survey:
        """That of these states, which are counted through all times and paths."""
        step, place = np.divmod(index, len(self._rows))
        return Survey(self._cells, self._rows[place], self._cycles[step], taken(self._ys.flatten(0, 1), index))

    def _measured(self, fineness: float) -> tuple[SinglePeriods, Reach]:
        """Return cells whose steps follow the ripple, and the reach.

        Without noise each step of each path has its own. With noise the largest serves all.
        """
        lowest = np.where(self._began[..., None], self._events[:-1], np.inf).argmin(1)
        lowest = (lowest + len(self._rows) * np.arange(len(lowest))[:, None])[self._began.any(1)]
        seen = np.union1d(self._seen, lowest)
        cells, rows, cycles, y = self._survey(np.concatenate((seen, seen + len(self._rows))))
        allowed = self._yardstick.allowed * self._scales
        while True:
            dips, departures, variances = cells.ripples(rows, cycles, y)
            excess = (np.mean if self._is_noisy else np.max)(departures / allowed, 0).max() ** 0.5
            if excess <= 1 or len(cells.points) > _MOST_CELL_STEPS:
                break
            cells = cells.refined(min(1.1 * excess, 8))

        ripple = dips.max(0)
        if not self._is_noisy:
            ripple = np.zeros_like(self._events[1:])
            ripple.reshape(-1, len(allowed))[seen] = np.maximum(*np.split(dips, 2))
        margin = 0 if self._is_noisy else allowed.clip(max=1e300)
        return cells.refined(fineness), Reach(
            _SAFETY * ripple + margin, variances.max(0), _NEGLECTED * self._yardstick.tolerance
        )
