"""Divides a recorded step into three parts: before the loop, inside it, and after it.

What depends only on t and the parameters is hoisted out of the loop, and torch computes it for all steps at once. It
enters the loop as a table, or as a stream if it has a row for each path. The loop produces sums and maxima over the
paths, from which torch computes the remaining outputs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._trace.graph import Op, Value, behind
from . import arrays, loops
from .graph import Graph, Kind, Unsupported
from .places import Array, Place, mapped, one_path
from .pointwise import convert
from .symbols import Complex, Real, made, number, symbol

_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64, torch.bool, torch.int64, torch.int32)
_REGROUPINGS = ("reshape", "squeeze", "unsqueeze", "permute", "t", "transpose", "detach", "alias", "clone")
_LARGEST_ARRAY = 2**18  # the most symbols in one array; this rejects an array over pairs of paths before it is built


class Rows(NamedTuple):
    """A tensor with a row for each path, viewed as (outer, paths, inner). A complex number takes two of `inner`."""

    value: Value
    outer: int
    inner: int
    symbols: list[Real]


class Column(NamedTuple):
    """A tensor that is the same for all paths, and so goes into the table."""

    value: Value
    part: tuple[Any, ...]  # the index of what goes into the table


@dataclass(frozen=True)
class Division:
    """The three parts of a step, and the tensors that pass between them.

    `before` and `after` are the calls that torch runs. The loop writes `sinks` for each path, and reduces `totals` over
    the paths.
    """

    before: list[Op]
    columns: list[Column]
    width: int  # the number of entries in one step's row of the table
    streams: list[Rows]  # the per-path tensors that the loop reads, starting with the inputs of the kind PATH
    carried: list[Rows]  # the next values of the first streams
    sinks: list[Rows]
    totals: list[tuple[str, Rows]]
    after: list[Op]
    symbols: list[Real]  # all symbols, in topological order
    loops: list[loops.Loop]
    constants: dict[Value, Tensor]  # those that torch or a stream reads


def divide(graph: Graph, paths: int, carried: int) -> Division:
    """Divide the graph of a step, whose first `carried` outputs are the next state.

    Inputs of the kind PATH have the paths in their second to last axis.
    """
    token, other = made.set({}), loops.found.set([])
    try:
        return _Divider(paths, graph.examples).divide(graph, carried)
    finally:
        made.reset(token)
        loops.found.reset(other)


class _Divider:
    """Evaluates a graph on symbols, and collects the columns and streams that the symbols read."""

    def __init__(self, paths: int, examples: dict[Value, Tensor]) -> None:
        self.paths, self.examples = paths, examples
        self._arrays: dict[Value, Array] = {}
        self._shared: dict[tuple[Value, Place | None], np.ndarray] = {}
        self._columns: list[Column] = []
        self._streams: list[Rows] = []
        self._width = 0
        self._regrouped: dict[Value, Op] = {}

    def divide(self, graph: Graph, count: int) -> Division:
        declared = Place(-2) if self.paths > 1 else None
        for value in graph.inputs:
            if value.uses == Kind.PATH:
                self._arrays[value] = Array(self._stream(value, declared), declared)
        after = self._evaluate(graph, count, declared)
        carried = [self._rows(value, self._rounded(value, declared), declared) for value in graph.outputs[:count]]
        needed = dict.fromkeys([*(value for op in after for value in op.reads), *graph.outputs[count:]])
        left = [(value, self._arrays[value]) for value in needed if value in self._arrays]
        sinks = [self._rows(value, x.symbols, x.place) for value, x in left if not x.total]
        totals = [(x.total, self._rows(value, x.symbols, None)) for value, x in left if x.total]
        read = [*needed, *(column.value for column in self._columns), *(rows.value for rows in self._streams)]
        before = behind([op for op in graph.ops if op.uses < Kind.PATH], read)
        inside = list(made.get().values()), loops.found.get()
        used = [*read, *(x for op in before for x in op.reads)]
        constants = {x: self.examples[x] for x in used if x.uses == Kind.CONSTANT}
        return Division(
            before, self._columns, self._width, self._streams, carried, sinks, totals, after, *inside, constants
        )

    def _evaluate(self, graph: Graph, count: int, declared: Place | None) -> list[Op]:
        """Run on symbols every call that fits inside the loop, and return the calls that must follow the loop.

        Raises `Unsupported` unless the first `count` outputs, the next state, are computed inside.
        """
        late, after = dict[Value, str](), []  # `late` gives the reason why a value is not known inside the loop
        for op in graph.ops:
            if op.uses == Kind.PATH:
                if not self._inside(op, late):
                    after.append(op)
            elif op.name in _REGROUPINGS and op.function.namespace == "aten":
                self._regrouped[op.results[0]] = op
        for value in graph.outputs[:count]:
            if value in late or self.place(value) not in (None, declared):
                raise Unsupported(late.get(value, "an operation that couples paths"))
        return after

    def _rounded(self, value: Value, place: Place | None) -> np.ndarray:
        """Round the symbols to the value's dtype.

        The loop works in float64, and without this a state would depend on where a block ends.
        """
        return mapped(lambda x: convert(x, torch.float64, value.dtype), self.symbols(value, place))

    def _inside(self, op: Op, late: dict[Value, str]) -> bool:
        """Try to evaluate the call on symbols, and return whether that worked. Notes in `late` why it did not."""
        # Linear operations on sums over the paths stay inside the loop, so that fewer totals have to leave it.
        linear = op.name in _REGROUPINGS or (op.name, len(op.reads)) in (("add", 2), ("mul", 1))
        summed = linear and all(x in self._arrays and self._arrays[x].total == "sum" for x in op.reads)
        try:
            for value in (*op.reads, *op.results):
                if (value in late and not summed) or value.dtype not in _DTYPES:
                    raise Unsupported(late.get(value, f"arithmetic in {value.dtype}"))
            results = arrays.evaluate(op, self)
        except Unsupported as reason:
            late.update(dict.fromkeys(op.results, str(reason)))
            return False
        for value, array in zip(op.results, results):
            self._arrays[value] = array._replace(total="sum") if summed else array
            if array.total or summed:
                late[value] = "an operation that couples paths"
        return True

    def place(self, value: Value) -> Place | None:
        return self._arrays[value].place if value in self._arrays else None

    def symbols(self, value: Value, place: Place | None) -> np.ndarray:
        if place and (len(value.shape) < -place.axis or value.shape[place.axis] == 1):
            place = None
        if math.prod(one_path(value.shape, place, self.paths)) > _LARGEST_ARRAY:
            raise Unsupported("the step is too large")
        if value in self._arrays:
            return self._arrays[value].symbols
        if not place and (op := self._regrouped.get(value)):  # the table holds each number once
            return arrays.evaluate(op, self)[0].symbols
        if (value, place) not in self._shared:
            self._shared[value, place] = self._from_outside(value, place)
        return self._shared[value, place]

    def _from_outside(self, value: Value, place: Place | None) -> np.ndarray:
        """Return symbols for a value that torch computes: a stream if it differs by path, else numbers or a column."""
        shape, index = one_path(value.shape, place, self.paths), [slice(None)] * len(value.shape)
        example, is_constant = self.examples[value], value.uses == Kind.CONSTANT
        if place:
            index[place.axis] = slice(1)
            even = is_constant and bool((example == example[tuple(index)]).all())
            if example.stride(place.axis) and not even:
                return self._stream(value, place)
        if is_constant:
            return np.broadcast_to(mapped(number, np.array(example[tuple(index)].tolist(), dtype=object)), shape)
        index = [slice(1) if stride == 0 else part for stride, part in zip(example.stride(), index)]
        stored = tuple(min(n, 1) if stride == 0 else n for stride, n in zip(example.stride(), value.shape))
        entries = [symbol("table", self._width + i) for i in range(math.prod(stored) * _parts(value))]
        self._columns.append(Column(value, (..., *index)))
        self._width += len(entries)
        return np.broadcast_to(_shaped(entries, value, stored), shape)

    def _stream(self, value: Value, place: Place | None) -> np.ndarray:
        """Register the value as a stream, and return the symbols that read it."""
        shape = one_path(value.shape, place, self.paths)
        entries = [symbol("stream", len(self._streams), i) for i in range(math.prod(shape) * _parts(value))]
        symbols = _shaped(entries, value, shape)
        self._streams.append(self._rows(value, symbols, place))
        return symbols

    def _rows(self, value: Value, symbols: np.ndarray, place: Place | None) -> Rows:
        """Describe how the value's symbols are laid out in memory."""
        flat = [part for x in symbols.flat for part in ((x.real, x.imag) if value.dtype.is_complex else (x,))]
        if place:
            inner = place.inner * math.prod(value.shape[place.axis :][1:]) * _parts(value)
        else:  # without a path axis, assume the usual one, the second to last
            inner = math.prod(value.shape[-1:]) * _parts(value)
        return Rows(value, len(flat) // max(inner, 1), inner, flat)


def _parts(value: Value) -> int:
    return 2 if value.dtype.is_complex else 1


def _shaped(entries: Sequence[Real], value: Value, shape: Sequence[int]) -> np.ndarray:
    """Arrange real symbols in an array of this shape, in pairs if the value is complex."""
    numbers = list(map(Complex, entries[::2], entries[1::2])) if value.dtype.is_complex else entries
    return np.array(numbers, dtype=object).reshape(shape)
