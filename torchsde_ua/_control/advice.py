"""Decides whether the error of a fixed `dt` is worth a warning, names its cause, and finds remedies by trying them."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from .._engine.request import Request
from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._methods.collocation.scheme import Collocation
from .._methods.stroboscopic.scheme import Stroboscopic
from .._planning.plan import Plan
from .._planning.problem import Problem
from .._planning.references import demand
from .._probing.precision import FLOAT64_REMEDY
from .._probing.rounding import to_numpy
from .._report import Estimate
from .allowance import Allowance, Declined
from .cost import PLANNING, SolveCost
from .fixed import FixedSteps
from .marching import Run, fresh_schedule, solve_pilot

LARGE = 0.05  # the error that is worth a warning
NOTICEABLE = 6e-3  # that for an error which a shorter step would not reveal
_AIM = 3e-3  # the error of a remedy
_LEAST, _SHARE, _MOST = 1e4, 0.45, 1e6  # microseconds for a measurement: at least, beside the solve's, and at most
_CONFIRMING, _EXPLAINING = 3e5, 3e6  # microseconds, beside those of the solve: before a warning, and for `explain`
_NEGLIGIBLE = {None: 5e-4, "averaging": 1e-7, "error": 1e-11}  # by what a listener wants
_ASTRAY = 0.3  # the distance from the averaged path of `ua_micromacro`, as a share of the range, that is a cause
_PILOT_PATHS = 16


def judged(
    request: Request, problem: Problem, run: Run, wants: str | None, is_brief: bool
) -> tuple[Estimate, dict[str, str]]:
    """Return the error of a solve, and the warning that it calls for. If that `is_brief`, no remedy is tried."""
    plan, is_lost = run.loop.plan, run.course.lost is not None
    # A method's order leads one to expect so much anyway, also where its error is erratic.
    noticeable = max(NOTICEABLE, (plan.stepping.step / request.span.length) ** plan.method.weak_order / 3)
    with undisturbed(request.user.owner), untransformed(), np.errstate(all="ignore"):
        estimate, likely, rounding = _measured(request, run, noticeable, wants)
        if estimate.error <= LARGE and estimate.averaging <= noticeable:
            return replace(estimate, error=likely) if wants == "error" else estimate, {}
        if rounding >= estimate.error:
            text = f"Rounding piles up over the steps: the estimated error is {rounding:.1g} of the range."
            return estimate, {"precision": f"{text} {FLOAT64_REMEDY}"}
        remedies = [] if request.adaptive or is_brief or plan.is_exact else _remedies(request, problem, run, estimate)
    if is_lost and not (remedies or is_brief):  # the steps may not be to blame
        return estimate, {}
    topic, cause = _cause(run, estimate, noticeable)
    size = f"about {estimate.error:.1g} of" if estimate.error < 0.95 else "as large as"
    remedy = ", or ".join([*remedies, "use `ua_auto`"])
    text = f"{cause} The estimated error is {size} the range that the state covers. {remedy[0].upper()}{remedy[1:]}."
    return estimate, {topic: text}


def _measured(
    request: Request, run: Run, noticeable: float, wants: str | None, confirms: bool = True
) -> tuple[Estimate, float, float]:
    """Return the estimate, the error as it was sampled, and the part that is rounding.

    An error that would be warned of gets a larger budget.
    """
    plan, course = run.loop.plan, run.course
    if course.lost is not None or plan.known_error is not None:
        known, sizes = plan.known_error or 0.0, np.maximum(course.high, -course.low)
        error = known if course.lost is None else math.inf
        estimate = Estimate(error, np.array(request.span), np.array([0, error]), sizes, False, averaging=known)
        return estimate, error, known

    steps = FixedSteps(run, request.times, _NEGLIGIBLE[wants])
    solving = SolveCost.of(run.loop.schedule, len(plan.model.y)).eager
    budget, alarming = min(_LEAST + _SHARE * solving, _MOST), 0.0 if wants == "averaging" else min(noticeable, LARGE)
    if wants == "error":
        budget = _EXPLAINING + min(4 * solving, 2 * _EXPLAINING)
    elif wants == "averaging":
        budget = 4 * budget if steps.passes_cycles else _LEAST
    estimate, likely, _ = steps.measured(budget, alarming, wants == "error")
    if wants == "averaging" and steps.passes_cycles:  # the listener needs a bound, and such an error can be erratic
        estimate = replace(estimate, averaging=estimate.error)
    if confirms and wants != "error" and (likely > LARGE or estimate.averaging > noticeable):
        estimate, likely, _ = steps.measured(_confirming(run), alarming, True)
    error = max(estimate.error, min(likely, noticeable, LARGE), steps.rounding)  # sampling alone raises no alarm
    in_leaps = plan.leaps * float((plan.floor * request.span.length / estimate.sizes).max())
    return replace(estimate, error=error), max(likely, error), min(max(steps.rounding, in_leaps), error)


def _confirming(run: Run) -> float:
    """The budget for confirming a warning, and for trying a remedy."""
    return _CONFIRMING + min(SolveCost.of(run.loop.schedule, len(run.loop.model.y)).eager, _MOST)


def _cause(run: Run, estimate: Estimate, noticeable: float) -> tuple[str, str]:
    plan, trail = run.loop.plan, run.course.trail.values()
    if isinstance(plan.method, Stroboscopic) and plan.leaps:
        return "leap", (
            "The leaps over periods fail: the slow motion changes too much in one step, or one period does not bring "
            "the state nearly back, as under chaos, parametric resonance or a second fast frequency."
        )
    is_astray = any((np.abs(to_numpy(y - x)) > _ASTRAY * estimate.sizes).any() for y, *means in trail for x in means)
    by_averaging = estimate.averaging > min(math.inf if is_astray else noticeable, estimate.error / 2)
    if by_averaging and plan.signal.parts and not plan.method.takes_panels and demand(plan, 0)[0] > 1:
        return "amplitude", (
            f"The oscillation is too strong for `{plan.method.name}`: one cycle moves the state enough to change the "
            "drift. Halving `dt` may not show that."
        )
    if is_astray:
        return "macro", "The solution has left the averaged path of `ua_micromacro`."
    fastest = plan.mesh.time(run.course.fastest)
    return "stiff", (
        f"The step is too long for the state's own motion, which is fastest near t={fastest:.6g}, or the errors of "
        "the steps pile up, or the state carries a fast phase."
    )


def _remedies(request: Request, problem: Problem, run: Run, estimate: Estimate) -> list[str]:
    """Those that a pilot has shown to work, within a budget for each."""
    plan, found = run.loop.plan, list[str]()
    budget = _confirming(run)
    if not plan.method.takes_panels:
        other = replace(request, method=Collocation, settings=replace(request.settings, harmonics=None))
        with contextlib.suppress(Declined, ValueError), (allowance := Allowance(2 * budget)).metered(plan.model):
            if _error_of(other, problem._replace(settings=other.settings), plan, allowance, 0.0) <= _AIM:
                found.append("use `ua_collocation`")
    if estimate.averaging > _AIM and run.course.lost is None:
        return found
    dt, error = plan.stepping.step, min(estimate.error, 1)
    allowance = Allowance(4 * budget)  # for the steps alone: shorter ones are no harder to plan
    with contextlib.suppress(Declined, ValueError):
        while error > _AIM:
            dt = float(f"{dt / np.clip((2 * error / _AIM) ** (1 / (plan.method.weak_order + error)), 2, 16):.2g}")
            error = min(_error_of(replace(request, dt=dt), problem, plan, allowance, LARGE), 1)
        found.append(f"lower `dt` to {dt:.2g}")
    return found


def _error_of(request: Request, problem: Problem, other: Plan, allowance: Allowance, sampled: float) -> float:
    """Plan, solve a few paths, and measure their error. Raises `Declined` if the allowance does not pay for that.

    An error that may be due to sampling counts up to `sampled`.
    """
    allowance.spend(PLANNING)
    schedule, y0 = fresh_schedule(request, problem, other), request.state[0].detach()
    rows = list(range(0, len(y0), -(-len(y0) // _PILOT_PATHS) if schedule.plan.model.separable else 1))
    state = (y0[rows],) * request.method.state_size
    run = solve_pilot(schedule.on_paths(rows), state, request.times, pay=allowance.spend)
    return _measured(request, run, sampled, None, confirms=False)[0].error
