"""Finds the values that depend on t alone although they share a tensor with the state.

A tape knows what each whole tensor depends on. In `z = cat([t, y], 1)` that is both, though `z[:, :1]` is only t. So
the operations that merely move entries are run again, on marks that tell which entries hold something of the state.
"""

import re

import torch
from torch import Tensor

from .._equation.tape import TIME, Op, Tape, Value, substitute, tensors_in
from .operations import name_of

_MOVES = re.compile(r"cat|stack|clone|copy|fill|repeat|flip|roll|_unsafe_view")


def moves_entries(op: Op) -> bool:
    """Whether each entry of the result is a copy of an entry of an argument."""
    return op.function.is_view or bool(_MOVES.fullmatch(name_of(op)))


def disentangled(tape: Tape) -> list[Op]:
    """The tape's operations, in which a value counts as a function of t alone if all its entries are."""
    if not any(map(_joins, tape.ops)):
        return list(tape.ops)
    marks = {value: _marks(value, True) for value in tape.arguments[1:]}

    def marks_of(value: Value) -> Tensor:
        return marks[value] if value in marks else marks.setdefault(value, _marks(value, False))

    ops = []
    for op in tape.ops:
        reads = tuple((value, TIME if uses & TIME and not marks_of(value).any() else uses) for value, uses in op.reads)
        of_state = any(uses & ~TIME for _, uses in reads)
        ops.append(op._replace(reads=reads, uses=op.uses if of_state else op.uses & TIME))
        is_moved = moves_entries(op) and _move(op, substitute(marks_of, op.args), marks)
        if of_state and not is_moved:
            for value in (*op.results, *op.writes):
                marks_of(value).fill_(True)
    return ops


def _joins(op: Op) -> bool:
    """Whether the operation copies t into one tensor with the state."""
    return op.uses != TIME and any(uses == TIME for _, uses in op.reads) and moves_entries(op)


def _marks(value: Value, of_state: bool) -> Tensor:
    return torch.full(value.shape, of_state, device="cpu")


def _move(op: Op, args: tuple[object, ...], marks: dict[Value, Tensor]) -> bool:
    """Move the marks as the operation moves the entries. Returns False if it does not take booleans."""
    try:
        moved = list(tensors_in(op.function(*args)))
    except RuntimeError:
        return False
    if any(x.dtype != torch.bool or x.shape != value.shape for value, x in zip(op.results, moved)):
        return False
    marks.update(zip(op.results, moved))
    return True
