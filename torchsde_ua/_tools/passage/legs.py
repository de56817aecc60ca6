"""Solves the paths that have not stopped, one leg of time after another, and chooses the steps as it goes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._control.choice import Long
from ..._control.goal import DEFAULT_TOLERANCE
from ..._engine.brownian import draw_seed
from ..._engine.request import Request
from ..._equation.user_sde import Function
from ..._error.verdict import LARGE
from ..._methods.automatic import Automatic
from ..._planning.plan import Carried
from ..._probing.rounding import to_numpy
from ..._probing.states import typical_rows
from ..._report import Report
from ..._rules.mesh import Mesh
from ..._rules.times import scattered
from .crossings import Crossings, Search
from .steps import PILOT_STEPS, LongLeg, ShortLeg, Steps, piloted
from .watched import Watched

_FIRST_STEPS, _MOST_STEPS = 16, 1024  # of a leg
_TILE, _ENTRIES = 2**13, 2**20  # the paths that are solved at once, and the entries of their states in a leg
_SHRINK, _SMALL = 8, 256  # the batch shrinks by this factor, since each size is planned for, until it is small
_TRIED = 32  # paths on which the rates are measured
_WITHOUT_NOISE = 1e-3  # times the tolerance: a path that grazes the boundary must not slip a cycle
_RETRIES, _MOST_HALVINGS = 8, 24
_JUMP = 2  # a second difference of the drift counts as so many times a first one
_BEND = 30  # times the tolerance: the second difference of the event over the noise of a step


class Passing:
    """The state of `first_passage` between two legs.

    Attributes:
        time, which, ys: As in `Passage`.
        y: Each path at the time that the solve has reached, or where it stopped.
    """

    def __init__(self, request: Request, event: Function, distances: Tensor, report: Report) -> None:
        self._request, self._event, self._report = request, event, report
        self._tolerance = request.settings.tolerance or DEFAULT_TOLERANCE
        self._generator, self._now = np.random.default_rng(draw_seed()), request.span.start
        self.y, distances_ = request.state[0].clone(), to_numpy(distances)
        self.which = np.where((distances_ <= 0).any(1), (distances_ <= 0).argmax(1), -1)
        self.time = np.where(self.which < 0, np.inf, self._now)
        self.ys = self.y.repeat(len(request.times), 1, 1)
        self._scale, self._size = np.zeros(distances.shape[1]), len(self.y)
        self._rates, self._solves = np.zeros(2), 0
        self._is_separable, self._horizon = False, math.inf  # the latter is how far ahead the signal is read

    def run(self) -> None:
        """The steps are chosen again whenever the time has grown fourfold, or the rates have doubled."""
        span, steps, due, choice = self._request.span, _FIRST_STEPS, -math.inf, None
        while self._now < span.end and (self.which < 0).any():
            if choice is None or self._now >= due:
                choice = self._choose()
                due = self._now + 3 * (self._now - span.start)
            end = self._now + steps * choice.dt
            if not self._leg(choice, span.end if end > span.end - choice.dt / 8 else end):
                choice = None
            steps = min(2 * steps, _MOST_STEPS, max(_ENTRIES // (self._size * self.y.shape[1]), _FIRST_STEPS))
        for i, time in enumerate(self._request.times):
            stopped = np.flatnonzero(self.time <= time).tolist()
            self.ys[i, stopped] = self.y[stopped]

    def _from_now(self, paths: np.ndarray, end: float) -> Request:
        """A solve of these paths. Its `repeats` say how much of such solving has been done, or waits."""
        repeats = max(self._solves, len(self._tiles()))
        own = {"state": (self.y[paths],), "times": (self._now, end), "carried": Carried(self._now), "repeats": repeats}
        return replace(self._request, **own)  # type: ignore[arg-type]

    def _tiles(self) -> list[np.ndarray]:
        """Batches of one size that hold the paths which have not stopped. Some of those fill up the last."""
        if not self._is_separable:
            return [np.arange(len(self.y))]
        alive = np.flatnonzero(self.which < 0)
        self._size = min(self._size, _TILE)
        while len(alive) <= self._size // _SHRINK and self._size > _SMALL:
            self._size //= _SHRINK
        return [np.resize(alive[i : i + self._size], self._size) for i in range(0, len(alive), self._size)]

    @property
    def _has_dt(self) -> bool:
        return self._request.method is not Automatic and self._request.dt < math.inf

    def _choose(self) -> Steps:
        """A step over which the path is a bridge and that a pilot finds accurate, unless the user gave one."""
        left, tile = self._request.span.end - self._now, self._tiles()[0]
        watched = Watched(self._from_now(tile, self._now + min(left, self._horizon)), self._event)
        self._is_separable = watched.is_separable
        dt, is_noisy = self._bridged_step(watched, tile, left)
        is_exact = not is_noisy and self.y.element_size() == 8
        trial = self._piloted(dt, left, self._tolerance * (_WITHOUT_NOISE if is_exact else 1))
        dt, period = trial.dt, watched.signal.period
        if max(trial.error if math.isfinite(trial.error) else 0, (dt * self._rates[0]) ** 2 / 8) > LARGE:
            remedy = "Lower `dt`, or leave it out." if self._has_dt else "Check that the SDE is smooth near there."
            self._report.add("stiff", f"The steps of `first_passage` are too long near t={self._now:.6g}. {remedy}")
        self._horizon = 4 * _MOST_STEPS * dt
        return trial._replace(dt=period * math.floor(dt / period + 1e-6) if period and dt > 2 * period else dt)

    def _bridged_step(self, watched: Watched, tile: np.ndarray, left: float) -> tuple[float, bool]:
        """The longest step that the rates at some paths allow, and whether those have noise."""
        rows = np.flatnonzero(self.which[tile] < 0)
        rows = rows[typical_rows(self.y[tile[rows]], _TRIED)]
        y, least = self.y[tile[rows]], self._rates / 2
        distances = to_numpy(watched.event(np.full(len(y), self._now), y, rows))
        self._scale = np.maximum(self._scale, np.median(np.abs(np.nan_to_num(distances, posinf=0)), 0)).clip(1e-300)
        envelope = np.array([watched.signal.profile().usual_rate if watched.signal.period else 0, 0])
        dt = min(self._request.dt, left) if self._has_dt else left / _FIRST_STEPS
        for _ in range(2):  # the second look is over the times that the next steps cover
            times = self._now + min(_FIRST_STEPS * dt, left) * scattered(len(y) * 4)
            some = times, y.repeat(4, 1), np.tile(rows, 4)
            self._rates = np.maximum(least, watched.rates(*some))
            dt = dt if self._has_dt else min(dt, self._longest(self._rates + envelope))
            dt = self._within_reach(watched, some, dt)
        return dt, bool(watched.around(*some, 0 * times)[0].any())

    def _piloted(self, dt: float, left: float, tolerance: float) -> Steps:
        """A pilot of a few steps. A path may blow up beyond the boundary, so one that fails is tried on less time."""
        settings = replace(self._request.settings, tolerance=tolerance)
        for _ in range(_RETRIES):
            pilot = self._from_now(self._tiles()[0], self._now + min(PILOT_STEPS * dt, left))
            if (steps := piloted(replace(pilot, settings=settings), dt)).is_met:
                break
            dt /= 4
        return steps

    def _within_reach(self, watched: Watched, rows: tuple[np.ndarray, Tensor, np.ndarray], dt: float) -> float:
        """Shorten the step until its noise moves a typical path's event by less than its size, and nearly linearly."""
        here = watched.event(*rows)
        for _ in range(_MOST_HALVINGS):
            ahead, behind = (
                to_numpy(x - here) / self._scale for x in watched.around(*rows, np.full(len(here), dt**0.5))[1:]
            )
            excess = np.maximum(
                (ahead**2 + behind**2).sum(0), np.abs(ahead + behind).sum(0) / (_BEND * self._tolerance)
            )
            if (excess := np.median(np.nan_to_num(excess, nan=4), 0).max()) <= 1:
                break
            dt /= float(np.clip(excess**0.5, 1.5, 16))
        return dt

    def _longest(self, rates: np.ndarray) -> float:
        """Within a step h, a path departs from the bridge by about (h f')² / 8 and h g'² / 10 of its size."""
        return float((np.array([math.sqrt(8 * self._tolerance), 10 * self._tolerance]) / rates.clip(1e-300)).min())

    def _leg(self, choice: Steps, end: float) -> bool:
        """Take the paths to the time `end`. Do nothing and return False if they turn out to need shorter steps."""
        tiles, outputs = self._tiles(), np.array(self._request.times)
        request = self._from_now(tiles[0], end)
        inside = np.flatnonzero((outputs > self._now) & (outputs <= end))
        # All mesh points are outputs, or a linear SDE would take its whole span in one step.
        points = Mesh(request.span, choice.dt, self._now, request.precision).cut(outputs[inside]).points
        leg = (LongLeg if isinstance(choice.route, Long) else ShortLeg)(
            replace(request, times=points.tolist()), choice, self._report
        )
        watched, results = Watched(leg.request, self._event), list[Any]()
        for tile in tiles:
            times, ys = leg.solve(self.y[tile], int(self._generator.integers(2**62)))
            self._solves += 1
            is_alive = np.zeros(len(tile), bool)
            is_alive[np.unique(tile, return_index=True)[1]] = True
            search = Search(
                watched, times, ys, is_alive & (self.which[tile] < 0), self._scale, choice.tolerance, self._generator
            )
            found = search.run()
            if not results and self._is_outgrown(watched, times, ys, found, choice.dt):
                return False
            if not search.is_resolved:
                self._report.add("resolution", "A step has too many cycles to find the crossing in. Lower `dt`.")
            kept = ys[np.abs(times[:, None] - outputs[inside]).argmin(0)][:, is_alive]
            results.append((tile, is_alive, ys[-1].clone(), kept, found))

        for tile, is_alive, last, kept, found in results:
            moving = is_alive & (self.which[tile] < 0)
            self.y[tile[moving]], self.ys[inside[:, None], tile[is_alive]] = last[moving], kept
            stopped = tile[found.path]
            self.time[stopped], self.y[stopped], self.which[stopped] = found.time, found.state, found.which
        self._now = end
        return True

    def _is_outgrown(self, watched: Watched, times: np.ndarray, ys: Tensor, found: Crossings, dt: float) -> bool:
        """Whether the step is twice too long for states inside that the leg has reached. If so, raise the rate."""
        last = np.full(ys.shape[1], len(times) - 1)
        last[found.path] = (np.searchsorted(times, found.time) - 1).clip(0)
        rows = np.union1d(found.path[:_TRIED], np.arange(ys.shape[1])[:_TRIED])
        rows = rows[(watched.event(times[last[rows]], ys[last[rows], rows], rows) > 0).all(1).cpu().numpy()]
        if not len(rows) or self._has_dt:
            return False
        # A diffusion may be singular at the boundary, as a square root is, so only the drift counts here.
        rate, allowed = watched.rates(times[last[rows]], ys[last[rows], rows], rows)[0], math.sqrt(8 * self._tolerance)
        rate = max(rate, self._bend(watched, times, ys, rows, last[rows]) / dt)
        if is_outgrown := 2 * allowed < rate * dt:
            self._rates[0] = 2 * min(rate, 16 * allowed / dt)
        return is_outgrown

    def _bend(self, watched: Watched, times: np.ndarray, ys: Tensor, rows: np.ndarray, counts: np.ndarray) -> float:
        """The drift's second difference along the first `counts` steps of these paths, times h, over a usual move.

        It shows a jump or a steep stretch that the paths cross, where no derivative at a few states would.
        """
        steps, paths = np.nonzero(np.arange(len(times))[:, None] < counts)
        if not len(steps):
            return 0.0
        steps, paths = steps[:: len(steps) // _MOST_STEPS + 1], rows[paths[:: len(steps) // _MOST_STEPS + 1]]
        start, end = ys[steps, paths], ys[steps + 1, paths]
        drifts = watched.drift(np.tile(times[steps], (3, 1)), torch.stack((start, (start + end) / 2, end)), paths)
        bends = np.nan_to_num(to_numpy(drifts.diff(n=2, dim=0)[0])) * np.diff(times)[steps, None]
        ranges = np.abs(to_numpy(end - self._request.state[0][0])).max(0)
        moves = np.square(to_numpy(end - start)).mean(0) + self._tolerance * ranges**2
        return _JUMP * math.sqrt((np.square(bends).mean(0) / moves.clip(1e-300)).max())
