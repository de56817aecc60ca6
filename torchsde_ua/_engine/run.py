"""Runs the loop under the method's monitor, and starts again if that asks for a larger plan."""

from collections.abc import Callable, Container
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _progress as progress
from .._checks.monitor import Monitor
from .._checks.statistics import SolveStats
from .._checks.step_log import StepLog
from .._planning.plan import Plan
from .._planning.schedule import Schedule
from .._planning.step import State
from .._report import Report
from .loop import Loop
from .request import Request

_MAX_RESTARTS = 6  # each restart enlarges the plan severalfold; after the last, the monitor warns instead


class Run(NamedTuple):
    """The results of the attempt that the monitor accepted."""

    loop: Loop
    monitor: Monitor
    stats: SolveStats
    ys: Tensor
    kept: dict[int, State]


def run(
    request: Request,
    schedule: Schedule,
    make_loop: Callable[[Schedule], Loop],
    stride: Callable[[int], int],
    report: Report,
) -> Run:
    """Solve, keeping the states at the first mesh point, the last, and every `stride(steps)` points."""
    for restarts_left in reversed(range(_MAX_RESTARTS + 1)):
        outcome = _attempt(request, make_loop(schedule), stride, restarts_left > 0, report)
        if isinstance(outcome, Run):
            return outcome
        schedule = Schedule(outcome)
    raise AssertionError("the last attempt may not restart")


def _attempt(
    request: Request, loop: Loop, stride: Callable[[int], int], may_restart: bool, report: Report
) -> Run | Plan:
    """Run the loop once. Return the finished run, or the larger plan with which the monitor wants to start again."""
    steps, monitor = loop.mesh.steps, request.method.monitor(loop.schedule)
    checkpoints = {*range(0, steps, stride(steps)), steps}
    wanted: Container[int] = checkpoints | loop.stops.keys()
    states, stats = dict[int, State](), SolveStats(loop.plan.model, steps)
    progress.count(steps)
    for log in loop.march(request.state, 0, steps, wanted):
        states |= {n: x for n, x in log.states.items() if n in wanted}
        stats.see(log)
        if larger := monitor.review(log, partial(_state_at, loop, log), may_restart, report):
            return larger
    if larger := monitor.finish(may_restart, report):
        return larger
    # Outputs come last: a query inside a step can change the later increments of a BrownianInterval.
    outputs = loop.outputs(states) | {0: request.state[0]}
    ys = torch.stack([outputs[index] for index in range(len(loop.times))])
    return Run(loop, monitor, stats, ys, {n: states[n] for n in checkpoints})


@torch.no_grad()
def _state_at(loop: Loop, log: StepLog, point: int) -> Tensor:
    """Recompute the solution at a mesh point inside the log's stretch."""
    return loop.states(log.states[log.first], log.first, point)[point][0].detach()
