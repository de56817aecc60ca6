"""The steps of `first_passage`. The controller chooses them on a short stretch, and they are then taken leg by leg."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._control.case import Case
from ..._control.choice import Long, Short
from ..._control.choosing import choose
from ..._control.goal import Goal
from ..._control.long_pilot import error_of_fixed_steps
from ..._control.mesh import Skeleton, usual_step
from ..._control.pilot import Pilot
from ..._engine.back_ends import choose_backend
from ..._engine.brownian import SeededSource
from ..._engine.loop import Loop, locate_outputs
from ..._engine.preparing import prepare
from ..._engine.request import Request
from ..._engine.run import run
from ..._engine.short.noise import Seeded
from ..._engine.short.stepper import Stepper
from ..._methods.automatic import Automatic
from ..._planning.schedule import Schedule
from ..._report import Report

PILOT_STEPS = 8


class Steps(NamedTuple):
    route: Short | Long
    dt: float
    tolerance: float
    error: float  # infinite if the pilot lost a path
    is_met: bool


@np.errstate(all="ignore")
def piloted(request: Request, dt: float) -> Steps:
    """Steps of at most dt that are accurate over the request's span. A named method keeps that step."""
    tolerance = Goal.of(request).tolerance
    if request.method is not Automatic:
        named = Long(request.method, request.settings.order, dt, tolerance)
        return Steps(named, dt, tolerance, error_of_fixed_steps(replace(request, dt=dt)), True)
    case = Case.read(replace(request, prefers_long_steps=True), request.problem(), Report())
    choice = choose(case)
    route, error = choice.route, choice.estimate.error if choice.lost_at is None else math.inf
    own = route.dt if isinstance(route, Long) else usual_step(route.points, 0.25)
    return Steps(route, min(dt, own), tolerance, error, error <= max(tolerance, 1e3 * case.goal.precision))


class LongLeg:
    """Solves tiles of paths by long steps. Both kinds of leg return the states at all mesh points and output times."""

    def __init__(self, request: Request, steps: Steps, report: Report) -> None:
        assert isinstance(steps.route, Long)
        self.request, self._report = steps.route._replace(dt=steps.dt).applied_to(request), report
        self._schedule, self._cache = prepare(self.request, report)

    def solve(self, y: Tensor, seed: int) -> tuple[np.ndarray, Tensor]:
        request, noise = replace(self.request, state=(y,)), SeededSource(y, self.request.user.channels, seed)

        def make_loop(schedule: Schedule) -> Loop:
            mesh = schedule.mesh
            times = np.union1d(mesh.points, [t for t in request.times if not mesh.locate(t)[1]]).tolist()
            backend = choose_backend(schedule, request, self._report)
            return Loop(request.method, schedule, backend, noise, times, locate_outputs(mesh, times))

        result = run(request, self._schedule, make_loop, lambda steps: steps, self._report)
        self._schedule = result.loop.schedule
        self._cache.note(self._schedule.plan)
        return np.array(result.loop.times), result.ys


class ShortLeg:
    """Solves tiles of paths by short steps."""

    def __init__(self, request: Request, steps: Steps, report: Report) -> None:
        assert isinstance(steps.route, Short)
        self.request, case = request, Case.read(request, request.problem(), report)
        self._points = Skeleton.of(case, np.array(request.times)).mesh(steps.dt)
        compiles = Pilot(case, steps.route.scheme).compiles(len(self._points))
        self._stepper = Stepper(case.model, steps.route.scheme, compiles)

    def solve(self, y: Tensor, seed: int) -> tuple[np.ndarray, Tensor]:
        equation, noise, kept = self._stepper.model.equation, Seeded(seed, False), range(1, len(self._points))
        return self._points, torch.cat(
            (y[None], self._stepper.run(equation, self._points, noise, y, 0, kept).states.to(y))
        )
