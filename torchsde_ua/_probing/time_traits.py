"""What the tapes of f and g tell at a glance: whether they use t, whether they have kinks, and what a call costs."""

import math
import re

from .._equation.tape import STATE, TIME, Tape, Tapes
from .model import Model

_KINKED = re.compile(r".*relu(_kernel)?|elu|threshold|hard.*|abs|clamp.*|maximum|minimum|[gl][te]|sign|heaviside")
_JUMPING = re.compile(
    r"[gl][te]|sign|sgn|heaviside|eq|ne|arg(max|min)|floor|ceil|round|trunc|remainder|fmod|frac|bucketize|searchsorted"
)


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
    ops = (op for tape in sampled_tapes(model) for op in tape.ops)
    return any(op.uses & uses == uses and _KINKED.fullmatch(op.name.rstrip("_")) for op in ops)


def has_moving_kinks(model: Model) -> bool:
    """Whether the SDE has kinks in t whose times depend on the state, and so differ among the paths."""
    return has_kinks(model, TIME | STATE)


def has_jumps(tapes: Tapes | None) -> bool:
    """Whether the drift compares or rounds a value that depends on the state."""
    return any(op.uses & STATE and _JUMPING.fullmatch(op.name) for op in (tapes.drift.ops if tapes else ()))


def work(model: Model) -> float:
    """The entries that one call of the drift computes for each path."""
    tapes = sampled_tapes(model)
    if not tapes:
        return math.inf
    return sum(x.shape.numel() for op in tapes[0].ops for x in op.results) / max(tapes[0].arguments[1].shape[0], 1)
