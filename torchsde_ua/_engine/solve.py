"""One solve, stage by stage."""

from dataclasses import replace
from typing import Any

import torch

from .._checks import remarks
from .._equation.ambient import sheltered
from .._equation.watcher import Watcher
from .._error.verdict import judge_error
from .._planning.cache import PlanCache
from .._planning.plan import Carried
from .._planning.schedule import Schedule
from .._report import Report
from .._rules.times import as_double
from . import replay
from .account import Account, accounting
from .adaptive import choose_mesh
from .back_ends import choose_backend
from .brownian import GivenSource, SeededSource, Source
from .loop import Loop, locate_outputs
from .preparing import prepare
from .request import Request, Solution
from .run import Run, run


def solve(request: Request, report: Report) -> Solution:
    """Plan, take the steps, check the result, and attach the gradient. Warnings are added to `report`."""
    y0, *paths = request.state
    if is_trivial(request):
        return Solution(torch.stack([y0] * len(request.times)), request.carried, tuple(paths))
    with sheltered(request.user, y0.device) as user, accounting(report.wants == "error") as account:
        request = request if user is request.user else replace(request, user=user)
        return solve_prepared(request, *prepare(request, report), account, report)


def is_trivial(request: Request) -> bool:
    return len(request.times) == 1 or request.state[0].numel() == 0


def solve_prepared(
    request: Request, schedule: Schedule, cache: PlanCache, account: Account, report: Report
) -> Solution:
    """The stages after planning."""
    account.close("planning")
    watcher = Watcher() if replay.is_wanted(request) else None  # with a watcher, steps build no graph
    result = _run(request, schedule, watcher, report)
    account.close("stepping")
    _judge(request, result, cache.verdicts, report)
    account.close("measuring")
    account.plan, account.backend, report.account = result.loop.plan, result.loop.backend.describe(), account
    if cache.inexact_hit and not result.loop.plan.takes_same_steps(schedule.plan):
        cache.forget()
    if not request.controller and "finite" not in report.messages:
        cache.note(result.loop.plan)
    return _solution(request, result, watcher)


def _run(request: Request, schedule: Schedule, watcher: Watcher | None, report: Report) -> Run:
    """Choose the source of noise, the adaptive mesh if any, and the back end, and take the steps."""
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


def _judge(request: Request, result: Run, verdicts: dict[str, Any], report: Report) -> None:
    """Run the checks that follow a solve."""
    plan = result.loop.plan
    result.monitor.conclude(report)
    judge_error(result.loop.schedule, result.stats, request.times, verdicts, report)
    if request.controller:
        remarks.judge_adaptive_steps(plan, report)
    if request.foreign_adjoint:
        remarks.judge_foreign_adjoint(plan, request.foreign_adjoint, report)
    remarks.judge_changed_state(plan, result.stats, report)
    remarks.judge_frequency_gradient(plan, report)


def _solution(request: Request, result: Run, watcher: Watcher | None) -> Solution:
    """Assemble the solution, and attach the gradient if it is to come from replaying the steps."""
    plan, mesh, ys, final = result.loop.plan, result.loop.mesh, result.ys, result.kept[result.loop.mesh.steps]
    if watcher:
        inputs = replay.differentiable_inputs(plan, watcher, request.adjoint_parameters)
        chunk = replay.strides(mesh.steps, request.adjoint_parameters is not None)[1]
        attached = replay.Replay(result.loop, result.kept, chunk).attach((ys, *final), request.state, inputs)
        ys, final = attached[0], attached[1:]
    paths = tuple(plan.model.equation.to_original(as_double([mesh.span.end]), x[None])[0] for x in final[1:])
    return Solution(ys, Carried(request.carried.origin, plan.quadrature.length, plan.quadrature.harmonics), paths)
