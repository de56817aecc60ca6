"""Works through the span in stretches that follow the living paths, so that nothing depends on how far off it ends."""

import math
from dataclasses import replace

import numpy as np

from ... import _progress as progress
from ..._control.goal import Goal
from ..._control.schemes import cheap_scheme, usual_scheme
from ..._control.twins import AIM
from ..._engine.brownian import draw_seed
from ..._report import Report
from ..._rules.mesh import MAX_STEPS
from .batch import Batch
from .departure import Yardstick
from .long import LongRoute, TooDear, break_even, long_gap
from .short import DEPLETED, ShortRoute
from .stops import Paths, Stops, taken
from .walker import Walker

Route = ShortRoute | LongRoute

_GROWTH, _LIFETIMES = 64, 16  # the longest stretch, in times since the start and in expected lives of a path
_RETRY = 3  # times the time so far, after which long steps that declined are tried again
_READ_PATHS = 64  # on which the signal is read, if it is the same for all
_LEAST_GAIN, _MOST_GAIN, _LOST_GAIN = 1.5, 4, 3  # factors by which one round multiplies the steps
_FEWEST_PILOTS, _RESOLVING = 128, 0.4  # paths of a noisy pilot; the latter over the squared tolerance is enough
_PATIENCE = 3  # rounds that may lose a path, or leave the error as it was


class Passing:
    """The state of `first_passage` between two stretches. `distances` holds the event at the start."""

    def __init__(self, batch: Batch, distances: np.ndarray, report: Report) -> None:
        request, case = batch.request, batch.case
        self._batch, self._report, self._goal, self._is_noisy = batch, report, Goal.of(request), case.is_noisy
        self._outputs, self._now, self._steps = np.array(request.times), request.span.start, 0
        self._mesh: np.ndarray | None = None  # of the last stretch, as it was shaped
        self._lifetime = math.inf  # that a living path may expect, at the rate at which paths have stopped so far
        self._generator = np.random.default_rng(draw_seed())
        self._walker = Walker(batch, scheme := usual_scheme(case))
        in_cells = cheap_scheme(case).splitting
        self._cell_walker = Walker(batch, scheme._replace(splitting=in_cells), has_cells=True)
        self._yardstick = Yardstick(self._goal.tolerance, case.is_noisy, case.goal.precision, len(case.y0))

        self._stops = Stops.none(case.y0.to(self._walker.dtype), len(request.times))
        outside = np.flatnonzero((distances <= 0).any(1))
        self._stops.time[outside], self._stops.which[outside] = self._now, (distances[outside] <= 0).argmax(1)

    @np.errstate(all="ignore")
    def run(self) -> Stops:
        """Return the stops of all paths, with their states at all outputs."""
        stops, span = self._stops, self._batch.request.span
        length, starters = self._batch.case.request.span.length, stops.is_living.sum()
        while self._now < span.end and stops.is_living.any():
            if self._steps > MAX_STEPS:
                raise ValueError(
                    f"`first_passage` has taken {MAX_STEPS:.0e} steps, which is the limit, and at t={self._now:.6g} "
                    f"there are still {stops.is_living.sum():,} paths that have not stopped. Lower the last of `ts`."
                )
            self._cover(min(self._now + length, span.end))
            elapsed = self._now - span.start
            self._lifetime = float(elapsed / np.log(starters / stops.is_living.sum()))
            length = min(_GROWTH * elapsed, _LIFETIMES * self._lifetime)
        for ys, time in zip(stops.ys, self._outputs):
            stopped = np.flatnonzero(stops.time <= time)
            ys[stopped] = taken(stops.y, stopped)
        return stops

    def _cover(self, end: float) -> None:
        """Take the living paths towards this time, as far as one pilot vouches for the steps."""
        batch, stops, outputs = self._batch, self._stops, self._outputs
        paths = Paths(np.arange(len(stops.y)), stops.y, stops.is_living)
        paths = paths.some(np.flatnonzero(stops.is_living)) if batch.is_divisible else paths
        times = np.concatenate(([self._now], outputs[(outputs > self._now) & (outputs < end)], [end]))
        progress.doing(f"{stops.is_living.sum():,} paths left at t={self._now:.4g}")

        is_alike = batch.is_divisible and not batch.parameters.shape[1]
        read = paths.some(np.linspace(0, len(paths.y) - 1, _READ_PATHS).astype(int)) if is_alike else paths
        case, pilot = batch.read(read.rows, read.y, times, self._report), self._pilot(paths, times)
        times, count = np.append(times[times < (end := long_gap(case))], end), int(paths.is_living.sum())
        for walker in self._walker, self._cell_walker:
            walker.follow(case)
        try:
            long = LongRoute(self._cell_walker, self._yardstick, case, times, pilot, count, self._lifetime)
            route, found = self._solved(long, pilot, paths)
            self._report.messages |= long.report.messages
            self._mesh = None
        except TooDear:  # they are tried again once the short steps have cost some times as much
            end = self._now + _RETRY * max(break_even(self._cell_walker, case, count), self._now - self._outputs[0])
            times = np.append(times[times < end], end) if end < times[-1] else times
            short = ShortRoute.shaped(self._walker, self._yardstick, case, times, pilot, self._mesh)
            route, found = self._solved(short, pilot, paths)
            self._mesh = short.points[: np.searchsorted(short.points, route.end) + 1]

        due, own = np.flatnonzero((outputs > self._now) & (outputs <= route.end)), np.flatnonzero(paths.is_living)
        stops.take_over(paths.rows[own], due, found, own)
        self._now, self._steps = route.end, self._steps + route.steps

    def _pilot(self, paths: Paths, times: np.ndarray) -> Paths:
        """Those that the controller takes for a pilot. A noisy one need not resolve more than the law asks for."""
        case, request = self._batch.case, self._batch.part(paths.rows, paths.y, times[[0, -1]])
        model = replace(case.model, separable=self._batch.is_divisible)
        pilot = paths.some(replace(case, request=request, model=model).pilot)
        if not (self._is_noisy and self._batch.is_divisible):
            return pilot
        share = len(paths.rows) / len(case.y0)  # an error of these paths counts for the law with this weight
        enough = min(
            share * max(len(case.y0) / case.pilot_share, len(pilot.rows)), _RESOLVING / self._goal.tolerance**2
        )
        return pilot.thinned(max(math.ceil(enough), _FEWEST_PILOTS))

    def _solved(self, route: Route, pilot: Paths, paths: Paths) -> tuple[Route, Stops]:
        """Solve all paths by the route, once the pilot has checked it. If one is lost, solve with shorter steps."""
        route, retries = self._checked(route, pilot, int(paths.is_living.sum())), _PATIENCE
        while (found := route.solve(paths, self._seed())).is_lost.any():
            if not (retries := retries - 1):
                raise found.loss()
            route = route.refined(2)
        return route, found

    def _checked(self, route: Route, pilot: Paths, batch: int) -> Route:
        """Refine the route until its twins agree, and end it where a noisy pilot has too few paths left."""
        errors, goal = list[float](), self._goal
        while True:
            pair, caution = route.twins(pilot, self._seed()), 1.0
            if lost := [x for x in (pair.coarse, pair.fine) if x.is_lost.any()]:
                error = math.inf
            elif self._is_noisy:
                error, caution = pair.error_of_law(pilot.is_living, goal, batch)
            else:
                error = pair.error_of_paths(self._outputs[0], goal)
            errors.append(error)
            tolerance = max(goal.reachable(pair.extent), 64 * goal.precision)
            has_stalled = len(errors) > _PATIENCE and not min(errors[-2:]) < 0.7 * min(errors[:-2])
            factor = float(np.clip((error / (AIM * tolerance)) ** 0.5, _LEAST_GAIN, _MOST_GAIN))
            if lost:
                factor, has_stalled = _LOST_GAIN, len(errors) >= _PATIENCE and min(errors[-_PATIENCE:]) == math.inf
            if error <= tolerance or has_stalled or route.steps * factor > MAX_STEPS:
                break
            route = route.refined(factor)
        if lost:
            raise lost[-1].loss()
        if error > tolerance:
            self._warn(error)
        elif caution > 1:
            route = route.refined(caution)
        if self._is_noisy and self._batch.is_divisible:
            return route.until(np.sort(pair.fine.time)[-1 - len(pilot.rows) // DEPLETED])
        return route

    def _warn(self, error: float) -> None:
        self._report.add(
            "tolerance",
            f"`first_passage` cannot reach the tolerance of {self._goal.tolerance:.1g}: after t={self._now:.6g} the "
            f"error in the times or the states is about {error:.2g} or more. Shorter steps do not lower it, as when "
            "the SDE is chaotic or singular, or a path only touches the boundary. Raise `tolerance` to accept that.",
        )

    def _seed(self) -> int:
        return int(self._generator.integers(2**62))
