"""Solves all paths by a chosen route, and says how hard its steps were."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from .. import _progress as progress
from .._engine import replay
from .._engine.account import Summary
from .._engine.back_ends import UNDER_A_TRANSFORM, choose_backend, report_eager_steps
from .._engine.brownian import GivenSource, SeededSource
from .._engine.loop import StepLoop
from .._engine.request import Request, Solution
from .._engine.short.noise import Given, Seeded
from .._engine.short.solve import solve_on_mesh
from .._engine.short.stepper import Stepper
from .._equation.ambient import transformed
from .._equation.watcher import Watcher
from .._methods.milstein import Milstein
from .._methods.short.splitting import Platen
from .._planning.plan import Carried, Plan
from .._planning.schedule import Schedule
from .._probing.time_traits import has_moving_kinks
from .._report import Report
from .._rules.mesh import ListedMesh
from .._rules.times import as_double
from . import remarks
from .case import Case
from .choice import Short
from .cost import SolveCost
from .marching import Run, march
from .mesh import usual_step

_FOREIGN_STEPS = 3  # of torchsde's methods, that resolve as much as a short step


class Outcome(NamedTuple):
    solution: Solution
    summary: Summary
    messages: dict[str, str]
    load: np.ndarray  # numbers that rise and fall with the error of the steps
    worst: float = 0.0  # the largest defect of a short step, as a share of the range
    run: Run | None = None  # of long steps


@np.errstate(over="ignore")
def by_short_steps(case: Case, route: Short, sizes: np.ndarray) -> Outcome:
    request, model, points, report = case.request, case.model, route.points, Report()
    settings, splitting, given = request.settings, route.scheme.splitting, None
    stepper = Stepper(
        model, route.scheme, (route.compiles or bool(settings.compile and not settings.plain)) and not transformed()
    )
    if request.bm is not None:
        given = Given(GivenSource(request.bm, case.y0, request.span, request.span.length / (len(points) - 1)))
    progress.doing("stepping")
    solved = solve_on_mesh(request, stepper, points, given or Seeded(request.seed or 0, is_portable=False))

    if given and isinstance(splitting, Platen):
        remarks.judge_bm(given.source, request.user.noise_type == "general" or splitting.channels > 1, report)
    if settings.compile and not settings.plain and (stepper.fault or transformed()):
        report_eager_steps(stepper.fault or UNDER_A_TRANSFORM, report)
    if request.foreign_adjoint and _FOREIGN_STEPS * float(request.dt) > usual_step(points):
        remarks.report_foreign_adjoint(request.foreign_adjoint, report)
    remarks.judge_changed_state(model, lambda: solved.states.detach()[:, 0], report)

    usual, largest = (
        np.nan_to_num(x / sizes, nan=np.inf).max(1)
        for x in (solved.usual_defects(case.is_noisy), solved.largest_defects())
    )
    summary = Summary(
        f"short steps: {route.scheme.name}",
        ListedMesh(points),
        case.signal,
        case.signal.period,
        settings.jumps,
        "none",
        len(case.y0),
        _backend(stepper),
    )
    return Outcome(
        Solution(solved.states, request.carried, ()),
        summary,
        report.messages,
        usual.sum(keepdims=True),
        float(largest.max()),
    )


def _backend(stepper: Stepper) -> str:
    if stepper.compiles and not stepper.fault:
        return "one loop of machine code, which calls f only to be compiled"
    if stepper.fault:
        return f"eager torch, since the steps cannot be compiled: {stepper.fault}"
    return "eager torch, since compiling is switched off, cannot take this SDE, or would not repay itself"


def by_long_steps(case: Case, schedule: Schedule) -> Outcome:
    request, report, y0 = case.request, Report(), case.request.state[0]
    repeats = case.solves_ahead if request.is_automatic else request.repeats
    watcher = Watcher() if replay.is_wanted(request) else None  # with a watcher, the steps build no graph
    given = None if request.bm is None else GivenSource(request.bm, y0, request.span, schedule.plan.stepping.step)
    noise = given or SeededSource(y0, request.user.channels, request.seed)

    def make_loop(schedule: Schedule) -> StepLoop:
        repays = bool(repeats) and SolveCost.of(schedule, len(y0), repeats).repays_compiling
        loop = StepLoop(schedule, choose_backend(schedule.plan, repays, report), noise, request.times)
        return loop.hooked(watcher) if watcher and loop.model.equation.looped else loop

    progress.doing("stepping")
    with torch.set_grad_enabled(torch.is_grad_enabled() and not watcher):
        if any(x.requires_grad for x in schedule.plan.tensors):
            schedule = Schedule(schedule.plan)
        kept = partial(replay.checkpoints, request) if watcher else None
        run = march(schedule, request.state, make_loop, report, kept)
        ys = run.outputs(y0)

    plan, course = run.loop.plan, run.course
    remarks.judge_course(run, report)
    if given and _needs_a_standard_bm(plan):
        remarks.judge_bm(given, plan.method.wants_halves or plan.is_exact, report)
    if request.foreign_adjoint:
        remarks.judge_foreign_adjoint(plan, request.foreign_adjoint, report)
    remarks.judge_changed_state(plan.model, lambda: _visited(run), report)
    remarks.judge_frequency_gradient(plan, report)
    if request.is_automatic:  # its twins have judged what these cost
        for topic in "cost", "resolution", *["audit"] * has_moving_kinks(plan.model):
            report.messages.pop(topic, None)
    load = np.full(1, np.inf) if course.lost is not None else course.shares(course.moves).max(keepdims=True) ** 2
    return Outcome(_solution(request, run, ys, watcher), Summary.of(run.loop), report.messages, load, run=run)


def _needs_a_standard_bm(plan: Plan) -> bool:
    """Whether a step subtracts the mean of ΔW ΔWᵀ, or makes up a covariance from the pieces of ΔW."""
    equation = plan.model.equation
    if equation.is_additive:
        return plan.is_exact and equation.noise_degree == 0
    return not equation.stratonovich and (plan.method.weak_order > 1 or isinstance(plan.method, Milstein))


def _visited(run: Run) -> torch.Tensor:
    """States along one path of a solve, and the two corners of the range of all, one in each row."""
    path = torch.stack([state[0][0] for state in run.course.trail.values()])
    return torch.cat((path, path.new_tensor(np.stack((run.course.low, run.course.high)))))


def _solution(request: Request, run: Run, ys: torch.Tensor, watcher: Watcher | None) -> Solution:
    """With a watcher, the gradient is to come from replaying the steps."""
    plan, final = run.loop.plan, run.states[run.loop.steps]
    if watcher:
        ys, final = replay.attached(request, run.loop, watcher, ys, run.states)
    paths = tuple(plan.model.equation.to_original(as_double([request.span.end]), x[None])[0] for x in final[1:])
    return Solution(ys, Carried(request.carried.origin, plan.period, plan.rule.harmonics), paths)
