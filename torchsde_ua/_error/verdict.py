"""Decides whether a solve must be measured, and whether its error is worth a warning."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks.statistics import SolveStats
from .._equation import private
from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._equation.memory import Memory
from .._planning.plan import Plan
from .._planning.schedule import Schedule
from .._probing.precision import FLOAT64_REMEDY
from .._report import Estimate, Report
from .advice import advise
from .estimate import CLOSE, QUICK, THOROUGH, Measurement

LARGE = 0.05  # the error that is worth a warning
NOTICEABLE = 6e-3  # that for an error which a shorter step would not reveal
_ALIKE = 1.25  # a solve whose steps move the state by no more than so many times those that were measured is alike
_WORSE = 4  # a training loop is told again only if the error has grown so many times
_EFFORTS = {None: QUICK, "hidden": CLOSE, "error": THOROUGH}
_EXPLAINED = {"leap", "long_leap", "resolution"}  # topics under which a method has reported its error itself

_told = Memory[tuple[object, float]](64)  # for each SDE: its weights when it was last warned of, and the error


class Verdict(NamedTuple):
    """What a measurement found, for later solves on the same plan."""

    purpose: object  # what it was measured for
    steps: int
    activity: np.ndarray
    estimate: Estimate
    hidden: float | None  # None if it was not measured
    messages: dict[str, str]


def judge_error(
    schedule: Schedule,
    stats: SolveStats,
    outputs: Sequence[float],
    error_in_law: Callable[[], float],
    verdicts: dict[str, Any],
    report: Report,
) -> None:
    """Put the estimate in the report, and warn if it is too large. An earlier verdict on a similar solve may stand."""
    plan, known = schedule.plan, verdicts.get("error")
    if not stats.has_trail:
        return
    if (error := plan.known_error) is not None:
        times, sizes = np.array(plan.model.span), stats.magnitude
        report.estimate, report.hidden = Estimate(error, times, np.array([0, error]), sizes, False), error
        if error > NOTICEABLE:
            report.add(
                "precision",
                f"Rounding piles up over the turns: the estimated error is {error:.1g} of the state. {FLOAT64_REMEDY}",
            )
        return
    purpose, activity = (plan.method, report.wants, "finite" in report.messages), stats.activity
    if known is None or known.purpose != purpose or not _still_holds(known, plan, activity):
        with undisturbed(plan.model.user.owner, plan.model.y.device), untransformed(), np.errstate(all="ignore"):
            verdicts["error"] = known = Verdict(
                purpose, plan.mesh.steps, activity, *_measure(schedule, stats, outputs, error_in_law, report)
            )
    report.estimate, report.hidden = known.estimate, known.hidden if report.hidden is None else report.hidden
    if not _was_told(plan.model.user.owner, plan.model.trained, known):
        report.messages |= known.messages


def _measure(
    schedule: Schedule, stats: SolveStats, outputs: Sequence[float], error_in_law: Callable[[], float], report: Report
) -> tuple[Estimate, float | None, dict[str, str]]:
    plan, own = schedule.plan, Report()
    measured = Measurement(schedule, stats, outputs, _EFFORTS[report.wants])
    if measured.acts_on_the_noise:
        measured.estimate = replace(measured.estimate, error=max(measured.estimate.error, error_in_law()))
    error, hidden = measured.estimate.error, None
    # A method's order leads one to expect so much anyway, also where its error is erratic.
    noticeable = max(NOTICEABLE, (plan.step / plan.model.span.length) ** plan.method.weak_order / 3)
    is_lost = "finite" in report.messages
    if error > min(noticeable, LARGE) or report.wants == "hidden":
        hidden = measured.hidden
    if (is_lost or error > LARGE or (hidden or 0) > noticeable) and not _EXPLAINED & report.messages.keys():
        advise(measured, measured.passes_cycles and (hidden or 0) > min(noticeable, error / 2), is_lost, own)
    return measured.estimate, hidden, own.messages


def _still_holds(known: Verdict, plan: Plan, activity: np.ndarray) -> bool:
    """The error grows at most as the fourth power of the motion in a step, so a small one leaves much room."""
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(activity / known.activity, nan=1.0).max()
    longer = plan.mesh.steps / known.steps
    if known.messages:
        return bool(1 / _ALIKE <= ratio <= _ALIKE and (longer == 1 or plan.model.trained))
    room = 1 / max(known.estimate.error / NOTICEABLE, 2e-4)
    return bool(longer <= 2 and ratio * max(longer, 1) ** 0.5 <= max(_ALIKE, room ** (1 / 4)))


def _was_told(owner: object, trained: Sequence[Any], verdict: Verdict) -> bool:
    """Whether this is a later iteration of a training loop that has had the warning. The same solve gets it again."""
    if not verdict.messages or not trained:
        return False
    weights, told = [(id(x), private.version_of(x)) for x in trained], _told.get(owner)
    if told and told[0] != weights and verdict.estimate.error < _WORSE * told[1]:
        return True
    _told.put(owner, None, (weights, verdict.estimate.error))
    return False
