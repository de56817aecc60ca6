"""One solve, stage by stage."""

from dataclasses import replace
from typing import Any

import torch

from .._checks import remarks
from .._checks.averaged_path import judge_averaged_path
from .._checks.stability import judge_stiffness
from .._checks.strength import judge_strength
from .._equation.ambient import sheltered
from .._equation.watcher import Watcher
from .._methods.stroboscopic import Stroboscopic
from .._planning.plan import Carried, Plan
from .._planning.schedule import Schedule
from .._report import Report
from .._rules.times import as_double
from . import replay
from .adaptive import choose_mesh
from .brownian import GivenSource, SeededSource, Source
from .compiling import choose_backend
from .loop import Loop, locate_outputs
from .preparing import prepare
from .request import Request, Solution
from .run import Run, run

_ALIKE = 1.25  # a drift so many times larger, or a range so many times smaller, has its strength judged again


def solve(request: Request, report: Report) -> Solution:
    with sheltered(request.user, request.state[0].device) as user:
        return _solve(request if user is request.user else replace(request, user=user), report)


def _solve(request: Request, report: Report) -> Solution:
    y0, *paths = request.state
    if len(request.times) == 1 or y0.numel() == 0:
        return Solution(torch.stack([y0] * len(request.times)), request.carried, tuple(paths))

    schedule, memory = prepare(request, report)
    plan = schedule.plan
    given = None if request.bm is None else GivenSource(request.bm, y0, request.span, plan.step)
    noise: Source = given or SeededSource(y0, request.user.channels)
    if given and request.controller:
        plan = choose_mesh(plan, given, request.state, request.controller, report)
    adjoint, replayed, watcher = request.adjoint_parameters is not None, replay.is_wanted(request), Watcher()

    def stride(steps: int) -> int:
        return replay.strides(steps, adjoint)[0] if replayed else steps

    def make_loop(plan: Plan) -> Loop:
        backend = choose_backend(plan, request.controller is not None, report)
        fresh = plan is not schedule.plan or any(x.requires_grad for x in plan.tensors)
        loop = Loop(
            Schedule(plan) if fresh else schedule,
            backend,
            noise,
            request.times,
            locate_outputs(plan.mesh, request.times),
        )
        return loop.hooked(watcher) if replayed and plan.model.equation.looped else loop

    with torch.set_grad_enabled(torch.is_grad_enabled() and not replayed):
        result = run(plan, make_loop, request.state, stride, report)
    _check(request, result, memory.verdicts if request.bm is None else {}, report)

    if result.loop.plan.quadrature.sampling != plan.quadrature.sampling and memory.strayed:
        memory.forget()

    mesh = result.loop.mesh
    report.steps = mesh.steps
    plan, ys, paths = result.plan, result.ys, list(result.kept[mesh.steps][1:])
    if replayed:
        inputs = replay.differentiable_inputs(plan, watcher, request.adjoint_parameters)
        attach = replay.Replay(result.loop, result.kept, replay.strides(mesh.steps, adjoint)[1]).attach
        ys, _, *paths = attach((ys, *result.kept[mesh.steps]), request.state, inputs)

    end, found = as_double([mesh.span.end]), plan.quadrature
    paths = [plan.model.equation.to_original(end, x[None])[0] for x in paths]
    return Solution(ys, Carried(request.carried.origin, found.length, found.harmonics), tuple(paths))


def _check(request: Request, result: Run, verdicts: dict[str, Any], report: Report) -> None:
    plan, schedule, strain = result.plan, result.loop.schedule, result.audit.strain
    judge_stiffness(schedule, strain, result.audit.finite, report)
    result.audit.conclude(report)
    if request.controller:
        remarks.judge_adaptive_steps(plan, report)
    if request.foreign_adjoint:
        remarks.judge_foreign_adjoint(plan, request.foreign_adjoint, report)
    remarks.judge_changed_state(plan, report)
    remarks.judge_frequency_gradient(plan, report)
    if result.audit.finite and request.method is not Stroboscopic:
        _judge_strength_anew(result, verdicts, report)
    if strain.farthest:
        judge_averaged_path(schedule, strain.farthest, report)


def _judge_strength_anew(result: Run, verdicts: dict[str, Any], report: Report) -> None:
    """Measuring can cost more than a solve. So it is left out where a solve like this one, on the same plan, passed."""
    course, sampling = result.course, result.plan.quadrature.sampling
    if (passed := verdicts.get("strength")) and passed[0] == sampling:
        _, drift, extent, error = passed
        if (course.drift <= _ALIKE * drift).all() and (extent <= _ALIKE * course.extent).all():
            report.swing_error = error
            return
    judge_strength(result.loop.schedule, course, result.audit.strain.strongest, report)
    if "amplitude" not in report.messages:
        verdicts["strength"] = sampling, course.drift, course.extent, report.swing_error
