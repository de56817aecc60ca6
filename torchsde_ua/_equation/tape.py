"""One call of a user's function: the graph of its operations, and its side effects.

A shortcut is allowed by what the tape proves, for every t and y, and not by how the function behaves at one state.
`recording.record` makes a tape, and `_signal` replays the part of it that depends on t alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._trace.analyses import by_entries
from .._trace.graph import NOISE, STATE, TIME, Op, Value, behind
from .._trace.operations import row_of

__all__ = ["NOISE", "STATE", "TIME", "Tape", "Tapes", "Work"]

# The side effects that make a call impure.
ESCAPES = "escapes"  # a value that depends on an argument reached Python, which may branch on it
RANDOM = "random"
WRITES = "writes"  # the call writes to an argument, or to a tensor that it closes over
KEEPS = "keeps"  # a value that depends on an argument outlived the call
# The call queries or hooks into autograd for a value that depends on an argument; under vmap it would get false
# answers.
STEERS = "steers"
HIDDEN = "hidden"  # some operations bypass Python, as TorchScript's do: no `Hook` sees them, and vmap loses their graph
UNKNOWN = "unknown"  # the call could not be recorded, or the option `plain` forbids relying on the record

# The operations that take masks.
SELECTIONS = "index", "index_put", "index_put_", "_index_put_impl", "_index_put_impl_", "masked_select", "nonzero"


class Work(NamedTuple):
    """That of one call of f or g. The entries and the products are those of one path."""

    operations: float
    entries: float
    products: float

    @classmethod
    def of(cls, ops: Sequence[Op], paths: int) -> "Work":
        """A complex entry counts as three real ones, and a complex product as four."""
        entries = products = 0
        for op in ops:
            summands = row_of(op).summands
            for x in op.results if op.computes else ():
                entries += x.shape.numel() * (3 if x.dtype.is_complex else 1)
                products += x.shape.numel() * (4 if x.dtype.is_complex else 1) * (summands(op) if summands else 0)
        return cls(len(ops), entries / paths, products / paths)


@dataclass(frozen=True, eq=False)
class Tape:
    """The operations of one call of f(t, y) or g_prod(t, y, v), and what is known about their side effects."""

    arguments: tuple[Value, ...]  # t, y, and perhaps v
    ops: list[Op]
    result: Value
    noted: tuple[Value, ...]  # further values that the recording was asked for
    captured: dict[Value, Tensor]  # the tensors that the function closes over, in the order of their first use
    literals: dict[Value, Tensor]  # copies of the tensors that it builds from Python or numpy numbers
    written: dict[Value, Value]  # the inputs that it changes in place, each with its value after the call
    side_effects: frozenset[str]
    escaped: int  # the dependence bits of the values that reached Python
    branches: tuple[Value, ...]  # the booleans and whole numbers that depend on t alone and reached Python
    exports: tuple[Value, ...]  # the real numbers that depend on t alone and reached Python, as far as they are known
    leaks_time: bool  # whether a real number that depends on t alone reached Python: the tape then hides what t does
    device: torch.device
    tracked: bool  # whether autograd was on around the call
    has_own_backward: bool  # whether it calls a custom `Function`, whose arguments and gradient the graph does not show
    looks_up: bool  # whether it takes `table[i]` for a 0-d tensor i that depends on an argument
    compiled: bool  # whether it calls a function of `torch.compile`
    stores: bool  # whether any tensor that the call made outlived it, even one that depends on no argument

    @property
    def pure(self) -> bool:
        """Whether the call consists of these operations and nothing else, for any values of its arguments."""
        return not self.side_effects

    @property
    def only_reads_time(self) -> bool:
        """Whether it is pure but for values of t alone that reach Python."""
        return self.side_effects <= {ESCAPES} and not self.escaped & ~TIME and not self.stores

    @property
    def only_branches(self) -> bool:
        """Whether it is pure but for Python conditions on t."""
        conditions = all(x.dtype == torch.bool for x in self.branches) and not self.leaks_time
        return self.only_reads_time and conditions

    @property
    def selects_by_time(self) -> bool:
        """Whether it indexes with a mask that depends on t alone, so that the shape of the selection varies in t."""
        indices = (x for op in self.ops if op.name in SELECTIONS for x in op.reads)
        return any(x.uses == TIME and x.dtype == torch.bool for x in indices)

    def may_use(self, arguments: int) -> bool:
        """Return False only if the result provably does not depend on these arguments.

        A branch that was not taken may use anything, so a call in which a value escapes always gives True.
        """
        return bool(self.side_effects & {ESCAPES, UNKNOWN} or self.result.uses & arguments)

    @property
    def uses_time(self) -> bool:
        return self.may_use(TIME)

    def holds_for_other(self, arguments: int) -> bool:
        """Return whether the recorded operations would still give the call's value if these arguments changed."""
        return not (self.side_effects & {RANDOM, UNKNOWN} or self.escaped & arguments)

    @property
    def unswappable(self) -> list[Tensor]:
        """The captured tensors that TorchScript or a custom `Function` may use, where a `Swap` cannot reach them."""
        untracked = {value for op in self.ops if not op.tracked for value in op.reads}
        return [tensor for value, tensor in self.captured.items() if HIDDEN in self.side_effects or value in untracked]

    @cached_property
    def timing(self) -> set[Value]:
        """The values that its functions of t are computed from, but for an offset that is added last."""
        ops, _ = by_entries(self.ops)
        shaping = [x for op in ops if op.uses == TIME and op.name not in ("add", "sub") for x in op.reads]
        return {*shaping, *(x for op in behind(ops, shaping) for x in op.reads)}

    @cached_property
    def work(self) -> Work:
        """All operations, and the arithmetic on the state and the noise."""
        work = Work.of([op for op in self.ops if op.uses & (STATE | NOISE)], self.arguments[1].shape[0])
        return work._replace(operations=len(self.ops))

    @cached_property
    def work_on_time(self) -> Work:
        """That on t alone, shared out among the paths."""
        return Work.of([op for op in self.ops if op.uses == TIME], self.arguments[1].shape[0])

    @cached_property
    def fingerprint(self) -> tuple[Any, ...]:
        """A key that two pure calls share only if they are the same function of their arguments and of `captured`."""
        steps = [(op.function, op.args, op.kwargs, op.tracked) for op in self.ops]
        inputs = [(x.number, x.shape, x.dtype) for x in (*self.arguments, *self.captured, *self.literals)]
        layouts = [(x.requires_grad, x.layout, x.device) for x in self.captured.values()]
        numbers = [x.cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes() for x in self.literals.values()]
        # Strings and bytes cache their hashes.
        return repr((steps, inputs, layouts, self.result.number, self.device)), *numbers

    def over(self, captured: Sequence[Any]) -> "Tape":
        """Return a copy of the tape with these tensors in the places of the captured ones."""
        other, placed = object.__new__(Tape), dict(zip(self.captured, captured, strict=True))
        vars(other).update(vars(self), fingerprint=self.fingerprint, timing=self.timing, captured=placed)
        return other


class Tapes(NamedTuple):
    """The tapes of the functions of one SDE."""

    drift: Tape  # of f(t, y)
    diffusion: Tape  # of g_prod(t, y, v)
    slow: Tape | None = None  # of f_slow(t, y), which may stand in for f

    @property
    def present(self) -> list[Tape]:
        return [tape for tape in self if tape]

    @property
    def captured(self) -> list[Tensor]:
        """The tensors that the functions hold."""
        return [x for tape in self.present for x in tape.captured.values()]

    @property
    def pure(self) -> bool:
        return all(tape.pure for tape in self.present)

    @property
    def leaks_time(self) -> bool:
        return any(tape.leaks_time for tape in self.present)
