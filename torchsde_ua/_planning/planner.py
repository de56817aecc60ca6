"""Decides how to sample the SDE, or says why it cannot be done."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from .._equation.isolation import undisturbed
from .._methods.method import Method
from .._report import Report
from .._rules.periodic import spans_periods
from .._rules.times import as_double, scattered, whole_periods
from .._settings import MAX_HARMONICS, Settings
from . import period_search as periods
from .facts import ProbedFacts
from .model import Model
from .plan import Carried, Plan
from .precision import choose_clock
from .probe import Probe
from .quadrature import Quadrature
from .resolution import (
    ROUGH_TOLERANCE,
    SLOW_NODES,
    SLOW_TOLERANCE,
    measure_harmonics,
    measure_nodes,
    measure_windows,
    repeats,
    roughest_step,
)
from .swing import measure_swing

WORTH_SAYING = 1e-3  # an estimated error, relative to the drift, from which the user is warned
_HOPELESS = 0.02

NO_PERIOD = (
    "The likely causes are incommensurate frequencies, a chirp, a different frequency on each path, or jumps in t. "
    "Declare `period` if there is one; solve paths of different frequencies apart; otherwise lower `dt` until a step "
    "holds at most about 30 cycles."
)


class Unresolved(ValueError):
    """No rule fits the SDE at this step."""


def make_plan(model: Model, kind: type[Method], settings: Settings, carried: Carried, h: float, report: Report) -> Plan:
    """Plan steps of up to h."""
    with undisturbed(model.user.owner, model.y.device):
        facts, probe = ProbedFacts(model), Probe(model)
        method = kind.suited_to(facts, settings)
        plan = Plan(model, method, settings, carried, Quadrature(h), probe.scale)
        plan = _measured(plan, probe, h, [], report)
    found = plan.quadrature
    if found.length == carried.period and settings.harmonics is None:
        found = replace(found, harmonics=max(found.harmonics, carried.harmonics))
    return replace(plan, quadrature=found, scale=probe.scale[:2])


def widen(plan: Plan, h: float, report: Report) -> Plan:
    """A plan that serves longer steps too."""
    with undisturbed(plan.model.user.owner, plan.model.y.device):
        wider = _measured(plan, Probe(plan.model), h, [], report)
    return replace(wider, quadrature=wider.quadrature.covering(plan.quadrature))


def replan(plan: Plan, time: float, y: Tensor, rows: np.ndarray, report: Report) -> Plan:
    """A plan that also serves these rows of y in the step from `time`, where the old one fell short."""
    model, old = plan.model, plan.quadrature
    with undisturbed(model.user.owner, y.device):
        # An oscillation that was absent near y0 may need a more precise `t` than was chosen there.
        if model.equation.frame is None and model.equation.clock.period is None:
            finer = choose_clock(model, y[rows] if model.separable else y, report)
            coarser = max(finer.rounding.jitter) > 2 * max(model.rounding.jitter)
            if finer.equation.clock is not model.equation.clock or coarser:
                plan = replace(plan, model=finer)
        try:
            new = _measured(plan, Probe(plan.model, y, rows), old.step, [time], report)
        except Unresolved:  # the audit goes on to measure the damage
            return plan
    return replace(new, quadrature=new.quadrature.covering(old))


def for_peak(plan: Plan, time: float, y: Tensor, drift: float) -> Plan:
    """Measure the swing again where the drift peaked, if it is well beyond the drift that was planned for."""
    if "planned" not in plan.swings or not plan.quadrature.length or drift <= 2 * plan.swings["planned"].drift:
        return plan
    with undisturbed(plan.model.user.owner, y.device):
        return _with_swing(plan, "peak", Probe(plan.model, y), time)


def _with_swing(plan: Plan, place: str, probe: Probe, time: float) -> Plan:
    """Adds the harmonics that the oscillating state brings."""
    found = plan.quadrature
    swing = measure_swing(probe, time, found.length, found.harmonics, found.step, int(plan.method.weak_order))
    if plan.settings.harmonics is None:
        found = replace(found, harmonics=swing.harmonics)
    return replace(plan, quadrature=found, swings={**plan.swings, place: swing})


def _measured(plan: Plan, probe: Probe, h: float, trouble: list[float], report: Report) -> Plan:
    model, method, settings, carried = plan.model, plan.method, plan.settings, plan.carried
    rotating = model.equation.frame is not None
    found = _Planner(
        model.user.owner,
        report,
        period=as_double(carried.period) if model.period is None and carried.period else model.period,
        declared=settings.period is not None and not rotating,
        harmonics=settings.harmonics,
        wants_cycle=method.wants_averaging,
        any_change=rotating and method.weak_order > 1 and ProbedFacts(model).has_additive_noise(),
    ).plan(probe, h, trouble)
    plan = replace(plan, quadrature=found)
    if not 0 < found.length <= min(2.01 * h, probe.span.length) or not 0 < found.harmonics <= 128:
        return plan
    return _with_swing(plan, "planned", probe, probe.span.start)


@dataclass
class _Planner:
    owner: Any
    report: Report
    period: Tensor | None  # declared, implied by the frame, or carried over from an earlier leg
    declared: bool
    harmonics: int | None
    wants_cycle: bool  # whether the method uses the mean over a period even when the step is short
    any_change: bool  # whether a diffusion that varies at all gets a piece of the noise at each node

    def plan(self, probe: Probe, h: float, trouble: list[float]) -> Quadrature:
        """Plan steps of up to h. `trouble` lists the starts of steps at which an earlier plan failed."""
        period = self.period
        if period is None and (found := periods.recall(self.owner, probe)):
            period = as_double(found.period)
        attempt = None if period is None else self._with_period(probe, period, h, trouble)
        if attempt is not None and attempt.fits:
            return self._accept(probe, attempt.plan)

        gauss = self._without_period(probe, h, trouble)
        slow = gauss.shortfall <= ROUGH_TOLERANCE and gauss.plan.nodes <= SLOW_NODES and not self.wants_cycle
        if period is None and (slow or (gauss.jumps and gauss.shortfall < _HOPELESS)):
            return gauss.plan

        if (found := periods.search(probe, [t + h / 2 for t in trouble], h)) and found.steady >= h:
            other = self._with_period(probe, as_double(found.period), h, trouble)
            declared = float(period.detach()) if self.declared and period is not None else found.period
            if other.fits and abs(found.period / declared - 1) > 1e-7:
                raise ValueError(_wrong_period(declared, found.period))
            if other.fits:
                periods.remember(self.owner, probe, found)
                return self._accept(probe, other.plan)
            attempt = attempt or other

        best = min(filter(None, (gauss, attempt)), key=lambda candidate: candidate.shortfall)
        if best.shortfall < _HOPELESS:  # the audit of the solve will measure what is lost
            return best.plan
        what = "has no period that could be found"
        if self.period is not None:
            what = f"does not repeat with period {float(self.period.detach()):.6g}"
        raise Unresolved(f"The SDE varies too fast in t for dt={h:.3g}, and it {what}. {NO_PERIOD}")

    def _without_period(self, probe: Probe, h: float, trouble: list[float]) -> "_Attempt":
        nodes = measure_nodes(probe, h, trouble, self.any_change)
        if nodes.count <= SLOW_NODES and (hidden := roughest_step(probe, h)):
            nodes = measure_nodes(probe, h, [*trouble, *hidden], self.any_change)
        count = max(nodes.count, 2 * probe.blind)
        plan = Quadrature(h, nodes=count, fast_diffusion=nodes.fast_diffusion)
        return _Attempt(plan, nodes.error, nodes.error <= WORTH_SAYING, nodes.jumps)

    def _with_period(self, probe: Probe, period: Tensor, h: float, trouble: list[float]) -> "_Attempt":
        span, length = probe.span, float(period.detach())
        long_step = spans_periods(h / length, 2)
        if length > span.length:
            short = self._without_period(probe, h, trouble)
            return self._with_cycle_past_the_span(probe, period, short) if self.wants_cycle and short.fits else short

        periodic = repeats(probe, length, h, trouble)
        if periodic and not (probe.blind and probe.model.equation.clock.period is None):
            count, starts = 1, np.array(trouble[-1:] or [span.start])
        else:
            count = min(4, whole_periods(h if spans_periods(h / length, 3) else span.length, length))
            starts = np.append(span.step_starts(scattered(3), h), trouble)
            periodic = False
        starts = np.minimum(starts, span.end - count * length)
        measured = measure_harmonics(
            probe, length, starts, count, self.harmonics, thorough=periodic and h > length / 16
        )
        if not periodic and long_step and measured.error > WORTH_SAYING and self.harmonics is None:
            measured = measure_harmonics(probe, length, starts[-1:], count, None, thorough=True)
        harmonics = max(measured.drift, 2 * measured.diffusion, 4 * probe.blind)  # g gᵀ has twice the harmonics of g
        plan = Quadrature(h, period, harmonics, 1, 1, measured.diffusion > 0, measured.error, measured.misfit)
        resolved = measured.error <= WORTH_SAYING

        if long_step and periodic:
            return _Attempt(plan, 0.0, True)
        if long_step:
            windows = measure_windows(probe, length, harmonics, h, np.minimum(starts, span.end - h), measured.misfit)
            plan = replace(plan, windows=windows.count)
            if not plan.fast_diffusion and measure_nodes(probe, h, trouble, self.any_change, True).fast_diffusion:
                plan = replace(plan, fast_diffusion=True)
            if windows.misfit <= SLOW_TOLERANCE and plan.misfit < 1:
                return _Attempt(replace(plan, misfit=plan.misfit + windows.misfit), 0.0, True)
            if spans_periods(h / length, 8):
                return _Attempt(plan, windows.misfit, False)
        elif periodic and resolved and not plan.fast_diffusion:
            return _Attempt(plan, 0.0, True)

        short = self._without_period(probe, h, trouble)
        if long_step and not short.fits:
            return _Attempt(plan, windows.misfit, False)
        if periodic and not short.fits and h > length / 16:
            return _Attempt(plan, 0.0, True)
        if not resolved:
            return short
        windows_used = int(periodic)
        return short.but(period=period, harmonics=harmonics, windows=windows_used, misfit=plan.misfit * windows_used)

    def _with_cycle_past_the_span(self, probe: Probe, period: Tensor, short: "_Attempt") -> "_Attempt":
        """The one place that samples outside the span. If the SDE objects or is not periodic there, do without."""
        try:
            start = np.array([probe.span.start])
            measured = measure_harmonics(probe, float(period.detach()), start, 1, self.harmonics, thorough=False)
            probe(np.array([probe.span.end + float(period.detach())]))
        except Exception:
            return short
        return short.but(period=period, harmonics=measured.drift) if measured.error <= WORTH_SAYING else short

    def _accept(self, probe: Probe, plan: Quadrature) -> Quadrature:
        if plan.error > WORTH_SAYING:
            remedy = "Smooth its jumps or widen its pulses, or lower `dt` below the period."
            if self.harmonics is not None:
                remedy = f"Raise `harmonics` (at most {MAX_HARMONICS}) or leave it out. Or: {remedy}"
            self.report.add(
                "harmonics",
                f"The SDE has harmonics above the {plan.harmonics} that are resolved. The estimated error is "
                f"{plan.error:.1g} of the drift's size for each unit of time. {remedy}",
            )
        return plan


@dataclass
class _Attempt:
    plan: Quadrature
    shortfall: float
    fits: bool
    jumps: bool = False

    def but(self, **changes: Any) -> "_Attempt":
        return replace(self, plan=replace(self.plan, **changes))


def _wrong_period(declared: float, found: float) -> str:
    guesses = {
        "eps; the period of sin(t/eps) is 2*pi*eps": found / (2 * math.pi),
        "the angular frequency w; the period is 2*pi/w": 2 * math.pi / found,
        "the frequency; the period is its inverse": 1 / found,
    }
    hints = [
        f" The declared value looks like {text}." for text, value in guesses.items() if abs(declared / value - 1) < 0.01
    ]
    return (
        f"The SDE does not repeat with the declared `period` {declared:.10g}, but it does with {found:.10g}."
        f"{''.join(hints)} Correct `period`, or leave it out."
    )
