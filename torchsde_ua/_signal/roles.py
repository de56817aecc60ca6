"""The role that an operation plays in a function of t, as it follows from the operation's row in the table."""

import enum

from .._trace.analyses import NONLINEAR, coefficients, degree_of, is_bounded
from .._trace.graph import TIME, Op, Value
from .._trace.operations import SMOOTH, STEP, row_of


class Role(enum.Enum):
    LINEAR = enum.auto()  # affine in the arguments that depend on t
    PRODUCT = enum.auto()  # a polynomial of low degree in them
    SINUSOID = enum.auto()
    SAWTOOTH = enum.auto()
    STAIRCASE = enum.auto()  # piecewise constant, as a comparison or `floor` is
    LOOKUP = enum.auto()  # it reads or writes a table at an index that depends on t
    OTHER = enum.auto()


def timed_inputs(op: Op) -> list[Value]:
    return [value for value in op.reads if value.uses & TIME]


def timed_indices(op: Op) -> list[Value]:
    """The indices of a look-up that depend on t."""
    is_lookup = row_of(op).formula is not None and row_of(op).smoothness is SMOOTH
    return [x for x in coefficients(op) if x.uses & TIME] if is_lookup else []


def has_bounds(op: Op) -> bool:
    """Whether interval arithmetic bounds the results over any stretch of time in which the indices stay the same."""
    indices = timed_indices(op)
    return is_bounded(op, [x for x in timed_inputs(op) if x not in indices])


def role_of(op: Op) -> Role:
    row = row_of(op)
    if row.smoothness is STEP:
        return Role.STAIRCASE
    if timed_indices(op):
        return Role.LOOKUP
    if (degree := degree_of(op, lambda x: x.uses & TIME)) < NONLINEAR:
        return Role.LINEAR if degree <= 1 else Role.PRODUCT
    if row.period and (phase := op.named[row.period.argument]) in timed_inputs(op) and not phase.is_whole:
        has_fixed_period = not isinstance(length := row.period.length_in(op), Value) or not length.uses
        if has_fixed_period and (phase.dtype.is_complex or not isinstance(row.period.length, complex)):
            return Role.SINUSOID if row.smoothness is SMOOTH else Role.SAWTOOTH
    return Role.OTHER


def phase_of(op: Op) -> Value:
    """The argument in which a periodic operation is periodic."""
    period = row_of(op).period
    assert period is not None
    return op.named[period.argument]
