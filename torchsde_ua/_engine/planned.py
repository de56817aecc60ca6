"""The stages of a solve that follow its planning, apart from measuring its error."""

from collections.abc import Callable, Sequence
from functools import partial

import torch

from .. import _progress as progress
from .._checks import remarks
from .._equation.watcher import Watcher
from .._planning.plan import Carried, Stepping
from .._planning.schedule import Schedule
from .._report import Report
from .._rules.mesh import Mesh
from .._rules.times import as_double
from . import replay
from .adaptive import choose_mesh
from .back_ends import choose_backend
from .brownian import GivenSource, SeededSource, Source
from .loop import Loop, locate_outputs
from .request import Request, Solution
from .run import Run, run


def take_steps(request: Request, schedule: Schedule, watcher: Watcher | None, report: Report) -> Run:
    """Choose the source of noise, the adaptive mesh if any, and the back end, and take the steps."""
    progress.doing("stepping")
    plan, y0 = schedule.plan, request.state[0]
    given = None if request.bm is None else GivenSource(request.bm, y0, request.span, plan.step)
    noise: Source = given or SeededSource(y0, request.user.channels, request.seed)
    if given and request.controller:
        plan = choose_mesh(plan, given, request.state, request.controller, report)

    def stride(steps: int) -> int:
        return replay.strides(steps, request.adjoint_parameters is not None)[0] if watcher else steps

    def make_loop(schedule: Schedule) -> Loop:
        backend = choose_backend(schedule, request, report)
        loop = Loop(
            request.method, schedule, backend, noise, request.times, locate_outputs(schedule.mesh, request.times)
        )
        return loop.hooked(watcher) if watcher and schedule.plan.model.equation.looped else loop

    with torch.set_grad_enabled(torch.is_grad_enabled() and not watcher):
        if plan is not schedule.plan or any(x.requires_grad for x in plan.tensors):
            schedule = Schedule(plan)
        return run(request, schedule, make_loop, stride, report)


def fresh_schedule(request: Request) -> Schedule:
    """Plan a solve that will not come again, and keep the plan in no cache."""
    mesh = Mesh(request.span, request.dt, request.span.start, request.precision)
    return Schedule(
        request.method.plan(request.problem(), Stepping(mesh, request.times, request.carried, False), Report())
    )


def solve_part(
    request: Request,
    schedule: Schedule,
    times: Sequence[float],
    noise: Source | None = None,
    before: Callable[[Schedule], object] = id,
) -> Run:
    """Take the steps of a pilot, which has outputs at these times. Without a `noise` it draws the same in each call.

    `before` sees the schedule of each attempt, since a monitor may start again with a larger one.
    """
    source, report = noise or SeededSource(request.state[0], request.user.channels, seed=0), Report()

    def make_loop(schedule: Schedule) -> Loop:
        before(schedule)
        backend = choose_backend(schedule, request, report)
        return Loop(request.method, schedule, backend, source, times, locate_outputs(schedule.mesh, times))

    return run(request, schedule, make_loop, lambda steps: steps, report)


def remark_on(request: Request, result: Run, report: Report) -> None:
    """Add the warnings that follow from the plan and from the side effects of the user's functions."""
    plan = result.loop.plan
    if request.controller:
        remarks.judge_adaptive_steps(plan, report)
    if request.foreign_adjoint:
        remarks.judge_foreign_adjoint(plan, request.foreign_adjoint, report)
    remarks.judge_changed_state(plan.model, partial(remarks.visited_by, result.stats), report)
    remarks.judge_frequency_gradient(plan, report)


def solution_of(request: Request, result: Run, watcher: Watcher | None) -> Solution:
    """Assemble the solution, and attach the gradient if it is to come from replaying the steps."""
    plan, mesh, ys, final = result.loop.plan, result.loop.mesh, result.ys, result.kept[result.loop.mesh.steps]
    if watcher:
        inputs = replay.differentiable_inputs(result.loop, watcher, request.adjoint_parameters)
        chunk = replay.strides(mesh.steps, request.adjoint_parameters is not None)[1]
        attached = replay.Replay(result.loop, result.kept, chunk).attach((ys, *final), request.state, inputs)
        ys, final = attached[0], attached[1:]
    paths = tuple(plan.model.equation.to_original(as_double([mesh.span.end]), x[None])[0] for x in final[1:])
    return Solution(ys, Carried(request.carried.origin, plan.quadrature.length, plan.quadrature.harmonics), paths)
