"""What the tapes of f and g tell about their variation in t. Sampling confirms whatever is only a guess."""

import math
import re
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._equation.signals import Tap, arguments_of, replay, signals
from .._equation.tape import ESCAPES, RANDOM, STATE, TIME, UNKNOWN, Op, Tape, Value
from .._rules.times import as_double
from .model import Model
from .rounding import to_numpy

# Sums and products of sinusoids and of t, which are all that these can make, have no narrow feature.
_TAME = re.compile(
    r"add|r?sub|mul|neg|sin|cos|b?mm|addmm|mv|dot|sum|mean|cat|stack|select|slice|unbind|split.*|.*view.*|reshape|expand"
    r"|repeat|(un)?squeeze|t|transpose|permute|flip|roll|clone|copy|alias|detach|constant_pad_nd|complex|_conj|_fft_.*"
    r"|(zeros|ones|empty|full)_like|new_(zeros|ones|empty|full)"
)
_KINKED = re.compile(r".*relu(_kernel)?|elu|threshold|hard.*|abs|clamp.*|maximum|minimum|[gl][te]|sign|heaviside")
_HIGHEST_POWER = 8  # of a sinusoid, that still makes no narrow pulse
_MOST_FREQUENCIES = 64  # with more, even their pairs are too many to fit
_SLOW = 1.0  # radians in a step, up to which a polynomial envelope follows a wave
_STRAIGHT = 1e-6
_ENTRIES_A_CALL = 2**21


def sampled_tapes(model: Model) -> tuple[Tape, ...]:
    """That of the drift which is sampled, and that of the diffusion."""
    tapes = model.equation.tapes
    return (
        () if tapes is None else (tapes.slow if model.equation.frame and tapes.slow else tapes.drift, tapes.diffusion)
    )


def uses_time(model: Model) -> tuple[bool, bool]:
    """Whether the drift may, and the diffusion."""
    tapes = sampled_tapes(model)
    return (True, True) if model.equation.frame or not tapes else (tapes[0].uses_time, tapes[1].uses_time)


def is_opaque(model: Model) -> bool:
    """Whether the SDE itself keeps vmap out. Under `plain` it is looked at as closely as it would be without."""
    tapes = sampled_tapes(model)
    return bool(model.equation.looped) and not (
        tapes and all(tape.side_effects == {UNKNOWN} for tape in tapes) and tapes[0].ops
    )


def has_no_pulses(model: Model) -> bool:
    tapes = sampled_tapes(model)
    return bool(tapes) and not is_opaque(model) and all(is_tame(op) for tape in tapes for op in tape.ops)


def is_tame(op: Op) -> bool:
    name = op.name.rstrip("_")
    if not op.uses & TIME:
        return True
    if name == "div":
        return len(op.args) == 2 and not op.kwargs and not any(uses & TIME for _, uses in op.reads[1:])
    if name == "pow":
        return op.args[1] in range(_HIGHEST_POWER + 1)
    if name in ("exp", "_to_copy"):
        return op.results[0].dtype.is_complex or (name != "exp" and op.results[0].dtype.is_floating_point)
    return bool(_TAME.fullmatch(name))


def only_waves(model: Model) -> bool:
    """Whether t enters through sinusoids alone. A narrow feature then comes again in every cycle."""
    for tape in sampled_tapes(model):
        phases = {tape.arguments[0].memory}
        for op in (op for op in tape.ops if any(value.memory in phases for value, _ in op.reads)):
            if op.uses != TIME or not is_tame(op):
                return False
            phases.update(() if op.name.rstrip("_") in ("sin", "cos", "exp") else (x.memory for x in op.results))
    return not is_opaque(model)


def has_moving_kinks(model: Model) -> bool:
    """Whether t and the state meet in a ReLU, a comparison or the like. Its kinks in t then differ among paths."""
    both = TIME | STATE
    return any(
        op.uses & both == both and _KINKED.fullmatch(op.name.rstrip("_"))
        for tape in sampled_tapes(model)
        for op in tape.ops
    )


def guess_frequencies(model: Model, h: float) -> np.ndarray | None:
    """Those that are declared, and the rates of the phases that grow evenly: (1 or paths, k), and fast in a step."""
    span, paths, found = model.span, len(model.y), [np.zeros((1, 0))]
    for given in (
        model.frequencies,
        None if model.period is None else 2 * math.pi / model.period.reshape(1, 1),
    ):
        found += [] if given is None else [to_numpy(given)]
    t = model.equation.clock._replace(period=None)(as_double(span.places(np.array([0, 0.382, 1]))))
    for tape in (tape for tape in sampled_tapes(model) if not tape.side_effects & {ESCAPES, RANDOM}):
        times, taps = to_numpy(t), arguments_of(tape, "sin", "cos", "exp", "polar")
        for tap, phases in zip(taps, replay(tape, taps, t)):
            if phases.is_complex() or tape.ops[tap.position].name.rstrip("_") != "exp":
                own = not model.separable and phases.shape[1:2] == (paths,)
                start, middle, end = to_numpy(phases.imag if phases.is_complex() else phases).reshape(
                    3, paths if own else 1, -1
                )
                rates = (end - start) / (times[2] - times[0])
                bend = np.abs(start + rates * (times[1] - times[0]) - middle)
                found.append(rates[:, (bend <= _STRAIGHT * (np.abs(start) + np.abs(end))).all(0)])

    rows = max(map(len, found))
    rates = np.abs(np.hstack([np.broadcast_to(x, (rows, x.shape[1])) for x in found]))
    rates = rates[:1] if (rates == rates[:1]).all() else rates
    rates = rates[:, rates.max(0) * h > _SLOW]
    totals = rates.sum(0)
    order = totals.argsort()
    rates = rates[:, order[np.diff(totals[order], prepend=0) * h > 1e-9 + 1e-14 * totals[order] * h]]
    return rates if 0 < rates.shape[1] <= _MOST_FREQUENCIES else None


def signal_sampler(model: Model) -> Callable[[np.ndarray], np.ndarray] | None:
    """Samples what f and g learn of t, with no network behind it: a few random sums of it, as a probe would."""
    tapes = sampled_tapes(model)
    if not tapes or not all(tape.pure for tape in tapes) or model.equation.frame:
        return None
    taps = [_narrowest(tape) for tape in tapes]
    width = sum(tap.value.shape.numel() for some in taps for tap in some)

    def sums(x: Tensor) -> np.ndarray:
        flat = to_numpy((torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).reshape(len(x), -1))
        return np.nan_to_num(flat, posinf=0, neginf=0) @ np.random.default_rng(0).standard_normal((flat.shape[1], 2))

    def sample(times: np.ndarray) -> np.ndarray:
        chunks = model.equation.clock(as_double(times.ravel())).split(max(1, _ENTRIES_A_CALL // max(width, 1)))
        rows = [
            np.hstack([np.zeros((len(t), 1)), *(sums(x) for pair in zip(tapes, taps) for x in replay(*pair, t))])
            for t in chunks
        ]
        return np.concatenate(rows).reshape(*times.shape, 1, -1)

    return sample


def _narrowest(tape: Tape) -> list[Tap]:
    """The signals; but in place of what is only looked up, such as a context for each path, the index."""
    continuous: set[Value] = {tape.arguments[0]}
    indices = []
    for position, op in enumerate(tape.ops):
        timed = [value for value, uses in op.reads if uses == TIME]
        indices += [Tap(position, x) for x in timed if not (x.dtype.is_floating_point or x.dtype.is_complex)]
        if continuous.intersection(timed):
            continuous.update(x for x in (*op.results, *op.writes) if x.dtype.is_floating_point or x.dtype.is_complex)
    return [*indices, *(tap for tap in signals(tape) if tap.value in continuous)]


def work(model: Model) -> float:
    """The entries that one call of the drift computes for each path."""
    tapes = sampled_tapes(model)
    if not tapes:
        return math.inf
    return sum(x.shape.numel() for op in tapes[0].ops for x in op.results) / max(tapes[0].arguments[1].shape[0], 1)
