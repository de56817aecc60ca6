"""Learns how the user's functions behave, which allows a shortcut or rules out a solve."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import is_varied, leaves_for, transformed, untransformed, unwrapped
from .._equation.clock import Clock
from .._equation.closure import Swap, graph_nodes
from .._equation.derivatives import kinks
from .._equation.equation import Equation
from .._equation.recording import record
from .._equation.statefulness import REMEDY, Baseline
from .._equation.tape import KEEPS, TIME, WRITES, Tapes
from .._equation.user_sde import UserSDE
from .._equation.watcher import Watcher
from .._rules.times import Span, as_double, scattered
from .model import Model
from .rounding import Rounding, to_numpy
from .states import FEW_PATHS, PROBE_PATHS, few_states, nearby, random_like, typical_rows


def inspect(
    user: UserSDE,
    tapes: Tapes,
    y0: Tensor,
    span: Span,
    clock: Clock,
    restore_buffers: Callable[[], None],
    plain: bool = False,
) -> Model:
    """Refuse a random SDE. Learn whether vmap is safe, whether it takes fewer paths, and what is only rounding."""
    named = zip(("f", "g_prod", "f"), tapes)
    equation = Equation(user.f, user.g_prod, user.noise_type, user.stratonovich, user.channels, clock, tapes=tapes)
    equation.looped.update(name for name, tape in named if tape and not tape.pure)
    if equation.looped:
        first = clock(as_double(span.places(np.array([0, 1e-6]))))
        equation = replace(equation, baseline=Baseline(user, tapes, first, y0))
    equation = replace(equation, caches=_fills_a_cache(equation, tapes, y0, span))

    y, times = nearby(equation, y0, span), as_double(span.places(scattered(3)))
    v = random_like(y.new_empty(len(y), equation.channels), 0)

    def evaluate(equation: Equation, rows: Any) -> tuple[Tensor, Tensor]:
        restore_buffers()
        return equation.drift(times, y[rows]), equation.diffusion(times, y[rows], v[rows])

    whole = evaluate(equation.tolerant, slice(None))
    residue = _residue(equation.tolerant, y, v, span, whole)
    if coarse := _coarsest_precision(tapes):
        residue = np.full((2, y.shape[1]), coarse)
    model = Model(user, equation, span, y, rounding=Rounding(residue=residue))
    # What a function keeps may take the shape of another batch.
    if not plain and not any(tape and tape.side_effects & {KEEPS, WRITES} for tape in tapes):
        # Fewer rows, or more of a small batch: learned rules are found from the states of several batches at once.
        rows = typical_rows(y, PROBE_PATHS) if len(y) > FEW_PATHS else np.append(np.arange(len(y))[::-1], 0)
        looped = set(equation.looped)
        try:
            if all(agree(full[:, rows], part) for full, part in zip(whole, evaluate(equation, rows))):
                return replace(model, separable=True)
        except Exception:  # the batch size is built into the SDE
            pass
        equation.looped.intersection_update(looped)

    for name, first, second in zip(("drift", "diffusion"), whole, evaluate(equation.tolerant, slice(None))):
        if not agree(first, second):
            raise ValueError(
                f"The {name} is random or has memory: two calls at the same (t, y) gave different values. Switch "
                f"dropout off with `.eval()`, or draw its mask once before the solve; put noise in `g`. {REMEDY}"
            )
    return model


def _fills_a_cache(equation: Equation, tapes: Tapes, y: Tensor, span: Span) -> bool:
    """Whether a branch on t stores what it computes. Filled by a probe without a graph, it would lose the gradient."""
    for tape, function in zip(tapes, (equation.f, equation.g_prod)):
        if tape and tape.escaped & TIME and any(op.tracked for op in tape.ops):
            args = (y, y.new_ones(len(y), equation.channels))[: len(tape.arguments) - 1]
            for t in equation.clock(as_double(span.places(np.array([0.43, 0.99])))):
                with contextlib.suppress(Exception), torch.enable_grad():  # y0 may be out of range by then
                    if record(function, t, *args)[0].stores:
                        return True
    return False


def _coarsest_precision(tapes: Tapes) -> float:
    """Of the values in half precision that depend on t, as under autocast. Their rounding looks like variation."""
    dtypes = {value.dtype for tape in tapes if tape for op in tape.ops if op.uses & TIME for value in op.results}
    return max((torch.finfo(dtype).eps for dtype in dtypes & {torch.float16, torch.bfloat16}), default=0.0)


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
        torch.stack((equation.drift(t, x), equation.diffusion(t, x, v))).nan_to_num(0, 0, 0)
        for t, x in (
            (times, y),
            (times + 16 * precision * times.abs().clamp(max=span.length), y * (1 + 64 * precision)),
        )
    )
    return 32 * precision * (tiny & (to_numpy((after - before).abs().amax((1, 2)) - before.abs().amax((1, 2)) / 4) > 0))


def agree(a: Tensor, b: Tensor) -> bool:
    """Whether two evaluations of the same thing differ by no more than rounding."""
    a, b = a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
    size = a.abs().flatten(0, -2).amax(0)
    return a.shape == b.shape and bool(((a - b).abs() <= torch.finfo(a.dtype).eps * (64 * size + 4 * size.max())).all())


def _trained_tensors(equation: Equation, tapes: Tapes, y: Tensor, span: Span) -> list[Tensor]:
    """The tensors that f and g use and that require a gradient."""
    watcher = Watcher()
    watcher.read(*tapes)
    if equation.looped:  # another time may take another branch
        times, watched = as_double(span.places(scattered(3))), equation.tolerant.hooked(watcher)
        watched.drift(times, y)
        watched.diffusion(times, y, y.new_ones(len(y), equation.channels))
    return watcher.tensors


def _not_behind(nodes: Sequence[Any], parameters: Sequence[Tensor]) -> list[Tensor]:
    behind = set(graph_nodes(*nodes))
    return [p for p in parameters if torch.autograd.graph.get_gradient_edge(p).node not in behind]


def with_parameters(model: Model, y0: Tensor, exact_period: Tensor | None) -> Model:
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
    with torch.enable_grad():
        if exact_period is not None and exact_period.requires_grad:
            # The weights follow these exactly, so their growing derivative need not be resolved as slow change.
            resolved = _not_behind([exact_period.clone().grad_fn], trained)
        # The derivative in a parameter that acts through a ReLU jumps in t, and no rule would resolve it.
        drift = model.without_logqp.drift(time, y[:, : y.shape[1] - model.user.padding])
        kick = equation.diffusion(time, y, y.new_ones(len(y), equation.channels))
        smooth = _not_behind([*kinks(drift), *kinks(kick)], resolved)
    unseen = {id(tensor) for tape in tapes if tape for tensor in tape.unswappable}
    smooth = [tensor for tensor in smooth if id(tensor) not in unseen and not equation.caches]
    return replace(
        model, trained=tuple(trained), parameters=tuple(smooth), nonsmooth_tangents=len(smooth) < len(resolved)
    )


def _under_transform(model: Model, tapes: Tapes, y: Tensor) -> Model:
    """The same where `torch.func` or forward mode hides the graph: by the calls from Python, and with stand-ins."""
    seen: dict[int, Tensor] = {}
    time, v = as_double([model.span.start]), y.new_ones(len(y), model.equation.channels)

    def call(swap: Swap) -> list[Tensor]:
        equation = model.equation.hooked(swap)
        return [equation.drift(time, y), equation.diffusion(time, y, v)]

    with untransformed():
        call(Swap(lambda tensor: seen.setdefault(id(tensor), tensor)))
    captured = {
        id(x) for tape in tapes if tape for value, x in tape.captured.items() if value.memory not in tape.written
    }
    trained = [x for x in seen.values() if id(unwrapped(x)) in captured and x.is_floating_point() and is_varied(x)]
    leaves = leaves_for(trained)
    with untransformed(), torch.enable_grad():
        rough = [node for value in call(Swap.of(trained, leaves)) for node in kinks(value)]
        smooth = set(map(id, _not_behind(rough, leaves)))
    parameters = tuple(x for x, leaf in zip(trained, leaves) if id(leaf) in smooth)
    blind = len(parameters) < len(trained) or not all(tape.pure for tape in tapes if tape)
    return replace(model, trained=tuple(trained), parameters=parameters, nonsmooth_tangents=blind)
