"""The work that torch does before and after the loop, for all steps at once."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..._trace.graph import Op, Value, evaluated
from .division import Division
from .graph import Kind

_CPU = torch.device("cpu")
_KEPT_TABLES = 32  # tables in the cache; a solve needs one for each stretch of steps
_SMALL = 2**15  # a table is cached only if it and its inputs have at most this many entries


class Tables:
    """Computes the table that the loop reads, and the outputs that follow from what the loop writes."""

    def __init__(self, parts: Division, numbers: Sequence[float], outputs: Sequence[Value]) -> None:
        self._columns, self._outputs = parts.columns, outputs
        self._numbers = torch.tensor(numbers or [0.0], dtype=torch.float64, device="cpu")
        self.width = parts.width + len(self._numbers)
        later = {*(rows.value for rows in parts.streams), *(x for op in parts.after for x in op.reads), *outputs}
        self._before = _ForAllSteps(parts.before, later | {column.value for column in parts.columns})
        self._after = _ForAllSteps(parts.after, outputs)
        self._whole = later.isdisjoint(self._before.made)  # whether the table is all that is needed of `before`
        self._constants = parts.constants
        self._kept: dict[object, Tensor] = {}

    def table(self, values: dict[Value, Tensor], steps: int) -> Tensor:
        """Return the table, of shape (steps, width).

        `values` holds the inputs that have no paths. The intermediate results are added to it.
        """
        key, given = None, list(values.values())
        values |= self._constants
        if self._whole and max(steps * self.width, sum(x.numel() for x in given)) <= _SMALL:
            key = steps, *(x.numpy(force=True).tobytes() for x in given)
            if (table := self._kept.get(key)) is not None:
                return table
        self._before.run(values)
        columns = [as_doubles(stacked(value, values, steps)[part]).reshape(steps, -1) for value, part in self._columns]
        table = torch.cat([*columns, self._numbers.expand(steps, -1)], 1)
        if key:
            self._kept = dict([*list(self._kept.items())[1 - _KEPT_TABLES :], (key, table)])
        return table

    def outputs(self, values: dict[Value, Tensor], steps: int) -> list[Tensor]:
        """Return the outputs that are not carried. `values` must by now hold the loop's sinks and totals too."""
        self._after.run(values)
        return [stacked(value, values, steps) for value in self._outputs]


class _ForAllSteps:
    """Runs operations in torch for all steps at once, with vmap over the values that differ between steps."""

    def __init__(self, ops: Sequence[Op], needed: Iterable[Value]) -> None:
        self._fixed = [op for op in ops if op.uses == Kind.FIXED]
        self._varying = [op for op in ops if op.uses > Kind.FIXED]
        self.made = {value for op in ops for value in op.results}
        read = dict.fromkeys(value for op in self._varying for value in op.reads)
        self._given = [value for value in read if value.uses > Kind.FIXED and value not in self.made]
        self._needed = [value for value in self.made.intersection(needed) if value.uses > Kind.FIXED]

    def run(self, values: dict[Value, Tensor]) -> None:
        def one_step(*tensors: Tensor) -> tuple[Tensor, ...]:
            local = evaluated(self._varying, values | dict(zip(self._given, tensors)), _CPU)
            return tuple(local[value] for value in self._needed)

        values |= evaluated(self._fixed, values, _CPU)
        if self._needed:
            values.update(zip(self._needed, torch.vmap(one_step)(*(values[value] for value in self._given))))


def as_doubles(x: Tensor) -> Tensor:
    """Return the tensor as real float64, with a last axis of length 2 if it was complex."""
    x = (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).resolve_neg()
    return x if x.dtype == torch.float64 else x.double()


def stacked(value: Value, values: dict[Value, Tensor], steps: int) -> Tensor:
    """Return the value's tensor with a first axis over the steps."""
    x = values[value]
    return x if value.uses > Kind.FIXED else x.expand(steps, *x.shape)
