"""Lets a loop inside a step be recorded and turned into symbols once, however many turns it makes.

Two operations mark where its carry enters and leaves the body. Both are copies, so a recording runs one turn. The
carry is real, and has the paths in its second to last axis.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._equation.repeat import recorder
from ..._trace.graph import Op
from .places import Array, Context, Place, mapped
from .symbols import Real, made

_library = torch.library.Library("torchsde_ua", "FRAGMENT")
for _schema in ("enter_loop(Tensor carry) -> Tensor", "leave_loop(Tensor carry, Tensor entered, int count) -> Tensor"):
    _library.impl(_library.define(_schema), lambda carry, *_: carry.clone(), "CompositeExplicitAutograd")


class Loop(NamedTuple):
    """The body consists of the symbols after the last of `entered`, up to the last of `left`."""

    entered: list[Real]
    left: list[Real]  # after each turn, these become the `entered`
    turns: int


found: ContextVar[list[Loop]] = ContextVar("found")  # the loops of the step that is being evaluated


@contextlib.contextmanager
def marked() -> Iterator[None]:
    """Inside the block, `repeat` runs one turn between the two marks."""

    def loop(count: int, body: Callable[[Tensor], Tensor], carry: Tensor) -> Tensor:
        entered = torch.ops.torchsde_ua.enter_loop(carry)
        left: Tensor = torch.ops.torchsde_ua.leave_loop(body(entered), entered, count)
        return left

    token = recorder.set(loop)
    try:
        yield
    finally:
        recorder.reset(token)


def evaluate_mark(op: Op, context: Context) -> list[Array]:
    """Return copies of the carry that no other formula shares."""

    def own_copy(x: Real) -> Real:
        copy = Real("copy", (x,))
        return made.get().setdefault((copy,), copy)

    place = Place(-2) if context.paths > 1 else None
    symbols: np.ndarray = mapped(own_copy, context.symbols(op.args[0], place))
    if op.name == "leave_loop":
        found.get().append(Loop(list(context.symbols(op.args[1], place).flat), list(symbols.flat), op.args[2]))
    return [Array(symbols, place)]


def bodies(formulas: list[Real], loops: list[Loop]) -> Iterator[tuple[Loop, slice]]:
    """Yield each loop with the place of its body among these formulas, from the last loop to the first."""
    places = {x: i for i, x in enumerate(formulas)}
    for loop in reversed(loops):
        yield loop, slice(*(1 + max(map(places.__getitem__, marks)) for marks in loop[:2]))
