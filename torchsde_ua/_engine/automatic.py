"""A solve of `ua_auto`: recall or make a choice, solve with it, and choose again if the estimate asks for that."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import torch

from .._equation.ambient import sheltered
from .._equation.memory import Memory
from .._planning.cache import PlanCache
from .._planning.schedule import Schedule
from .._probing.precision import FLOAT64_REMEDY
from .._probing.time_traits import has_moving_kinks
from .._report import Report
from .account import accounting
from .brownian import draw_seed
from .choosing import choose
from .pilot import Trial
from .preparing import prepare
from .request import Request, Solution
from .solve import is_trivial, solve, solve_prepared

_RETRIES = 2
_ROOM = 3  # times the span that a choice was made for, which a later leg may have

_choices = Memory[Trial](64)


def solve_automatically(request: Request, report: Report) -> Solution:
    """An earlier choice serves the same solve again, the later iterations of a training loop, and the next leg."""
    if is_trivial(request):
        return solve(request, report)
    with sheltered(request.user, request.state[0].device) as user, accounting(report.wants == "error") as account:
        request, question = replace(request, user=user, repeats=request.repeats or 1), _question(request)
        if not (prepared := _recalled(request, _choices.get(user.owner, question), report)):
            trial = choose(request)
            account.close("choosing")
            prepared = _prepared(request, trial, report)
        seed = draw_seed() if request.bm is None and request.seed is None else request.seed
        for retries_left in reversed(range(_RETRIES + 1)):
            trial, chosen, schedule, cache, own = prepared
            solution = solve_prepared(replace(chosen, seed=seed), schedule, cache, account, own)
            error = math.inf if "finite" in own.messages or not own.estimate else own.estimate.error
            if not retries_left or not trial.error <= trial.choice.tolerance < error / 1.5:
                break
            # The whole batch, or a later iteration, met what the pilot did not.
            factor = min(3 * error / trial.choice.tolerance, 6.0**4) ** (1 / (trial.choice.order or 2))
            shorter = trial.choice._replace(dt=trial.choice.dt / factor)
            prepared = _prepared(request, trial._replace(choice=shorter), report)
    cache.verdicts["choice"] = trial
    _choices.put(user.owner, question, trial)
    _conclude(trial, error, own, report)
    return solution


class _Prepared(NamedTuple):
    trial: Trial
    request: Request
    schedule: Schedule
    cache: PlanCache
    report: Report


def _prepared(request: Request, trial: Trial, report: Report) -> _Prepared:
    chosen, own = trial.choice.applied_to(request), Report(report.wants)
    return _Prepared(trial, chosen, *prepare(chosen, own), own)


def _recalled(request: Request, trial: Trial | None, report: Report) -> _Prepared | None:
    """The solve with an earlier choice, if that still stands."""
    if trial is None:
        return None
    try:
        prepared = _prepared(request, trial, report)
    except ValueError:  # the SDE has changed, and that method no longer serves it
        return None
    cache, is_training = prepared.cache, torch.is_grad_enabled() and bool(prepared.schedule.plan.model.trained)
    is_next_leg = cache.experience and cache.experience.is_next_leg and request.span.length <= _ROOM * trial.length
    is_same = cache.verdicts.get("choice") is trial
    return prepared if is_training or is_next_leg or is_same else None


def _conclude(trial: Trial, error: float, own: Report, report: Report) -> None:
    """Pass on what the solve found, and say so if it missed the tolerance."""
    report.account, report.estimate, report.hidden = own.account, own.estimate, own.hidden
    if own.estimate:
        report.estimate = replace(own.estimate, error=max(own.estimate.error + trial.weak_error, trial.rounding))
    # A rule cannot help a defect where a kink moves with the state, and the estimate has judged what that costs.
    judged = {"cost", "audit"} if has_moving_kinks(own.account.plan.model) else {"cost"}
    report.messages |= {topic: text for topic, text in own.messages.items() if topic not in judged}
    error, tolerance = max(error / 1.5, trial.error), trial.choice.tolerance
    if tolerance < error and "finite" not in own.messages:
        if error < 1e3 * trial.rounding:
            cause = "Rounding limits it. " + (FLOAT64_REMEDY if trial.rounding > 1e-9 else "")
        else:
            cause = "Shorter steps would pass the limit on their number or their cost."
        report.add(
            "tolerance",
            f"`ua_auto` cannot reach the tolerance of {tolerance:.1g}: the estimated error is {error:.1g} of the range "
            f"that the state covers. {cause.strip()} Raise `tolerance` to accept that.",
        )


def _question(request: Request) -> Hashable:
    y0, controller = request.state[0], request.controller
    goal = (controller.rtol, controller.atol) if controller else request.settings.tolerance
    return goal, request.settings.order, y0.shape[1], y0.dtype, torch.is_grad_enabled()
