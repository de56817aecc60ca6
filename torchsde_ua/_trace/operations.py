"""The table of what is known about torch's operations. Every analysis reads it, and none has a list of its own.

A row must hold for all values of the arguments and of the options. Where an option or a dtype changes the nature of an
operation, `row_of` takes another row. tests/trace/test_operations.py holds every row against torch.
"""

import enum
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch

from . import axes
from .graph import Op, Value
from .intervals import (
    Bounds,
    Corners,
    Monotone,
    Multilinear,
    OfMagnitudes,
    around_zero,
    at,
    at_the_others,
    poles_of_tan,
    quarter_turns,
    teeth,
)

_HIGHEST_POWER = 8  # that counts as a polynomial; a higher power of a sinusoid is a narrow pulse


class Smoothness(enum.IntEnum):
    """The worst that an operation does as its real arguments move."""

    SMOOTH = 0
    SINGULAR = 1  # smooth but for a pole or the edge of its domain, as 1 / x and the square root are
    KINK = 2  # continuous, with a jump in a derivative
    UNKNOWN = 3
    JUMP = 4
    STEP = 5  # constant between its jumps


class Period(NamedTuple):
    """The operation repeats when this argument grows by `length`: a number, or the name of another argument.

    If it is `one_sided`, it repeats only while the argument keeps its sign.
    """

    argument: str
    length: complex | str
    one_sided: bool = False

    def length_in(self, op: Op) -> Any:
        """The length as a number, or as the `Value` that holds it."""
        return op.named[self.length] if isinstance(self.length, str) else self.length


class Traits(NamedTuple):
    """What is known about one operation. The defaults know nothing.

    Attributes:
        formula: The result as a polynomial in the named arguments, without its coefficients. Those may depend on the
            arguments that it does not name, as the coefficient of `self` in a quotient depends on the divisor.
        bounds: The rule of interval arithmetic.
        axis: The rule for the axis of the paths.
        moves: Whether each entry of the result is a copy of an entry of an argument, or of a number.
        summands: For a product of matrices, the terms that are summed in each entry of its result.
        is_root: Whether it can turn a smooth argument into a kink at its zero, as the square root of x² does.
    """

    formula: str | None = None
    smoothness: Smoothness = Smoothness.UNKNOWN
    bounds: Bounds | None = None
    axis: axes.AxisRule | None = None
    period: Period | None = None
    moves: bool = False
    summands: Callable[[Op], int] | None = None
    is_root: bool = False

    @property
    def is_elementwise(self) -> bool:
        return self.axis is axes.broadcast

    @property
    def terms(self) -> list[list[str]] | None:
        """The names of the factors in each term of the formula. The term 1 has none."""
        return None if self.formula is None else _terms(self.formula)


@cache
def _terms(formula: str) -> list[list[str]]:
    return [[name for name in term.split() if name != "1"] for term in formula.split("+") if formula != "0"]


SMOOTH, SINGULAR, KINK, UNKNOWN, JUMP, STEP = Smoothness

_MONOTONE, _CORNERS, _AT_ZERO = Monotone(), Corners(), Corners(real=at(0))
_LINEAR = Corners(imaginary=at(), shares=True)
_BILINEAR = Corners(imaginary=at())
_SQUARE = Corners(real=at(0), imaginary=at(0), shares=True)
_CIRCULAR = Corners(real=quarter_turns, imaginary=at(0))
_TEETH = Corners(fixed=("other",), real=teeth)
_TURN = 2 * math.pi


def _moving(axis: axes.AxisRule | None, formula: str = "self") -> Traits:
    return Traits(formula, SMOOTH, _MONOTONE, axis, moves=True)


def _elementwise(smoothness: Smoothness, bounds: Bounds | None = _CORNERS, period: Period | None = None) -> Traits:
    return Traits(None, smoothness, bounds, axes.broadcast, period)


def _arithmetic(formula: str, bounds: Bounds = _BILINEAR) -> Traits:
    return Traits(formula, SMOOTH, bounds, axes.broadcast)


def _product(formula: str, axis: axes.AxisRule | None) -> Traits:
    """The last factor of the formula is a matrix, a vector or a kernel, from whose shape the summands follow."""

    def summands(op: Op) -> int:
        shape = op.named[formula.split()[-1]].shape
        return int(shape[1:].numel() if axis is axes.batched else shape[-min(len(shape), 2)])

    return Traits(formula, SMOOTH, Multilinear(), axis, summands=summands)


_ROWS = {
    # Constants. The contents of `empty` are undefined, so zero is as right as any.
    "zeros zeros_like new_zeros zero empty empty_like new_empty": _arithmetic("0"),
    "ones ones_like new_ones": _arithmetic("1"),
    "full full_like new_full": _arithmetic("fill_value"),
    "fill": _arithmetic("value"),
    "scalar_tensor": _arithmetic("s"),
    # Rearrangements.
    "clone alias detach expand": _moving(axes.broadcast),
    "reshape squeeze unsqueeze": _moving(axes.reshaped),
    "t transpose permute": _moving(axes.permuted),
    "select unbind split split_with_sizes unsafe_split flip roll diagonal": _moving(axes.along),
    "slice": _moving(axes.sliced),
    "cat stack": _moving(axes.along, "tensors"),
    "select_scatter": _moving(axes.along, "self + src"),
    "slice_scatter": _moving(axes.sliced, "self + src"),
    "diagonal_scatter": _moving(None, "self + src"),
    "repeat": _moving(axes.repeated),
    "tril triu": _moving(axes.triangular),
    "unfold diag_embed": _moving(None),
    "constant_pad_nd": _moving(axes.padded, "self + value"),
    "reflection_pad1d reflection_pad2d replication_pad1d replication_pad2d": _moving(axes.padded),
    # Look-ups and assignments. They are linear in their entries, for fixed indices.
    "index": Traits("self", SMOOTH, _MONOTONE, axes.indexed),
    "index_select": Traits("self", SMOOTH, _MONOTONE, axes.selected),
    "gather": Traits("self", SMOOTH, _MONOTONE, axes.gathered),
    "take": Traits("self", SMOOTH, _MONOTONE),
    "embedding": Traits("weight", SMOOTH, _MONOTONE, axes.embedded),
    "index_put": Traits("self + values", SMOOTH, _MONOTONE, axes.assigned),
    "scatter scatter_add": Traits("self + src + value", SMOOTH, _MONOTONE),
    "index_add index_copy": Traits("self + source", SMOOTH, _MONOTONE),
    # Linear maps.
    "add sub rsub": _arithmetic("self + other", _LINEAR),
    "neg _to_copy _conj _conj_physical deg2rad rad2deg": _arithmetic("self", _LINEAR),
    "complex": _arithmetic("real + imag", _LINEAR),
    "view_as_real view_as_complex": Traits("self", SMOOTH, _MONOTONE, axes.leading),
    "sum mean cumsum": Traits("self", SMOOTH, _MONOTONE, axes.along),
    "_fft_c2c _fft_r2c _fft_c2r": Traits("self", SMOOTH, None, axes.along),
    # Products. A truth value is a factor of 0 or 1.
    "mul": _arithmetic("self other"),
    "addcmul": _arithmetic("self + tensor1 tensor2"),
    "lerp": _arithmetic("self + self weight + end weight"),
    "where": _arithmetic("other + condition other + condition self"),
    "masked_fill": _arithmetic("self + mask self + mask value"),
    "bitwise_and logical_and": _arithmetic("self other"),
    "bitwise_or logical_or bitwise_xor logical_xor": _arithmetic("self + other + self other"),
    "bitwise_not logical_not": _arithmetic("1 + self"),
    "mm": _product("self mat2", axes.contracted("ij", self="ik", mat2="kj")),
    "addmm": _product("self + mat1 mat2", axes.contracted("ij", mat1="ik", mat2="kj")),
    "bmm": _product("self mat2", axes.contracted("bij", self="bik", mat2="bkj")),
    "baddbmm": _product("self + batch1 batch2", axes.contracted("bij", batch1="bik", batch2="bkj")),
    "mv": _product("self vec", axes.contracted("i", self="ik", vec="k")),
    "addmv": _product("self + mat vec", axes.contracted("i", mat="ik", vec="k")),
    "dot": _product("self tensor", None),
    "convolution": _product("bias + input weight", axes.batched),
    "linalg_cross": Traits("self other", SMOOTH, None, axes.along),
    # What autograd adds to a drift that is the gradient of a potential.
    "select_backward slice_backward": Traits("grad_output", SMOOTH, _MONOTONE),
    "tanh_backward sigmoid_backward": Traits("grad_output", SMOOTH, None, axes.broadcast),
    # Smooth functions.
    "sin cos": _elementwise(SMOOTH, _CIRCULAR, Period("self", _TURN)),
    "polar": _elementwise(SMOOTH, Corners(real=quarter_turns), Period("angle", _TURN)),
    "exp": _elementwise(SMOOTH, Corners(imaginary=quarter_turns), Period("self", 1j * _TURN)),
    "exp2 expm1 sinh tanh asinh atan erf erfc sigmoid softplus logaddexp": _elementwise(SMOOTH),
    "cosh": _elementwise(SMOOTH, _AT_ZERO),
    "gelu": _elementwise(SMOOTH, Corners(real=at(-0.7517915246935645, -0.7524614220710163))),  # exact, and by tanh
    "silu": _elementwise(SMOOTH, Corners(real=at(-1.2784645427610738))),
    "mish": _elementwise(SMOOTH, Corners(real=at(-1.1924312145154952))),
    "sinc i0 log_sigmoid_forward": _elementwise(SMOOTH, None),
    "logsumexp": Traits(None, SMOOTH, _MONOTONE, axes.along),
    "prod cumprod var _softmax _log_softmax glu": Traits(None, SMOOTH, None, axes.along),
    "linalg_matrix_exp": Traits(None, SMOOTH),
    # Functions with a pole, or with an edge of their domain.
    "div": Traits("self", SINGULAR, Corners(real=around_zero), axes.broadcast),
    "addcdiv": Traits("self + tensor1", SINGULAR, None, axes.broadcast),
    "reciprocal pow": _elementwise(SINGULAR, Corners(real=around_zero)),
    "sqrt hypot": _elementwise(SINGULAR, _AT_ZERO)._replace(is_root=True),
    "rsqrt log log2 log10": _elementwise(SINGULAR, _AT_ZERO),
    "log1p asin acos atanh acosh erfinv": _elementwise(SINGULAR, Corners(real=at(-1, 1))),
    "tan": _elementwise(SINGULAR, Corners(real=poles_of_tan)),
    "lgamma digamma xlogy logit": _elementwise(SINGULAR, None),
    "linalg_vector_norm": Traits(None, SINGULAR, OfMagnitudes(), axes.along, is_root=True),
    "std": Traits(None, SINGULAR, None, axes.along, is_root=True),
    "native_layer_norm": Traits(None, SINGULAR, None, axes.normalised),
    "native_batch_norm": Traits(None, SINGULAR, None, axes.standardised),
    "native_group_norm linalg_inv_ex _linalg_solve_ex": Traits(None, SINGULAR),
    # Functions with kinks.
    "abs": _elementwise(KINK, Corners(real=at(0), imaginary=at(0))),
    "maximum minimum fmax fmin clamp clamp_min clamp_max hardtanh hardsigmoid softshrink": _elementwise(KINK),
    "relu leaky_relu elu celu _prelu_kernel": _elementwise(KINK, _AT_ZERO),
    "hardswish": _elementwise(KINK, Corners(real=at(-1.5))),
    "amax amin": Traits(None, KINK, _MONOTONE, axes.along),
    "max min sort": Traits(None, KINK, None, axes.along),  # these give indices too, which are steps
    # Functions that jump.
    "remainder": _elementwise(JUMP, _TEETH, Period("self", "other")),
    "fmod": _elementwise(JUMP, _TEETH, Period("self", "other", one_sided=True)),
    "frac": _elementwise(JUMP, _TEETH, Period("self", 1, one_sided=True)),
    "atan2 copysign": _elementwise(JUMP, Corners(real=around_zero)),
    "angle threshold hardshrink": _elementwise(JUMP, None),
    "lt le gt ge floor ceil round trunc sign sgn signbit": _elementwise(STEP),
    "heaviside": _elementwise(STEP, _AT_ZERO),
    "eq ne": _elementwise(STEP, Corners(real=at_the_others)),
    "floor_divide": _elementwise(STEP, Corners(real=at(-1, 1), fixed=("other",))),
    "bucketize": _elementwise(STEP, Monotone(fixed=("boundaries",)))._replace(axis=None),
    "searchsorted": Traits(None, STEP, Monotone(fixed=("sorted_sequence",))),
    "any all": Traits(None, STEP, _MONOTONE, axes.along),
    "argmax argmin": Traits(None, STEP, None, axes.along),
}
TABLE = {name: row for names, row in _ROWS.items() for name in names.split()}


def row_of(op: Op) -> Traits:
    """Return what is known about the operation, with these options and dtypes."""
    row = TABLE.get(op.name, Traits())
    if vary := _VARIANTS.get(op.name):
        row = vary(op, row)
    is_rounded = row.smoothness is UNKNOWN or not all(x.is_whole for x in op.reads)
    if is_rounded and row.smoothness is not STEP and op.results and all(x.is_whole for x in op.results):
        return Traits(smoothness=STEP, axis=row.axis)
    is_for_reals = row.formula is None and isinstance(row.bounds, Corners) and not row.bounds.imaginary
    if is_for_reals and row.smoothness < UNKNOWN and any(x.dtype.is_complex for x in op.reads):
        return Traits(axis=row.axis)  # in the complex plane it may have poles and branch cuts
    return row


def _cast(op: Op, row: Traits) -> Traits:
    """A cast to integers truncates, and one to truth values compares with 0."""
    source, result = op.reads[0], op.results[0]
    if result.dtype == torch.bool != source.dtype:
        return TABLE["heaviside"]
    return TABLE["trunc"] if result.is_whole and not source.is_whole else row


def _quotient(op: Op, row: Traits) -> Traits:
    """A division by a constant is linear."""
    if op.kwargs.get("rounding_mode"):
        return TABLE["floor_divide"]
    return row if isinstance(op.args[1], Value) and op.args[1].uses else TABLE["neg"]


def _power(op: Op, row: Traits) -> Traits:
    """A low whole power is a polynomial."""
    exponent = op.args[1]
    if not isinstance(exponent, int | float) or exponent not in range(1, _HIGHEST_POWER + 1):
        return row
    return _arithmetic("self " * int(exponent), _SQUARE if exponent == 2 else _AT_ZERO)


def _softplus(op: Op, row: Traits) -> Traits:
    """Torch takes the identity beyond a threshold. At the usual one, that jump is below the rounding of float32."""
    return row if op.named["threshold"] >= op.defaults["threshold"] else TABLE["threshold"]


def _logical(op: Op, row: Traits) -> Traits:
    """These rows are for truth values."""
    return row if all(x.dtype == torch.bool for x in op.reads) else Traits(None, STEP, None, row.axis)


def _extremum(op: Op, row: Traits) -> Traits:
    """Without indices, `max` and `min` are `amax` and `amin`."""
    return row if len(op.results) > 1 else TABLE["amax" if len(op.reads) == 1 else "maximum"]


def _scattered(op: Op, row: Traits) -> Traits:
    """The entries may also be multiplied, or subtracted."""
    return Traits() if "reduce" in op.kwargs or op.kwargs.get("alpha", 1) != 1 else row


_VARIANTS = {
    "_to_copy": _cast,
    "div": _quotient,
    "pow": _power,
    "softplus": _softplus,
    "mul": lambda op, row: row._replace(bounds=_SQUARE) if op.args[0] is op.args[1] else row,
    "sgn": lambda op, row: TABLE["angle"] if op.reads[0].dtype.is_complex else row,
    "linalg_vector_norm": lambda op, row: row if op.named["ord"] == 2 else row._replace(smoothness=UNKNOWN),
    **dict.fromkeys(("max", "min"), _extremum),
    **dict.fromkeys(("scatter", "index_add"), _scattered),
    **{name: _logical for name in TABLE if name.startswith(("bitwise", "logical")) or name in ("any", "all")},
}
