"""Solves all paths by a chosen route, and says how hard its steps were."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _progress as progress
from .._checks import remarks
from .._engine import replay
from .._engine.account import Summary
from .._engine.brownian import GivenSource
from .._engine.native.machine import NoNumba
from .._engine.planned import remark_on, solution_of, take_steps
from .._engine.preparing import prepare
from .._engine.request import Solution
from .._engine.short.noise import Given, Seeded
from .._engine.short.solve import solve_on_mesh
from .._engine.short.stepper import Stepper
from .._equation.ambient import transformed
from .._equation.watcher import Watcher
from .._methods.rk2 import RK2
from .._methods.short.splitting import Platen
from .._probing.time_traits import has_moving_kinks
from .._report import Report
from .._rules.mesh import ListedMesh
from .case import Case
from .choice import Long, Short
from .mesh import usual_step

_FOREIGN_STEPS = 3  # of torchsde's methods, that resolve as much as a short step


class Outcome(NamedTuple):
    solution: Solution
    summary: Summary
    messages: dict[str, str]
    load: np.ndarray  # numbers that rise and fall with the error of the steps
    worst: float  # the largest defect of a short step, as a share of the range


@np.errstate(over="ignore")
def by_short_steps(case: Case, route: Short, sizes: np.ndarray, seed: int | None) -> Outcome:
    request, model, points, report = case.request, case.model, route.points, Report()
    settings, splitting, given = request.settings, route.scheme.splitting, None
    stepper = Stepper(
        model, route.scheme, (route.compiles or bool(settings.compile and not settings.plain)) and not transformed()
    )
    if request.bm is not None:
        source = GivenSource(request.bm, case.y0, request.span, request.span.length / (len(points) - 1))
        is_coupled = isinstance(splitting, Platen) and (request.user.noise_type == "general" or splitting.channels > 1)
        given = Given(source, is_coupled)
    progress.doing("stepping")
    solved = solve_on_mesh(request, stepper, points, given or Seeded(seed or 0, is_portable=False))

    if given and isinstance(splitting, Platen) and not given.is_standard:
        report.add(
            "doubt",
            "The channels of `bm` are correlated, or their variance is not 1 in a unit of time. An Itô SDE whose `g` "
            "depends on `y` then gets a wrong drift. Pass a standard `bm`, and put the correlation into `g`, with "
            "noise_type='general'.",
        )
    if settings.compile and not settings.plain and (stepper.fault or transformed()):
        reason = stepper.fault or "it runs under `torch.func` or forward-mode differentiation"
        if isinstance(reason, NoNumba):
            report.add("numba", f"The steps ran eagerly, since {reason}. Run: pip install --upgrade 'numba>=0.62'")
        else:
            report.add(
                "compile",
                f"The step could not be compiled, so it ran eagerly: {reason}. Drop `compile` to avoid the attempt.",
            )
    if request.foreign_adjoint and _FOREIGN_STEPS * float(request.dt) > usual_step(points):
        remarks.report_foreign_adjoint(request.foreign_adjoint, report)
    remarks.judge_changed_state(model, lambda: solved.states.detach()[:, 0], report)

    usual, largest = (
        np.nan_to_num(x / sizes, nan=np.inf).max(1)
        for x in (solved.usual_defects(case.is_noisy), solved.largest_defects())
    )
    summary = Summary(
        f"short steps: {route.scheme.name}",
        ListedMesh(points),
        case.signal,
        case.signal.period,
        settings.jumps,
        "none",
        len(case.y0),
        _backend(stepper),
        (RK2.name, usual_step(points)),
    )
    return Outcome(
        Solution(solved.states, request.carried, ()),
        summary,
        report.messages,
        usual.sum(keepdims=True),
        float(largest.max()),
    )


def _backend(stepper: Stepper) -> str:
    if stepper.compiles and not stepper.fault:
        return "one loop of machine code, which calls f only to be compiled"
    if stepper.fault:
        return f"eager torch, since the steps cannot be compiled: {stepper.fault}"
    return "eager torch, since compiling is switched off, cannot take this SDE, or would not repay itself"


def by_long_steps(case: Case, route: Long, seed: int | None, afresh: bool) -> Outcome:
    request, report = replace(route.applied_to(case.request), seed=seed, repeats=case.solves_ahead), Report()
    schedule, cache = prepare(request, report, afresh)
    watcher = Watcher() if replay.is_wanted(request) else None
    result = take_steps(request, schedule, watcher, report)
    result.monitor.conclude(report)
    remark_on(request, result, report)
    if "finite" not in report.messages:
        cache.note(result.loop.plan)

    # A rule cannot help a defect where a kink moves with the state, and the twins have judged what that costs.
    judged = {"cost", "audit"} if has_moving_kinks(case.model) else {"cost"}
    messages = {topic: text for topic, text in report.messages.items() if topic not in judged}
    with np.errstate(all="ignore"):
        load = np.nan_to_num(result.stats.activity**2 if result.stats.has_trail else np.full(2, np.inf))
    return Outcome(solution_of(request, result, watcher), Summary.of(result.loop), messages, load, 0.0)
