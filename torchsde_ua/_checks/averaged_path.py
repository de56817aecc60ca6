"""`ua_micromacro` samples f(t, X) - f(t, X̄) once a step, as Euler would. That is harmless only while X is near X̄."""

from torch import Tensor

from .._equation.equation import combine
from .._equation.isolation import undisturbed
from .._planning.schedule import Schedule
from .._probing.states import few_states
from .._report import Report
from .._rules.periodic import Cycle
from .._rules.times import as_double
from .strain import Moment

_STEPS_FOLLOWED = 4000  # a beat between step and period that is slower than this is a resonance, and shows at once
_BEAT_SAMPLES = 64
_LARGE_ERROR = 0.1  # of the state's size: the estimate is a bound, often ten times the error


def worth_warning(damage: float, h: float, span: float) -> bool:
    """Whether an error is large, and more than a solve with so few steps must expect."""
    return damage > max(_LARGE_ERROR, 2 * h / span)


def judge_averaged_path(schedule: Schedule, farthest: Moment, report: Report) -> None:
    plan, mesh, (y, macro) = schedule.plan, schedule.mesh, farthest.state
    model, span, period = plan.model, mesh.span, plan.quadrature.length

    def size(x: Tensor) -> float:
        x = x[:, : x.shape[1] - model.user.padding].nan_to_num(0, 0, 0)
        largest = float(x.abs().max()) or 1.0  # the squares of a path that has run away would overflow
        return largest * float((x / largest).square().mean().sqrt())

    if not 0 < period <= span.length:
        return
    cycle = Cycle(plan.quadrature.harmonics)
    times = span.start + period * cycle.phases
    with undisturbed(model.user.owner, y.device):
        drift = model.equation.tolerant.drift(times, y)
        difference = drift - model.equation.tolerant.drift(times, macro)

    # Far from the origin the state's size says nothing. The move that would double the oscillation does.
    wave, change = (size((x - x.mean(0)).flatten(0, 1)) for x in (drift, difference))
    own = max(size(y - macro) * (wave / max(change, 1e-300)), size((y.mean(0) - model.y.mean(0))[None]))
    scale = max(min(max(size(y), size(macro), size(few_states(model))), own), 1e-300)
    if not worth_warning(gap := size(y - macro) / scale, plan.step, span.length):
        return
    turns = (mesh.intervals(0, min(mesh.steps, _STEPS_FOLLOWED))[0] - span.start) / period
    aliased = plan.step * (cycle.cardinal(as_double(turns)) - 1 / cycle.count).cumsum(0)
    some = aliased[:: max(1, len(aliased) // _BEAT_SAMPLES), :, None].to(y)
    bias = max(size(combine(weights, difference)) for weights in some)
    if worth_warning(damage := min(gap, bias / scale), plan.step, span.length):
        report.add(
            "macro",
            "The solution has left the averaged path of `ua_micromacro`, near a resonant step. The estimated "
            f"error is up to {damage:.1g} of the state's size. Use `ua_rk2` or `ua_integral` instead.",
        )
