"""Makes a plan, and enlarges it when a solve outgrows it."""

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
from .jumps import jumps_at_outputs
from .micromotion import measure_micromotion
from .plan import Plan, Stepping
from .quadrature import Quadrature
from .sampling import Unresolved, sampled
from .step import Scheme

_SWING_HARMONICS = 128  # with more, measuring the swing costs more than the solve
_BEND = 0.01  # times the square of the step over the span: a bend below that is a small part of the error of order 2
_OUTGROWN = 2  # times the drift that was planned for: the bend of the swing is then four times larger
_SWING_PERIODS = 2.01  # steps in a period, from which the steps themselves follow the swing


def make_plan(model: Model, kind: type[Scheme], settings: Settings, stepping: Stepping, report: Report) -> Plan:
    mesh, outputs, carried, _ = stepping
    with undisturbed(model.user.owner, model.y.device):
        probe, method, jumps = Probe(thinned(model)), kind.suited_to(ProbedFacts(model), settings), settings.jumps
        if any(uses_time(model)):
            jumps += tuple(jumps_at_outputs(probe, mesh.cut(jumps), outputs))
        plan = Plan(model, method, settings, carried, mesh.cut(jumps), Quadrature(mesh.dt), probe.scale, outputs, jumps)
        plan = _measured(plan, probe, report)
    found = plan.quadrature
    if found.length == carried.period and settings.harmonics is None:
        found = replace(found, harmonics=max(found.harmonics, carried.harmonics))
    return replace(plan, quadrature=found, scale=np.maximum(probe.scale, plan.scale)[:2])


def widen(plan: Plan, h: float, report: Report) -> Plan:
    """A plan that serves longer steps too."""
    span = plan.model.span
    longer = replace(plan, mesh=Mesh(span, h, span.start, 0.0).cut(plan.jumps), outputs=())
    with undisturbed(plan.model.user.owner, plan.model.y.device):
        wider = _measured(longer, Probe(thinned(plan.model)), report)
    found = replace(wider.quadrature.covering(plan.quadrature), step=h, patches=wider.quadrature.patches)
    return replace(wider, quadrature=found, outputs=plan.outputs)


def replan(plan: Plan, time: float, y: Tensor, rows: np.ndarray, report: Report) -> Plan:
    """A plan that also serves these rows of y in the step from `time`, where the old one fell short."""
    model = plan.model
    with undisturbed(model.user.owner, y.device):
        plan = replace(plan, model=finer_clock(model, y[rows] if model.separable else y, report))
        try:
            return _measured(plan, Probe(plan.model, y, rows), report, time)
        except Unresolved:  # the audit goes on to measure the damage
            return plan


def for_peak(plan: Plan, time: float, y: Tensor, drift: float) -> Plan:
    """Measure the swing again where the drift peaked, if it is well beyond the drift that was planned for."""
    if (
        "planned" not in plan.micromotions
        or not plan.quadrature.length
        or drift <= _OUTGROWN * plan.micromotions["planned"].drift
    ):
        return plan
    with undisturbed(plan.model.user.owner, y.device):
        return _with_swing(plan, "peak", Probe(plan.model, y), time)


def _measured(plan: Plan, probe: Probe, report: Report, trouble: float | None = None) -> Plan:
    plan = sampled(plan, probe, report, trouble)
    found, span = plan.quadrature, probe.span
    if (
        not 0 < found.length <= min(_SWING_PERIODS * found.step, span.length)
        or not 0 < found.harmonics <= _SWING_HARMONICS
    ):
        return plan
    return _with_swing(plan, "planned", probe, span.start)


def _with_swing(plan: Plan, place: str, probe: Probe, time: float) -> Plan:
    """Adds the harmonics that the oscillating state brings. If it bends the drift, only even phases average that."""
    found, order = plan.quadrature, int(plan.method.weak_order)
    swing = measure_micromotion(probe, time, found.length, found.harmonics, found.step, order)
    if plan.settings.harmonics is None:
        found = replace(found, harmonics=swing.harmonics)
    if order > 1 and not found.rough and swing.bend > _BEND * (found.step / probe.span.length) ** 2:
        found = replace(found, waveform=None)
    return replace(plan, quadrature=found, micromotions={**plan.micromotions, place: swing})
