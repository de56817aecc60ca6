"""Evaluates the operations that only rearrange entries, on arrays of symbols."""

import math
from typing import Any

import numpy as np
import torch

from ..._trace.graph import Op, Value, instances, substitute, tensors_in, values_in
from .graph import Kind, Unsupported
from .places import Array, Context, Place, common, mapped, one_path
from .symbols import Complex, number


def _reshape(op: Op, context: Context) -> list[Array]:
    """Evaluate a change of shape, and find where the paths lie in the new one."""
    source, shape = op.args[0], op.results[0].shape
    place = context.place(source)
    symbols = context.symbols(source, place)
    if op.name == "view_as_real":
        symbols = np.stack([mapped(lambda x: x.real, symbols), mapped(lambda x: x.imag, symbols)], -1)
    elif op.name == "view_as_complex":
        symbols = mapped(Complex, symbols[..., 0], symbols[..., 1])
    elif op.results[0].dtype != source.dtype:
        raise Unsupported("a view of the bits")
    if place and symbols.size:
        inner = place.inner * math.prod(source.shape[place.axis :][1:]) * math.prod(shape) // math.prod(source.shape)
        axis = next(axis for axis in range(-1, -len(shape) - 1, -1) if math.prod(shape[axis:]) > inner)
        inner, rest = divmod(inner, math.prod(shape[axis:][1:]))
        if rest or not inner or shape[axis] % (inner * context.paths):
            raise Unsupported("a reshaping that couples paths")
        place = Place(axis, inner)
    return [Array(symbols.reshape(one_path(shape, place, context.paths)), place)]


def _move(op: Op, context: Context) -> list[Array]:
    """Evaluate an operation that only moves entries or pads, by running it in torch on the entries' indices."""
    named, pool = op.named, [number(0)]
    place = common(list(map(context.place, op.reads)))
    if place and along_paths(op, named, place.axis):
        raise Unsupported(f"`{op.name}` across paths")

    def numbered(value: Value) -> torch.Tensor:
        symbols = context.symbols(value, place)
        pool.extend(symbols.flat)
        return torch.arange(len(pool) - symbols.size, len(pool), device="cpu").view(symbols.shape)

    def indices(value: Value) -> torch.Tensor:
        if value.uses != Kind.CONSTANT:
            raise Unsupported(f"`{op.name}` with indices that vary")
        return context.examples[value]

    for name, given in named.items():
        if name in ("size", "input_sizes"):
            named[name] = one_path(op.results[0].shape, place, context.paths)
        elif name == "value":
            pool.append(number(given))
            named[name] = len(pool) - 1
        elif isinstance(given, Value | list | tuple):
            named[name] = substitute(indices if name in ("index", "indices") else numbered, given)

    symbols, arrays = np.array(pool, dtype=object), []
    moved = list(tensors_in(op.function(**named)))
    for result, numbers in zip(op.results, moved, strict=True):
        new = _place_after_move(op, numbers.shape, result, place, context.paths)
        arrays.append(Array(np.asarray(symbols[numbers.numpy()], dtype=object), new))
    return arrays


def _place_after_move(op: Op, shape: torch.Size, result: Value, place: Place | None, paths: int) -> Place | None:
    """Find the path axis of a result: the axis in which it is longer than the `shape` that one path gave."""
    grown = [axis for axis in range(-len(shape), 0) if shape[axis] != result.shape[axis]]
    new = place and Place(grown[0] if grown else 0, place.inner)
    if shape != one_path(result.shape, new, paths) or (place and not grown):
        raise Unsupported(f"`{op.name}` across paths")
    return new


def along_paths(op: Op, named: dict[str, Any], axis: int) -> bool:
    """Return whether the operation acts along `axis`, the path axis counted from the end."""
    source, result = op.reads[0].shape, op.results[0].shape
    if op.name in ("expand", "permute", "t", "transpose", "stack"):
        return False
    if op.name in ("slice", "slice_backward", "slice_scatter"):
        return source[axis] != result[axis] or op.reads[-1].shape[axis] != result[axis]
    if op.name == "index":
        return any(index is not None for index in named["indices"][len(source) + axis :][:1]) or any(
            index.dtype == torch.bool and len(index.shape) > 1 for index in values_in(named["indices"])
        )
    if "pad" in named:
        return any(named["pad"][2 * (-axis - 1) :][:2])
    if op.name == "repeat":
        return bool(named["repeats"][axis] != 1)
    if op.name in ("tril", "triu"):
        return axis > -3
    dims = list(instances(int, [named.get(name) for name in ("dim", "dims", "dim1", "dim2")]))
    return not dims or axis in [dim % len(source) - len(source) for dim in dims]


_RESHAPES = "view _unsafe_view reshape squeeze unsqueeze alias detach clone view_as_real view_as_complex"
_MOVES = (
    "expand permute t transpose select slice cat stack split split_with_sizes unbind flip roll repeat diagonal tril "
    "triu index index_select constant_pad_nd slice_backward slice_scatter"
)

MOVES = {
    **dict.fromkeys(_RESHAPES.split(), _reshape),
    **dict.fromkeys(_MOVES.split(), _move),
}
