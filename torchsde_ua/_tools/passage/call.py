"""The public function: read the arguments, solve, and give the results the user's shapes."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _progress as progress
from ..._control.remarks import judge_changed_state
from ..._engine.request import Request
from ..._equation.ambient import sheltered
from ..._equation.dispatching import untraced
from ..._equation.isolation import undisturbed
from ..._methods.automatic import Automatic
from ..._plugin import complex_states, internals
from ..._plugin.solvers import SOLVERS
from ..._probing.rounding import to_numpy
from ..._report import Report
from ..._rules.mesh import MAX_STEPS
from ..._rules.times import as_double
from .batch import Batch
from .event import at_the_start, checked, refuse_indicators
from .result import Passage
from .stretches import Passing

_ROUGH = 0.03  # a tolerance
_NO_GRADIENT = (
    "`first_passage` gives no gradient: a path's time jumps when it just misses the boundary. Detach its results, or "
    "call it under `torch.no_grad()`."
)


def first_passage(
    sde: Any,
    y0: Tensor,
    ts: Tensor | Sequence[float],
    event: Callable[[Tensor, Tensor], Tensor],
    *,
    method: str = "ua_auto",
    dt: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> Passage:
    """Solve each path until an entry of `event(t, y)` first reaches 0 from above, or until the last of `ts`.

    Crossings inside a step count, both those of the noise and those of the oscillation's ripple. It follows
    `torch.manual_seed`. There is no gradient: a backward pass through the results raises an error.

    Args:
        sde, y0, ts: As for `torchsde.sdeint`.
        event: Returns real values of shape (paths,) or (paths, k), such as `threshold - y[:, 0]`. A path that starts
            with an entry at or below 0 stops at once.
        method: One of the `ua_` methods.
        dt: The longest step. It is chosen if it is left out, and always under `ua_auto`.
        options: As for `sdeint`. The option `tolerance` (1e-3 by default) is the error that is aimed at in the
            law of the time.

    Raises:
        ValueError: For a bad argument, and for an event or a state that is NaN before its path has stopped.
    """
    if not (isinstance(method, str) and method in SOLVERS):
        raise ValueError(f"`first_passage` takes one of {', '.join(SOLVERS)}, but got {method!r}.")
    if not callable(event):
        raise ValueError(f"`event` must be a function of t and y, but got {event!r}.")
    return _solve(sde, y0, ts, event, method, dt, options)


@untraced
def _solve(sde: Any, y0: Tensor, ts: Any, event: Any, method: str, dt: float | None, options: Any) -> Passage:
    sde, flat, ts, bm, _, options = internals.sdeint.check_contract(
        sde, y0, ts, None, method, False, options, None, False
    )
    solver = SOLVERS["ua_auto" if dt is None else method](sde, bm, dt, False, 0, 0, 0, options, takes_tolerance=True)
    request = solver.request(flat, ts, options.times, ())
    request = replace(request, method=SOLVERS[method].method, dt=math.inf if solver.method is Automatic else request.dt)

    def shaped(y: Tensor) -> Tensor:
        return (complex_states.to_complex(y, 0) if y0.is_complex() else y).reshape(*y.shape[:-1], *y0.shape[1:])

    def distances(t: Tensor, y: Tensor) -> Tensor:
        return checked(event(t, shaped(y)), len(y)).to(y.dtype)

    t0 = request.clock(as_double(request.times[0]))
    start, report = at_the_start(distances, t0, request.state[0]), Report()
    varied = [start, y0, *_captured(request)]
    with undisturbed(request.user.owner), sheltered(request.user, y0.device) as user:
        request = replace(request, user=user, state=(request.state[0].detach(),))
        with progress.showing("first_passage", request.settings.progress):
            batch = Batch(request, distances, start.shape[1])
            if batch.case.is_noisy:
                refuse_indicators(
                    lambda y: batch.call("event", t0, y, batch.parameters[batch.few]), request.state[0][batch.few]
                )
            _refuse_too_many_steps(batch, to_numpy(start))
            stops = Passing(batch, to_numpy(start), report).run()
            judge_changed_state(batch.case.model, lambda: stops.ys[:, 0].to(batch.case.y0), report)
    report.emit()
    time = torch.from_numpy(stops.time).to(y0.device, request.clock.dtype)
    state, ys = (shaped(x.to(request.state[0].dtype)) for x in (stops.y, stops.ys))
    time, state, ys = _NoGradient.apply((time, state, ys), *varied)
    return Passage(time, state, torch.from_numpy(stops.which).to(y0.device), ys, tuple(request.times))


def _refuse_too_many_steps(batch: Batch, distances: np.ndarray) -> None:
    """A span of too many steps is fine if the paths stop early in it. A rough solve by chosen steps tells."""
    request = batch.request
    if (end := request.span.start + MAX_STEPS * request.dt) >= request.span.end:
        return
    rough, settings = copy.copy(batch), replace(request.settings, tolerance=_ROUGH)
    rough.request = replace(request, dt=math.inf, times=(request.span.start, end), settings=settings)
    if Passing(rough, distances, Report()).run().is_living.any():
        raise ValueError(
            f"dt={request.dt:.3g} needs more than the limit of {MAX_STEPS:.0e} steps before all paths have stopped. "
            "Raise `dt`, or leave it out."
        )


def _captured(request: Request) -> list[Tensor]:
    return [x for x in request.problem().tapes.captured if x.requires_grad]


class _NoGradient(torch.autograd.Function):
    """Ties the results to what they depend on, so that a backward pass fails instead of finding 0."""

    @staticmethod
    def forward(ctx: Any, results: tuple[Tensor, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(x.clone() for x in results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError(_NO_GRADIENT)
