"""What a method receives for one step."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

State = tuple[Tensor, ...]  # the solution first; each of shape (paths, d)


class Step(NamedTuple):
    """Tensors only. Times have one axis, and are float64 on the CPU. Weights have more, the last as for `combine`.

    A block of steps is the same tuple, without the noise, and with one more axis in front.

    `advance` may select and join times, but not compute with them: on a device they arrive as the equation takes them.
    """

    h: Tensor  # 0-d, or a column with a length for each path
    times: Tensor  # the rule's nodes, then the check node, which lies off its grid
    middle: Tensor  # the one time at which a slow diffusion is sampled
    weights: Tensor  # the rule's, with 0 for the check node
    check: Tensor  # the weights of the defect
    tables: tuple[Tensor, ...]  # further times and weights that the method needs


class Noise(NamedTuple):
    dw: Tensor
    parts: Tensor | None = None  # for an oscillating diffusion: a piece of dw for each node, as long as its weight
    halves: Tensor | None = None  # dw over the two halves of the step, for a method that asks for them


class Increment(Protocol):
    """The Brownian motion over one interval [t0, t1]."""

    def total(self) -> Tensor:
        """Return W(t1) - W(t0), of shape (paths, channels)."""

    def parts(self, shares: np.ndarray) -> Tensor:
        """Return the increments over consecutive pieces of the interval. `shares` are their relative lengths."""

    def inside(self, shares: np.ndarray, fractions: np.ndarray) -> Tensor:
        """Return W - W(t0) at these rising fractions of the interval, on the path that has the `parts` of `shares`."""


class Inside(NamedTuple):
    """A step of the mesh that holds output times."""

    start: float
    length: float
    offsets: np.ndarray  # of the outputs, from its start
    state: State  # at its start
    increment: Increment


class Block(NamedTuple):
    """Steps whose tensors have equal shapes."""

    numbers: np.ndarray  # which of the steps that were asked for
    steps: Step  # with a first axis over them
    shares: np.ndarray | None = None  # (steps, pieces): how `Noise.parts` divides each step, if it is wanted

    def shares_of(self, i: int) -> np.ndarray | None:
        return None if self.shares is None else self.shares[i]

    def part(self, some: slice) -> "Block":
        shares = None if self.shares is None else self.shares[some]
        return Block(self.numbers[some], each(self.steps, lambda x: x[some]), shares)


def each(step: Step, function: Callable[[Tensor], Tensor]) -> Step:
    *plain, tables = step
    return Step._make((*map(function, plain), tuple(map(function, tables))))


def row(steps: Step, i: int) -> Step:
    return each(steps, lambda x: x[i])


def side_by_side(steps: Step, paths: int) -> Step:
    """Return a block's steps as one step of a batch that holds a copy of so many paths for each."""

    def placed(x: Tensor) -> Tensor:
        if x.ndim == 1:
            return x.repeat_interleave(paths)[:, None]
        return x.T if x.ndim == 2 else x.movedim(0, -2).flatten(-2)

    return row(steps, 0) if len(steps.h) == 1 else each(steps, placed)


def in_dtype_of(like: Tensor, steps: Step, count: int) -> Step:
    """All but the times take the state's dtype and device."""
    return each(steps, lambda x: (x if x.ndim == 2 else x.to(like)).expand(count, *x.shape[1:]))
