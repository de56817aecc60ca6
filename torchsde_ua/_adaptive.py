"""Chooses steps by torchsde's own error control: one step against two halves."""

import math
from collections.abc import Callable

import torch

from ._brownian import GivenSource
from ._mesh import MAX_STEPS, ListedMesh, Span
from ._planning.planner import Unresolved
from ._report import Report
from ._step import State
from ._stepper import Stepper
from ._torchsde import compute_error, update_step_size


@torch.no_grad()
def choose_mesh(
    stepper: Stepper,
    widen: Callable[[Stepper, float], Stepper],
    noise: GivenSource,
    state: State,
    span: Span,
    tolerances: tuple[float, float],
    dt_min: float,
    report: Report,
) -> tuple[ListedMesh, Stepper]:
    """Returns the accepted half steps, and a stepper whose plan covers them. `widen` plans for a longer step."""

    def step(t0: float, t1: float, state: State) -> State:
        return stepper.step(0, t0, t1 - t0, noise.interval(t0, t1), state)[0]

    times, h, longest, ratio = [span.start], stepper.plan.step, span.length, None
    dt_min = max(dt_min, 64 * math.ulp(span.magnitude), span.length / MAX_STEPS)
    while (t := times[-1]) < span.end:
        if min(h, longest) > stepper.plan.step:
            try:
                stepper = widen(stepper, min(4 * h, longest))
            except Unresolved:
                longest = stepper.plan.step
        h = min(h, longest)
        end = span.end if t + 1.001 * h >= span.end else t + h
        middle = (t + end) / 2
        whole, halved = step(t, end, state), step(middle, end, step(t, middle, state))
        finite = (whole[0].isfinite() & halved[0].isfinite()).all(1)
        if finite.all() or (h <= dt_min and finite.any()):
            error = compute_error(whole[0][finite], halved[0][finite], *tolerances)
        else:
            error = 1e3
        h, ratio = update_step_size(error_estimate=error, prev_step_size=h, prev_error_ratio=ratio)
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
            if not finite.all():  # no step can mend that; run to the end so that the audit reports it
                count = math.ceil((span.end - end) / stepper.plan.step)
                times += [span.end - (span.end - end) * k / count for k in reversed(range(count))]
    return ListedMesh(times), stepper
