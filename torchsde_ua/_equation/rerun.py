"""Runs a tape again on other arguments, and tells which of its tensors shape its functions of t."""

from torch import Tensor

from .._trace.graph import behind, evaluated
from .tape import Tape


def rerun(tape: Tape, *args: Tensor) -> Tensor:
    """The result of the tape on other arguments, without its side effects."""
    given = dict(zip(tape.arguments, args)) | tape.captured | tape.literals
    return evaluated(behind(tape.ops, [tape.result]), given, tape.device)[tape.result]


def timing_tensors(tape: Tape) -> list[Tensor]:
    """The closed-over tensors and the literals that the signals depend on, but for an offset that is added last."""
    return [tensor for value, tensor in (tape.captured | tape.literals).items() if value in tape.timing]
