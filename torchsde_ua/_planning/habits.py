"""Tests of how the user's functions behave, each of which allows a shortcut or rules out a solve."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.clock import Clock
from .._equation.closure import Recorder, graph_nodes
from .._equation.equation import Equation
from .._equation.isolation import modules
from .._equation.recording import record
from .._equation.tape import Tapes
from .._equation.user_sde import UserSDE
from .._equation.vmap import is_batched
from .._methods.derivatives import kinks
from .._rules.times import Span, as_double, scattered
from .model import Model
from .rounding import Rounding, to_numpy
from .states import FEW_PATHS, PROBE_PATHS, few_states, nearby, random_like, some_rows


def inspect(user: UserSDE, y0: Tensor, span: Span, clock: Clock, restore_buffers: Callable[[], None]) -> Model:
    """Refuse a random SDE. Learn whether its paths are separable, and which of its components are only rounding."""
    equation = Equation(user.f, user.g_prod, user.noise_type, user.stratonovich, user.channels, clock)
    equation = replace(equation, tapes=_record(equation, y0, span))
    y, times = nearby(equation, y0, span.start), as_double(span.places(scattered(3)))
    v = random_like(y.new_empty(len(y), equation.channels), 0)

    def evaluate(rows: Any) -> tuple[Tensor, Tensor]:
        restore_buffers()
        return equation.drift(times, y[rows]), equation.kick(times, y[rows], v[rows])

    whole = evaluate(slice(None))
    if _keeps_batched_tensor(user.owner):
        equation.looped.add("all")
        whole = evaluate(slice(None))

    model = Model(user, equation, span, y, rounding=Rounding(residue=_residue(equation, y, v, span, whole)))
    if len(y) > FEW_PATHS:
        rows, looped = some_rows(len(y), PROBE_PATHS), set(equation.looped)
        try:
            if all(agree(full[:, rows], part) for full, part in zip(whole, evaluate(rows))):
                return replace(model, separable=True)
        except Exception:  # the batch size is built into the SDE
            pass
        equation.looped.intersection_update(looped)

    for name, first, second in zip(("drift", "diffusion"), whole, evaluate(slice(None))):
        if not agree(first, second):
            raise ValueError(
                f"The {name} is random or has memory: two calls at the same (t, y) gave different values. Switch "
                "dropout off with `.eval()`, or draw its mask once before the solve; put noise in `g`."
            )
    return model


def _record(equation: Equation, y0: Tensor, span: Span) -> Tapes:
    t, v = equation.clock(as_double(span.start)), y0.new_ones(len(y0), equation.channels)
    return Tapes(record(equation.f, t, y0)[0], record(equation.g_prod, t, y0, v)[0])


def _residue(equation: Equation, y: Tensor, v: Tensor, span: Span, values: tuple[Tensor, Tensor]) -> np.ndarray | None:
    """A cancelled zero, such as cos² + sin² - 1, is tiny and changes wholly with the last digits of t and y.

    A component that is merely small does not, and must be resolved like any other.
    """
    precision = torch.finfo(y.dtype).eps
    sizes = np.stack([to_numpy(x[:, :: max(1, len(y) // 64)].nan_to_num(0, 0, 0).abs().amax((0, 1))) for x in values])
    tiny = sizes < 8 * precision * sizes.max(1, keepdims=True)
    tiny[1] &= sizes[1] > 0  # zeros are common in g, and exact
    if not tiny.any():
        return None
    times = as_double(span.places(scattered(8) / 100))
    before, after = (
        torch.stack((equation.drift(t, x), equation.kick(t, x, v))).nan_to_num(0, 0, 0)
        for t, x in (
            (times, y),
            (times + 16 * precision * times.abs().clamp(max=span.length), y * (1 + 64 * precision)),
        )
    )
    return 32 * precision * (tiny & (to_numpy((after - before).abs().amax((1, 2)) - before.abs().amax((1, 2)) / 4) > 0))


def _keeps_batched_tensor(owner: Any) -> bool:
    """A tensor stored on the SDE from inside vmap is unusable afterwards, and breaks deepcopy and pickling."""
    stored = [value for holder in (owner, *modules(owner)) for value in getattr(holder, "__dict__", {}).values()]
    stored += [item for value in stored if isinstance(value, list | tuple) for item in value[-2:]]
    return any(map(is_batched, stored))


def _loop_if_recomputed(equation: Equation, y: Tensor, span: Span) -> None:
    """`torch.utils.checkpoint` inside f or g would call them again in the backward pass, after vmap has ended."""
    times, refusal = as_double([span.start]), "torchsde_ua: hooks on saved tensors"
    # Entering fails if the caller has such hooks around the whole solve, which are harmless.
    with contextlib.suppress(RuntimeError), torch.autograd.graph.disable_saved_tensors_hooks(refusal):
        try:
            with torch.enable_grad():
                equation.drift(times, y)
                equation.kick(times, y, y.new_ones(len(y), equation.channels))
        except RuntimeError as error:
            if refusal in str(error):
                equation.looped.add("all")


def agree(a: Tensor, b: Tensor) -> bool:
    """Whether two evaluations of the same thing differ by no more than rounding."""
    a, b = a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
    size = a.abs().flatten(0, -2).amax(0)
    return a.shape == b.shape and bool(((a - b).abs() <= torch.finfo(a.dtype).eps * (64 * size + 4 * size.max())).all())


def _trained_tensors(equation: Equation, y: Tensor, span: Span, owner: Any) -> list[Tensor]:
    """The tensors that f and g use and that require a gradient."""
    recorder, times, v = Recorder(), as_double(span.places(scattered(3))), y.new_ones(len(y), equation.channels)
    with torch.enable_grad():
        if not equation.drift(times, y).requires_grad and not equation.kick(times, y, v).requires_grad:
            return []
    equation.hooked(recorder).drift(times, y)
    equation.hooked(recorder).kick(times, y, v)
    for module in modules(owner):
        if isinstance(module, torch.jit.ScriptModule):  # its calls cannot be watched
            for parameter in module.parameters():
                recorder.note(parameter)
    return recorder.tensors


def _not_behind(nodes: Sequence[Any], parameters: Sequence[Tensor]) -> list[Tensor]:
    behind = set(graph_nodes(*nodes))
    return [p for p in parameters if torch.autograd.graph.get_gradient_edge(p).node not in behind]


def with_parameters(model: Model, y0: Tensor, exact_period: Tensor | None) -> Model:
    """Find the tensors in which a gradient is wanted, and those among them whose derivative planning must resolve."""
    equation, y, time = model.equation, few_states(model), as_double([model.span.start])
    trained = _trained_tensors(equation, y, model.span, model.user.owner)
    if trained or y0.requires_grad:
        _loop_if_recomputed(equation, y, model.span)
    if not trained:
        return model
    with torch.enable_grad():
        if exact_period is not None and exact_period.requires_grad:
            # The weights follow these exactly, so their growing derivative need not be resolved as slow change.
            trained = _not_behind([exact_period.clone().grad_fn], trained)
        # The derivative in a parameter that acts through a ReLU jumps in t, and no rule would resolve it.
        drift = model.without_logqp.drift(time, y[:, : y.shape[1] - model.user.padding])
        kick = equation.kick(time, y, y.new_ones(len(y), equation.channels))
        smooth = _not_behind([*kinks(drift), *kinks(kick)], trained)
    return replace(model, trained=tuple(trained), parameters=tuple(smooth), blind=len(smooth) < len(trained))
