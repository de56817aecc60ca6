"""Runs the loop under the audit, and starts again with a larger plan when the audit finds that it falls short."""

import contextlib
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks.audit import Audit
from .._checks.course import Course
from .._checks.leaps import LeapAudit
from .._methods.method import State
from .._planning.making import for_peak, replan
from .._planning.plan import Plan
from .._planning.schedule import Schedule
from .._planning.strong_drive.leap_plan import LeapPlan
from .._report import Report
from .loop import Loop

_MAX_RESTARTS = 6  # each enlarges the plan severalfold; after these the audit reports what is left


class Run(NamedTuple):
    loop: Loop
    plan: Plan  # the loop's, with what was measured along the way
    audit: Audit | LeapAudit
    course: Course
    ys: Tensor
    kept: dict[int, State]


def run(
    schedule: Schedule,
    make_loop: Callable[[Schedule], Loop],
    state: State,
    stride: Callable[[int], int],
    report: Report,
) -> Run:
    """Keeps the states at the first mesh point, the last, and every `stride(steps)`."""
    for restarts_left in reversed(range(_MAX_RESTARTS + 1)):
        outcome = _attempt(schedule.plan, make_loop(schedule), state, stride, restarts_left > 0, report)
        if isinstance(outcome, Run):
            return outcome
        schedule = Schedule(outcome)
    raise AssertionError("the last attempt may not restart")


def _attempt(
    plan: Plan, loop: Loop, state: State, stride: Callable[[int], int], may_restart: bool, report: Report
) -> Run | Plan:
    mesh, sampling = loop.mesh, plan.quadrature.sampling
    audit = LeapAudit(loop.schedule) if isinstance(plan, LeapPlan) else Audit(loop.schedule)
    checkpoints = {*range(0, mesh.steps, stride(mesh.steps)), mesh.steps}
    wanted: Container[int] = checkpoints | loop.stops.keys()
    states, course = dict[int, State](), Course(mesh.steps)
    with _progress(plan, mesh.steps) as tick:
        for trace in loop.march(state, 0, mesh.steps, wanted, tick):
            states |= {n: x for n, x in trace.states.items() if n in wanted}
            course.see(trace)
            if isinstance(audit, LeapAudit):
                if finer := audit.finer_plan(trace, may_restart):
                    return finer
            elif (fault := audit.review(trace)) and may_restart:
                with torch.no_grad():
                    y = loop.states(trace.states[trace.first], trace.first, fault.step)[fault.step][0].detach()
                plan = replan(plan, mesh.time(fault.step), y, audit.rows_at_fault(fault, y), report)
                if plan.quadrature.sampling != sampling:
                    return plan
                audit.allowed = plan.quadrature.allowance

    if audit.finite and (peak := audit.strain.strongest):
        plan = for_peak(plan, mesh.time(peak.step), peak.state[0], peak.size)
        if may_restart and plan.quadrature.sampling != sampling:
            return plan
    # Outputs come last: a query inside a step can change the later increments of a BrownianInterval.
    outputs = loop.outputs(states) | {0: state[0]}
    ys = torch.stack([outputs[index] for index in range(len(loop.times))])
    return Run(loop, plan, audit, course, ys, {n: states[n] for n in checkpoints})


@contextlib.contextmanager
def _progress(plan: Plan, steps: int) -> Iterator[Callable[[int], object] | None]:
    if not plan.settings.progress:
        yield None
        return
    from tqdm.auto import tqdm  # slow to import, and it may warn about notebook widgets

    with tqdm(total=steps, desc=plan.method.name, unit="step") as bar:
        yield bar.update
