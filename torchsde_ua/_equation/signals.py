"""The values on a tape that depend on t and not on the state, computed at other times."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .tape import TIME, Tape, Value, substitute, tensors_in


class Tap(NamedTuple):
    """A value as an operation found it. The tape's result is found by the one after the last."""

    position: int
    value: Value


def signals(tape: Tape) -> list[Tap]:
    """All that the state's part of a pure call learns of t."""
    taps = [
        Tap(position, value)
        for position, op in enumerate(tape.ops)
        if op.uses & ~TIME
        for value, uses in op.reads
        if uses == TIME
    ]
    written = tape.written
    distinct = {tap if tap.value.memory in written else tap.value: tap for tap in taps}
    return [*distinct.values(), *[Tap(len(tape.ops), tape.result)] * (tape.uses == TIME)]


def arguments_of(tape: Tape, *names: str) -> list[Tap]:
    """The first arguments of the operations with these names, such as "sin", where they depend on t alone."""
    return [
        Tap(position, op.reads[0][0])
        for position, op in enumerate(tape.ops)
        if op.name.rstrip("_") in names and op.reads[0][1] == TIME
    ]


def replay(tape: Tape, taps: Sequence[Tap], t: Tensor) -> list[Tensor]:
    """The tapped values at each of these times, which come from the `Clock`: each of shape (len(t), *its shape).

    The tape must be pure. The closed-over tensors are read as they are now.
    """
    needed, positions = {tap.value.memory for tap in taps}, set()
    for position, op in reversed(list(enumerate(tape.ops))):
        if not op.uses & ~TIME and any(value.memory in needed for value in (*op.results, *op.writes)):
            positions.add(position)
            needed.update(value.memory for value, _ in op.reads)
    filled = {value.memory for position in positions for value in tape.ops[position].writes}

    def at(time: Tensor) -> tuple[Tensor, ...]:
        known, tapped, fresh = {**tape.outer, tape.arguments[0]: time}, {}, set(filled)

        def keep(value: Value, tensor: Tensor) -> None:
            if value.memory in fresh:  # vmap writes only to a tensor that has an axis for the times
                fresh.remove(value.memory)
                tensor = time.new_empty(value.shape, dtype=value.dtype).copy_(tensor)
            known[value] = tensor

        def look_up(value: Value) -> Tensor:
            return known[value] if value in known else torch.empty(value.shape, dtype=value.dtype, device=tape.device)

        for value, tensor in tape.literals.items():
            keep(value, tensor)
        for position in sorted(positions | {tap.position for tap in taps}):
            for tap in (tap for tap in taps if tap.position == position):
                tapped[tap] = known[tap.value].clone() if tap.value.memory in filled else known[tap.value]
            if position in positions:
                op = tape.ops[position]
                made = op.function(*substitute(look_up, op.args), **substitute(look_up, op.kwargs))
                for value, tensor in zip(op.results, tensors_in(made)):
                    keep(value, tensor)
        return tuple(tapped[tap] for tap in taps)

    if not taps:
        return []
    try:
        return list(torch.vmap(at)(t))
    except RuntimeError:  # an operation that vmap lacks
        return [torch.stack(column) for column in zip(*map(at, t))]
