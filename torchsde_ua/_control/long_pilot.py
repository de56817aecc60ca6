"""Solves some of the paths twice by long steps, within a budget."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.brownian import Tabulated
from .._equation.closure import Swap
from .._planning.planner import make_plan
from .._planning.schedule import Schedule
from .._probing.rounding import to_numpy
from .._report import Report
from .._rules.mesh import ListedMesh
from . import gradient
from .allowance import Allowance, Declined
from .case import Case
from .choice import Long
from .cost import PLANNING, SolveCost
from .goal import Extent
from .marching import for_a_pilot, fresh_schedule, solve_pilot, stepping_of
from .shaping import range_paths
from .twins import Gap, Twins, gap_of_laws, path_errors, window_error

_CHECKPOINTS = 8
_EXACT_STEPS = 128
_PARTS = 16  # into which one step is cut, to compare it with far shorter ones


class Planned(NamedTuple):
    schedule: Schedule
    messages: dict[str, str]  # what planning had to say


class Measured(NamedTuple):
    """What the twins of one route showed."""

    times: np.ndarray
    states: Tensor  # the finer twin at those
    weights: np.ndarray
    gap: Gap
    extent: Extent
    planned: Planned  # the coarser twin
    is_exact: bool = False

    @property
    def steps(self) -> int:
        return self.planned.schedule.mesh.steps

    @property
    def error(self) -> float:
        return self.gap.error(self.weights)


class LongPilot(NamedTuple):
    case: Case
    allowance: Allowance

    def measured(self, route: Long) -> Measured:
        """Solve twice, or once if the steps are exact."""
        case, planned = self.case, self._planned(route)
        coarse = planned.schedule
        outputs, plan, y0 = np.array(case.request.times[1:]), coarse.plan, case.y0[case.pilot.tolist()]
        if SolveCost.of(coarse, len(case.y0), case.solves_ahead).expected * case.solves_ahead > self.allowance.whole:
            raise Declined
        if plan.is_exact and case.noise_degree <= 0:
            if len(outputs) > _EXACT_STEPS:  # it only has to show the range, and states for the windows
                outputs = outputs[:: -(len(outputs) // _EXACT_STEPS)][::-1]
                coarse = Schedule(replace(plan, mesh=ListedMesh([plan.mesh.span.start, *outputs.tolist()])))
            states, extent = self._solved(coarse, y0, outputs, None)
            errors = np.full((len(outputs), 1), plan.known_error if states.isfinite().all() else np.inf)
            return Measured(outputs, states, np.ones(len(outputs)), Gap.exact(errors), extent, planned, True)

        fine, extents = self._planned(_finer(route)).schedule, list[Extent]()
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
        return Measured(times, both.fine, weights, gap, extents[0], planned)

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

    def gradient_error(self, route: Long, extent: Extent) -> float:
        """That of this route, relative to the norm. Its plans are those of a training solve, which resolve more."""
        case, rows = self.case, self.case.pilot[gradient.few_rows(self.case, len(self.case.pilot))].tolist()
        with torch.enable_grad():
            plans = [for_a_pilot(self._planned(x).schedule.plan, case.y0[rows]) for x in (route, _finer(route))]
        if not plans[0].is_exact and any(x.requires_grad for x in plans[0].tensors):
            return math.nan  # a declared period or linear part shares the derivative with f
        points = np.union1d(*(plan.mesh.points for plan in plans))

        def twin(is_finer: bool, swap: Swap, start: Tensor, seed: int) -> Tensor:
            schedule = Schedule(plans[is_finer].swapped(swap))
            path = Tabulated(start.detach(), case.request.user.channels, seed, points)
            return solve_pilot(schedule, (start,), case.request.times, path, 0, self.allowance.spend).outputs(start)[1:]

        return gradient.gradient_error(case, twin, case.y0[rows], extent)

    def _planned(self, route: Long) -> Planned:
        self.allowance.spend(PLANNING)
        case, request, report = self.case, route.applied_to(self.case.request), Report()
        problem, period = case.problem._replace(settings=request.settings), case.signal.period or 0.0
        return Planned(
            Schedule(make_plan(problem, route.method, stepping_of(request), report, period)), report.messages
        )

    def _solved(
        self, schedule: Schedule, y0: Tensor, times: np.ndarray, path: Tabulated | None
    ) -> tuple[Tensor, Extent]:
        """The pilot at these times, and the extent that it covers."""
        thin, start = schedule.on_paths(self.case.pilot.tolist()), self.case.request.span.start
        run = solve_pilot(thin, (y0,), [start, *times.tolist()], path, 1, self.allowance.spend)
        ys = run.outputs(y0)
        extent = Extent.of(to_numpy(ys[:, range_paths(len(y0), self.case.is_noisy)]))
        return ys[1:], extent.joined(Extent(run.course.low, run.course.high))


def _finer(route: Long) -> Long:
    """The finer twin has half the step, and if the method has an order to choose, a higher one."""
    order, tolerance = route.order and min(route.order + 2, 12), route.tolerance and route.tolerance / 4
    return Long(route.method, order, route.dt / 2, tolerance)
