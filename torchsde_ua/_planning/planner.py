"""Makes a plan, and enlarges it when a solve outgrows it: signal, then clock, then mesh, then a rule for each step."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from .._equation.isolation import undisturbed
from .._probing.facts import ProbedFacts
from .._probing.model import Model
from .._probing.precision import finer_clock
from .._probing.probe import Probe
from .._probing.thinning import thinned
from .._probing.time_traits import uses_time
from .._report import Report
from .._rules.mesh import Mesh
from .._settings import Settings
from .._signal.budget import MOST_CALLS, MOST_WORK, Budget, OverBudget
from .._signal.clock import clock_for_pulses
from .._signal.reading import Reading, read_signal
from .._signal.signal import Signal
from .choosing import with_quadrature
from .meshing import FEW, cut_at_breakpoints, cut_in_pulses, measure_turns
from .micromotion import measure_micromotion
from .plan import Plan, Stepping
from .quadrature import Quadrature
from .step import Scheme

_MOST_HARMONICS = 128  # with more, measuring the micromotion costs more than the solve
_BEND = 0.01  # times (h / span)²: a term of second order in the micromotion that is below this adds little to the error
_OUTGROWN = 2  # times the drift or the turn that was planned for, from which the plan is measured again
_FOLLOWED = 2.01  # steps in a period, from which the steps themselves follow the micromotion


class Unresolved(ValueError):
    """No rule fits the SDE within the limit of a scan."""


def make_plan(model: Model, kind: type[Scheme], settings: Settings, stepping: Stepping, report: Report) -> Plan:
    """Raises `Unresolved` if the signal is too long to resolve, and has no structure that would spare that."""
    with undisturbed(model.user.owner, model.y.device):
        method, probe = kind.suited_to(ProbedFacts(model), settings), Probe(thinned(model))
        plan = Plan(
            model,
            method,
            settings,
            stepping,
            Signal.constant(model.span),
            stepping.mesh,
            Quadrature(1.0),
            probe.scale[:2],
        )
        plan = _planned(plan, probe, report)
    found, carried = plan.quadrature, stepping.carried
    if found.length == carried.period and settings.harmonics is None:
        found = replace(found, harmonics=max(found.harmonics, carried.harmonics))
    return replace(plan, quadrature=found)


def widen(plan: Plan, h: float, report: Report) -> Plan:
    """A plan that serves steps up to the length h too."""
    span = plan.model.span
    stepping = plan.stepping._replace(mesh=Mesh(span, h, span.start, 0.0), outputs=())
    with undisturbed(plan.model.user.owner, plan.model.y.device):
        wider = _planned(replace(plan, stepping=stepping), Probe(thinned(plan.model)), report)
    found = replace(wider.quadrature.covering(plan.quadrature), step=h, tables=wider.quadrature.tables)
    return replace(wider, quadrature=found, stepping=stepping._replace(outputs=plan.stepping.outputs))


def replan(plan: Plan, time: float, y: Tensor, rows: np.ndarray, report: Report) -> Plan:
    """A plan that also serves these rows of y in the step from `time`, where the old one fell short."""
    model = plan.model
    with undisturbed(model.user.owner, y.device):
        plan = replace(plan, model=finer_clock(model, y[rows] if model.separable else y, report))
        probe = Probe(plan.model, y, rows)
        with contextlib.suppress(OverBudget):  # the defect monitor then goes on to measure what is lost
            if not plan.signal.is_exhaustive and plan.signal.profile().is_flat:
                plan = replace(plan, signal=signal_of(probe, plan.settings, plan.stepping))
            return _with_micromotion(with_quadrature(plan, probe, report, time), probe)
    return plan


def for_peak(plan: Plan, time: float, y: Tensor, drift: float, report: Report) -> Plan:
    """Measure again at the states where the drift peaked, since they may be far from those that were planned for."""
    planned = plan.micromotions.get("planned")
    outgrown = planned and plan.quadrature.length and drift > _OUTGROWN * max(planned.drift, plan.harmless[0] / 1.5)
    if not outgrown and not plan.pulses:
        return plan
    with undisturbed(plan.model.user.owner, y.device):
        probe = Probe(plan.model, y)
        if plan.pulses and not plan.stepping.adaptive and measure_turns(probe, plan.pulses)[1] > _OUTGROWN * plan.turn:
            finer = _planned(plan, probe, report)
            return finer if finer.mesh.steps > plan.mesh.steps else plan
        measured = _measured_at(plan, "peak", probe, time) if outgrown else plan
    if outgrown and measured.takes_same_steps(plan):
        plan.harmless[0] = drift
    return measured


def signal_of(
    probe: Probe, settings: Settings, stepping: Stepping, needs_period: bool = False, for_leaps: bool = False
) -> Signal:
    """The signal as a solve with these settings and steps needs it."""
    model = probe.model
    known = (stepping.carried.period or None) if model.period is None else float(model.period.detach())
    budget = Budget.of_a_scan(settings.scan_limit, not model.equation.looped)
    return read_signal(probe, Reading(stepping.step, budget, known, settings.jumps, needs_period, for_leaps))


@contextlib.contextmanager
def refusing(model: Model, settings: Settings) -> Iterator[None]:
    """Turn a scan that has passed its limit into an error that names the remedies."""
    try:
        yield
    except OverBudget:
        looped = bool(model.equation.looped)
        raise Unresolved(
            "The SDE varies too fast in t to scan within the limit, which is at most "
            f"{settings.scan_limit or (MOST_CALLS if looped else MOST_WORK):.1g} samples of the drift, and less for a "
            "large model or one with many modes. "
            "Declare `frequencies` if it is a sum or product of a few tones, or `period` if it repeats; otherwise "
            "raise the option `scan_limit`, or shorten the span."
            + (" Written in torch operations without a branch on t, it scans much faster." if looped else "")
        ) from None


def _planned(plan: Plan, probe: Probe, report: Report) -> Plan:
    """The plan for its `stepping`, from the beginning."""
    plan, probe = with_mesh(plan, probe, report)
    if not any(uses_time(plan.model)):
        return replace(plan, quadrature=Quadrature(float(plan.mesh.intervals(0, plan.mesh.steps)[1].max())))
    with refusing(plan.model, plan.settings):
        plan = with_quadrature(plan, probe, report)
    return replace(_with_micromotion(plan, probe), scale=np.maximum(plan.scale[:2], probe.scale[:2]))


def with_mesh(plan: Plan, probe: Probe, report: Report) -> tuple[Plan, Probe]:
    """Read the signal, and fit the clock and the mesh to it. The probe that is returned has that clock."""
    mesh, plan = plan.stepping.mesh.cut(plan.settings.jumps), replace(plan, cuts=np.sort(plan.settings.jumps))
    if not any(uses_time(plan.model)):
        return replace(plan, mesh=mesh, signal=Signal.constant(plan.model.span)), probe
    with refusing(plan.model, plan.settings):
        signal = signal_of(probe, plan.settings, plan.stepping, plan.method.wants_averaging and probe.cheap)
        plan, probe = _with_clock(replace(plan, signal=signal), probe, report)
        breakpoints, pulses = signal.profile(plan.slowest).breakpoints, signal.pulses(plan.slowest)
        turns = measure_turns(probe, pulses)
        mesh = cut_in_pulses(mesh, pulses, breakpoints, turns, int(plan.method.weak_order), report)
        mesh = cut_at_breakpoints(mesh, breakpoints, plan.stepping.mesh.steps)
        cuts = np.union1d(plan.cuts, np.setdiff1d(mesh.points, plan.stepping.mesh.points))
        if len(breakpoints) <= FEW * mesh.steps:  # adaptive steps would not end at those that lie on the first mesh
            cuts = np.union1d(cuts, breakpoints)
    return replace(plan, mesh=mesh, cuts=cuts, pulses=pulses, turn=turns[1]), probe


def _with_clock(plan: Plan, probe: Probe, report: Report) -> tuple[Plan, Probe]:
    """With a `t` that is precise enough for the signal's narrowest features."""
    pulses = [*plan.signal.pulses(plan.slowest), *plan.signal.cycle.last_pulses]
    finer = clock_for_pulses(probe.model, probe.y, pulses, report)
    if finer is probe.model:
        return plan, probe
    model = replace(plan.model.with_clock(finer.equation.clock), rounding=finer.rounding)
    return replace(plan, model=model), Probe(finer, probe.y)


def _with_micromotion(plan: Plan, probe: Probe) -> Plan:
    found, span = plan.quadrature, probe.span
    if 0 < found.length <= min(_FOLLOWED * found.step, span.length) and 0 < found.harmonics <= _MOST_HARMONICS:
        return _measured_at(plan, "planned", probe, span.start)
    return plan


def _measured_at(plan: Plan, place: str, probe: Probe, time: float) -> Plan:
    """Add the harmonics that the oscillating state brings. If it bends the drift, only even phases average that."""
    found, order = plan.quadrature, int(plan.method.weak_order)
    micromotion = measure_micromotion(probe, time, found.length, found.harmonics, found.step, order)
    if plan.settings.harmonics is None:
        found = replace(found, harmonics=micromotion.harmonics)
    if order > 1 and not found.rough and micromotion.bend > _BEND * (found.step / probe.span.length) ** 2:
        found = replace(found, waveform=None)
    return replace(plan, quadrature=found, micromotions={**plan.micromotions, place: micromotion})
