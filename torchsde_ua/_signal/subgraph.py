"""The part of a tape that computes some values from t, in float64 on the CPU.

It holds copies of the SDE's tensors and never calls the SDE, so it may be run at any time and leaves no trace.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._equation.ambient import unwrapped
from .._equation.tape import Tape
from .._trace.graph import TIME, Op, Value, behind, evaluated, substitute, walk
from .._trace.operations import row_of
from .roles import timed_indices


class Subgraph:
    """The operations behind the `outputs`. It also passes those that involve the state, if they are `admitted`.

    A value that it does not compute is zero. So is the state, in an operation that only moves entries.
    """

    def __init__(
        self, tape: Tape, ops: Sequence[Op], outputs: Sequence[Value], admitted: Callable[[Op], bool] | None = None
    ) -> None:
        def is_computed(op: Op) -> bool:
            passes = admitted(op) if admitted and op.uses & TIME else not op.uses & ~TIME or row_of(op).moves
            return passes and row_of(op).formula != "0"

        self.outputs, self.time = list(outputs), tape.arguments[0]
        needed = behind(ops, outputs, is_computed)
        self.ops = [op for op in needed if op.uses]
        wanted = [*outputs, *(value for op in self.ops for value in op.reads)]
        self.constants = _constants(tape, [op for op in needed if not op.uses], wanted)
        self.entries = sum(value.shape.numel() for op in self.ops for value in op.results) + 1
        self._limits = {op.results[0]: _index_limits(op) for op in self.ops}

    def run(self, time: Tensor, replace: Callable[[Op, Mapping[Value, Tensor]], Any]) -> dict[Value, Tensor]:
        """Return all values at this time. `replace` gives the arguments of an operation that are to be replaced."""
        given = self.constants | {self.time: time}
        return walk(self.ops, given, lambda op, known: self.evaluate(op, known, replace(op, known)))

    def evaluate(self, op: Op, known: Mapping[Value, Tensor], replaced: Mapping[Value, Tensor]) -> list[Tensor]:
        """Return the results of the operation, with some of its arguments replaced."""
        limits = self._limits[op.results[0]]

        def argument(value: Value) -> Tensor:
            tensor = replaced[value] if value in replaced else tensor_of(value, known)
            return tensor.clamp(*limits[value]) if value in limits else tensor

        return op.run(argument, _widened)


def tensor_of(value: Value, known: Mapping[Value, Tensor]) -> Tensor:
    return known[value] if value in known else torch.zeros(value.shape, dtype=_widened(value.dtype), device="cpu")


def time_fingerprint(tape: Tape) -> frozenset[str]:
    """A hash of each function of t alone that meets the state or reaches Python, and of each periodic one."""
    meetings = [x for op in tape.ops if op.uses & ~TIME for x in op.reads]
    outputs = [x for x in (*meetings, *tape.branches, *tape.exports, tape.result) if x.uses == TIME]
    outputs += [x for op in tape.ops if op.uses & TIME and row_of(op).period for x in op.results]

    def hashed(op: Op, known: dict[Value, str]) -> list[str]:
        formula = op.function, substitute(known.get, op.args), substitute(known.get, op.kwargs)
        return [str(hash(repr((formula, i)))) for i in range(len(op.results))]

    given = {x: f"at {id(tensor)}" for x, tensor in tape.captured.items()} | {tape.arguments[0]: "t"}
    given |= {x: repr(tensor.tolist()) for x, tensor in tape.literals.items()}
    known = walk(behind(tape.ops, outputs), given, hashed)
    return frozenset(known[x] for x in outputs)


def _widened(item: Any) -> Any:
    if isinstance(item, torch.dtype):
        return torch.complex128 if item.is_complex else torch.float64 if item.is_floating_point else item
    return torch.device("cpu") if isinstance(item, torch.device) else item


def _index_limits(op: Op) -> dict[Value, tuple[int, int]]:
    """The range of each index that depends on t. Where the SDE takes another branch, it may be past its table."""
    if not (indices := [x for x in timed_indices(op) if x.dtype != torch.bool]):
        return {}
    named, shape = op.named, op.args[0].shape
    if isinstance(named.get("indices"), list):
        return {x: (-n, n - 1) for x, n in zip(named["indices"], shape) if x in indices}
    if op.name == "take":
        return {indices[0]: (-shape.numel(), shape.numel() - 1)}
    return {indices[0]: (0, (*shape, 1)[named.get("dim", 0) % max(len(shape), 1)] - 1)}


def _constants(tape: Tape, ops: Sequence[Op], wanted: Sequence[Value]) -> dict[Value, Tensor]:
    """Run the operations that depend on no argument, in their own dtypes, and copy the wanted values."""
    inputs = {x: unwrapped(tensor).detach() for x, tensor in (tape.captured | tape.literals).items()}
    known = evaluated(ops, inputs, tape.device)
    return {x: known[x].to("cpu", copy=True).to(_widened(x.dtype)) for x in wanted if x in known}
