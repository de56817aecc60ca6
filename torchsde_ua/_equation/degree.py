"""Reads from a tape whether a function is zero, independent of the state, or affine in it, at all times and states."""

from .._trace.analyses import NONLINEAR, ZERO, degrees
from .tape import STATE, Tape


def degree_in_state(tape: Tape) -> float:
    """Return `ZERO`, 0 or 1 if the tape proves that degree as a polynomial in y, and otherwise `NONLINEAR`.

    A literal is a part of the code, so it counts as zero if it is. A captured tensor never does, since it may change.
    """
    if not tape.pure:
        return NONLINEAR if tape.may_use(STATE) else 0
    if tape.tracked and tape.has_own_backward:
        return NONLINEAR
    given = {value: ZERO for value, literal in tape.literals.items() if not literal.any()} | {tape.arguments[1]: 1}
    found = degrees(tape.ops, given, tape.tracked).get(tape.result, 0)
    return found if found <= 1 else NONLINEAR
