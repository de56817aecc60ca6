"""Takes the steps of a plan. If their defects add up to too much, it is refined and the solve starts again."""

from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _progress as progress
from .._engine.back_ends import choose_backend
from .._engine.brownian import NoiseSource, SeededSource, noise_of
from .._engine.course import Course
from .._engine.eager import Eager
from .._engine.loop import StepLoop
from .._engine.request import Request
from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._methods.step import State, row
from .._planning.plan import Plan, Stepping
from .._planning.planner import make_plan, refined, takes_same_steps
from .._planning.problem import Problem
from .._planning.schedule import Schedule
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS
from .._report import Report
from .._rules.mesh import ListedMesh, Mesh
from .cost import SolveCost
from .ranges import ranges_of

_RESTARTS = 4  # each enlarges the plan severalfold
_ROUNDINGS = 4  # of the state in a step, that are no defect
_WORSE = 4  # times defects that no finer rule has lowered, from which one is looked for again


class Run(NamedTuple):
    """The attempt that stands."""

    loop: StepLoop
    states: dict[int, State]  # at the last mesh point, and at those that were wanted
    course: Course
    defect: float  # the sum of the defects beyond the plan's floor, as a share of the range
    worst: int  # the step that has most of that

    def outputs(self, y0: Tensor) -> Tensor:
        """They are computed last, since a query inside a step can change later increments of a BrownianInterval."""
        outputs = self.loop.outputs(self.states) | {0: y0}
        return torch.stack([outputs[index] for index in range(len(self.loop.times))])


def stepping_of(request: Request) -> Stepping:
    mesh = Mesh(request.span, request.dt, request.carried.origin, request.precision)
    is_adaptive, follows_bm = request.adaptive is not None, request.bm is not None
    return Stepping(mesh, request.times, request.carried, is_adaptive, follows_bm, request.is_chosen)


def fresh_schedule(request: Request, problem: Problem | None = None, other: Plan | None = None) -> Schedule:
    """That of a pilot, whose warnings nobody hears. An `other` plan of the same problem spares the scan."""
    return Schedule(
        make_plan(problem or request.problem(), request.method, stepping_of(request), Report(), other=other)
    )


def march(
    schedule: Schedule,
    state: State,
    make_loop: Callable[[Schedule], StepLoop],
    report: Report,
    checkpoints: Callable[[int], Sequence[int]] | None = None,
) -> Run:
    """Solve, keeping the states from which outputs are computed, and those at the `checkpoints` of so many steps."""
    for restarts_left in reversed(range(_RESTARTS + 1)):
        loop, plan, steps = make_loop(schedule), schedule.plan, schedule.mesh.steps
        run = _attempt(loop, state, {0, steps, *loop.stops, *(checkpoints(steps) if checkpoints else ())})
        if run.defect <= plan.allowed or not restarts_left:
            break
        with torch.no_grad(), untransformed():
            y, defects = _defects_in(loop, state, run.worst)
            sizes = ranges_of(plan, run.course, run.worst)
        rows = np.argsort(-np.nan_to_num(defects / sizes, nan=np.inf).max(1))[:FEW_PATHS]
        finer = refined(plan, run.worst, y, rows, sizes, report)
        if takes_same_steps(finer, plan):  # it has a new floor, though
            defect = _defect(finer, run.course)[0]
            finer = replace(plan, floor=finer.floor, allowed=max(finer.allowed, _WORSE * defect))
            return run._replace(loop=replace(loop, schedule=schedule.shared_with(finer)), defect=defect)
        schedule = Schedule(finer)
    return run


def _attempt(loop: StepLoop, state: State, wanted: Container[int]) -> Run:
    states, course = {0: state}, Course(loop.model, loop.steps)
    if baseline := loop.model.equation.baseline:  # planning, or an earlier attempt, may have changed the SDE
        with undisturbed(loop.model.user.owner), untransformed():
            baseline.check()
    progress.count(loop.steps)
    for log in loop.march(state, 0, loop.steps, wanted):
        states |= {n: x for n, x in log.states.items() if n in wanted}
        course.see(log)
    return Run(loop, states, course, *_defect(loop.plan, course))


@np.errstate(all="ignore")
def _defect(plan: Plan, course: Course) -> tuple[float, int]:
    rounding = _ROUNDINGS * torch.finfo(plan.model.y.dtype).eps * np.maximum(course.high, -course.low)
    excess = (course.defects - plan.floor * plan.mesh.span.length - rounding * plan.mesh.steps).clip(0)
    if not (excess > 0).any():
        return 0.0, 0
    shares = np.nan_to_num(excess / (course.high - course.low), posinf=np.inf)
    if shares.max() > min(plan.allowed, 1e-3):  # between the mesh points the state may cover more
        shares = np.nan_to_num(excess / ranges_of(plan, course), posinf=np.inf)
    return float(shares.max()), course.worst_step(int(shares.argmax()))


def _defects_in(loop: StepLoop, state: State, n: int) -> tuple[Tensor, np.ndarray]:
    """Return all paths at the start of step n, and the defect of each in it."""
    with undisturbed(loop.model.user.owner):
        state, block = loop.states(state, 0, n)[n], next(loop.schedule.blocks(n, n + 1))
        noise = noise_of(loop.noise.step(loop.mesh, n), block.shares_of(0), loop.plan.method.wants_halves)
        defects = loop.plan.method.advance(loop.model.equation.tolerant, row(block.steps, 0), noise, state)[1]
    return state[0].detach(), np.abs(to_numpy(defects))


def solve_pilot(
    schedule: Schedule,
    state: State,
    times: Sequence[float],
    noise: NoiseSource | None = None,
    repeats: float = 0,
    pay: Callable[[float], object] = id,
) -> Run:
    """Solve with outputs at these times. Without a `noise` it draws the same in each call. Each attempt is paid for."""
    source = noise or SeededSource(state[0], schedule.plan.model.user.channels, seed=0)

    def make_loop(schedule: Schedule) -> StepLoop:
        cost, plan = SolveCost.of(schedule, len(state[0]), repeats), schedule.plan
        pay(cost.expected)
        return StepLoop(
            schedule, choose_backend(plan, cost.repays_compiling, Report()) if repeats else Eager(plan), source, times
        )

    return march(schedule, state, make_loop, Report())


def for_a_pilot(plan: Plan, y: Tensor) -> Plan:
    """For a batch like y, whose paths give NaN where the user's code raises."""
    return replace(plan, model=replace(plan.model, y=y, equation=plan.model.equation.tolerant))


def loop_over(plan: Plan, points: np.ndarray, noise: NoiseSource) -> StepLoop:
    """The plan's steps between any points, taken eagerly and with no regard to their defects."""
    plan = replace(plan, mesh=ListedMesh(points.tolist(), plan.mesh))
    return StepLoop(Schedule(plan), Eager(plan), noise)
