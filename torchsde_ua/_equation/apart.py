"""Proves that a function treats each path independently, so that the batch may be split.

The proof compares tapes of the function at two batch sizes. An axis whose length differs between them is the path axis.
Each operation must carry that axis through without mixing its entries, and nothing else may differ.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from . import private
from .equation import Equation
from .recording import record
from .tape import Op, Tape, Value, names
from .user_errors import UserCodeError, guarded

# Operations that fill or repeat, and so may create the path axis.
_FILLS = names("""
    zeros ones full empty new_zeros new_ones new_full new_empty zeros_like ones_like full_like empty_like expand repeat
""")
_RESHAPES = names("view _unsafe_view reshape _reshape_alias unsqueeze squeeze")
# Operations that can mix paths only by dropping or doubling the path axis, or through an argument that differs between
# the tapes. Both cases are detected from the shapes and arguments.
_HARMLESS = names("""
    _to_copy to clone contiguous copy detach alias fill zero t transpose permute stack mm addmm mv addmv bmm baddbmm
    linear matmul native_layer_norm view_as_real view_as_complex complex polar _conj _neg_view masked_fill embedding
    gelu silu mish elu celu softplus leaky_relu hardtanh hardswish hardsigmoid log_sigmoid_forward threshold
    _prelu_kernel floor_divide
""")
_ALONG_DIM = names("""
    select slice cat unbind split split_with_sizes sum mean prod amax amin max min var std logsumexp linalg_vector_norm
    _softmax _log_softmax cumsum cumprod flip roll index_select gather linalg_cross sort glu any all argmax argmin
    _weight_norm_interface
""")
_SIZES = ("size", "shape", "repeats", "stride")


def keeps_paths_apart(equation: Equation, time: Tensor, y: Tensor, counts: Iterable[int]) -> bool:
    """Return whether every sub-batch of y whose size is in `counts` provably gets the same f and g as within y."""

    def tapes(y: Tensor) -> tuple[Tape, Tape]:
        v = y.new_ones(len(y), equation.channels)
        return record(guarded(equation.f), t, y)[0], record(guarded(equation.g_prod), t, y, v)[0]

    if not all(tape.pure for tape in equation.tapes or () if tape):
        return False
    t = equation.clock(time)
    try:
        with torch.no_grad():
            whole = tapes(y)
            return all(all(map(path_by_path, whole, tapes(y[:count]))) for count in set(counts) - {len(y)})
    except UserCodeError:  # the SDE works for one batch size only
        return False


def path_by_path(tape: Tape, other: Tape) -> bool:
    """Return whether two tapes of one function, at two batch sizes, prove that it keeps paths apart."""
    if not _same_inputs(tape, other):
        return False
    counts, axes = (tape.arguments[1].shape[0], other.arguments[1].shape[0]), dict[Value, int]()

    def find_axis(value: Value, twin: Value) -> bool:
        """Note the path axis of the value, and return whether the two shapes agree in every other axis."""
        differing = [i for i, (a, b) in enumerate(zip(value.shape, twin.shape)) if a != b]
        if differing:
            axes[value] = differing[0]
        lengths = [(value.shape[i], twin.shape[i]) for i in differing]
        return len(value.shape) == len(twin.shape) and lengths in ([], [counts])

    if not all(map(find_axis, tape.arguments, other.arguments)):
        return False
    for op, twin in zip(tape.ops, other.ops):
        same = op.function is twin.function and len(op.results) == len(twin.results) and _fixed(op) == _fixed(twin)
        if not (same and all(map(find_axis, op.results, twin.results)) and _carries(op, axes, counts[0])):
            return False
    return tape.result.number == other.result.number and axes.get(tape.result) == 0


def _same_inputs(tape: Tape, other: Tape) -> bool:
    """Return whether both tapes are pure, equally long, and read the same captured tensors and literals."""
    if not (tape.pure and other.pure and len(tape.ops) == len(other.ops)):
        return False
    if list(map(id, tape.captured.values())) != list(map(id, other.captured.values())):
        return False
    literals = tape.literals.values(), other.literals.values()
    return len(tape.literals) == len(other.literals) and all(map(torch.equal, *literals))


def _named(op: Op) -> dict[str, Any]:
    """Return all arguments of the operation by name, with defaults filled in."""
    arguments = private.schema_of(op.function).arguments
    return {x.name: x.default_value for x in arguments} | dict(zip((x.name for x in arguments), op.args)) | op.kwargs


def _fixed(op: Op) -> str:
    """Return, as text, the arguments that must not depend on the batch size. A division by `len(y)` shows up here."""
    sized = op.name.rstrip("_") in _FILLS | _RESHAPES
    return repr([item for name, item in _named(op).items() if not (sized and name in _SIZES)])


def _carries(op: Op, axes: dict[Value, int], paths: int) -> bool:
    """Return whether the operation keeps paths apart. `axes` gives the path axis of each value that has one."""
    name, named = op.name.rstrip("_"), _named(op)
    inputs, kept = [value for value, _ in op.reads if value in axes], [value in axes for value in op.results]
    if not inputs:
        tiles = name == "repeat" and any(kept) and named["repeats"][axes[op.results[0]]] != paths
        return not any(kept) or (name in _FILLS and not tiles)
    return bool(kept) and all(kept) and _leaves_axis_alone(op, inputs, axes)


def _leaves_axis_alone(op: Op, inputs: list[Value], axes: dict[Value, int]) -> bool:
    """Return whether an operation, whose `inputs` and results all have a path axis, acts on other axes only."""
    name, named, source, result = op.name.rstrip("_"), _named(op), inputs[0], op.results[0]
    axis, rank = axes[source], len(source.shape)
    if name in _RESHAPES:
        return math.prod(source.shape[:axis]) == math.prod(result.shape[: axes[result]])
    if name in _ALONG_DIM:
        dims = named.get("dim", named.get("dims"))
        dims = [dims] if isinstance(dims, int) else dims
        whole = name == "slice" and result.shape == source.shape
        return whole or bool(dims and all(axes[x] != dim % len(x.shape) for x in inputs for dim in dims))
    if name in ("index", "index_put"):
        return _indexes_within_paths(op, named, axes)
    if name == "constant_pad_nd":
        return not any(named["pad"][2 * (rank - 1 - axis) : 2 * (rank - axis)])
    if name == "convolution":
        return axis == 0 and inputs == [op.reads[0][0]]
    return name in _HARMLESS | _FILLS or torch.Tag.pointwise in op.function.tags


def _indexes_within_paths(op: Op, named: dict[str, Any], axes: dict[Value, int]) -> bool:
    """Return whether an indexing operation skips the path axis, or assigns one number under a mask."""
    indices, (target, _) = named["indices"], op.reads[0]
    if any(x is not None and x.dtype in (torch.bool, torch.uint8) for x in indices):  # as in y[y < 0] = 0
        return "values" in named and indices[0] in axes and len(indices) == 1 and not named["values"].shape
    return target not in axes or axes[target] >= len(indices) or indices[axes[target]] is None
