"""Gives every step of a mesh its quadrature rule: the regular one where the signal allows it, and a table elsewhere."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from torch import Tensor

from .._probing.probe import Probe
from .._probing.rounding import to_numpy
from .._probing.time_traits import has_moving_kinks, uses_time
from .._report import Report
from .._rules.times import as_double, scattered
from .._settings import MAX_HARMONICS
from .._signal.budget import Budget, OverBudget
from .._signal.reading import DENSE
from .interpolation.one_period import interpolate_period
from .interpolation.tables import ALLOWANCE, FitOptions, Table, calibration_times, interpolated, resolved
from .plan import Plan
from .quadrature import Quadrature
from .regular import Attempt, RegularFit, check_declared
from .scanning import slowest
from .series import SLOW_NODES, WORTH_SAYING, repeats
from .tried import Tried

SLOW_NOISE = 1.5  # radians in a step, of a diffusion that need not be taken at every node
_SMOOTH = 6.0  # radians of the envelope in a step, up to which the regular rule follows it
_MANY_NODES = 16  # Gauss nodes for each order of the method, past which empirical interpolation may pay
_JUMPY = 0.1  # the pointwise residual of a Fourier series, from which its waveform has jumps
_FINITE_SERIES = 1e-8  # a Fourier series that leaves less has ended, so a few functions may stand for it
_BEND = 0.01  # times (h / span)²: a term of second order in the micromotion that is below this adds little to the error
_STAND_IN = 0.02  # the largest error of a regular rule that stands in for a scan which is too long
_GRADIENT_WORTH_SAYING = 0.03  # an optimiser hardly feels a smaller relative error
_STAGES = 3  # batches of samples of the drift in a step of order 2, and passes through each for a gradient
_ROUNDINGS = 8  # of a sample, in a defect
_ALLOWED = 1e-4  # the sum of the defects, as a share of the range, from which the rules are chosen again


def with_quadrature(plan: Plan, probe: Probe, report: Report, failed_at: float | None = None) -> Plan:
    """Return the plan with a rule for each step. If its own failed in the step from some time, the new one covers it.

    Raises `OverBudget` if no rule can be had within the limit of a scan.
    """
    if not any(uses_time(plan.model)):
        return replace(plan, rule=Quadrature(plan.longest_step))
    rule = _Chooser(plan, probe, report, failed_at).quadrature()
    scale = reduce(np.maximum, [table.scale for table in rule.tables], probe.scale[:2])
    residual = max([rule.residual, *(table.residual for table in rule.tables)])
    floor = 2 * residual * scale[0] + _ROUNDINGS * plan.model.rounding(scale, probe.y)[0]
    mesh = plan.mesh.cut([time for table in rule.tables for time in table.cuts])
    return replace(plan, mesh=mesh, rule=rule, floor=np.maximum(plan.floor, floor), allowed=_ALLOWED)


class _Chooser:
    def __init__(self, plan: Plan, probe: Probe, report: Report, failed_at: float | None) -> None:
        self._plan, self._old, self._probe, self._report, self._failed_at = plan, plan.rule, probe, report, failed_at
        self._signal, self._slowest = plan.signal, slowest(plan.signal, plan.stepping.step)
        self._starts, self._lengths = plan.mesh.intervals()
        self._profile, self._h = plan.signal.profile(self._slowest), plan.longest_step
        self._angles = self._profile.angles(self._starts, self._lengths, plan.mesh.margin)
        self._fastest = max((part.fastest for part in plan.signal.parts), default=0.0)

    def quadrature(self) -> Quadrature:
        served = self._angles <= _SMOOTH
        for table in self._old.tables:
            served &= ~table.serves(self._starts, self._lengths)
        attempt, served = self._regular(served) if served.any() else (None, served)
        plain = Quadrature(self._h, nodes=SLOW_NODES)
        regular = attempt.quadrature if attempt else plain
        is_cut = self._plan.mesh.steps > self._plan.stepping.mesh.steps
        if is_cut and (not self._profile.is_straight or self._signal.pulses(self._slowest)):
            regular = replace(regular, short_nodes=SLOW_NODES)  # with one rule, the errors of a pulse's steps are alike
        everywhere = np.ones_like(served)
        if attempt and attempt.fits and self._tables_may_pay(attempt):
            is_smooth = regular.is_gauss and not attempt.error  # its integral is good, however rough its interpolant
            with contextlib.suppress(OverBudget):
                may_resolve = self._is_rough(regular) and not is_smooth
                return self._with_tables(plain, everywhere, regular.fast_diffusion, may_resolve)
        try:
            if served.mean() < 0.5:  # steps that are all alike run faster
                return self._with_tables(plain, everywhere, regular.fast_diffusion)
            return self._with_tables(self._accepted(regular), ~served, regular.fast_diffusion)
        except OverBudget:
            if attempt is None or attempt.fits or attempt.error >= _STAND_IN:
                raise
        return self._accepted(regular)  # the defects of the solve will show what is lost

    def _regular(self, served: np.ndarray) -> tuple[Attempt | None, np.ndarray]:
        """The regular rule, and those of these steps that it serves."""
        signal, nowhere = self._signal, np.zeros_like(served)
        # If the mesh is cut within each cycle, no periodic rule serves.
        follows_cycles = self._slowest > signal.frequencies.max(initial=signal.slowest)
        if signal.cycle.is_narrow and not follows_cycles:  # a few samples would say nothing about it
            rule = self._waveform(None) if self._failed_at is None and signal.period else None
            return (Attempt(rule, 0.0, True), served) if rule else (None, nowhere)
        fit, steepest = self._fit(served)
        attempt = self._best(fit, follows_cycles).but(step=self._h)
        if self._failed_at is not None:
            attempt = attempt._replace(quadrature=attempt.quadrature.covering(self._old))
        found = attempt.quadrature
        if found.windows:  # they follow no more of the envelope than they were measured on
            served = served & (self._angles <= steepest)
        if fit.steps.pieces and not found.fast_diffusion:  # g may be fast in a piece that was not measured
            served = served & ~self._diffusion_is_fast()
        if has_moving_kinks(self._plan.model) and found.is_gauss and fit.steps.h * self._fastest <= np.pi:
            # A table would hold the kinks of the probed states alone. In steps this short the twins must judge.
            return Attempt(found, 0.0, True), served
        if attempt.fits and self._waveform_may_pay(attempt) and (rule := self._waveform(found)):
            return Attempt(rule, 0.0, True), served
        return attempt, served if attempt.fits else nowhere

    def _fit(self, served: np.ndarray) -> tuple[RegularFit, float]:
        """The measurement on a few of these steps, and the most radians that the envelope makes in one of those."""
        model, method, own = self._plan.model, self._plan.method, (self._starts[served], self._lengths[served])
        steps = Tried.longest(*own).with_pieces(*own, self._profile.breakpoints)
        angles = np.where(np.isin(self._starts, steps.starts), self._angles, 0)
        hardest = [self._starts[angles.argmax()]] * bool(angles.any()) + [self._failed_at] * (
            self._failed_at is not None
        )
        steps = steps._replace(hardest=tuple(np.minimum(hardest, model.span.end - steps.h).tolist()))
        # In a frame, additive noise that varies at all is taken at every node, which keeps order 2.
        slow_terms = 1 if model.equation.frame and method.weak_order > 1 and model.equation.is_additive else SLOW_NODES
        noise_rate = max((part.fastest for part in self._signal.parts if part.of_diffusion), default=0.0)
        noise_rate *= noise_rate * steps.h > SLOW_NOISE and math.isinf(self._signal.resolution)
        angle, probe = max(angles.max(), self._fastest * steps.h), self._probe.narrowed()
        harmonics = self._plan.settings.harmonics
        return RegularFit(probe, steps, harmonics, method.wants_averaging, slow_terms, noise_rate, angle), angles.max()

    def _best(self, fit: RegularFit, gauss_only: bool) -> Attempt:
        """The first attempt that fits, or else the one with the least error."""
        declared, failed = self._plan.model.period, list[Attempt]()
        for attempt in [fit.gauss()] if gauss_only else self._attempts(fit):
            if attempt.fits:
                if failed and declared is not None and attempt.quadrature.windows:
                    check_declared(float(declared.detach()), attempt.quadrature.length)
                return attempt
            failed.append(attempt)
        return min(failed, key=lambda attempt: attempt.error)

    def _attempts(self, fit: RegularFit) -> Iterator[Attempt]:
        """With the declared period or that of the last leg, with the signal's, and with none."""
        known, carried, period = self._plan.model.period, self._plan.stepping.carried.period, self._signal.period
        if known is not None or carried:
            yield fit.periodic(as_double(carried) if known is None else known)
        if period and (fit.wants_averaging or known is not None or carried or period <= DENSE * fit.steps.h):
            yield fit.periodic(as_double(period), may_divide=fit.harmonics is None)
        yield fit.gauss()

    def _is_rough(self, found: Quadrature) -> bool:
        """Whether the rule misses a part of the cycle: for its jumps, or because the probed states hide it."""
        misses_jumps = bool(found.windows) and not found.harmonics and not self._signal.cycle.is_smooth
        return not found.waveform and (found.error > WORTH_SAYING or found.residual > _JUMPY or misses_jumps)

    @property
    def _may_interpolate(self) -> bool:
        return self._plan.settings.harmonics is None and not has_moving_kinks(self._plan.model)

    def _tables_may_pay(self, attempt: Attempt) -> bool:
        found = attempt.quadrature
        if found.windows:
            return self._may_interpolate and self._is_rough(found)
        return self._may_interpolate and (found.nodes > _MANY_NODES * self._plan.method.weak_order or attempt.error > 0)

    def _waveform_may_pay(self, attempt: Attempt) -> bool:
        found = attempt.quadrature
        if not (self._may_interpolate and found.windows and attempt.exact and self._failed_at is None):
            return False
        return self._is_rough(found) or (
            found.error <= _FINITE_SERIES and self._probe.is_small and not self._bends(found)
        )

    def _bends(self, found: Quadrature) -> bool:
        """Whether f is so curved across the micromotion that a method of order 2 needs even phases to average it."""
        probe, span = self._probe, self._probe.span
        if self._plan.method.weak_order < 2 or found.length > found.step:
            return False
        equation, times = probe.model.equation.tolerant, as_double(span.start + found.length * scattered(8))
        drift = equation.drift(times, probe.y)
        ripple = (drift - drift.mean(0)).flip(0) * found.length / (2 * math.pi)
        bend = (equation.drift(times, probe.y + ripple) + equation.drift(times, probe.y - ripple)) / 2 - drift
        sizes = np.abs(np.nan_to_num(to_numpy(drift))).max((0, 1))
        allowed = _BEND * (found.step / span.length) ** 2 * sizes + probe.model.rounding(sizes[None], probe.y)[0]
        return bool((np.abs(to_numpy(bend)) > allowed).any())

    def _waveform(self, fourier: Quadrature | None) -> Quadrature | None:
        """The few samples that a drift needs if it repeats exactly, however many harmonics it has."""
        model, signal, stepping = self._probe.model, self._signal, self._plan.stepping
        found = fourier or Quadrature(stepping.step, as_double(signal.period), MAX_HARMONICS, 1)
        if not self._repeats_throughout(found):
            return None
        budget = Budget.of_a_scan(self._plan.settings.scan_limit, not model.equation.looped)
        is_rough, harmonics, most = fourier is None or self._is_rough(fourier), None, MAX_HARMONICS
        if not is_rough:
            harmonics, most, budget = found.harmonics, 2 * found.harmonics + 1, budget.capped(work=ALLOWANCE)
        rule = interpolate_period(model, signal, found.length, harmonics, stepping.carried.origin, most, budget)
        return (
            replace(found, waveform=rule.waveform, error=0.0, residual=rule.residual, rough=is_rough) if rule else None
        )

    def _repeats_throughout(self, found: Quadrature) -> bool:
        """Whether the first period of the drift may stand for all, with nodes at any phases."""
        model, signal, span, period = self._probe.model, self._signal, self._signal.span, found.length
        if found.period is None or found.period.requires_grad or period > found.step or has_moving_kinks(model):
            return False
        if found.fast_diffusion or signal.diffusion_has_cycles or not signal.profile().is_flat:
            return False
        if model.rounding.cancelled is not None and model.y.element_size() < 8:  # only even phases average that out
            return False
        flanks = np.array([(x.start + x.end) / 2 + x.width / 4 - span.start for x in signal.cycle.pulses])
        phases = np.append(period * scattered(12), np.resize(flanks, 6 * bool(len(flanks))) % period)
        lags = period * np.floor((span.length - phases) / period * scattered(len(phases), 5) ** 0.3)
        # A few samples would not show an edge that moves, so the signal must vouch for those.
        is_steady = signal.cycle.is_smooth or signal.repeats
        return is_steady and repeats(self._probe.narrowed(), span.start + phases, lags, outliers=1)

    def _diffusion_is_fast(self) -> np.ndarray:
        """For each step, as the signal has it."""
        margin = self._plan.mesh.margin
        return self._signal.diffusion_is_fast(self._starts, self._lengths, margin, self._slowest, _SMOOTH / 2)

    def _with_tables(
        self, regular: Quadrature, some: np.ndarray, fast_diffusion: bool, may_resolve: bool = True
    ) -> Quadrature:
        """The regular rule, with tables for some steps. Those in which the diffusion is fast come last."""
        if not some.any():
            return regular
        plan, model, fast = self._plan, self._probe.model, self._diffusion_is_fast() | fast_diffusion
        seen: tuple[Tensor, ...] = ()
        if self._failed_at is not None:
            seen = (*next((table.options.seen for table in self._old.tables), ()), self._probe.y)
        samples = len(plan.model.y) * _STAGES ** (int(plan.method.weak_order > 1) + bool(model.trained))
        tables = list[Table]()
        for is_fast in (False, True):
            if (own := some & (fast == is_fast)).any():
                steps = self._starts[own], self._lengths[own]
                times = calibration_times(self._signal, *steps)
                options = FitOptions(self._signal, plan.settings.scan_limit, times, is_fast, seen)
                if not (table := interpolated(model, *steps, self._outputs(), options, samples)) and not may_resolve:
                    raise OverBudget
                tables.append(table or resolved(model, *steps, options, None))
        if (lost := max(table.gradient_error for table in tables)) > _GRADIENT_WORTH_SAYING:
            self._report.add(
                "frequency",
                f"The signal has too many cycles for its gradient to be resolved, which can be off by {lost:.1g} of "
                "its size. Use float64, or raise the option `scan_limit`.",
            )
        return replace(regular, tables=tuple(tables))

    def _outputs(self) -> dict[float, list[float]]:
        """From the start of a step to the offsets of the outputs inside it."""
        mesh, offsets = self._plan.mesh, dict[float, list[float]]()
        for time in self._plan.stepping.outputs:
            n, on_mesh = mesh.locate(time)
            if not on_mesh:
                offsets.setdefault(mesh.time(n), []).append(time - mesh.time(n))
        return offsets

    def _accepted(self, found: Quadrature) -> Quadrature:
        plan = self._plan
        if found.error > WORTH_SAYING:
            remedy = "Raise the option `scan_limit`, or smooth its jumps and widen its pulses."
            if has_moving_kinks(plan.model):
                remedy = (
                    f"Its jumps move with the state: smooth them, or raise `harmonics` (to {MAX_HARMONICS} at most)."
                )
                remedy += " Until they are smooth, a gradient misses their effect." * bool(plan.model.trained)
            if plan.settings.harmonics is not None:
                remedy = f"Raise `harmonics` (at most {MAX_HARMONICS}) or leave it out."
            self._report.add(
                "harmonics",
                f"The SDE has harmonics above the {found.harmonics} that are resolved. The estimated error is "
                f"{found.error:.1g} of the drift's size for each unit of time. {remedy}",
            )
        return found
