"""Checks that the solution X of `ua_micromacro` stays near its averaged path X̄.

The scheme samples f(t, X) - f(t, X̄) once a step, as Euler's method would. At a resonant step the oscillation of that
difference is aliased, which is harmless only while the difference is small.
"""

from torch import Tensor

from .._equation.equation import combine
from .._equation.finite import largest
from .._equation.isolation import undisturbed
from .._planning.schedule import Schedule
from .._probing.states import few_states
from .._report import Report
from .._rules.periodic import Cycle
from .._rules.times import as_double
from .statistics import Extreme

_STEPS_FOLLOWED = 4000  # a beat between step and period that is slower than this is a resonance, and shows at once
_BEAT_SAMPLES = 64  # the times at which the accumulated aliasing error is evaluated
_LARGE_ERROR = 0.1  # the error worth a warning, relative to the state; the estimate is often ten times too large


def worth_warning(error: float, h: float, span: float) -> bool:
    """Return whether a relative error is large, and larger than a first-order method must expect at this step."""
    return error > max(_LARGE_ERROR, 2 * h / span)


def judge_averaged_path(schedule: Schedule, farthest: Extreme, report: Report) -> None:
    """Warn if aliasing has moved the solution, judging by the step at which X and X̄ were farthest apart.

    With d(t) = f(t, X) - f(t, X̄) at those states, the error after m steps is h sum_{n<m} (d(t_n) - mean of d).
    """
    plan, mesh, (y, macro) = schedule.plan, schedule.mesh, farthest.state
    model, span, period = plan.model, mesh.span, plan.quadrature.length

    def size(x: Tensor) -> float:
        """Return the root mean square of the finite entries."""
        x = x[:, : x.shape[1] - model.user.padding]
        peak = float(largest(x))  # the unscaled squares of a path that has run away would overflow
        return peak and peak * float((x[x.isfinite()] / peak).square().mean().sqrt())

    if not 0 < period <= span.length:
        return
    cycle = Cycle(plan.quadrature.harmonics)
    times = span.start + period * cycle.phases
    with undisturbed(model.user.owner, y.device):
        drift = model.equation.tolerant.drift(times, y)
        difference = drift - model.equation.tolerant.drift(times, macro)

    # Far from the origin, the state's size is no scale for the error. The distance over which the oscillating part of
    # the drift doubles is one.
    oscillation, change = (size((x - x.mean(0)).flatten(0, 1)) for x in (drift, difference))
    doubling = max(size(y - macro) * (oscillation / max(change, 1e-300)), size((y.mean(0) - model.y.mean(0))[None]))
    scale = max(min(max(size(y), size(macro), size(few_states(model))), doubling), 1e-300)
    if not worth_warning(gap := size(y - macro) / scale, plan.step, span.length):
        return
    turns = (mesh.intervals(0, min(mesh.steps, _STEPS_FOLLOWED))[0] - span.start) / period
    aliased = plan.step * (cycle.cardinal(as_double(turns)) - 1 / cycle.count).cumsum(0)
    some = aliased[:: max(1, len(aliased) // _BEAT_SAMPLES), :, None].to(y)
    bias = max(size(combine(weights, difference)) for weights in some)
    if worth_warning(error := min(gap, bias / scale), plan.step, span.length):
        report.add(
            "macro",
            "The solution has left the averaged path of `ua_micromacro`, near a resonant step. The estimated "
            f"error is up to {error:.1g} of the state's size. Use `ua_rk2` or `ua_integral` instead.",
        )
