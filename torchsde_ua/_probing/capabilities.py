"""Finds out, by trial calls, which shortcuts the user's functions allow, and which of their tensors are trained."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import is_varied, transformed, untransformed, unwrapped
from .._equation.apart import acts_across_paths
from .._equation.clock import Clock
from .._equation.closure import Swap, graph_nodes
from .._equation.equation import Equation
from .._equation.finite import largest
from .._equation.recording import record
from .._equation.roughness import rough_tensors
from .._equation.statefulness import REMEDY, Baseline
from .._equation.tape import KEEPS, TIME, WRITES, Tapes
from .._equation.user_errors import UserCodeError, guarded
from .._equation.user_sde import UserSDE
from .._equation.watcher import Watcher
from .._rules.times import Span, as_double, scattered
from .model import Model
from .rounding import Rounding, to_numpy
from .states import FEW_PATHS, PROBE_PATHS, few_states, nearby, random_noise, typical_rows


def inspect(
    user: UserSDE,
    tapes: Tapes,
    y0: Tensor,
    span: Span,
    clock: Clock,
    restore_buffers: Callable[[], None],
    plain: bool = False,
) -> Model:
    """Return the model of an SDE, and refuse one whose drift or diffusion is random.

    The model says whether vmap is safe, whether the functions accept a part of the batch, and which components are only
    rounding. With `plain`, they are only ever called with the whole batch.
    """
    named = zip(("f", "g_prod", "f"), tapes)
    equation = Equation(user.f, user.g_prod, user.noise_type, user.stratonovich, user.channels, clock, tapes=tapes)
    equation.looped.update(name for name, tape in named if tape and not tape.pure)
    if equation.looped:
        equation.routes.update({name: {} for name, x in zip(("f", "g_prod"), tapes) if x and x.only_branches})
        first = clock(as_double(span.places(np.array([0, 1e-6]))))
        equation = replace(equation, baseline=Baseline(user, tapes, first, y0))
    equation = replace(equation, caches=_fills_a_cache(equation, tapes, y0, span))

    y, times = nearby(equation, y0, span), span.scattered_times(3)
    v = random_noise(y, equation.channels)

    def evaluate(equation: Equation, rows: Any) -> tuple[Tensor, Tensor]:
        restore_buffers()
        return equation.drift(times, y[rows]), equation.diffusion(times, y[rows], v[rows])

    whole = evaluate(equation.tolerant, slice(None))
    residue = _residue(equation.tolerant, y, v, span, whole)
    if coarse := _coarsest_precision(tapes):
        residue = np.full((2, y.shape[1]), coarse)
    model = Model(user, equation, span, y, rounding=Rounding(residue=residue))
    # A tensor that a function keeps between calls would take the shape of the trial batch.
    keeps = any(tape.side_effects & {KEEPS, WRITES} for tape in tapes.present)
    # A coupling may be switched off at the times and the states of the trial, but it is on the tape.
    if not (plain or keeps or any(acts_across_paths(tape) for tape in tapes.present if tape.pure)):
        # Try fewer rows of a large batch, and more rows of a small one, since fitted rules sample several batches at
        # once.
        rows = typical_rows(y, PROBE_PATHS) if len(y) > FEW_PATHS else np.append(np.arange(len(y))[::-1], 0)
        looped = set(equation.looped)
        with contextlib.suppress(UserCodeError):  # the batch size is built into the SDE
            if all(agree(full[:, rows], part) for full, part in zip(whole, evaluate(equation.guarded, rows))):
                return replace(model, separable=True)
        equation.looped.intersection_update(looped)

    for name, first, second in zip(("drift", "diffusion"), whole, evaluate(equation.tolerant, slice(None))):
        if not agree(first, second):
            raise ValueError(
                f"The {name} is random or has memory: two calls at the same (t, y) gave different values. Switch "
                f"dropout off with `.eval()`, or draw its mask once before the solve; put noise in `g`. {REMEDY}"
            )
    return model


def _fills_a_cache(equation: Equation, tapes: Tapes, y: Tensor, span: Span) -> bool:
    """Return whether a branch on t stores a trained value for later calls.

    If a probe without a graph filled such a cache, the solve would lose the gradient.
    """
    for tape, function in zip(tapes, (equation.f, equation.g_prod)):
        if tape and tape.escaped & TIME and any(op.tracked for op in tape.ops):
            args = (y, y.new_ones(len(y), equation.channels))[: len(tape.arguments) - 1]
            for t in equation.clock(as_double(span.places(np.array([0.43, 0.99])))):
                with contextlib.suppress(UserCodeError), torch.enable_grad():  # y0 may be outside the domain at t
                    if record(guarded(function), t, *args)[0].stores:
                        return True
    return False


def _coarsest_precision(tapes: Tapes) -> float:
    """Return the machine epsilon of the half-precision values that depend on t, as under autocast, or 0 if none does.

    Their rounding would otherwise look like variation in t.
    """
    dtypes = {value.dtype for tape in tapes.present for op in tape.ops if op.uses & TIME for value in op.results}
    return max((torch.finfo(dtype).eps for dtype in dtypes & {torch.float16, torch.bfloat16}), default=0.0)


def _residue(equation: Equation, y: Tensor, v: Tensor, span: Span, values: tuple[Tensor, Tensor]) -> np.ndarray | None:
    """Return the relative rounding noise of the components of f and g that are zero up to cancellation.

    Such a component, as cos² + sin² - 1, is tiny and changes wholly with the last digits of t and y. A component that
    is merely small does not change so, and must be resolved like any other.
    """
    precision = torch.finfo(y.dtype).eps
    sizes = np.stack([to_numpy(largest(x[:, :: max(1, len(y) // 64)], (0, 1))) for x in values])
    tiny = sizes < 8 * precision * sizes.max(1, keepdims=True)
    tiny[1] &= sizes[1] > 0  # zeros are common in g, and exact
    if not tiny.any():
        return None
    times = as_double(span.places(scattered(8) / 100))
    before, after = (
        torch.stack((equation.drift(t, x), equation.diffusion(t, x, v)))
        for t, x in (
            (times, y),
            (times + 16 * precision * times.abs().clamp(max=span.length), y * (1 + 64 * precision)),
        )
    )
    return 32 * precision * (tiny & (to_numpy(largest(after - before, (1, 2)) - largest(before, (1, 2)) / 4) > 0))


def agree(a: Tensor, b: Tensor) -> bool:
    """Return whether two evaluations are finite in the same entries, and differ there by no more than rounding."""
    if a.shape != b.shape:
        return False
    size = largest(a.flatten(0, -2), 0)
    close = (a - b).abs() <= torch.finfo(a.dtype).eps * (64 * size + 4 * size.max())
    return bool(torch.where(a.isfinite(), close, ~b.isfinite()).all())


def _trained_tensors(equation: Equation, tapes: Tapes, y: Tensor, span: Span) -> list[Tensor]:
    """The tensors that f and g use and that require a gradient."""
    watcher = Watcher()
    watcher.read(*tapes)
    if equation.looped:  # another time may take another branch
        times, watched = span.scattered_times(3), equation.tolerant.hooked(watcher)
        watched.drift(times, y)
        watched.diffusion(times, y, y.new_ones(len(y), equation.channels))
    return watcher.tensors


def _not_behind(nodes: Sequence[Any], parameters: Sequence[Tensor]) -> list[Tensor]:
    """Return the parameters whose gradient passes through none of these nodes of the autograd graph."""
    behind = set(graph_nodes(*nodes))
    return [p for p in parameters if torch.autograd.graph.get_gradient_edge(p).node not in behind]


def with_parameters(model: Model, exact_period: Tensor | None) -> Model:
    """Find the tensors in which a gradient is wanted, and those among them whose derivative planning must resolve."""
    equation, y, time = model.equation, few_states(model), as_double([model.span.start])
    assert equation.tapes is not None
    tapes = equation.tapes
    if equation.f is not model.user.f:  # the remainder beside a fast linear part has tensors of its own
        with torch.enable_grad():
            tapes = tapes._replace(drift=record(equation.f, equation.clock(time[0]), y)[0])
    if transformed():
        return _under_transform(model, tapes, y)
    if not (trained := _trained_tensors(equation, tapes, y, model.span)):
        return model
    resolved = trained
    if exact_period is not None and exact_period.requires_grad:
        # The weights are differentiable in the period, so the derivative in its parameters, which grows with t, need
        # not be resolved.
        with torch.enable_grad():
            resolved = _not_behind([exact_period.clone().grad_fn], trained)
    unprobed = _rough(model, tapes, y) | {id(tensor) for tape in tapes.present for tensor in tape.unswappable}
    smooth = [tensor for tensor in resolved if id(tensor) not in unprobed and not equation.caches]
    return replace(
        model, trained=tuple(trained), parameters=tuple(smooth), nonsmooth_tangents=len(smooth) < len(resolved)
    )


def _rough(model: Model, tapes: Tapes, y: Tensor) -> set[int]:
    """The ids of the tensors that act through a ReLU or the like. No rule resolves a derivative that jumps in t."""
    drift = tapes.drift
    if model.user.padding:  # the comparisons that `logqp` adds only guard a division
        with torch.enable_grad():
            time = model.equation.clock(as_double(model.span.start))
            drift, _ = record(model.user.inner_f, time, y[:, : -model.user.padding])
    return {id(tensor) for tape in (drift, tapes.diffusion) for tensor in rough_tensors(tape)}


def _under_transform(model: Model, tapes: Tapes, y: Tensor) -> Model:
    """Do the work of `with_parameters` where `torch.func` or forward mode hides the autograd graph.

    The trained tensors are found among the arguments of torch calls.
    """
    seen: dict[int, Tensor] = {}
    time, v = as_double([model.span.start]), y.new_ones(len(y), model.equation.channels)
    equation = model.equation.hooked(Swap(lambda tensor: seen.setdefault(id(tensor), tensor)))
    with untransformed():
        equation.drift(time, y)
        equation.diffusion(time, y, v)
    captured = {id(x) for tape in tapes.present for value, x in tape.captured.items() if value not in tape.written}
    trained = [x for x in seen.values() if id(unwrapped(x)) in captured and x.is_floating_point() and is_varied(x)]
    rough = _rough(model, tapes, y)
    parameters = tuple(x for x in trained if id(unwrapped(x)) not in rough)
    nonsmooth = len(parameters) < len(trained) or not tapes.pure
    return replace(model, trained=tuple(trained), parameters=parameters, nonsmooth_tangents=nonsmooth)
