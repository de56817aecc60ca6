"""Settles a solve before its steps: afresh, or from an entry of the cache."""

from dataclasses import replace

import numpy as np

from .. import _progress as progress
from .._engine.request import Request
from .._equation.isolation import undisturbed
from .._planning.plan import Plan, Stepping
from .._planning.planner import laid_again, make_plan
from .._planning.problem import Problem, rewrap
from .._planning.scanning import refusing, scan
from .._planning.schedule import Schedule
from .._probing.model import Model
from .._probing.precision import choose_clock
from .._report import Estimate, Report
from .._signal.signal import Signal
from .adaptive import adaptive_plan
from .case import Case
from .choice import Choice, Long, Short
from .choosing import choose
from .marching import stepping_of
from .memory import LIGHT, Entry, Setup
from .mesh import Skeleton, usual_step
from .shaping import FEWEST_STEPS
from .twins import ACCEPTED

_LATER = 2  # times the size of t for which a clock was chosen, up to which it serves
UNMEASURED = Estimate(np.inf, np.zeros(0), np.zeros(0), np.zeros(0), False)


def fresh(request: Request, problem: Problem, known: float) -> Setup:
    """`known` is the period that an earlier solve found, or 0."""
    if not request.is_automatic:
        route = Long(request.method, request.settings.order, request.dt, request.settings.tolerance)
        return planned(request, problem, Choice(route, UNMEASURED), known)
    report = Report()
    case = Case.read(request, problem, report, known=known)
    choice, made = choose(case)
    if isinstance(choice.route, Short):
        return Setup(case, choice, None, report.messages)
    if made:
        return with_schedule(request, problem, choice, *made)
    return planned(request, problem, choice, case.signal.period or 0.0)


def planned(request: Request, problem: Problem, choice: Choice, known: float) -> Setup:
    """With a new plan for the choice's long steps."""
    progress.doing("planning")
    own, report = _named(request, choice), Report()
    if own.adaptive:
        plan = adaptive_plan(own, problem, report, known)
    else:
        plan = make_plan(problem._replace(settings=own.settings), own.method, stepping_of(own), report, known)
    return with_schedule(request, problem, choice, Schedule(plan), report.messages)


def halved(setup: Setup) -> Setup:
    """With twice the steps."""
    case, choice, route = setup.case, setup.choice, setup.choice.route
    if isinstance(route, Short):
        route = route._replace(points=route.skeleton.refined(route.points, 2))
        return setup._replace(choice=choice._replace(route=route))
    return planned(case.request, case.problem, choice._replace(route=route._replace(dt=route.dt / 2)), 0.0)


def with_schedule(
    request: Request, problem: Problem, choice: Choice, schedule: Schedule, messages: dict[str, str]
) -> Setup:
    if request.is_automatic:  # it has weighed the cost itself
        messages = {topic: text for topic, text in messages.items() if topic != "cost"}
    return Setup(Case.of(request, problem, schedule.plan.model, schedule.plan.signal), choice, schedule, messages)


def _named(request: Request, choice: Choice) -> Request:
    assert isinstance(choice.route, Long)
    return choice.route.applied_to(request) if request.is_automatic else request


def recalled(entry: Entry, request: Request, problem: Problem) -> Setup:
    """The entry's own setup, around this solve's functions and tensors."""
    if not (entry.model and entry.signal):
        return taken_over(entry, request, problem)
    if entry.schedule is None:
        case = Case.of(request, problem, rewrap(problem, entry.model, None), entry.signal)
        return Setup(case, entry.choice, None, entry.messages)
    old = entry.schedule.plan
    plan = replace(old, model=rewrap(problem, entry.model, old.fast))
    return with_schedule(request, problem, entry.choice, entry.schedule.shared_with(plan), entry.messages)


def taken_over(entry: Entry, request: Request, problem: Problem) -> Setup:
    """The entry's choice, laid on these times and this signal."""
    route, report = entry.choice.route, Report()
    old = entry.schedule.plan if entry.schedule else None
    is_bound_to_values = old is not None and (old.fast is not None or old.model.decay is not None or old.is_exact)
    if entry.has_signal_of(request, problem) and (not is_bound_to_values or entry.has_values_of(problem)):
        return recalled(entry, request, problem)
    # Sampling a slow signal again would cost far more than a short leg does, so that is left to the leg's defects.
    scans = not (problem.tapes.leaks_time and entry.is_slow and entry.is_continued_by(request))
    model = None if is_bound_to_values else _moved_model(entry, request, problem, report)
    if isinstance(route, Short):
        case = Case.read(request, problem, report, scans, entry.period, model)
        route = _on_the_signal(route, case, _spare_steps(entry, case))
        return Setup(case, entry.choice._replace(route=route), None, report.messages)
    if old and model and _follows_from_dt(old):
        stepping = stepping_of(_named(request, entry.choice))
        plan = _moved(old, model, stepping, scans, report)
        return with_schedule(request, problem, entry.choice, Schedule(plan), report.messages)
    return planned(request, problem, entry.choice, entry.period)


def _spare_steps(entry: Entry, case: Case) -> int:
    """A first solve takes a few steps however short it is. A leg that continues it takes one for those, if it can."""
    route = entry.choice.route
    assert isinstance(route, Short)
    if len(route.points) != FEWEST_STEPS + 1 or not entry.is_continued_by(case.request):
        return 1
    load = entry.load[0] * FEWEST_STEPS ** (route.scheme.flow.defect_order - 1)
    error = entry.choice.estimate.error * FEWEST_STEPS**2
    return FEWEST_STEPS if max(error, 2 * load / LIGHT) < ACCEPTED * case.goal.tolerance else 1


def _on_the_signal(route: Short, case: Case, spare: int) -> Short:
    with undisturbed(case.request.user.owner):
        skeleton = Skeleton.of(case, np.array(case.request.times))
    is_same = np.array_equal(skeleton.anchors, route.skeleton.anchors)
    if is_same and (skeleton.longest >= 0.9 * route.skeleton.longest).all():
        return route
    return route._replace(skeleton=skeleton, points=skeleton.mesh(spare * usual_step(route.points, 0.25)))


def _moved_model(entry: Entry, request: Request, problem: Problem, report: Report) -> Model | None:
    """The entry's model on this span. None if what was found about the SDE and its clock may no longer be true."""
    if entry.model is None or entry.messages or entry.model.equation.clock.period is not None:
        return None
    if not (entry.has_shapes_of(problem) and entry.has_options_of(problem)):
        return None
    model = replace(rewrap(problem, entry.model, None), span=request.span)
    if request.span.magnitude <= _LATER * entry.latest:
        return model
    with undisturbed(request.user.owner):
        return choose_clock(model.with_clock(problem.clock), model.y, report)


def _follows_from_dt(plan: Plan) -> bool:
    """Whether neither a pilot nor a leap's own period has shaped the steps."""
    return not (plan.stepping.adaptive or (plan.method.takes_panels and plan.rule.period is not None))


def _moved(old: Plan, model: Model, stepping: Stepping, scans: bool, report: Report) -> Plan:
    signal = replace(Signal.constant(model.span), is_exhaustive=False)
    with undisturbed(model.user.owner), refusing(model, old.settings):
        if scans:
            needs_period = old.method.wants_averaging and not model.equation.looped
            signal, model = scan(model, old.settings, stepping.step, old.period, report, needs_period)
        return laid_again(old, model, stepping, signal, report)
