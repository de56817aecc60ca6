"""What the tapes of f and g tell at a glance: whether they use t, whether they have kinks, and what a call costs."""

import math

from .._equation.roughness import may_jump
from .._equation.tape import STATE, TIME, Tape, Tapes
from .._trace.analyses import smoothness
from .._trace.operations import JUMP, KINK, STEP
from .model import Model


def sampled_tapes(model: Model) -> tuple[Tape, ...]:
    """The tape of the drift that is sampled, which may be `f_slow`, and that of the diffusion."""
    tapes = model.equation.tapes
    if tapes is None:
        return ()
    return tapes.slow if model.equation.frame and tapes.slow else tapes.drift, tapes.diffusion


def uses_time(model: Model) -> tuple[bool, bool]:
    """Whether the drift may depend on t, and whether the diffusion may."""
    tapes = sampled_tapes(model)
    return (True, True) if model.equation.frame or not tapes else (tapes[0].uses_time, tapes[1].uses_time)


def has_kinks(model: Model, uses: int) -> bool:
    """Whether a value that depends on all these arguments passes through a ReLU, a comparison or the like."""
    return any(smoothness(tape.ops, uses) & {KINK, JUMP, STEP} for tape in sampled_tapes(model))


def has_moving_kinks(model: Model) -> bool:
    """Whether the SDE has kinks in t whose times depend on the state, and so differ among the paths."""
    return has_kinks(model, TIME | STATE)


def has_jumps(tapes: Tapes | None) -> bool:
    """Whether the drift may jump as the state moves."""
    return tapes is not None and may_jump(tapes.drift.ops)


def work(model: Model) -> float:
    """The entries that one call of the drift computes for each path."""
    tapes = sampled_tapes(model)
    return tapes[0].work.entries + tapes[0].work_on_time.entries if tapes else math.inf
