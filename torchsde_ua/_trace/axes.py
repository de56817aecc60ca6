"""The rules by which the table follows the axis of the paths through an operation.

A rule gets the operation, the name of one of its arguments, that argument, and its path axis. It returns the path axis
of the results, or None unless each path's entries surely go to that path alone.
"""

import math
from collections.abc import Callable

import torch

from .graph import Op, Value, instances

AxisRule = Callable[[Op, str, Value, int], int | None]

_OPEN_END = 2**62  # torch writes a larger number for the end of x[1:]


def broadcast(op: Op, name: str, x: Value, axis: int) -> int | None:
    """The axes are aligned from the end."""
    return axis + len(op.results[0].shape) - len(x.shape)


def leading(op: Op, name: str, x: Value, axis: int) -> int | None:
    """The last axis is made or removed, as the one of the real and the imaginary part is."""
    return axis if axis < len(op.results[0].shape) else None


def along(op: Op, name: str, x: Value, axis: int) -> int | None:
    """It acts along the axes `dim`, or along all if none is given, and may remove or insert them."""
    named, rank, new = op.named, len(x.shape), len(op.results[0].shape)
    given = instances(int, [named.get(key) for key in ("dim", "dims", "dim1", "dim2")])
    dims = [dim % max(rank, new) for dim in given]
    if new > rank:
        return axis + (dims[0] <= axis) if len(dims) == new - rank == 1 else None
    if not dims or axis in dims:
        return None
    return axis if new == rank else axis - sum(dim < axis for dim in dims)


def sliced(op: Op, name: str, x: Value, axis: int) -> int | None:
    """As `along`, but a slice may also take the whole of the path axis."""
    named = op.named
    is_whole = not named["start"] and (named["end"] is None or named["end"] > _OPEN_END) and named["step"] == 1
    return axis if is_whole else along(op, name, x, axis)


def selected(op: Op, name: str, x: Value, axis: int) -> int | None:
    """For `index_select`, whose row of indices becomes the axis `dim`."""
    return op.named["dim"] % max(len(op.results[0].shape), 1) if name == "index" else along(op, name, x, axis)


def gathered(op: Op, name: str, x: Value, axis: int) -> int | None:
    """For `gather`, which reads just the first rows of a table that has more of them than the index."""
    table, index = op.named["self"], op.named["index"]
    return along(op, name, x, axis) if table.shape[axis : axis + 1] == index.shape[axis : axis + 1] else None


def reshaped(op: Op, name: str, x: Value, axis: int) -> int | None:
    """The path axis survives if it is neither merged nor split: as many entries lie before it, and as many in it."""
    shape, before = op.results[0].shape, math.prod(x.shape[:axis])
    return next((i for i, n in enumerate(shape) if n == x.shape[axis] and math.prod(shape[:i]) == before), None)


def permuted(op: Op, name: str, x: Value, axis: int) -> int | None:
    named, rank = op.named, len(x.shape)
    if "dims" in named:
        return [dim % rank for dim in named["dims"]].index(axis)
    first, second = named.get("dim0", 0) % rank, named.get("dim1", -1) % rank
    return {first: second, second: first}.get(axis, axis)


def contracted(result: str, **factors: str) -> AxisRule:
    """A rule in the notation of `einsum`, with the letters of each factor under its name. Other arguments broadcast."""

    def rule(op: Op, name: str, x: Value, axis: int) -> int | None:
        if name not in factors:
            return broadcast(op, name, x, axis)
        letter = factors[name][axis]
        return result.index(letter) if letter in result else None

    return rule


def batched(op: Op, name: str, x: Value, axis: int) -> int | None:
    """The first axis of the first argument is a batch, as in a convolution."""
    return 0 if axis == 0 and name == next(iter(op.defaults)) and len(x.shape) > 1 else None


def padded(op: Op, name: str, x: Value, axis: int) -> int | None:
    later = len(x.shape) - 1 - axis
    return None if any(op.args[1][2 * later : 2 * later + 2]) else axis


def repeated(op: Op, name: str, x: Value, axis: int) -> int | None:
    return broadcast(op, name, x, axis) if op.named["repeats"][axis - len(x.shape)] == 1 else None


def triangular(op: Op, name: str, x: Value, axis: int) -> int | None:
    """It acts on the last two axes."""
    return axis if axis < len(x.shape) - 2 else None


def normalised(op: Op, name: str, x: Value, axis: int) -> int | None:
    """It acts on the last axes of its input, as many as `normalized_shape` has."""
    return axis if name == "input" and axis < len(x.shape) - len(op.named["normalized_shape"]) else None


def standardised(op: Op, name: str, x: Value, axis: int) -> int | None:
    """Batch normalisation takes its statistics from the batch only in training."""
    return None if op.named["training"] else batched(op, name, x, axis)


def embedded(op: Op, name: str, x: Value, axis: int) -> int | None:
    return axis if name == "indices" else None


def indexed(op: Op, name: str, x: Value, axis: int) -> int | None:
    """For x[indices], where the index tensors stand side by side. Their common shape replaces the axes they index."""
    first, last = _indexed_axes(op)
    gained = len(op.results[0].shape) - len(op.args[0].shape)
    if first is None or any(index.dtype in (torch.bool, torch.uint8) for index in op.args[1][first:last]):
        return None
    if name == "indices":
        return axis + last + gained - len(x.shape)
    return axis if axis < first else axis + gained if axis >= last else None


def assigned(op: Op, name: str, x: Value, axis: int) -> int | None:
    """For x[indices] = values, with one mask and one number, or with one row of indices along another axis."""
    (first, last), (target, indices, values) = _indexed_axes(op), op.args[:3]
    if first is None or last - first > 1:
        return None
    if indices[first].dtype in (torch.bool, torch.uint8):
        return None if values.shape else axis + first * (name == "indices")
    if name == "indices" or len(indices[first].shape) != 1:
        return None
    axis += len(target.shape) - len(x.shape)
    return None if axis == first else axis


def _indexed_axes(op: Op) -> tuple[int | None, int]:
    """The start and the end of the run of index tensors. The start is None if there is a gap between them."""
    places = [i for i, index in enumerate(op.args[1]) if index is not None]
    return places[0] if places[-1] - places[0] < len(places) else None, places[-1] + 1
