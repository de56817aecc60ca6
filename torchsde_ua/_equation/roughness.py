"""Reads from a tape where the derivatives of a function may jump."""

from torch import Tensor

from .._trace.analyses import smoothness
from .._trace.graph import STATE, behind
from .._trace.operations import SINGULAR, row_of
from .tape import UNKNOWN, Tape


def is_smooth_in_state(tape: Tape) -> bool:
    """Whether every operation between the state and the result is known to be smooth within its domain."""
    found = smoothness(behind(tape.ops, [tape.result]), STATE)
    return UNKNOWN not in tape.side_effects and all(worst <= SINGULAR for worst in found)


def rough_tensors(tape: Tape) -> list[Tensor]:
    """The captured tensors that enter an operation on t or y which is not known to be smooth within its domain."""
    rough = [x for op in tape.ops if op.uses and row_of(op).smoothness > SINGULAR for x in op.reads]
    sources = {*rough, *(x for op in behind(tape.ops, rough) for x in op.reads)}
    return [tensor for value, tensor in tape.captured.items() if value in sources]
