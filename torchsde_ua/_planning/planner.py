"""Decides how to sample the SDE, or says why it cannot be done."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from .._report import Report
from .._rules import as_double, scattered, spans_periods
from .._settings import MAX_HARMONICS
from . import period as periods
from .amplitude import Swing, measure_swing, worth_warning
from .plan import Plan
from .probe import Probe, to_numpy, whole_periods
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

WORTH_SAYING = 1e-3  # an estimated error, relative to the drift, from which the user is warned
_HOPELESS = 0.02

NO_PERIOD = (
    "The likely causes are incommensurate frequencies, a chirp, a different frequency on each path, or jumps in t. "
    "Declare `period` if there is one; solve paths of different frequencies apart; otherwise lower `dt` until a step "
    "holds at most about 30 cycles."
)


class Unresolved(ValueError):
    """No rule fits the SDE at this step."""


@dataclass
class Planner:
    owner: Any
    report: Report
    period: Tensor | None  # declared, implied by the frame, or carried over from an earlier leg
    declared: bool
    harmonics: int | None
    order: int  # the method's weak order
    wants_cycle: bool  # whether the method uses the mean over a period even when the step is short
    any_change: bool  # whether a diffusion that varies at all gets a piece of the noise at each node
    _swings: dict[str, Swing] = field(default_factory=dict)  # where it was planned, and where the drift peaked

    def plan(self, probe: Probe, h: float, trouble: list[float]) -> Plan:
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
        plan = Plan(h, nodes=count, fast_diffusion=nodes.fast_diffusion)
        return _Attempt(plan, nodes.error, nodes.error <= WORTH_SAYING, nodes.jumps)

    def _with_period(self, probe: Probe, period: Tensor, h: float, trouble: list[float]) -> "_Attempt":
        span, length = probe.span, float(period.detach())
        long_step = spans_periods(h, length, 2)
        if length > span.length:
            short = self._without_period(probe, h, trouble)
            return self._with_cycle_past_the_span(probe, period, short) if self.wants_cycle and short.fits else short

        periodic = repeats(probe, length, h, trouble)
        if periodic and not (probe.blind and probe.subject.equation.clock.period is None):
            count, starts = 1, np.array(trouble[-1:] or [span.start])
        else:
            count = min(4, whole_periods(h if spans_periods(h, length, 3) else span.length, length))
            starts = np.append(span.step_starts(scattered(3), h), trouble)
            periodic = False
        starts = np.minimum(starts, span.end - count * length)
        measured = measure_harmonics(
            probe, length, starts, count, self.harmonics, thorough=periodic and h > length / 16
        )
        if not periodic and long_step and measured.error > WORTH_SAYING and self.harmonics is None:
            measured = measure_harmonics(probe, length, starts[-1:], count, None, thorough=True)
        harmonics = max(measured.drift, 2 * measured.diffusion, 4 * probe.blind)  # g gᵀ has twice the harmonics of g
        plan = Plan(h, period, harmonics, 1, 1, measured.diffusion > 0, measured.error, measured.misfit)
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
            if spans_periods(h, length, 8):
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

    def _accept(self, probe: Probe, plan: Plan) -> Plan:
        if plan.error > WORTH_SAYING:
            remedy = "Smooth its jumps or widen its pulses, or lower `dt` below the period."
            if self.harmonics is not None:
                remedy = f"Raise `harmonics` (at most {MAX_HARMONICS}) or leave it out. Or: {remedy}"
            self.report.add(
                "harmonics",
                f"The SDE has harmonics above the {plan.harmonics} that are resolved. The estimated error is "
                f"{plan.error:.1g} of the drift's size for each unit of time. {remedy}",
            )
        if not 0 < plan.length <= min(2.01 * plan.step, probe.span.length) or not 0 < plan.harmonics <= 128:
            return plan
        return self.for_swing("planned", probe, plan, probe.span.start)

    def outgrown(self, drift: float) -> bool:
        """Whether a drift of this size is well beyond that at which the strength of the oscillation was measured."""
        return "planned" in self._swings and drift > 2 * self._swings["planned"].drift

    def for_swing(self, place: str, probe: Probe, plan: Plan, time: float) -> Plan:
        """Measure the strength of the oscillation, and add the harmonics that the oscillating state brings."""
        swing = self._swings[place] = measure_swing(probe, time, plan.length, plan.harmonics, plan.step, self.order)
        return plan if self.harmonics is not None else replace(plan, harmonics=swing.harmonics)

    def judge_amplitude(self, probe: Probe, plan: Plan, ys: Tensor) -> None:
        """After the solve, when the sizes of its components are known."""
        if not self._swings:
            return
        reached = to_numpy(ys.detach()[:, :: max(1, ys.shape[1] // 256)].nan_to_num(0, 0, 0).abs().amax((0, 1)))
        damage = max(swing.damage(reached, probe.subject.reach) for swing in self._swings.values())
        if worth_warning(damage, plan.step, probe.span.length):
            self.report.add(
                "amplitude",
                "The oscillation is too strong for this step: one period moves the state enough to change the drift. "
                f"The estimated error is up to {damage:.1g} of the state's size. "
                + ("Use `ua_rk2`; or m" if self.order < 2 else "M")
                + f"ove a large linear part to `fast_linear`; or lower `dt` well below the period, {plan.length:.3g}.",
            )


@dataclass
class _Attempt:
    plan: Plan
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
