"""A tensor as an array of symbols for one path, and the place in it where the other paths would be."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .graph import Unsupported, Value


class Place(NamedTuple):
    """Where the paths lie in a tensor: in this axis, counted from the end, `inner` entries apart."""

    axis: int
    inner: int = 1


class Array(NamedTuple):
    symbols: np.ndarray  # in the tensor's shape, with the number of paths divided out of their axis
    place: Place | None  # None in a batch of one path, and in a total
    total: str | None = None  # "sum" or "max", if the tensor is that over all paths


class Context(Protocol):
    paths: int

    def place(self, value: Value) -> Place | None: ...

    def symbols(self, value: Value, place: Place | None) -> np.ndarray:
        """Of a value that meets paths at this place."""


def mapped(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def common(places: Sequence[Place | None]) -> Place | None:
    if len(found := set(places) - {None}) > 1:
        raise Unsupported("an operation that couples paths")
    return found.pop() if found else None


def one_path(shape: Sequence[int], place: Place | None, paths: int) -> tuple[int, ...]:
    return tuple(n // paths if place and axis == place.axis else n for axis, n in enumerate(shape, -len(shape)))
