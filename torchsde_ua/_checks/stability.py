"""Checks that a step is short against the state's own motion, as every explicit method needs, and says why not."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import combine
from .._equation.isolation import undisturbed
from .._planning.schedule import Schedule
from .._planning.step import Step
from .._probing.model import Model
from .._probing.power_iteration import DECAY, evened, small_nudge, stiffness
from .._probing.rounding import to_numpy
from .._probing.states import few_states
from .._report import Report
from .strain import Strain

_UNSTABLE = 2  # dt times a rate of decay, from which Euler's and Heun's steps grow
_LIVELY = 0.5  # the same for a rotation, from which its phase is soon lost
_ULPS = 1000  # of the terms of a move, which may cancel: the least that a nudge must be
_NONLINEAR = 0.02  # relative change of the rate between two states; rounding in float32 gives far less

_CAUSES = {
    "decay": "The cause is a fast decay, which no rotating frame takes out. Lower `dt` to {dt:.2g} or less. If the "
    "drift is singular at some time, end `ts` several steps before it.",
    "nonlinear": "The fast part is not linear, and a rotating frame cannot take out a nonlinear one. Lower `dt` to "
    "{dt:.2g} or less.",
    "linear": "Lower `dt` to {dt:.2g} or less. If the state rotates fast, at the same rates at all times and on all "
    "paths, put that linear part, exactly, in `fast_linear`.",
}


def judge_stiffness(schedule: Schedule, strain: Strain, finite: bool, report: Report) -> None:
    """Looks where the state moved most, if that was far. A frame that was found, not declared, always gets a look."""
    model = schedule.plan.model
    found = model.equation.frame is not None and schedule.plan.settings.fast_linear is None
    limit, moment = _LIVELY if found else _UNSTABLE, strain.wildest or (strain.strongest if found else None)
    if finite and moment is None:
        return
    try:
        with undisturbed(model.user.owner, model.y.device):
            n, verdict = 0, None
            if moment:
                n, y = moment.step, few_states(model, moment.state[0])
                verdict = _examine(model, schedule.step(n), y, limit)
            # The cause shows best at the start: a state that has blown up has left it behind.
            if (verdict or not finite) and (first := _examine(model, schedule.step(0), few_states(model), limit)):
                n, verdict = 0, first
    except Exception:  # a nudged state left the SDE's domain, which the solve itself may never do
        return
    if verdict:
        cause, rate = verdict
        report.add(
            "stiff",
            f"The step is too long for the state's own motion: near t={schedule.mesh.time(n):.6g}, dt times the "
            f"drift's rate of change in y is {rate:.2g}, so the solve {'is unstable and ' * (rate > _UNSTABLE)}can be "
            "wholly wrong. " + _CAUSES[cause].format(dt=schedule.mesh.size(n) * _LIVELY / 2 / rate),
        )


def _examine(model: Model, step: Step, y: Tensor, limit: float) -> tuple[str, float] | None:
    """The cause and the rate, if the drift's integral over the step changes too fast with y."""

    def move(y: Tensor) -> Tensor:
        return combine(step.weights, model.equation.drift(step.times, y))

    def whole(y: Tensor) -> Tensor:  # a one-sided spring is linear on average, and shows only in f itself
        return replace(model.unrotated, f=model.user.f).drift(step.middle, y)

    def sizes(x: Tensor) -> Tensor:
        largest = to_numpy(x.nan_to_num(0, 0, 0).abs().amax(0))
        mixed, units = y.new_tensor(model.rounding.mixed(np.stack((largest, np.ones_like(largest)))))
        return units * evened(mixed / units)

    gross = combine(step.weights.abs(), model.equation.drift(step.times, y).abs())
    small = small_nudge(torch.maximum(sizes(y), _ULPS * torch.finfo(y.dtype).eps ** (2 / 3) * sizes(gross)))
    # A tenth of the move, so that a steep spot which the step passes over, as sqrt(y) at 0, does not count.
    rate = stiffness(move, y, torch.maximum(0.1 * sizes(move(y)), small), limit / 4).rate
    if not rate > limit:
        return None
    here = stiffness(move, y, small)
    cause = "decay" if here.alignment < DECAY else "linear"
    with contextlib.suppress(Exception):  # another state may be outside the SDE's domain
        if cause == "linear" and (_differs(move, y, y / 2, small) or _differs(whole, y, -y, small)):
            cause = "nonlinear"
    return None if cause == "decay" and rate <= _UNSTABLE else (cause, here.rate if here.rate > limit else rate)


def _differs(function: Callable[[Tensor], Tensor], y: Tensor, other: Tensor, nudge: Tensor) -> bool:
    first, second = (stiffness(function, x, nudge).rate for x in (y, other))
    return abs(first - second) > _NONLINEAR * first
