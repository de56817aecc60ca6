"""The public function: read the arguments, solve, and give the results the user's shapes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import _progress as progress
from ..._engine.request import Request
from ..._equation.ambient import sheltered
from ..._equation.dispatching import untraced
from ..._equation.isolation import undisturbed
from ..._plugin import complex_states, internals
from ..._plugin.solvers import SOLVERS
from ..._report import Report
from ..._rules.times import as_double
from .legs import Passing
from .result import Passage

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
    request = replace(request, method=SOLVERS[method].method, dt=math.inf if dt is None else request.dt)

    def shaped(y: Tensor) -> Tensor:
        return (complex_states.to_complex(y, 0) if y0.is_complex() else y).reshape(*y.shape[:-1], *y0.shape[1:])

    def distances(t: Tensor, y: Tensor) -> Tensor:
        values = event(t, shaped(y))
        _check_event(values, len(y))
        return (values[:, None] if values.ndim == 1 else values).to(y.dtype)

    start = distances(request.clock(as_double(request.times[0])), request.state[0].clone())
    if start.isnan().any():
        raise ValueError("`event` is NaN at the start. It must be positive inside, and at most 0 outside.")
    varied, report = [start, y0, *_captured(request)], Report()
    with undisturbed(request.user.owner, y0.device), sheltered(request.user, y0.device) as user:
        passing = Passing(replace(request, user=user, state=(request.state[0].detach(),)), distances, start, report)
        with progress.showing("first_passage", request.settings.progress):
            passing.run()
    report.emit()
    time = torch.from_numpy(passing.time).to(y0.device, request.clock.dtype)
    time, state, ys = _NoGradient.apply((time, shaped(passing.y), shaped(passing.ys)), *varied)
    return Passage(time, state, torch.from_numpy(passing.which).to(y0.device), ys, tuple(request.times))


def _check_event(values: Any, paths: int) -> None:
    if not isinstance(values, Tensor):
        raise ValueError(f"`event` must return a tensor, but gave {type(values).__name__}.")
    if not values.is_floating_point():
        raise ValueError(
            f"`event` must return real distances to the boundary, but gave {values.dtype}. Write "
            "`threshold - y[:, 0]`, not a boolean such as `y[:, 0] > threshold`."
        )
    if values.ndim not in (1, 2) or len(values) != paths or 0 in values.shape[1:]:
        raise ValueError(f"`event` must return the shape ({paths},) or ({paths}, k), but gave {tuple(values.shape)}.")


def _captured(request: Request) -> list[Tensor]:
    return [x for tape in request.problem().tapes if tape for x in tape.captured.values() if x.requires_grad]


class _NoGradient(torch.autograd.Function):
    """Ties the results to what they depend on, so that a backward pass fails instead of finding 0."""

    @staticmethod
    def forward(ctx: Any, results: tuple[Tensor, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(x.clone() for x in results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError(_NO_GRADIENT)
