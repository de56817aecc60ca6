"""Represents a tensor as an array of symbols for one path, together with the position of its path axis."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..._trace.graph import Value
from .graph import Unsupported


class Place(NamedTuple):
    """Where the paths lie in a tensor: in this axis, counted from the end, `inner` entries apart."""

    axis: int
    inner: int = 1


class Array(NamedTuple):
    """The symbols of one tensor."""

    symbols: np.ndarray  # in the tensor's shape, with the number of paths divided out of their axis
    place: Place | None  # None in a batch of one path, and in a total
    total: str | None = None  # "sum" or "max", if the tensor is that reduction of the symbols over all paths


class Context(Protocol):
    """What the rule of an operation may ask about its operands."""

    paths: int
    examples: dict[Value, Tensor]

    def place(self, value: Value) -> Place | None: ...

    def symbols(self, value: Value, place: Place | None) -> np.ndarray:
        """Return the symbols of a value that is combined with a tensor whose paths lie at `place`."""


def mapped(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """Apply the function elementwise to arrays of symbols, with broadcasting."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def common(places: Sequence[Place | None]) -> Place | None:
    """Return the place that all operands with paths share. Operands with different places would couple paths."""
    if len(found := set(places) - {None}) > 1:
        raise Unsupported("an operation that couples paths")
    return found.pop() if found else None


def one_path(shape: Sequence[int], place: Place | None, paths: int) -> tuple[int, ...]:
    """Return the shape with the number of paths divided out of the path axis."""
    return tuple(n // paths if place and axis == place.axis else n for axis, n in enumerate(shape, -len(shape)))
