"""One solve, stage by stage."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from .. import _progress as progress
from .._equation.ambient import sheltered
from .._equation.watcher import Watcher
from .._error.verdict import judge_error
from .._report import Report
from . import replay
from .account import Summary, accounting
from .planned import remark_on, solution_of, take_steps
from .preparing import prepare
from .request import Request, Solution


def solve(request: Request, report: Report, error_in_law: Callable[[Request], float]) -> Solution:
    """Plan, take the steps, check the result, and attach the gradient. Warnings are added to `report`.

    `error_in_law` measures the weak error of a request, by solving twice.
    """
    y0, *paths = request.state
    if request.is_trivial:
        return Solution(torch.stack([y0] * len(request.times)), request.carried, tuple(paths))
    with sheltered(request.user, y0.device) as user, accounting(report.wants == "error") as account:
        request = request if user is request.user else replace(request, user=user)
        progress.doing("planning")
        schedule, cache = prepare(request, report)
        account.close("planning")

        watcher = Watcher() if replay.is_wanted(request) else None  # with a watcher, steps build no graph
        result = take_steps(request, schedule, watcher, report)
        plan = result.loop.plan
        account.close("stepping")

        progress.doing("measuring the error")
        result.monitor.conclude(report)
        judge_error(
            result.loop.schedule, result.stats, request.times, partial(error_in_law, request), cache.verdicts, report
        )
        remark_on(request, result, report)
        account.close("measuring")

        account.summary, report.account = Summary.of(result.loop), account
        if not request.controller and "finite" not in report.messages:
            cache.note(plan)
        if cache.inexact_hit and not plan.takes_same_steps(schedule.plan):
            cache.forget()
        return solution_of(request, result, watcher)
