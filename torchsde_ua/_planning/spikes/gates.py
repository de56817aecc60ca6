"""Finds where a spike may lie, however narrow it is, by following the argument of the operation that would make it.

`(t % period) < width` is flat almost everywhere, but the difference of its two sides slopes toward the edge.
"""

import contextlib
from typing import Any

import numpy as np

from ..._equation.signals import Tap, replay
from ..._equation.tape import RANDOM, TIME, Op, Tape, Value
from ..._probing.model import Model
from ..._probing.rounding import to_numpy
from ..._probing.time_traits import sampled_tapes
from ..._rules.times import as_double, irregular

_COMPARING = {"lt", "le", "gt", "ge"}
_SHARP = {"abs", "sign", "heaviside"}
_SMOOTH = {"exp", "exp2", "pow", "sigmoid", "tanh", "cosh", "erf", "sinc", "reciprocal", "relu", "clamp", "clamp_min"}
_STEEP = 100  # a smooth gate whose argument stays below this makes no pulse that samples would miss
_MOST = 16  # entries that are followed
STARTS, _TRIED = 8, 32  # parts of the span with a descent each, and the samples from which each starts
_ROUNDS = 10  # each comes about 15 times nearer
_LADDER = np.append(0, np.outer([-1, 1], 2.0 ** -np.arange(8, 48, 0.5)))  # moves, as shares of the span
_ENTRIES_A_CALL = 2**21


def gate_times(model: Model) -> np.ndarray:
    """Times at which such an argument is locally nearest to zero: a row of `STARTS` for each argument."""
    tapes = [tape for tape in sampled_tapes(model) if RANDOM not in tape.side_effects]
    found = [np.zeros((0, STARTS))]
    for tape in tapes:
        with contextlib.suppress(RuntimeError, IndexError):  # past a branch on t, it may fail at other times
            found.append(_descend(model, tape))
    return np.concatenate(found)


def _is_gate(op: Op) -> bool:
    if op.uses != TIME or op.name.rstrip("_") not in _COMPARING | _SHARP | _SMOOTH:
        return False
    if op.name.rstrip("_") == "pow" and not (isinstance(op.args[1], Value) and op.reads[-1][1]):
        return False
    return not any(value.dtype.is_complex for value, _ in op.reads)


def _sides(op: Op) -> tuple[Any, ...]:
    """Their difference is the argument."""
    name = op.name.rstrip("_")
    return op.args[:2] if name in _COMPARING else (op.args[name == "pow"], 0)


def _descend(model: Model, tape: Tape) -> np.ndarray:
    span, gates = model.span, {position: op for position, op in enumerate(tape.ops) if _is_gate(op)}
    if not gates:
        return np.zeros((0, STARTS))
    times = span.places(irregular(STARTS * _TRIED)).reshape(STARTS, _TRIED)
    smooth = np.concatenate([[op.name.rstrip("_") in _SMOOTH] * op.results[0].shape.numel() for op in gates.values()])
    first = _distances(model, tape, gates, times[:, :4].ravel())
    entries = np.flatnonzero(~smooth.astype(bool) | (first.max(0) > _STEEP))
    if not len(entries):
        return np.zeros((0, STARTS))
    if len(entries) > _MOST:
        entries = entries[np.linspace(0, len(entries) - 1, _MOST).round().astype(int)]

    times, entries = np.tile(times, (len(entries), 1)), np.repeat(entries, STARTS)
    for _ in range(1 + _ROUNDS):
        distances = _distances(model, tape, gates, times.ravel(), np.repeat(entries, times.shape[1]))
        best = times[np.arange(len(times)), distances.reshape(times.shape).argmin(1)]
        times = np.clip(best[:, None] + span.length * _LADDER, *span)
    return best.reshape(-1, STARTS)


def _distances(
    model: Model, tape: Tape, gates: dict[int, Op], times: np.ndarray, entries: np.ndarray | None = None
) -> np.ndarray:
    """Of the gates' arguments from zero: all entries at each time, or the one that `entries` names."""
    sides = {at: _sides(op) for at, op in gates.items()}
    taps = list(dict.fromkeys(Tap(at, x) for at, pair in sides.items() for x in pair if isinstance(x, Value)))
    most, found = max(1, _ENTRIES_A_CALL // max(op.results[0].shape.numel() for op in gates.values())), []
    for i in range(0, len(times), most):
        t = model.equation.clock(as_double(times[i : i + most]))
        values = {tap: np.moveaxis(to_numpy(x), 0, -1) for tap, x in zip(taps, replay(tape, taps, t))}
        pairs = ([values[Tap(at, x)] if isinstance(x, Value) else x for x in pair] for at, pair in sides.items())
        with np.errstate(invalid="ignore"):
            rows = np.vstack([np.abs(left - right).reshape(-1, len(t)) for left, right in pairs]).T
        found.append(rows if entries is None else rows[np.arange(len(t)), entries[i : i + most]])
    return np.nan_to_num(np.concatenate(found), nan=np.inf)
