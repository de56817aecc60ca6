"""A program as a list of operations in static single assignment form, and the two ways to walk it.

Each value is made once and never changes. So no analysis has to know of views or of writes in place.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

TIME, STATE, NOISE = 1, 2, 4  # bits that say which of the arguments t, y and v a value depends on

T = TypeVar("T")


class Value:
    """Stands for a tensor. `uses` holds the bits of the arguments that it depends on."""

    __slots__ = ("dtype", "number", "shape", "uses")

    def __init__(self, number: int, shape: torch.Size, dtype: torch.dtype, uses: int) -> None:
        self.number, self.shape, self.dtype, self.uses = number, shape, dtype, uses

    def __repr__(self) -> str:
        return f"%{self.number}"

    @property
    def is_whole(self) -> bool:
        """Whether it holds integers or truth values."""
        return not (self.dtype.is_floating_point or self.dtype.is_complex)


class Op(NamedTuple):
    """One operation, with a `Value` in place of each tensor."""

    function: Any  # an overload, such as `torch.ops.aten.add.Tensor`, or an `Opaque`
    name: str  # "add" for that one
    defaults: dict[str, Any]  # of all its arguments, in their order
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    reads: tuple[Value, ...]  # the arguments whose entries it reads; `zeros_like` reads none
    results: tuple[Value, ...]
    uses: int  # the dependence bits of all that it reads
    tracked: bool  # whether autograd was on: it is off inside `no_grad` and inside a custom `Function`

    @property
    def named(self) -> dict[str, Any]:
        """All arguments by name."""
        return self.defaults | dict(zip(self.defaults, self.args)) | self.kwargs

    @property
    def overwrites(self) -> bool:
        """Whether it stands for an assignment to a part of its first argument."""
        return self.name.endswith("_scatter") or "index_put" in self.name

    @property
    def computes(self) -> bool:
        """Whether the recorded call paid for each entry of the results."""
        return not (self.function.is_view or self.overwrites)

    @property
    def revealed(self) -> tuple[Value, ...]:
        """The arguments whose entries set the shape of a result. In indexing, only masks do."""
        if torch.Tag.dynamic_output_shape not in self.function.tags:
            return ()
        if self.name == "index":
            return tuple(x for x in self.reads[1:] if x.dtype in (torch.bool, torch.uint8))
        return self.reads

    def run(self, argument: Callable[[Value], Tensor], option: Callable[[Any], Any] = lambda x: x) -> list[Tensor]:
        """Return the results, given the tensor of each value. Every dtype and device is passed through `option`.

        Raises `RuntimeError` if the entries of the arguments do not determine the results.
        """
        if "as_strided" in self.name or self.function is torch.ops.aten.view.dtype:
            raise RuntimeError(f"`{self.name}` depends on the layout in memory.")
        named = {name: option(item) for name, item in substitute(argument, self.kwargs).items()}
        made = tensors_in(self.function(*map(option, substitute(argument, self.args)), **named))
        dtypes = (option(value.dtype) for value in self.results)  # an operation in place keeps its target's dtype
        return [x if x.dtype == dtype else x.to(dtype) for x, dtype in zip(made, dtypes)]


@dataclass(frozen=True)
class Opaque:
    """Stands for a change of a tensor that cannot be written as an operation on values."""

    cause: Any

    is_view, tags = False, ()

    def __call__(self, *args: Any, **named: Any) -> Any:
        raise RuntimeError(f"The effect of `{self.cause}` is unknown.")


def walk(
    ops: Iterable[Op], given: Mapping[Value, T], rule: Callable[[Op, dict[Value, T]], Iterable[T]]
) -> dict[Value, T]:
    """Carry facts forward through the operations. `rule` gives those of an operation's results from the known ones."""
    known = dict(given)
    for op in ops:
        if op.results:
            known.update(zip(op.results, rule(op, known)))
    return known


def evaluated(ops: Iterable[Op], given: Mapping[Value, Tensor], device: torch.device) -> dict[Value, Tensor]:
    """Run the operations. Zeros stand in for a value that is neither given nor made, as when just its shape counts."""

    def rule(op: Op, known: dict[Value, Tensor]) -> list[Tensor]:
        return op.run(lambda x: known[x] if x in known else torch.zeros(x.shape, dtype=x.dtype, device=device))

    return walk(ops, given, rule)


def behind(ops: Sequence[Op], values: Iterable[Value], follows: Callable[[Op], bool] = lambda op: True) -> list[Op]:
    """Return the operations that the values are computed from, in order. The search passes only those it `follows`."""
    needed, found = set(values), []
    for op in reversed(ops):
        if not needed.isdisjoint(op.results) and follows(op):
            needed.update(op.reads)
            found.append(op)
    return found[::-1]


def substitute(function: Callable[[Value], Any], item: Any) -> Any:
    """Return an operation's arguments with each `Value` passed through the function."""
    kind = type(item)
    if kind is Value:
        return function(item)
    if kind is list or kind is tuple:
        return kind([substitute(function, x) for x in item])
    return {key: substitute(function, x) for key, x in item.items()} if kind is dict else item


def instances(kind: type[T], item: Any) -> Iterator[T]:
    """Yield the instances of `kind` in nested lists and tuples."""
    if isinstance(item, kind):
        yield item
    elif isinstance(item, list | tuple):
        for x in item:
            yield from instances(kind, x)


tensors_in, values_in = partial(instances, Tensor), partial(instances, Value)
