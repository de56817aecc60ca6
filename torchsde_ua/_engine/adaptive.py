"""Chooses adaptive steps by step doubling: the local error is the difference between one step and two half steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._planning.plan import Plan, row
from .._planning.planner import Unresolved, widen
from .._planning.step import State
from .._report import Report
from .._rules.mesh import MAX_STEPS, ListedMesh
from .brownian import GivenSource, noise_of

_LOST = 1e3  # the error assigned to a non-finite step; it makes the controller shrink the step as far as it can
_STRETCH = 1e-3  # a step may grow by this fraction to reach a breakpoint or the end, rather than leave a sliver


class Controller(NamedTuple):
    """torchsde's error norm and step-size controller, with the caller's tolerances."""

    error: Callable[[Tensor, Tensor], float]  # the distance between two results, relative to the tolerances
    # Maps (error, h, previous error ratio) to (next h, error ratio).
    update: Callable[[float, float, float | None], tuple[float, float | None]]
    dt_min: float
    rtol: float
    atol: float


@torch.no_grad()
def choose_mesh(plan: Plan, noise: GivenSource, state: State, controller: Controller, report: Report) -> Plan:
    """Solve with error control and without a graph, and return a plan whose mesh holds the accepted half steps.

    Steps end at the plan's breakpoints. The plan is widened when a step outgrows the length that it was made for.
    """
    span = plan.model.span

    def step(t0: float, t1: float, state: State) -> State:
        (block,) = plan.blocks(np.array([t0]), np.array([t1 - t0]))
        drawn = noise_of(noise.interval(t0, t1), block.shares_of(0), plan.method.wants_halves)
        return plan.method.advance(plan.model.equation, row(block.steps, 0), drawn, state)[0]

    times, h, longest, ratio = [span.start], plan.step, span.length, None
    dt_min = max(controller.dt_min, 64 * math.ulp(span.magnitude), span.length / MAX_STEPS)
    while (t := times[-1]) < span.end:
        if min(h, longest) > plan.step:
            try:
                plan = widen(plan, min(4 * h, longest), report)
            except Unresolved:
                longest = plan.step
        h = min(h, longest)
        ahead = plan.cuts[np.searchsorted(plan.cuts, t + dt_min, "right") :]
        stop = float(ahead[0]) if len(ahead) and ahead[0] < span.end - dt_min else span.end
        end = stop if t + (1 + _STRETCH) * h >= stop else t + h
        middle = (t + end) / 2
        whole, halved = step(t, end, state), step(middle, end, step(t, middle, state))
        finite = (whole[0].isfinite() & halved[0].isfinite()).all(1)
        if finite.all() or (h <= dt_min and finite.any()):
            error = controller.error(whole[0][finite], halved[0][finite])
        else:
            error = _LOST
        h, ratio = controller.update(error, h, ratio)
        if h < dt_min:
            h, ratio = dt_min, None
            report.add(
                "dt_min",
                "Hitting minimum allowed step size in adaptive time-stepping: the tolerances are not met. "
                "Lower `dt_min`, or raise `rtol` and `atol`.",
            )
        if error <= 1 or end - t <= 1.01 * dt_min:
            times += [middle, end]
            state = halved
            # No step size can repair a non-finite path, so the mesh runs on to the end and the monitor reports it.
            if not finite.all():
                count = math.ceil((span.end - end) / plan.step)
                times += [span.end - (span.end - end) * k / count for k in reversed(range(count))]
    return replace(plan, mesh=ListedMesh(times))
