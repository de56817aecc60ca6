"""The part of a tape that computes some values from t, as a program in float64 on the CPU.

It holds copies of the SDE's tensors and never calls the SDE, so it may be run at any time and leaves no trace.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._equation.ambient import unwrapped
from .._equation.tape import TIME, Op, Tap, Tape, Value, substitute, tensors_in
from .entries import moves_entries
from .operations import Kind, index_limits, kind_of


class Program:
    """The operations behind these taps. The state counts as zero in those that only move entries.

    With `through_state`, it does so in all linear operations.
    """

    def __init__(self, tape: Tape, ops: Sequence[Op], taps: Sequence[Tap], through_state: bool = False) -> None:
        self.taps, self.time = list(taps), tape.arguments[0]
        needed = _behind(ops, taps, through_state)
        self.filled = {value.memory for op in needed.values() if op.uses for value in op.writes}
        self.ops = {
            position: op
            for position, op in needed.items()
            if op.uses or any(value.memory in self.filled for value in outputs_of(op))
        }
        constant = [op for position, op in needed.items() if position not in self.ops]
        self.constants = _constants(tape, constant, [value for op in self.ops.values() for value, _ in op.reads])
        self.limits = {id(op): index_limits(op) for op in self.ops.values()}
        self.entries = sum(value.shape.numel() for op in self.ops.values() for value in op.results) + 1

    def run(self, registers: Sequence["Registers"], take: Callable[[int, Op], None]) -> list[list[Tensor]]:
        """Let `take` carry out each operation. Returns, for each set of registers, the values of the taps."""
        tapped: dict[Tap, list[Tensor]] = {}
        for position in sorted({*self.ops, *(tap.position for tap in self.taps)}):
            for tap in self.taps:
                if tap.position == position:
                    tapped[tap] = [own.read(tap.value) for own in registers]
            if position in self.ops:
                take(position, self.ops[position])
        return [[tapped[tap][i] for tap in self.taps] for i in range(len(registers))]


class Registers:
    """The values of one run of a program. A value that the program does not compute is zero."""

    def __init__(self, program: Program, time: Tensor) -> None:
        self._time, self._filled, self._unmapped = time, program.filled, set(program.filled)
        self._limits, self._known = program.limits, dict[Value, Tensor]()
        for value, tensor in (*program.constants.items(), (program.time, time)):
            self._keep(value, tensor)

    def __getitem__(self, value: Value) -> Tensor:
        if value not in self._known:
            self._keep(value, widened(torch.zeros(value.shape, dtype=value.dtype, device="cpu")))
        return self._known[value]

    def read(self, value: Value) -> Tensor:
        """The value as it is now, which a later operation in place will not change."""
        return self[value].clone() if value.memory in self._filled else self[value]

    def evaluate(self, op: Op, replaced: dict[Value, Tensor]) -> list[Tensor]:
        """The results of the operation, with some of its arguments replaced. It changes no register."""

        limits = self._limits[id(op)]

        def argument(value: Value) -> Tensor:
            tensor = replaced[value] if value in replaced else self[value]
            if value in limits:  # where the SDE takes another branch, an index may be past its table
                return tensor.clamp(-limits[value] * (op.name == "index"), limits[value] - 1)
            return tensor.clone() if value in op.writes else tensor

        keywords = {name: _widened_option(item) for name, item in substitute(argument, op.kwargs).items()}
        made = op.function(*map(_widened_option, substitute(argument, op.args)), **keywords)
        return [widened(tensor) for tensor in tensors_in(made)]

    def store(self, op: Op, results: Sequence[Tensor]) -> None:
        for value, tensor in zip(op.results, results):
            if value in op.writes and torch.Tag.inplace_view not in op.function.tags:
                self[value].copy_(tensor)
            else:
                self._keep(value, tensor)

    def _keep(self, value: Value, tensor: Tensor) -> None:
        """vmap writes only into mapped tensors, so a memory that is filled in place starts as a mapped copy."""
        if value.memory in self._unmapped:
            self._unmapped.remove(value.memory)
            tensor = self._time.new_empty(tensor.shape, dtype=tensor.dtype).copy_(tensor)
        self._known[value] = tensor


def time_fingerprint(tape: Tape) -> str:
    """Equal for two tapes only if they compute the same functions of t."""
    taps = [Tap(position + 1, op.results[0]) for position, op in enumerate(tape.ops) if op.uses == TIME and op.results]
    ops = _behind(tape.ops, taps, False).values()
    tensors = [id(tape.captured[value]) for op in ops for value, _ in op.reads if value in tape.captured]
    numbers = [tape.literals[value].tolist() for op in ops for value, _ in op.reads if value in tape.literals]
    return repr(([(op.function, op.args, op.kwargs) for op in ops], tensors, numbers))


def outputs_of(op: Op) -> tuple[Value, ...]:
    return *op.results, *op.writes


def widened(tensor: Tensor) -> Tensor:
    dtype = _widened_option(tensor.dtype)
    return tensor if dtype == tensor.dtype else tensor.to(dtype)


def _widened_option(item: Any) -> Any:
    if isinstance(item, torch.dtype):
        return torch.complex128 if item.is_complex else torch.float64 if item.is_floating_point else item
    return torch.device("cpu") if isinstance(item, torch.device) else item


def _behind(ops: Sequence[Op], taps: Sequence[Tap], through_state: bool) -> dict[int, Op]:
    """The operations that the taps depend on, by their positions."""
    needed: set[int] = set()
    found = {}
    for position in reversed(range(len(ops))):
        op = ops[position]
        needed.update(tap.value.memory for tap in taps if tap.position == position + 1)
        if not any(value.memory in needed for value in outputs_of(op)):
            continue
        is_linear = through_state and op.uses & TIME and kind_of(op) is Kind.LINEAR
        if not op.uses & ~TIME or is_linear or moves_entries(op):
            found[position] = op
            needed.update(value.memory for value, _ in op.reads)
    return dict(reversed(found.items()))


def _constants(tape: Tape, ops: Sequence[Op], wanted: Sequence[Value]) -> dict[Value, Tensor]:
    """Run the operations that depend on no argument, in their own dtypes, and copy the wanted values."""
    known = {value: unwrapped(tensor).detach() for value, tensor in (tape.captured | tape.literals).items()}
    known |= {value: tensor.clone() for value, tensor in known.items() if value.memory in tape.written}

    def argument(value: Value) -> Tensor:
        """One that is unknown is needed for its shape alone, as y is in `zeros_like(y)`."""
        return known[value] if value in known else torch.zeros(value.shape, dtype=value.dtype, device=tape.device)

    for op in ops:
        made = op.function(*substitute(argument, op.args), **substitute(argument, op.kwargs))
        known.update(zip(op.results, tensors_in(made)))
    return {value: widened(known[value].to("cpu", copy=True)) for value in wanted if value in known}
