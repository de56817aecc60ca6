"""Proves that a function treats each path independently, so that the batch may be split.

The proof takes tapes of the function at two batch sizes. They must hold the same operations on the same tensors, and
each operation must carry the axis of the paths through without mixing its entries. Only along that axis may a shape
differ between them, so a sum over `ones(len(y))` or a division by `len(y)` shows up.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._trace.analyses import MIXED, path_axes
from .._trace.axes import reshaped
from .._trace.graph import STATE, Op, Value, behind
from .._trace.operations import row_of
from .equation import Equation
from .recording import record
from .tape import Tape
from .user_errors import UserCodeError, guarded


def keeps_paths_apart(equation: Equation, time: Tensor, y: Tensor, counts: Iterable[int]) -> bool:
    """Return whether every sub-batch of y whose size is in `counts` provably gets the same f and g as within y."""

    def tapes(y: Tensor) -> tuple[Tape, Tape]:
        v = y.new_ones(len(y), equation.channels)
        return record(guarded(equation.f), t, y)[0], record(guarded(equation.g_prod), t, y, v)[0]

    known = [tape for tape in equation.tapes or () if tape]
    if not all(tape.pure and not _hides_its_gradient(tape) for tape in known):
        return False
    t = equation.clock(time)
    try:
        with torch.no_grad():
            whole = tapes(y)
            return all(all(map(path_by_path, whole, tapes(y[:count]))) for count in set(counts) - {len(y)})
    except UserCodeError:  # the SDE works for one batch size only
        return False


def path_by_path(tape: Tape, other: Tape) -> bool:
    """Return whether two tapes of one function, at two batch sizes, prove that it keeps paths apart."""
    return _same_code(tape, other) and _carries_the_paths(tape, other) and _carries_the_paths(other, tape)


def acts_across_paths(tape: Tape) -> bool:
    """Return whether the result comes from an operation that is known to act along the path axis, as a mean field does.

    False is no proof that the paths are apart: the axis may be lost in a reshaping, or in an unknown operation.
    """
    found = path_axes(tape.ops, dict.fromkeys(tape.arguments[1:], 0))
    return any(
        found.get(op.results[0]) == MIXED and MIXED not in map(found.get, op.reads)
        for op in behind(tape.ops, [tape.result])
        if row_of(op).axis not in (None, reshaped)
    )


def _carries_the_paths(tape: Tape, other: Tape) -> bool:
    """Return whether the path axis of each value of the first tape is the axis along which the other differs."""
    counts = tape.arguments[1].shape[0], other.arguments[1].shape[0]
    growing: dict[Value, int] = {}  # the axis along which the shape of a value follows the size of the batch
    for value, twin in zip(_values(tape), _values(other)):
        axes = [i for i, (a, b) in enumerate(zip(value.shape, twin.shape)) if a != b]
        if len(value.shape) != len(twin.shape) or [(value.shape[i], twin.shape[i]) for i in axes] not in ([], [counts]):
            return False
        growing.update((value, axis) for axis in axes)
    filled = [x for op in tape.ops if _fills(op, growing, counts[0]) for x in op.results]
    found = path_axes(tape.ops, {x: growing[x] for x in (*tape.arguments, *filled) if x in growing})
    return found.get(tape.result) == 0 and all(found.get(x) == growing.get(x) for x in _values(tape))


def _hides_its_gradient(tape: Tape) -> bool:
    """Whether the state passes through a custom `Function`, whose `backward` may couple the paths."""
    return tape.tracked and any(op.uses & STATE and not op.tracked for op in tape.ops)


def _values(tape: Tape) -> list[Value]:
    return [*tape.arguments, *(x for op in tape.ops for x in op.results)]


def _same_code(tape: Tape, other: Tape) -> bool:
    """Return whether both tapes are pure, and differ in nothing but their shapes."""

    def code(tape: Tape) -> object:
        steps = [
            (op.function, op.results, [x for name, x in op.named.items() if name not in ("size", "shape", "repeats")])
            for op in tape.ops
        ]
        return repr((steps, tape.result)), list(map(id, tape.captured.values())), tape.fingerprint[1:]

    return tape.pure and other.pure and code(tape) == code(other)


def _fills(op: Op, growing: dict[Value, int], paths: int) -> bool:
    """Return whether the operation gives every path the same entries, as `zeros_like` and `expand` do."""
    if op.name == "repeat" and op.results[0] in growing:
        return op.named["repeats"][growing[op.results[0]]] == paths
    return op.name in ("expand", "fill") or (not op.reads and row_of(op).formula is not None)
