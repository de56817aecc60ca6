"""One solve, by any method: settle its steps or recall them, solve all paths, and say what fell short."""

from dataclasses import replace

import numpy as np
import torch

from .. import _progress as progress
from .._engine.account import Account, accounting
from .._engine.brownian import draw_seed
from .._engine.request import Request, Solution
from .._equation.ambient import sheltered
from .._methods.stroboscopic.scheme import Stroboscopic
from .._planning.panels import may_resolve
from .._planning.planner import resolving, takes_same_steps
from .._planning.problem import Problem
from .._planning.schedule import Schedule
from .._planning.staleness import is_stale
from .._report import Report
from . import memory, setups
from .advice import judged
from .choice import Short
from .memory import Entry, Setup
from .running import Outcome, by_long_steps, by_short_steps
from .shortcomings import add_warnings, lost_paths

Solved = tuple[Setup, Outcome]

_RETRIES = 3  # of the whole batch, where it meets what the pilot did not
_WILD = 30  # times the tolerance and the pilot's worst defect: that of a step which has failed on some path
_EASED = 100  # the factor by which the load must have fallen, for longer steps to be looked for
_WORSE = 4  # a training loop is warned again only if the error has grown so many times


def solve(request: Request, report: Report) -> Solution:
    """Warnings are added to `report`.

    If that wants the error, as `explain` does, all is settled and measured anew, unless that could change the steps.
    """
    y0, *paths = request.state
    if request.is_trivial:
        return Solution(torch.stack([y0] * len(request.times)), request.carried, tuple(paths))
    is_explained = report.wants == "error"
    with sheltered(request.user, y0.device) as user, accounting(is_explained) as account:
        seed = draw_seed() if request.bm is None and request.seed is None else request.seed
        request = replace(request, user=account.counting(user) if is_explained else user, seed=seed)
        problem = request.problem()
        key = memory.key_of(request, problem, report.wants)
        entry, is_exact = memory.recall(key, request, problem)
        if is_explained and (is_exact or not request.is_automatic):
            entry, is_exact = None, False

        solved = _by_entry(entry, is_exact, request, problem, account) if entry else None
        if solved is None:
            first = setups.fresh(request, problem, entry.period if entry else 0.0)
            solved = _first_solve(first, account, report.wants)
            _keep(key, first, *solved, entry)
        setup, outcome = solved

        account.summary, report.account = outcome.summary, account
        report.estimate = setup.choice.estimate
        report.messages |= setup.messages | outcome.messages
        if request.is_automatic:
            add_warnings(setup.case, setup.choice, outcome, report)
        elif is_exact or not _was_told(entry, setup):
            report.messages |= dict(setup.choice.warning)
        return outcome.solution


def _first_solve(setup: Setup, account: Account, wants: str | None) -> Solved:
    """`ua_auto` has measured its error while it chose. A fixed `dt` is measured after the steps."""
    if setup.case.request.is_automatic:
        account.close("choosing")
        solved = _with_retries(setup)
        account.close("stepping")
    else:
        account.close("planning")
        solved = _measured(setup, account, wants)
        account.close("measuring")
    return solved


def _run(setup: Setup) -> Solved:
    """Solve all paths. The setup comes back as the defects of long steps have refined it."""
    case, choice, schedule, messages = setup
    if isinstance(choice.route, Short):
        return setup, by_short_steps(case, choice.route, choice.estimate.sizes)
    assert schedule is not None
    outcome = by_long_steps(case, schedule)
    assert outcome.run is not None
    schedule = outcome.run.loop.schedule
    model = schedule.plan.model
    if model.equation.hooks:  # those of a replay
        model = replace(model, equation=replace(model.equation, hooks=()))
        schedule = schedule.shared_with(replace(schedule.plan, model=model))
    return setups.with_schedule(case.request, case.problem, choice, schedule, messages), outcome


def _with_retries(setup: Setup) -> Solved:
    """If `ua_auto` loses paths or takes a wild step, which its pilot did not, it solves again with shorter steps."""
    for _ in range(_RETRIES * setup.case.request.is_automatic):
        solved = _run(setup)
        if not _differs_from_the_pilot(*solved):
            return solved
        setup = setups.halved(setup)
    return _run(setup)


def _differs_from_the_pilot(setup: Setup, outcome: Outcome) -> bool:
    case, choice = setup.case, setup.choice
    if choice.lost_at is not None:
        return False
    is_wild = outcome.worst > _WILD * max(min(case.goal.tolerance, 1e-2), choice.worst)
    return (is_wild and len(case.pilot) < len(case.y0)) or bool(lost_paths(case, outcome.solution.ys).any())


def _measured(setup: Setup, account: Account, wants: str | None) -> Solved:
    """Solve with a fixed `dt`, and measure the error. Leaps that fail give way to collocation, if it is affordable."""
    setup, outcome = _run(setup)
    account.close("stepping")
    progress.doing("measuring the error")
    assert outcome.run is not None
    request, problem, plan = setup.case.request, setup.case.problem, outcome.run.loop.plan
    has_fallback = isinstance(plan.method, Stroboscopic) and may_resolve(plan)
    if wants == "nothing" and not has_fallback:
        return setup, outcome
    estimate, warning = judged(request, problem, outcome.run, None if wants == "nothing" else wants, has_fallback)
    if has_fallback and (warning or "resolution" in outcome.messages):
        schedule = Schedule(resolving(problem, plan, report := Report()))
        account.close("measuring")
        setup = setups.with_schedule(request, problem, setup.choice, schedule, setup.messages | report.messages)
        return _measured(setup, account, wants)
    return setup._replace(choice=setup.choice._replace(estimate=estimate, warning=tuple(warning.items()))), outcome


def _by_entry(entry: Entry, is_exact: bool, request: Request, problem: Problem, account: Account) -> Solved | None:
    """Solve with an earlier choice. None if that does not hold for this solve."""
    if is_exact:
        return _with_retries(setups.recalled(entry, request, problem))
    if not entry.may_serve(request, problem):
        return None
    setup = setups.taken_over(entry, request, problem)
    if setup.schedule and is_stale(setup.schedule):
        return None
    account.close("choosing")
    setup, outcome = _run(setup)
    account.close("stepping")
    load, end = _load(setup, outcome), outcome.solution.ys[-1].detach()
    if not (entry.holds(setup.case, load) and end.isfinite().all()):
        return None
    has_spare_steps = request.is_automatic and outcome.summary.mesh.steps > 2 * len(request.times) + 8
    if has_spare_steps and load[0] * _EASED < entry.load[0]:
        memory.forget(entry)
    else:
        memory.keep_serving(entry, setup, end)
    return setup, outcome


def _keep(key: object, first: Setup, last: Setup, outcome: Outcome, old: Entry | None) -> None:
    """What the noise of one solve has refined is not kept, or a seed would give other paths in the next solve."""
    case = last.case
    if not case.request.is_automatic and "finite" in outcome.messages:
        return
    is_refined = first.schedule and last.schedule and not takes_same_steps(first.schedule.plan, last.schedule.plan)
    is_replaced = last.messages.keys() != first.messages.keys()
    if case.request.is_automatic and last.choice is not first.choice:  # a retry
        last = first
    elif is_refined and case.is_noisy and not case.is_training and not is_replaced:
        last = first._replace(choice=last.choice)
    memory.keep(key, last, outcome.solution.ys[-1], _load(last, outcome), old)


def _load(setup: Setup, outcome: Outcome) -> np.ndarray:
    return np.append(outcome.load, setup.case.strength(with_drift=setup.schedule is not None))


def _was_told(entry: Entry | None, setup: Setup) -> bool:
    """Whether this is a later iteration of a training loop that has had the warning."""
    if entry is None or not (entry.choice.warning and setup.case.is_training):
        return False
    return setup.choice.estimate.error < _WORSE * entry.choice.estimate.error and not entry.has_values_of(
        setup.case.problem
    )
