"""Solves some of the paths twice by long steps, within a budget."""

from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._engine.brownian import Tabulated
from .._planning.schedule import Schedule
from .._probing.rounding import to_numpy
from .allowance import Allowance, Declined
from .case import Case
from .choice import Long
from .cost import PLANNING, SolveCost
from .goal import Extent
from .marching import fresh_schedule, solve_pilot
from .shaping import range_paths
from .twins import Gap, Twins, gap_of_laws, path_errors, window_error

_CHECKPOINTS = 8
_PARTS = 16  # into which one step is cut, to compare it with far shorter ones


class Measured(NamedTuple):
    """What the twins of one route showed."""

    times: np.ndarray
    states: Tensor  # the finer twin at those
    weights: np.ndarray
    gap: Gap
    extent: Extent
    steps: int
    is_exact: bool = False

    @property
    def error(self) -> float:
        return self.gap.error(self.weights)


class LongPilot(NamedTuple):
    case: Case
    allowance: Allowance

    def measured(self, route: Long) -> Measured:
        """Solve twice. The finer twin has half the step, and if the method has an order to choose, a higher one."""
        case, coarse = self.case, self._planned(route)
        if (
            SolveCost.of(coarse, len(case.y0), case.solves_ahead).expected * (2 + case.solves_ahead)
            > self.allowance.left
        ):
            raise Declined
        outputs, plan, y0 = np.array(case.request.times[1:]), coarse.plan, case.y0[case.pilot.tolist()]
        if plan.known_error is not None and case.noise_degree <= 0:
            states, extent = self._solved(coarse, y0, outputs, None)
            errors = np.full((len(outputs), 1), plan.known_error if states.isfinite().all() else np.inf)
            return Measured(outputs, states, np.ones(len(outputs)), Gap.exact(errors), extent, coarse.mesh.steps, True)

        finer = Long(
            route.method,
            route.order and min(route.order + 2, 12),
            route.dt / 2,
            route.tolerance and route.tolerance / 4,
        )
        fine, extents = self._planned(finer), list[Extent]()
        shared = np.intersect1d(coarse.mesh.points[1:], fine.mesh.points)
        times = np.union1d(outputs, shared[:: max(len(shared) // _CHECKPOINTS, 1)])
        weights = np.ones(len(times))  # rounding can make the error erratic, so one time alone may agree by chance

        def twins(seed: int) -> Twins:
            path = Tabulated(y0, case.request.user.channels, seed, np.union1d(coarse.mesh.points, fine.mesh.points))
            states, extent = self._solved(fine, y0, times, path)
            extents.append(extent)
            return Twins(self._solved(coarse, y0, times, path)[0], states)

        both = twins(0)
        if not both.is_finite[-1, :, 0].cpu().numpy()[~case.undefined[case.pilot]].all():
            gap = Gap.exact(np.full((len(times), 1), np.inf))
        elif case.is_noisy:
            again = partial(twins, 1) if case.has_unlike_paths else None
            gap = gap_of_laws(both, weights, extents[0], case.goal, len(case.y0), again)
        else:
            gap = Gap.exact(path_errors(both, extents[0], case.goal).max(1))
        return Measured(times, both.fine, weights, gap, extents[0], coarse.mesh.steps)

    def local_error(self, route: Long, found: Measured) -> float:
        """The error in law of one step in the middle of the span, beside far shorter ones, over the sizes of a window.

        Two steps that are both far too long can agree in law, as when neither feels a well that holds the paths.
        """
        case, span, place = self.case, self.case.request.span, len(found.times) // 2
        length, y = min(route.dt, span.length), found.states[place]
        start = min(found.times[place], span.end - length)
        request, ends = case.request.part(start, start + length, y), list[Tensor]()
        whole, cut = (route._replace(dt=length / parts).applied_to(request) for parts in (1, _PARTS))
        schedules = fresh_schedule(whole), fresh_schedule(cut)
        path = Tabulated(y, request.user.channels, 0, np.union1d(*(x.mesh.points for x in schedules)))
        for schedule in schedules:
            self.allowance.spend(PLANNING)
            ends.append(solve_pilot(schedule, (y,), request.times, path, 0, self.allowance.spend).outputs(y)[1:] - y)
        return window_error(Twins(*ends), found.extent, length / span.length, case.goal)

    def _planned(self, route: Long) -> Schedule:
        self.allowance.spend(PLANNING)
        request = route.applied_to(self.case.request)
        return fresh_schedule(request, self.case.problem._replace(settings=request.settings))

    def _solved(
        self, schedule: Schedule, y0: Tensor, times: np.ndarray, path: Tabulated | None
    ) -> tuple[Tensor, Extent]:
        """The pilot at these times, and the extent that it covers."""
        thin, start = schedule.on_paths(self.case.pilot.tolist()), self.case.request.span.start
        run = solve_pilot(thin, (y0,), [start, *times.tolist()], path, 1, self.allowance.spend)
        ys = run.outputs(y0)
        extent = Extent.of(to_numpy(ys[:, range_paths(len(y0), self.case.is_noisy)]))
        return ys[1:], extent.joined(Extent(run.course.low, run.course.high))
