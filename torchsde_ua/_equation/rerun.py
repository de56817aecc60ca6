"""Runs a tape again on other arguments, and tells which of its tensors shape its functions of t."""

from torch import Tensor

from .._trace.graph import behind, evaluated
from .tape import TIME, Tape


def rerun(tape: Tape, *args: Tensor) -> Tensor:
    """The result of the tape on other arguments, without its side effects."""
    given = dict(zip(tape.arguments, args)) | tape.captured | tape.literals
    return evaluated(behind(tape.ops, [tape.result]), given, tape.device)[tape.result]


def timing_tensors(tape: Tape) -> list[Tensor]:
    """The closed-over tensors and the literals that the signals depend on, but for an offset that is added last."""
    shaping = [x for op in tape.ops if op.uses == TIME and op.name not in ("add", "sub") for x in op.reads]
    needed = {*shaping, *(x for op in behind(tape.ops, shaping) for x in op.reads)}
    return [tensor for value, tensor in (tape.captured | tape.literals).items() if value in needed]
