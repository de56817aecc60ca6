"""A solve of `ua_auto`: recall a choice or make one, solve all paths with it, and say what fell short."""

from dataclasses import replace

import numpy as np
import torch

from .._engine.account import accounting
from .._engine.brownian import draw_seed
from .._engine.request import Request, Solution
from .._equation.ambient import sheltered
from .._equation.isolation import undisturbed
from .._planning.problem import Problem, rewrap
from .._report import Report
from . import memory
from .case import Case, is_training
from .choice import Choice, Long, Short
from .choosing import choose
from .memory import Entry
from .mesh import Skeleton, usual_step
from .running import Outcome, by_long_steps, by_short_steps
from .verdict import conclude, lost_paths

_RETRIES = 3  # of the whole batch, where it meets what the pilot did not
_WILD = 30  # times the tolerance and the pilot's worst defect: that of a step which has failed on some path
_ROOM = 3  # times the span that a choice was made for, which a later solve may have
_OLDEST = 64  # the other solves that a choice serves before it is measured again
_LOUDER = 1.5  # the factor by which the noise may have grown
_EASED = 100  # the factor by which the load must have fallen, for longer steps to be looked for


def solve_automatically(request: Request, report: Report) -> Solution:
    y0 = request.state[0]
    if request.is_trivial:
        return Solution(torch.stack([y0] * len(request.times)), request.carried, ())
    with sheltered(request.user, y0.device) as user, accounting(report.wants == "error") as account:
        request, own = replace(request, user=user), Report()
        seed = draw_seed() if request.bm is None and request.seed is None else request.seed
        problem = request.problem()
        key = memory.key_of(request, problem)
        entry, outcome = memory.recall(key), None

        if entry and entry.is_for(request, problem):
            case, choice, own.messages = _recalled_case(entry, request, problem), entry.choice, dict(entry.messages)
            account.close("choosing")
            choice, outcome = _solved(case, choice, seed)
        elif entry and _may_serve(entry, request, problem):
            case, choice = _taken_over(entry, request, problem, own)
            account.close("choosing")
            degree, loudness = entry.noise
            if case.noise_degree <= degree and case.loudness <= _LOUDER * loudness:
                outcome = _run(case, choice, seed, afresh=False)
            if not outcome or not _holds(entry, case, outcome):
                outcome = None
            elif (outcome.load * _EASED < entry.load).all() and outcome.summary.mesh.steps > 2 * len(request.times) + 8:
                memory.forget(key)
            else:
                memory.keep(key, case, choice, own.messages, outcome.solution.ys[-1], outcome.load, entry)
        if outcome is None:
            own = Report()
            case = Case.read(request, problem, own)
            first = choose(case)
            account.close("choosing")
            choice, outcome = _solved(case, first, seed)
            memory.keep(key, case, first, own.messages, outcome.solution.ys[-1], outcome.load, None)
        account.close("stepping")

        account.summary, report.account, report.estimate = outcome.summary, account, choice.estimate
        report.messages |= own.messages | outcome.messages
        conclude(case, choice, outcome, report)
        return outcome.solution


def _recalled_case(entry: Entry, request: Request, problem: Problem) -> Case:
    assert entry.model and entry.signal
    return Case.of(request, problem, rewrap(problem, entry.model, None), entry.signal)


def _may_serve(entry: Entry, request: Request, problem: Problem) -> bool:
    is_related = is_training(problem) or entry.is_continued_by(request)
    return (
        is_related
        and entry.age < _OLDEST
        and request.span.length <= _ROOM * entry.length
        and entry.choice.lost_at is None
    )


def _taken_over(entry: Entry, request: Request, problem: Problem, report: Report) -> tuple[Case, Choice]:
    """The earlier choice, with its mesh laid on these times and this signal."""
    route = entry.choice.route
    if entry.has_signal_of(request, problem):
        report.messages |= entry.messages
        return _recalled_case(entry, request, problem), entry.choice
    leaves_torch = any(tape.leaks_time for tape in problem.tapes if tape)
    scans = isinstance(route, Short) and not (leaves_torch and entry.is_slow and entry.is_continued_by(request))
    case = Case.read(request, problem, report, scans)
    if isinstance(route, Short):
        with undisturbed(request.user.owner, case.y0.device):
            skeleton = Skeleton.of(case, np.array(request.times))
        if (
            not np.array_equal(skeleton.anchors, route.skeleton.anchors)
            or (skeleton.longest < 0.9 * route.skeleton.longest).any()
        ):
            route = route._replace(skeleton=skeleton, points=skeleton.mesh(usual_step(route.points, 0.25)))
    return case, entry.choice._replace(route=route)


def _holds(entry: Entry, case: Case, outcome: Outcome) -> bool:
    """Whether an earlier choice has served this solve. Its error is taken to grow as the load does."""
    tolerance, is_short = case.goal.tolerance, isinstance(entry.choice.route, Short)
    room = np.clip(tolerance / max(entry.choice.estimate.error, 1e-300), 2, 8)
    is_light = (outcome.load <= np.maximum(room * entry.load, is_short * tolerance / 30)).all()
    return bool(is_light and outcome.solution.ys[-1].isfinite().all())


def _run(case: Case, choice: Choice, seed: int | None, afresh: bool) -> Outcome:
    if isinstance(choice.route, Long):
        return by_long_steps(case, choice.route, seed, afresh)
    return by_short_steps(case, choice.route, choice.estimate.sizes, seed)


def _solved(case: Case, choice: Choice, seed: int | None) -> tuple[Choice, Outcome]:
    """Solve all paths. If some are lost or take a wild step, which the pilot's did not, solve with shorter steps."""
    for retries_left in reversed(range(_RETRIES + 1)):
        outcome, route = _run(case, choice, seed, afresh=True), choice.route
        is_lost = choice.lost_at is None and lost_paths(case, outcome.solution.ys).any()
        is_wild = (
            choice.lost_at is None
            and len(case.pilot) < len(case.y0)
            and outcome.worst > _WILD * max(min(case.goal.tolerance, 1e-2), choice.worst)
        )
        if not (retries_left and (is_lost or is_wild)):
            break
        if isinstance(route, Long):
            choice = choice._replace(route=route._replace(dt=route.dt / 2))
        else:
            choice = choice._replace(route=route._replace(points=route.skeleton.refined(route.points, 2)))
    return choice, outcome
