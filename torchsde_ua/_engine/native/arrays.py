"""Evaluates torch's operations on arrays of symbols, in which one path stands for all.

An operation that would mix paths raises `Unsupported`. So a step that gets through treats each path independently.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..._trace.graph import Op, Value, instances
from .graph import Kind, Unsupported
from .loops import evaluate_mark
from .moves import MOVES, along_paths
from .places import Array, Context, Place, common, mapped, one_path
from .pointwise import FORMULAS, TYPED_FORMULAS, convert, maximum, minimum, truth
from .symbols import number

_OURS = "aten", "torchsde_ua"
_WIDE = 64  # from this many rows and columns in a weight matrix, torch's kernels are faster than the loop


def has_rule(op: Any) -> bool:
    """Return whether the operation can be evaluated on symbols.

    Torch's decompositions may end in `prims` operations, which equal their ATen namesakes only if they are pointwise.
    """
    rule = RULES.get(op.overloadpacket.__name__)
    return rule is not None and (op.namespace in _OURS or (op.namespace == "prims" and rule in (_pointwise, _convert)))


def evaluate(op: Op, context: Context) -> list[Array]:
    """Return an array of symbols for each result of the operation."""
    if not has_rule(op.function):
        raise Unsupported(f"the operation `{op.name}`")
    return RULES[op.name](op, context)


def _pointwise(op: Op, context: Context) -> list[Array]:
    """Evaluate an elementwise operation. Python floats are rounded to float32 where torch would round them."""
    dtype, place = op.results[0].dtype, common(list(map(context.place, op.reads)))
    single = all(value.dtype in (torch.float32, torch.bool) for value in op.reads)

    def operand(x: Any) -> Any:
        if isinstance(x, Value):
            return context.symbols(x, place)
        if isinstance(x, float) and single:
            return number(np.float32(x))
        return number(x) if isinstance(x, (int, float, complex)) else x

    formula = FORMULAS.get(op.name) or functools.partial(TYPED_FORMULAS[op.name], dtype)
    with np.errstate(over="ignore"):
        symbols = mapped(formula, *map(operand, op.named.values()))
    return [Array(mapped(truth, symbols) if dtype == torch.bool and op.name == "add" else symbols, place)]


def _convert(op: Op, context: Context) -> list[Array]:
    """Evaluate a copy or a change of dtype."""
    source, result = op.reads[-1], op.results[0]
    place = common(list(map(context.place, op.reads)))
    symbols = mapped(lambda x: convert(x, source.dtype, result.dtype), context.symbols(source, place))
    return [Array(np.broadcast_to(symbols, one_path(result.shape, place, context.paths)), place)]


def _reduce(op: Op, context: Context) -> list[Array]:
    """Evaluate a reduction. One over the paths gives each path's contribution, for the driver to total."""
    named, (source,), result = op.named, op.reads, op.results[0]
    if len(op.results) > 1:
        raise Unsupported(f"`{op.name}` with indices")
    place, rank = context.place(source), len(source.shape)
    axes = sorted(dim % rank - rank for dim in list(instances(int, named.get("dim"))) or range(rank))
    symbols = mapped(lambda x: convert(x, source.dtype, result.dtype), context.symbols(source, place))
    for axis in axes:
        symbols = np.expand_dims(
            functools.reduce(functools.partial(mapped, _FOLDS[op.name]), _slices(symbols, axis)), axis
        )
    if op.name == "mean":
        symbols = mapped(lambda x: x / math.prod(source.shape[axis] for axis in axes), symbols)
    if place and place.axis in axes:
        total = _kind_of_total(op, symbols)
        return [Array(symbols.reshape(result.shape), None, total)]
    if place and not named.get("keepdim"):
        place = Place(place.axis + sum(axis > place.axis for axis in axes), place.inner)
    return [Array(symbols.reshape(one_path(result.shape, place, context.paths)), place)]


def _kind_of_total(op: Op, symbols: np.ndarray) -> str:
    """Return "sum" or "max" for a reduction over the paths. The driver can take maxima of magnitudes only."""
    if op.name in ("sum", "mean"):
        return "sum"
    if op.name in ("amax", "max") and all(x.op == "abs" for x in symbols.flat):
        return "max"
    raise Unsupported(f"`{op.name}` across paths")


def _slices(symbols: np.ndarray, axis: int) -> list[np.ndarray]:
    return [np.moveaxis(symbols, axis, 0)[i, ...] for i in range(symbols.shape[axis])]


def _accumulate(op: Op, context: Context) -> list[Array]:
    """Evaluate a cumulative sum or product along an axis other than that of the paths."""
    source, dim = op.args[:2]
    place = context.place(source)
    if place and along_paths(op, {"dim": dim}, place.axis):
        raise Unsupported(f"`{op.name}` across paths")
    return [Array((np.cumsum if op.name == "cumsum" else np.cumprod)(context.symbols(source, place), dim), place)]


def _product(op: Op, context: Context) -> list[Array]:
    """Evaluate a product of matrices, or of batches of them.

    The path axis is located among the four axes (batch, row, term, column). If it is the term, the result is a sum over
    the paths.
    """
    axes = ({-3: -4, -2: -3, -1: -2}, {-3: -4, -2: -2, -1: -1})
    places = [context.place(value) for value in op.args]
    place = common([p and Place(to[p.axis], p.inner) for p, to in zip(places, axes)])
    left, right = (
        context.symbols(value, next((Place(a, place.inner) for a in to if place and to[a] == place.axis), None))
        for value, to in zip(op.args, axes)
    )
    if any(min(x.shape[-2:]) >= _WIDE and value.uses < Kind.TIMED for x, value in zip((left, right), op.args)):
        raise Unsupported("a wide network")
    symbols = (left[..., None] * right[..., None, :, :]).sum(-2)  # np.matmul would run on after an exception
    if place and place.axis == -2:
        return [Array(symbols, None, "sum")]
    return [Array(symbols, place and Place(place.axis + (place.axis < -2), place.inner))]


_FOLDS: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(("sum", "mean"), FORMULAS["add"]),
    **dict.fromkeys(("prod", "all"), FORMULAS["mul"]),
    **dict.fromkeys(("amax", "max", "any"), maximum),
    **dict.fromkeys(("amin", "min"), minimum),
}

RULES: dict[str, Callable[[Op, Context], list[Array]]] = {
    **dict.fromkeys([*FORMULAS, *TYPED_FORMULAS], _pointwise),
    **dict.fromkeys(("_to_copy", "copy", "convert_element_type"), _convert),
    **MOVES,
    **dict.fromkeys(_FOLDS, _reduce),
    **dict.fromkeys(("cumsum", "cumprod"), _accumulate),
    **dict.fromkeys(("mm", "bmm"), _product),
    **dict.fromkeys(("enter_loop", "leave_loop"), evaluate_mark),
}
