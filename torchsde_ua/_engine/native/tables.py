"""The work that torch does before and after the loop, for all steps at once."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .division import Division
from .graph import Call, Kind, Operand, replay

_KEPT_TABLES = 32  # tables in the cache; a solve needs one for each stretch of steps
_SMALL = 2**15  # a table is cached only if it and its inputs have at most this many entries


class Tables:
    """Computes the table that the loop reads, and the outputs that follow from what the loop writes."""

    def __init__(self, parts: Division, numbers: Sequence[float], outputs: Sequence[Operand]) -> None:
        self._columns, self._outputs = parts.columns, outputs
        self._numbers = torch.tensor(numbers or [0.0], dtype=torch.float64, device="cpu")
        self.width = parts.width + len(self._numbers)
        later = {*(rows.value for rows in parts.streams), *(x for call in parts.after for x in call.operands), *outputs}
        self._before = _TableCalls(parts.before, later | {column.value for column in parts.columns})
        self._after = _TableCalls(parts.after, outputs)
        self._whole = later.isdisjoint(self._before.made)  # whether the table is all that is needed of `before`
        self._kept: dict[object, Tensor] = {}

    def table(self, values: dict[Operand, Tensor], steps: int) -> Tensor:
        """Return the table, of shape (steps, width).

        `values` holds the inputs that have no paths. The intermediate results are added to it.
        """
        key = None
        if self._whole and max(steps * self.width, sum(x.numel() for x in values.values())) <= _SMALL:
            key = steps, *(x.numpy(force=True).tobytes() for x in values.values())
            if (table := self._kept.get(key)) is not None:
                return table
        self._before.run(values)
        columns = [as_doubles(stacked(value, values, steps)[part]).reshape(steps, -1) for value, part in self._columns]
        table = torch.cat([*columns, self._numbers.expand(steps, -1)], 1)
        if key:
            self._kept = dict([*list(self._kept.items())[1 - _KEPT_TABLES :], (key, table)])
        return table

    def outputs(self, values: dict[Operand, Tensor], steps: int) -> list[Tensor]:
        """Return the outputs that are not carried. `values` must by now hold the loop's sinks and totals too."""
        self._after.run(values)
        return [stacked(value, values, steps) for value in self._outputs]


class _TableCalls:
    """Runs calls in torch for all steps at once, with vmap over the values that differ between steps."""

    def __init__(self, calls: Sequence[Call], needed: Iterable[Operand]) -> None:
        self._fixed = [call for call in calls if call.results[0].kind == Kind.FIXED]
        self._varying = [call for call in calls if call.results[0].kind > Kind.FIXED]
        self.made = {value for call in calls for value in call.results}
        read = dict.fromkeys(value for call in self._varying for value in call.operands)
        self._given = [value for value in read if value.kind > Kind.FIXED and value not in self.made]
        self._needed = [value for value in self.made.intersection(needed) if value.kind > Kind.FIXED]

    def run(self, values: dict[Operand, Tensor]) -> None:
        def one_step(*tensors: Tensor) -> tuple[Tensor, ...]:
            local = values | dict(zip(self._given, tensors))
            replay(self._varying, local)
            return tuple(local[value] for value in self._needed)

        replay(self._fixed, values)
        if self._needed:
            values.update(zip(self._needed, torch.vmap(one_step)(*(values[value] for value in self._given))))


def as_doubles(x: Tensor) -> Tensor:
    """Return the tensor as real float64, with a last axis of length 2 if it was complex."""
    x = (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).resolve_neg()
    return x if x.dtype == torch.float64 else x.double()


def tensor_of(value: Operand, values: dict[Operand, Tensor]) -> Tensor:
    return values[value] if value.constant is None else value.constant


def stacked(value: Operand, values: dict[Operand, Tensor], steps: int) -> Tensor:
    """Return the value's tensor with a first axis over the steps."""
    x = tensor_of(value, values)
    return x if value.kind > Kind.FIXED else x.expand(steps, *x.shape)
