"""Runs a tape again: whole, or only for the signals, the values that depend on t and not on the state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .tape import TIME, Op, Tap, Tape, Value, substitute, tensors_in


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
        run, tapped = _Run(tape, [time], time, filled), {}
        for position in sorted(positions | {tap.position for tap in taps}):
            for tap in (tap for tap in taps if tap.position == position):
                tapped[tap] = run[tap.value].clone() if tap.value.memory in filled else run[tap.value]
            if position in positions:
                run.take(tape.ops[position])
        return tuple(tapped[tap] for tap in taps)

    if not taps:
        return []
    try:
        return list(torch.vmap(at)(t))
    except RuntimeError:  # an operation that vmap lacks
        return [torch.stack(column) for column in zip(*map(at, t))]


def rerun(tape: Tape, mapped: int, *args: Tensor) -> Tensor:
    """The whole tape on other arguments, without its side effects. vmap may map the argument number `mapped`."""
    run = _Run(tape, args, args[mapped], tape.written)
    for op in tape.ops:
        if op.results or op.writes:
            run.take(op)
    return run[tape.result]


class _Run:
    """Memories that are `filled` in place become copies, mapped like `mapped`: vmap writes to no other."""

    def __init__(self, tape: Tape, args: Sequence[Tensor], mapped: Tensor, filled: set[int]) -> None:
        self._mapped, self._fresh, self._device = mapped, set(filled), tape.device
        self._known: dict[Value, Tensor] = {}
        for value, tensor in (*zip(tape.arguments, args), *tape.captured.items(), *tape.literals.items()):
            self._keep(value, tensor)

    def __getitem__(self, value: Value) -> Tensor:
        """A value that was not computed is needed only for its shape."""
        known = self._known.get(value)
        return torch.empty(value.shape, dtype=value.dtype, device=self._device) if known is None else known

    def take(self, op: Op) -> None:
        made = op.function(*substitute(self.__getitem__, op.args), **substitute(self.__getitem__, op.kwargs))
        for value, tensor in zip(op.results, tensors_in(made)):
            self._keep(value, tensor)

    def _keep(self, value: Value, tensor: Tensor) -> None:
        if value.memory in self._fresh:
            self._fresh.remove(value.memory)
            tensor = self._mapped.new_empty(value.shape, dtype=value.dtype, device=tensor.device).copy_(tensor)
        self._known[value] = tensor


def timing_tensors(tape: Tape) -> list[Tensor]:
    """The closed-over tensors and the literals that the signals depend on, but for an offset that is added last."""
    needed: set[int] = set()
    for op in reversed(tape.ops):
        shapes_a_signal = op.uses == TIME and op.name not in ("add", "sub")
        if shapes_a_signal or (not op.uses & ~TIME and needed & {x.memory for x in (*op.results, *op.writes)}):
            needed.update(value.memory for value, _ in op.reads)
    return [tensor for value, tensor in (tape.captured | tape.literals).items() if value.memory in needed]
