"""Makes the plan of any named method: the model, then its signal, then the mesh, then the rule of the steps.

`refined` enlarges a plan that a solve has outgrown, and `laid_again` takes one over to other times.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import is_varied
from .._equation.isolation import undisturbed
from .._linear.linear_part import FastPart
from .._methods.collocation.scheme import Collocation
from .._methods.method import Method
from .._methods.stroboscopic.scheme import Stroboscopic
from .._probing.facts import Facts
from .._probing.model import Model
from .._probing.precision import finer_clock
from .._probing.probe import Probe
from .._probing.promotion import widened
from .._probing.start import near_start
from .._probing.states import few_states
from .._probing.thinning import thinned
from .._report import Report
from .._rules.mesh import Mesh
from .._settings import Settings
from .._signal.budget import OverBudget
from .._signal.layout import Layout
from .._signal.signal import Signal
from . import meshing, panels
from .choosing import with_quadrature
from .exact_flow import exact_flow, is_affine, is_scattered
from .leap_period import leap_period, with_gradient
from .levels import Trial
from .plan import Plan, Stepping
from .problem import Problem, wrap_equation
from .quadrature import Quadrature
from .scanning import refusing, scan, slowest

_STEEPER = 1.1  # the factor by which the radians of the signal in a step may grow under one rule
_RESOLVED = 3e-5  # the tolerance of collocation that stands in for stroboscopic steps
_MOST_PIECES, _PIECES_A_STEP = 2048, 32  # that the stroboscopic method resolves itself: in a solve, or in each step


def make_plan(
    problem: Problem,
    kind: type[Method],
    stepping: Stepping,
    report: Report,
    known: float = 0.0,
    other: Plan | None = None,
) -> Plan:
    """Raises `ValueError` if no rule can be had.

    `known` is the period that an earlier solve found. An `other` plan of the same problem spares the scan.
    """
    settings, h, known = problem.settings, stepping.step, known or stepping.carried.period
    if kind.takes_panels and settings.harmonics is not None:
        raise ValueError(f"`{kind.name}` chooses its own resolution, and takes no `harmonics`. Leave it out.")
    if issubclass(kind, Stroboscopic):
        return _stroboscopic(problem, stepping, known, report)

    def scanned(model: Model, needs_period: bool = False) -> tuple[Signal, Model]:
        if other and other.model.equation.frame is None and model.equation.frame is None:
            return other.signal, replace(model.with_clock(other.model.equation.clock), rounding=other.model.rounding)
        return scan(model, settings, h, known, report, needs_period)

    exact = None
    if kind.takes_panels and is_affine(problem):
        _ = problem.declared  # it is validated, but f is the whole drift, so the exact flow has no use for it
        model = wrap_equation(problem._replace(settings=replace(settings, fast_linear=None)), h, report)[0]
        with undisturbed(model.user.owner), refusing(model, settings):
            signal, model = scanned(model)
            exact = exact_flow(model, signal, settings, stepping)
        if exact and (stepping.is_chosen or not is_scattered(exact)):
            return exact
    model, fast = wrap_equation(problem, h, report, math.inf if kind.takes_panels else kind.weak_order)
    with undisturbed(model.user.owner), refusing(model, settings):
        method = kind.suited_to(Facts(model), settings)
        signal, model = scanned(model, kind.wants_averaging and not model.equation.looped)
        if not isinstance(method, Collocation):
            layout = Layout(signal, settings.jumps)
            plan = Plan(model, method, settings, stepping, layout, stepping.mesh, Quadrature(h), fast)
            return _with_quadrature(_with_mesh(plan, report), report)
        plan = on_panels(method, model, fast, signal, settings, stepping, _first_states(model, problem.y0, h), report)
    return exact if exact and math.isinf(plan.allowed) else plan


def _first_states(model: Model, y0: Tensor, h: float) -> Tensor:
    return few_states(near_start(model, y0, h))


def _with_mesh(plan: Plan, report: Report) -> Plan:
    mesh, order = plan.stepping.mesh.cut(plan.settings.jumps), int(plan.method.weak_order)
    if plan.signal.parts:
        mesh = meshing.for_frozen_states(mesh, plan.signal, Probe(thinned(plan.model)), order, report)
    return replace(plan, mesh=mesh)


def _with_quadrature(plan: Plan, report: Report) -> Plan:
    plan, carried = with_quadrature(plan, Probe(thinned(plan.model)), report), plan.stepping.carried
    if plan.rule.length == carried.period and plan.settings.harmonics is None:
        return replace(plan, rule=replace(plan.rule, harmonics=max(plan.rule.harmonics, carried.harmonics)))
    return plan


def on_panels(
    method: Collocation,
    model: Model,
    fast: FastPart | None,
    signal: Signal,
    settings: Settings,
    stepping: Stepping,
    y: Tensor,
    report: Report,
    leaps: bool = True,
) -> Plan:
    """Return a plan of collocation for a model and its signal, as trials from the states y ask."""
    rule, layout = panels.first_rule(method, stepping.step), Layout(signal, settings.jumps)
    rule = rule if leaps else replace(rule, windows=0)
    plan = Plan(model, method, settings, stepping, layout, stepping.mesh, rule, fast)
    y = panels.tried_paths(plan, y)
    plan = panels.as_the_signal_asks(panels.laid_out(plan, y, report), y)
    return panels.as_trials_ask(plan, panels.first_trial(plan, y), panels.tolerance_of(plan, y))


def _stroboscopic(problem: Problem, stepping: Stepping, known: float, report: Report) -> Plan:
    """Its steps resolve a fast linear part like other motion, so only a declared one gets a frame."""
    if stepping.adaptive:
        raise ValueError(
            "`ua_stroboscopic` cannot take adaptive steps: its paths are right in law only, so a step cannot be "
            "compared with its halves. Use a fixed `dt`, and `convergence_study` or `expectation` for its error."
        )
    settings, h, wants_gradient = problem.settings, stepping.step, torch.is_grad_enabled()
    model, fast = wrap_equation(problem, h, report)
    model = near_start(model, problem.y0, h)
    with undisturbed(model.user.owner), refusing(model, settings):
        method = Stroboscopic.suited_to(Facts(model), settings)
        signal, wide = scan(widened(model, report), settings, h, known, report, for_leaps=True)
        with torch.set_grad_enabled(wants_gradient):
            period = leap_period(signal, probe := Probe(wide), h, settings.period is not None and fast is None)
            period = None if period is None else with_gradient(probe, period, model.span.places(np.array(0.47)).item())
        if period is not None and (length := float(period.detach())) != signal.period:
            signal = signal.with_period(length)
        rule, layout = panels.first_rule(method, h), Layout(signal, settings.jumps)
        nodes = rule.nodes + bool(model.trained)  # the defects do not show a gradient's error
        rule = replace(rule, period=period, nodes=nodes, dtype=wide.y.dtype)
        method = replace(method, moving=period is not None and is_varied(period))
        plan = Plan(replace(wide, y=model.y), method, settings, stepping, layout, stepping.mesh, rule, fast)
        y = panels.tried_paths(plan, few_states(model))
        plan = panels.laid_out(plan, y, Report())
        pieces = panels.resolved_panels(plan, rule.windows).sum()
        if pieces <= max(_MOST_PIECES, _PIECES_A_STEP * stepping.mesh.steps):
            return panels.as_trials_ask(plan, panels.first_trial(plan, y), panels.tolerance_of(plan, y))
    return resolving(problem, plan, report)


def resolving(problem: Problem, plan: Plan, report: Report) -> Plan:
    """In place of stroboscopic steps that cannot leap: collocation through every cycle, which takes many in a call.

    If leaps have failed, the state may move as fast as the drive, so a step is then one period long.
    """
    model, settings, stepping = plan.model, replace(plan.settings, order=None, tolerance=_RESOLVED), plan.stepping
    if plan.leaps and panels.may_resolve(plan):
        stepping = stepping._replace(mesh=Mesh(model.span, plan.period, model.span.start, 0.0))
    report.add(
        "cost",
        "`ua_stroboscopic` cannot leap: the drive has no period, or one period does not bring the state nearly back, "
        "as under chaos or parametric resonance, or `dt` is too long for the slow motion. Every cycle was resolved "
        "instead, at a cost. Lower `dt`, declare `period` if the state returns after some, and solve paths of "
        "different frequencies apart.",
    )
    with undisturbed(model.user.owner), refusing(model, settings):
        method, y = Collocation.suited_to(Facts(model), settings), _first_states(model, problem.y0, stepping.step)
        return on_panels(method, model, plan.fast, plan.signal, settings, stepping, y, Report(), leaps=False)


def refined(plan: Plan, step: int, y: Tensor, rows: np.ndarray, sizes: np.ndarray, report: Report) -> Plan:
    """Return a plan that also serves these rows of y in this step, where their defect was too large."""
    model, few = plan.model, y[rows] if plan.model.separable else y
    with undisturbed(model.user.owner):
        if plan.method.takes_panels:
            trial = Trial(plan, np.array([step]), panels.tried_paths(plan, few), sizes)
            return panels.as_trials_ask(plan, trial, panels.tolerance_of(plan, few))
        plan = replace(plan, model=finer_clock(model, few, report))
        with contextlib.suppress(OverBudget):  # the defects then go on to show what is lost
            if not plan.signal.is_exhaustive and plan.signal.profile().is_flat:  # these states may show more of it
                signal = scan(replace(plan.model, y=few), plan.settings, plan.stepping.step, 0.0, Report())[0]
                plan = plan.with_signal(signal)
            return with_quadrature(plan, Probe(plan.model, y, rows), report, plan.mesh.time(step))
    return plan


def takes_same_steps(plan: Plan, other: Plan) -> bool:
    return (plan.method, plan.mesh.steps, plan.rule.sampling) == (other.method, other.mesh.steps, other.rule.sampling)


def laid_again(old: Plan, model: Model, stepping: Stepping, signal: Signal, report: Report) -> Plan:
    """Return the old plan's rule on new steps, for a model and a signal that may have moved a little.

    The rule is chosen again where the signal asks more of it. What the states ask shows in the defects of the solve.
    """
    plan = replace(old, model=model, stepping=stepping).with_signal(signal)
    if old.method.takes_panels:
        y = few_states(model)
        return panels.as_the_signal_asks(panels.laid_out(plan, y, report), y)
    plan = _with_mesh(plan, report)
    if _asks_no_more(plan, old):
        keeps_waveform = signal.repeats and old.rule.length <= model.span.length
        return plan if keeps_waveform else replace(plan, rule=replace(old.rule, waveform=None))
    return _with_quadrature(replace(plan, rule=Quadrature(stepping.step), floor=0.0), report)


def _asks_no_more(plan: Plan, old: Plan) -> bool:
    """Whether the regular rule of the old plan serves the new signal on the new mesh."""
    rule, signal, before = old.rule, plan.signal, old.signal
    if not (signal.cycle.is_smooth and before.cycle.is_smooth):
        return False
    if rule.tables:  # Gauss panels serve any signal with the same pieces, and interpolation only its own
        same = [(plan.mesh.points, old.mesh.points), (signal.frequencies, before.frequencies)]
        same += zip(signal.profile(), before.profile())
        return all(table.composite for table in rule.tables) and all(np.array_equal(*pair) for pair in same)
    if plan.longest_step > 1.02 * rule.step or not _steepest(plan) <= _STEEPER * _steepest(old) < math.inf:
        return False
    if rule.period is None:  # Gauss nodes serve any signal that is no faster
        return bool(signal.frequencies.max(initial=0) <= _STEEPER * before.frequencies.max(initial=0))
    # A rule that samples one period of a step was measured where the envelope stood still.
    is_steady = signal.repeats or rule.windows != 1
    return is_steady and signal.period == before.period and np.array_equal(signal.frequencies, before.frequencies)


def _steepest(plan: Plan) -> float:
    """The most radians that the envelope makes in a step."""
    profile = plan.signal.profile(slowest(plan.signal, plan.stepping.step))
    return float(profile.angles(*plan.mesh.intervals(), plan.mesh.margin).max())
