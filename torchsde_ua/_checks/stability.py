"""Checks that a step is short against the state's own motion, as every explicit method needs."""

import math

from torch import Tensor

from .._equation.equation import Equation, combine
from .._equation.isolation import undisturbed
from .._methods.method import Step
from .._planning.schedule import Schedule
from .._planning.states import few_states
from .._report import Report
from .strain import Moment

_UNSTABLE = 2  # dt times a rate of decay, from which Euler's and Heun's steps grow


def judge_stability(schedule: Schedule, moment: Moment, report: Report) -> None:
    model, time = schedule.plan.model, schedule.mesh.time(moment.step)
    try:
        with undisturbed(model.user.owner, model.y.device):
            rate = _spectral_radius(model.equation, schedule.step(moment.step), few_states(model, moment.state[0]))
    except Exception:  # a nudged state left the SDE's domain, which the solve itself may never do
        return
    if rate > _UNSTABLE:
        report.add(
            "stiff",
            f"The step is too long for the state's own motion: near t={time:.6g}, dt times the drift's rate of change "
            f"in y is {rate:.2g}, so the solve is unstable and can be wholly wrong. Lower `dt`. If the state rotates "
            "fast, put that linear part, exactly, in `fast_linear`. If the drift is singular at some time, end `ts` "
            "several steps before it.",
        )


def _spectral_radius(equation: Equation, step: Step, y: Tensor) -> float:
    """Of the Jacobian of the drift's integral over the step, by power iteration on differences.

    It takes the growth over two iterations, so that the units of a position and its velocity cancel.
    """

    def move(y: Tensor) -> Tensor:
        return combine(step.weights, equation.drift(step.times, y))

    direction = base = move(y)
    reach, growths = 0.1 * _size(base), []
    for _ in range(4):
        if not (size := _size(direction)) > 0:
            return 0.0
        direction = move(y + direction.nan_to_num(0, 0, 0) * (reach / size)) - base
        growths.append(_size(direction) / reach)
    return math.sqrt(growths[-1] * growths[-2])


def _size(x: Tensor) -> float:
    return float(x.nan_to_num(0, 0, 0).abs().max())
