"""Names the likely cause of an error, and finds by measurement a step or a method that removes it."""

import math

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import combine
from .._equation.finite import largest
from .._probing.power_iteration import DECAY, evened, small_nudge, stiffness
from .._probing.rounding import to_numpy
from .._report import Report
from .estimate import Measurement
from .local import Steps

_AIM = 3e-3  # the error that a remedy aims at: it must reach 1%, and the estimate is no bound
_LIVELY = 0.5  # the step times the drift's rate of change in y, from which the state's own motion is the cause
_NONLINEAR = 0.02, 0.2  # a rate that differs by this share between two states is nonlinear: of a turn, and of a decay
_TRIED = 4  # steps with which a shorter one is tried
_MOST_HALVINGS, _WORTH_IT = 24, 8  # past the latter, another method is the better remedy
_SPOILED = 0.3  # an error of this share of the state leaves nothing to learn from later steps
_ASTRAY = 0.3  # the distance from the averaged path of `ua_micromacro`, as a share of the range, that is a cause


def advise(measured: Measurement, is_hidden: bool, is_lost: bool, report: Report) -> None:
    """Add the warning for a solve whose error is too large, or whose state `is_lost` in NaN or infinity."""
    plan, error, steps = measured.plan, measured.estimate.error, _telling_steps(measured)
    if _motion(measured, start := steps.some(np.array([-1])))[0] > 2:  # no later state can be believed
        steps = start
    name, time = plan.method.name, steps.starts[0]
    rate, is_decay, is_linear = max(_motion(measured, steps.some(np.array([i]))) for i in (0, -1))
    if is_lost and rate <= 1:  # the steps are not to blame
        return
    error = 1 if is_lost else error
    size = f"about {error:.1g} of" if error < 0.95 else "as large as"
    size = f"The estimated error is {size} the range that the state covers."

    dt = _shorter_step(measured, steps, rate, is_decay, is_lost)
    collocation = name != "ua_collocation" and (measured.trusted.mean() > 0.95 or (is_linear and rate > _LIVELY))
    remedies = ["use `ua_collocation`"] * bool(collocation)
    if dt and (plan.stepping.step / dt < 2**_WORTH_IT or not remedies):
        remedies.append(f"lower `dt` to {dt:.2g}")
    remedy = (", or ".join(remedies) or "use `ua_auto`") + "."
    remedy = remedy[0].upper() + remedy[1:]

    y, *averaged = map(to_numpy, measured.steps.state)
    if averaged and rate <= _LIVELY and (np.abs(y - averaged[0]) > _ASTRAY * measured.sizes).any():
        report.add("macro", f"The solution has left the averaged path of `ua_micromacro`. {size} {remedy}")
    elif is_hidden and rate <= _LIVELY:
        report.add(
            "amplitude",
            f"The oscillation is too strong for `{name}`: one cycle moves the state enough to change the drift. {size} "
            f"Halving `dt` would not show that. {remedy}",
        )
    else:
        cause = "The errors of the steps pile up, or the state carries a fast phase."
        if rate > _LIVELY:
            cause = f"There dt times the drift's rate of change in y is {rate:.2g}: a fast "
            cause += f"{'decay' if is_decay else 'motion'} that is {'' if is_linear else 'not '}linear."
        report.add(
            "stiff", f"The step is too long for the state's own motion, most near t={time:.6g}. {cause} {size} {remedy}"
        )


def _telling_steps(measured: Measurement) -> Steps:
    """The step of the largest local error and a few others, the first one last, from before the states were spoiled."""
    steps, ys = measured.steps, to_numpy(measured.steps.state[0])
    so_far = np.maximum.accumulate(
        np.abs(ys).max(1) + np.abs(measured.reference.moves * measured.trusted[..., None]).max(1)
    )
    spoiled = (np.abs(measured.local).max(1) > _SPOILED * so_far).any(1) | ~measured.trusted.any(1)
    spoiled |= np.interp(steps.starts, measured.estimate.times, measured.estimate.errors) > 1
    count = 1 + int(np.append(spoiled[:-1], True).argmax())
    worst = np.abs(measured.local[:count] / measured.sizes).max((1, 2)).argmax()
    others = np.setdiff1d(np.linspace(0, count - 1, _TRIED - 1).astype(int), [worst])
    return steps.some(np.append(worst, others[::-1]))


def _motion(measured: Measurement, steps: Steps) -> tuple[float, bool, bool]:
    """Return h |λ| for the drift's mean over a step, whether that motion is a decay, and whether it is linear."""
    model, y = measured.plan.model, steps.state[0][0]
    equation, (times, weights) = model.equation.tolerant, measured.rule(steps)

    def move(y: Tensor) -> Tensor:
        return combine(weights, equation.drift(times, y))

    nudge = small_nudge(
        evened(torch.maximum(largest(y, 0), largest(move(y), 0).clamp(max=y.new_tensor(measured.sizes))))
    )
    here, *others = (stiffness(move, x, nudge) for x in (y, y / 2, -y))
    is_decay = here.alignment < DECAY
    return here.rate, is_decay, all(abs(x.rate - here.rate) <= _NONLINEAR[is_decay] * here.rate for x in others)


def _shorter_step(measured: Measurement, steps: Steps, rate: float, is_decay: bool, is_lost: bool) -> float | None:
    """Shorten the steps until their local errors, piled up as those of the solve were, meet the aim."""
    span, h = measured.plan.model.span.length, float(steps.lengths.max())
    error, magnitudes = measured.estimate.error, np.abs(to_numpy(steps.state[0])).max((0, 1))

    def error_rate(share: float) -> float:
        """The range of a solve that went wrong is no scale, so the sound states and their motion give one."""
        local, trusted, found, *_ = measured.local_errors(steps._replace(lengths=steps.lengths * share), sizes)
        reach = np.abs(np.where(trusted[..., None], found.moves, 0)).max((0, 1)) / (share * max(rate, h / span))
        own = np.minimum(ranges, np.maximum(magnitudes, reach))
        return float(np.abs(local / np.where(own > 0, own, sizes)).max()) / (h * share) if trusted.any() else math.inf

    ranges = np.full_like(magnitudes, np.inf) if is_lost else measured.ranges
    sizes = np.minimum(ranges, np.where(magnitudes > 0, magnitudes, magnitudes.max() or 1))
    horizon = error / max(error_rate(1), 1e-300) if rate < 2 and not is_lost else 0.0
    if error > _SPOILED or not horizon:
        horizon = max(horizon, min(2 * h / rate, span) if is_decay and rate else span)
    halvings = math.log2(max(2 * rate, 1.5))
    while halvings <= _MOST_HALVINGS:
        excess = error_rate(2**-halvings) * horizon / _AIM
        if excess <= 1:
            digits = 10 ** math.floor(math.log10(h * 2**-halvings) - 1)
            return math.floor(h * 2**-halvings / digits) * digits
        halvings += float(np.clip(math.log2(excess) / (measured.plan.method.weak_order + 1), 0.6, 3))
    return None
