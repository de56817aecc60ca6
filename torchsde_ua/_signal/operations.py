"""The one table of how torch's operations act on a function of t."""

import enum
import re

import torch

from .._equation.tape import TIME, Op, Value

_HIGHEST_POWER = 8  # a power of a sinusoid makes no narrow pulse up to this exponent


class Kind(enum.Enum):
    LINEAR = enum.auto()  # affine in the arguments that depend on t
    PRODUCT = enum.auto()  # a polynomial of low degree in them
    SINUSOID = enum.auto()
    SAWTOOTH = enum.auto()
    STAIRCASE = enum.auto()  # piecewise constant, as a comparison or `floor` is
    LOOKUP = enum.auto()  # it reads a table at an index that depends on t
    POINTWISE = enum.auto()
    UNKNOWN = enum.auto()


_SUMS = re.compile(
    r"add|r?sub|neg|sum|mean|cumsum|cat|stack|select|slice|unbind|split.*|.*view.*|_?reshape.*|expand|repeat|(un)?squeeze"
    r"|t|transpose|permute|flip|roll|clone|copy|fill|alias|detach|constant_pad_nd|complex|_conj|diag.*|as_strided|to"
    r"|_to_copy|contiguous|lift_fresh|tri[lu]|index_(put|add|copy)|scatter.*"
)
MATRIX_PRODUCTS = re.compile(r"b?mm|addmm|baddbmm|mv|addmv|v?dot|linear|matmul|convolution")
_PRODUCTS = re.compile(r"mul|bitwise_(and|or|xor)|logical_(and|or|xor)|where|masked_fill|lerp|addcmul|linalg_cross")
_LOOKUPS = re.compile(r"index|index_select|gather|embedding|take")
_STAIRCASES = re.compile(r"floor|ceil|round|trunc|sign|sgn|heaviside|floor_divide")
_MONOTONE = re.compile(
    r"a?max|a?min|linalg_vector_norm|logsumexp|softplus|log_sigmoid_forward|hardtanh|.*elu|threshold"
)


def name_of(op: Op) -> str:
    """The same for an operation and its in-place form."""
    return op.name.rstrip("_")


def timed_inputs(op: Op) -> list[Value]:
    return [value for value, uses in op.reads if uses & TIME]


def is_real_valued(value: Value) -> bool:
    return value.dtype.is_floating_point or value.dtype.is_complex


def is_pointwise(op: Op) -> bool:
    return torch.Tag.pointwise in op.function.tags or name_of(op) in ("floor_divide", "polar")


def index_limits(op: Op) -> dict[Value, int]:
    """For a look-up, the length of the table along each index that depends on t."""
    name = name_of(op)
    if not _LOOKUPS.fullmatch(name):
        return {}
    shape = op.args[0].shape
    if name == "index":
        limits = dict(zip(op.args[1], shape))
    else:
        along = {"embedding": shape[0], "take": shape.numel()}
        limits = {op.args[1]: along[name]} if name in along else {op.args[2]: shape[op.args[1]]}
    return {value: limits[value] for value in timed_inputs(op) if value in limits and value.dtype != torch.bool}


def kind_of(op: Op) -> Kind:
    """How the result depends on the arguments that depend on t."""
    name, inputs = name_of(op), timed_inputs(op)
    if _LOOKUPS.fullmatch(name):
        return Kind.LOOKUP if set(inputs) - {op.args[0]} else Kind.LINEAR
    if _is_staircase(op):
        return Kind.STAIRCASE
    if polynomial := _polynomial_kind(op):
        return polynomial
    if name in ("sin", "cos", "polar") or (name == "exp" and op.results[0].dtype.is_complex):
        return Kind.SINUSOID
    if name in ("remainder", "fmod", "frac") and inputs == [op.args[0]] and is_real_valued(inputs[0]):
        return Kind.SAWTOOTH
    return Kind.POINTWISE if is_pointwise(op) or _MONOTONE.fullmatch(name) else Kind.UNKNOWN


def _is_staircase(op: Op) -> bool:
    if _STAIRCASES.fullmatch(name_of(op)) or op.kwargs.get("rounding_mode"):
        return True
    return not any(map(is_real_valued, op.results)) and any(map(is_real_valued, timed_inputs(op)))


def _polynomial_kind(op: Op) -> Kind | None:
    name, inputs = name_of(op), timed_inputs(op)
    if _SUMS.fullmatch(name) or name.startswith("_fft") or (name == "div" and op.args[1] not in inputs):
        return Kind.LINEAR
    if _PRODUCTS.fullmatch(name) or MATRIX_PRODUCTS.fullmatch(name):
        return Kind.LINEAR if len(inputs) == 1 else Kind.PRODUCT
    if name == "pow" and op.args[1] in range(_HIGHEST_POWER + 1):
        return Kind.PRODUCT
    return None
