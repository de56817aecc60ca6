"""Evaluates the operations that only rearrange entries, on arrays of symbols."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .graph import Call, Operand, Unsupported, leaves, substitute
from .places import Array, Context, Place, common, mapped, one_path
from .symbols import Complex, number


def _reshape(call: Call, context: Context) -> list[Array]:
    """Evaluate a change of shape, and find where the paths lie in the new one."""
    source, shape = call.args[0], call.results[0].shape
    place = context.place(source)
    symbols = context.symbols(source, place)
    if call.name == "view_as_real":
        symbols = np.stack([mapped(lambda x: x.real, symbols), mapped(lambda x: x.imag, symbols)], -1)
    elif call.name == "view_as_complex":
        symbols = mapped(Complex, symbols[..., 0], symbols[..., 1])
    elif call.results[0].dtype != source.dtype:
        raise Unsupported("a view of the bits")
    if place and symbols.size:
        inner = place.inner * math.prod(source.shape[place.axis :][1:]) * math.prod(shape) // math.prod(source.shape)
        axis = next(axis for axis in range(-1, -len(shape) - 1, -1) if math.prod(shape[axis:]) > inner)
        inner, rest = divmod(inner, math.prod(shape[axis:][1:]))
        if rest or not inner or shape[axis] % (inner * context.paths):
            raise Unsupported("a reshaping that couples paths")
        place = Place(axis, inner)
    return [Array(symbols.reshape(one_path(shape, place, context.paths)), place)]


def _move(call: Call, context: Context) -> list[Array]:
    """Evaluate an operation that only moves entries or pads, by running it in torch on the entries' indices."""
    named, pool = call.named(), [number(0)]
    place = common(list(map(context.place, call.operands)))
    if place and along_paths(call, named, place.axis):
        raise Unsupported(f"`{call.name}` across paths")

    def numbered(value: Operand) -> torch.Tensor:
        symbols = context.symbols(value, place)
        pool.extend(symbols.flat)
        return torch.arange(len(pool) - symbols.size, len(pool), device="cpu").view(symbols.shape)

    def indices(value: Operand) -> torch.Tensor:
        if value.constant is None:
            raise Unsupported(f"`{call.name}` with indices that vary")
        return value.constant

    for name, given in named.items():
        if name in ("size", "input_sizes"):
            named[name] = one_path(call.results[0].shape, place, context.paths)
        elif name == "value":
            pool.append(number(given))
            named[name] = len(pool) - 1
        elif isinstance(given, (Operand, tuple)):
            named[name] = substitute(given, Operand, indices if name in ("index", "indices") else numbered)

    symbols, arrays = np.array(pool, dtype=object), []
    moved = list(leaves(call.op(**named), torch.Tensor))
    for result, numbers in zip(call.results, moved, strict=True):
        new = _place_after_move(call, numbers.shape, result, place, context.paths)
        arrays.append(Array(np.asarray(symbols[numbers.numpy()], dtype=object), new))
    return arrays


def _place_after_move(call: Call, shape: torch.Size, result: Operand, place: Place | None, paths: int) -> Place | None:
    """Find the path axis of a result: the axis in which it is longer than the `shape` that one path gave."""
    grown = [axis for axis in range(-len(shape), 0) if shape[axis] != result.shape[axis]]
    new = place and Place(grown[0] if grown else 0, place.inner)
    if shape != one_path(result.shape, new, paths) or (place and not grown):
        raise Unsupported(f"`{call.name}` across paths")
    return new


def along_paths(call: Call, named: dict[str, Any], axis: int) -> bool:
    """Return whether the operation acts along `axis`, the path axis counted from the end."""
    source, result = call.operands[0].shape, call.results[0].shape
    if call.name in ("expand", "permute", "t", "transpose", "stack"):
        return False
    if call.name in ("slice", "slice_backward", "slice_scatter"):
        return source[axis] != result[axis] or call.operands[-1].shape[axis] != result[axis]
    if call.name == "index":
        return any(index is not None for index in named["indices"][len(source) + axis :][:1]) or any(
            index.dtype == torch.bool and len(index.shape) > 1 for index in leaves(named["indices"], Operand)
        )
    if "pad" in named:
        return any(named["pad"][2 * (-axis - 1) :][:2])
    if call.name == "repeat":
        return bool(named["repeats"][axis] != 1)
    if call.name in ("tril", "triu"):
        return axis > -3
    dims = list(leaves([named.get(name) for name in ("dim", "dims", "dim1", "dim2")], int))
    return not dims or axis in [dim % len(source) - len(source) for dim in dims]


def _strided(call: Call, context: Context) -> list[Array]:
    """Evaluate `as_strided` or its scatter, which autograd uses for the gradient of an assignment to a slice."""
    named, base, paths = call.named(), call.args[0], context.paths
    size, strides = named["size"], named["stride"]
    place, view, apart = _strided_places(call, size, strides, context)
    offsets = np.tensordot(strides, np.indices(one_path(size, view, paths)), 1) + (named["storage_offset"] or 0)
    outer, inner = divmod(offsets, paths * apart)
    if np.any(inner >= apart) or (call.name != "as_strided" and context.place(call.args[1]) not in (None, view)):
        raise Unsupported("a strided view across paths")
    symbols = context.symbols(base, place).copy()
    if call.name == "as_strided":
        return [Array(np.asarray(symbols.reshape(-1)[outer * apart + inner], dtype=object), view)]
    symbols.reshape(-1)[outer * apart + inner] = context.symbols(call.args[1], view)
    return [Array(symbols, place)]


def _strided_places(
    call: Call, size: Sequence[int], strides: Sequence[int], context: Context
) -> tuple[Place | None, Place | None, int]:
    """Return where the paths lie in the base and in the view, and the distance in memory between two paths."""
    base, paths, place = call.args[0], context.paths, context.place(call.args[0])
    if not place and len(base.shape) == 1 and (given := context.place(call.operands[-1])):  # a scatter onto flat zeros
        place = Place(-1, strides[given.axis])
    apart = place.inner * math.prod(base.shape[place.axis :][1:]) if place else math.prod(base.shape)
    axes = [axis for axis in range(-len(size), 0) if (size[axis], strides[axis]) == (paths, apart)]
    if not base.plain or (paths > 1 and not (place and axes)) or math.prod(base.shape) % (paths * apart):
        raise Unsupported("a strided view")
    return place, Place(axes[0]) if place else None, apart


_RESHAPES = "view _unsafe_view reshape squeeze unsqueeze alias detach clone lift_fresh view_as_real view_as_complex"
_MOVES = (
    "expand permute t transpose select slice cat stack split split_with_sizes unbind flip roll repeat diagonal tril "
    "triu index index_select constant_pad_nd slice_backward slice_scatter"
)

MOVES = {
    **dict.fromkeys(_RESHAPES.split(), _reshape),
    **dict.fromkeys(_MOVES.split(), _move),
    **dict.fromkeys(("as_strided", "as_strided_scatter"), _strided),
}
