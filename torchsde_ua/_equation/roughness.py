"""Reads from a tape where a function or its derivatives may jump."""

from collections.abc import Sequence

from torch import Tensor

from .._trace.analyses import coefficients, degree_of, smoothness
from .._trace.graph import STATE, Op, behind
from .._trace.operations import KINK, SINGULAR, row_of
from .tape import UNKNOWN, Tape


def is_smooth_in_state(tape: Tape) -> bool:
    """Whether every operation between the state and the result is known to be smooth within its domain."""
    found = smoothness(behind(tape.ops, [tape.result]), STATE)
    return UNKNOWN not in tape.side_effects and all(worst <= SINGULAR for worst in found)


def may_jump(ops: Sequence[Op]) -> bool:
    """Whether a result may jump as the state moves: in one operation, or where a pole meets a kink, as in x / |x|."""
    acting = [op for op in ops if op.uses & STATE]
    kinked = {x for op in acting if row_of(op).smoothness is KINK or row_of(op).is_root for x in op.results}
    divisors = [x for op in acting if row_of(op).smoothness is SINGULAR for x in coefficients(op)]
    linear = behind(acting, divisors, lambda op: degree_of(op, lambda x: bool(x.uses & STATE)) <= 1)
    meet = not kinked.isdisjoint([*divisors, *(x for op in linear for x in op.reads)])
    return meet or any(worst > KINK for worst in smoothness(ops, STATE))


def rough_tensors(tape: Tape) -> list[Tensor]:
    """The captured tensors that enter an operation on t or y which is not known to be smooth within its domain."""
    rough = [x for op in tape.ops if op.uses and row_of(op).smoothness > SINGULAR for x in op.reads]
    sources = {*rough, *(x for op in behind(tape.ops, rough) for x in op.reads)}
    return [tensor for value, tensor in tape.captured.items() if value in sources]
