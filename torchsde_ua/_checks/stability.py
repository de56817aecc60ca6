"""Checks that a step is short enough for an explicit method to be stable, and names the cause if it is not.

The measure is the spectral radius of the Jacobian of y -> ∫ f(t, y) dt over one step, found by power iteration. For a
drift λ y that is h |λ|.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import combine
from .._equation.finite import largest
from .._equation.isolation import undisturbed
from .._equation.user_errors import UserCodeError
from .._planning.schedule import Schedule
from .._planning.step import Step
from .._probing.model import Model
from .._probing.power_iteration import DECAY, evened, small_nudge, stiffness
from .._probing.rounding import to_numpy
from .._probing.states import few_states
from .._report import Report
from .statistics import ExtremeSteps

_UNSTABLE = 2  # the h |λ| of a decay from which Euler's and Heun's steps grow
_LIVELY = 0.5  # the h |λ| of a rotation from which its phase is soon lost
_ULPS = 1000  # the least perturbation, in rounding units of the terms of the drift's integral, which may cancel
_NONLINEAR = 0.02  # a rate that differs by this share between two states is nonlinear; float32 rounding gives far less

_CAUSES = {
    "decay": "The cause is a fast decay, which no rotating frame takes out. Lower `dt` to {dt:.2g} or less. If the "
    "drift is singular at some time, end `ts` several steps before it.",
    "nonlinear": "The fast part is not linear, and a rotating frame cannot take out a nonlinear one. Lower `dt` to "
    "{dt:.2g} or less.",
    "linear": "Lower `dt` to {dt:.2g} or less. If the state rotates fast, at the same rates at all times and on all "
    "paths, put that linear part, exactly, in `fast_linear`.",
}


def judge_stiffness(schedule: Schedule, extremes: ExtremeSteps, finite: bool, report: Report) -> None:
    """Warn if the step is too long for the state's own motion.

    It examines the step with the largest increment, if that was comparable to the state. In a rotating frame that was
    found and not declared, it always examines a step, and applies the stricter limit.
    """
    model = schedule.plan.model
    model = replace(model, equation=model.equation.guarded)
    found = model.equation.frame is not None and schedule.plan.settings.fast_linear is None
    limit, extreme = _LIVELY if found else _UNSTABLE, extremes.move or (extremes.drift if found else None)
    if finite and extreme is None:
        return
    try:
        with undisturbed(model.user.owner, model.y.device):
            n, verdict = 0, None
            if extreme:
                n, y = extreme.step, few_states(model, extreme.state[0])
                verdict = _examine(model, schedule.step(n), y, limit)
            # The cause shows best at the start: a state that has blown up has left it behind.
            if (verdict or not finite) and (first := _examine(model, schedule.step(0), few_states(model), limit)):
                n, verdict = 0, first
    except UserCodeError:  # a perturbed state left the SDE's domain, which the solve itself may never do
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
    """Return the cause and the value of h |λ| at these states, or None if it is within the limit."""

    def move(y: Tensor) -> Tensor:
        return combine(step.weights, model.equation.drift(step.times, y))

    # The drift with its linear part. A one-sided spring is linear on average, so its nonlinearity shows only here.
    def whole(y: Tensor) -> Tensor:
        return replace(model.unrotated, f=model.user.f).drift(step.middle, y)

    def sizes(x: Tensor) -> Tensor:
        peaks = to_numpy(largest(x, 0))
        mixed, units = y.new_tensor(model.rounding.mixed(np.stack((peaks, np.ones_like(peaks)))))
        return units * evened(mixed / units)

    gross = combine(step.weights.abs(), model.equation.drift(step.times, y).abs())
    small = small_nudge(torch.maximum(sizes(y), _ULPS * torch.finfo(y.dtype).eps ** (2 / 3) * sizes(gross)))
    # Perturb by a tenth of the increment, so that a steep spot which the step passes over, such as sqrt(y) at 0, does
    # not count.
    rate = stiffness(move, y, torch.maximum(0.1 * sizes(move(y)), small), limit / 4).rate
    if not rate > limit:
        return None
    here = stiffness(move, y, small)
    cause = "decay" if here.alignment < DECAY else "linear"
    with contextlib.suppress(UserCodeError):  # the second state may be outside the SDE's domain
        if cause == "linear" and (_differs(move, y, y / 2, small) or _differs(whole, y, -y, small)):
            cause = "nonlinear"
    return None if cause == "decay" and rate <= _UNSTABLE else (cause, here.rate if here.rate > limit else rate)


def _differs(function: Callable[[Tensor], Tensor], y: Tensor, other: Tensor, nudge: Tensor) -> bool:
    """Return whether the function's spectral radius differs between two states, which shows that it is nonlinear."""
    first, second = (stiffness(function, x, nudge).rate for x in (y, other))
    return abs(first - second) > _NONLINEAR * first
