"""Gives every step of a mesh its rule: the regular one where the signal allows it, and a tabulated one elsewhere."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._probing.facts import ProbedFacts
from .._probing.probe import Probe
from .._probing.time_traits import has_moving_kinks
from .._report import Report
from .._rules.times import as_double
from .._settings import MAX_HARMONICS
from .._signal.budget import Budget, OverBudget
from .._signal.reading import DENSE, search_period
from .._signal.signal import Signal
from .gauss_nodes import SLOW_NODES, WORTH_SAYING, Steps, repeats_throughout
from .interpolation.one_period import interpolate_period
from .interpolation.tables import ALLOWANCE, FitOptions, Table, calibration_times, interpolated, resolved
from .plan import Plan
from .quadrature import Quadrature
from .regular import Attempt, RegularFit, check_declared

_SMOOTH = 6.0  # radians of the envelope in a step, up to which the regular rule follows it
_MANY_NODES = 16  # Gauss nodes for each order of the method, past which empirical interpolation may pay
_JUMPY = 0.1  # the pointwise misfit of a Fourier series, from which its waveform has jumps
_FINITE_SERIES = 1e-8  # a Fourier series that leaves less has ended, so a few functions may stand for it
_HOPELESS = 0.02  # a regular rule that falls shorter than this is no stand-in for a scan that is too long
_GRADIENT_WORTH_SAYING = 0.03  # an optimiser hardly feels a smaller relative error
_STAGES = 3  # batches of samples of the drift in a step of order 2, and passes through each for a gradient


class Regular(NamedTuple):
    """The regular rule, and the steps that it serves."""

    attempt: Attempt | None
    served: np.ndarray
    is_wasteful: bool = False  # whether tabulated rules are better, if they can be had


def with_quadrature(plan: Plan, probe: Probe, report: Report, trouble: float | None = None) -> Plan:
    """The plan with a rule for each step. With `trouble`, the start of a step, its own rule failed there.

    Raises `OverBudget` if no rule can be had within the limit.
    """
    starts, lengths = plan.mesh.intervals(0, plan.mesh.steps)
    h = float(lengths.max())
    attempt, served, wasteful = _regular(plan, probe, trouble)
    found = attempt.quadrature if attempt else Quadrature(h, nodes=SLOW_NODES)
    if plan.mesh.steps > plan.stepping.mesh.steps and not plan.signal.profile(plan.slowest).is_straight:
        found = replace(found, short_nodes=SLOW_NODES)  # with one rule, the errors of a pulse's steps are alike
    for table in plan.quadrature.tables if trouble is not None else ():
        served = served & ~table.serves(starts, lengths)
    plain = Quadrature(h, nodes=SLOW_NODES)
    if wasteful:
        has_jumps = attempt is not None and attempt.shortfall > 0 and not found.windows and found.misfit > _JUMPY
        is_rough = found.error > WORTH_SAYING or has_jumps
        with contextlib.suppress(OverBudget):
            return _with_tables(plan, probe, plain, found, np.ones_like(served), trouble, is_rough, report)
    try:
        some = ~served if served.mean() >= 0.5 else np.ones_like(served)  # steps that are all alike run faster
        return _with_tables(
            plan, probe, plain if some.all() else _accepted(plan, found, report), found, some, trouble, True, report
        )
    except OverBudget:
        if attempt is None or attempt.fits or attempt.shortfall >= _HOPELESS:
            raise
    return replace(plan, quadrature=_accepted(plan, found, report))  # the defect monitor will measure what is lost


def _regular(plan: Plan, probe: Probe, trouble: float | None) -> Regular:
    signal, (starts, lengths) = plan.signal, plan.mesh.intervals(0, plan.mesh.steps)
    # If the mesh is cut within each cycle, no periodic rule serves.
    follows_cycles = plan.slowest > signal.frequencies.max(initial=signal.slowest)
    profile = signal.profile(plan.slowest)
    angles = profile.angles(starts, lengths, plan.mesh.margin)
    served = angles <= _SMOOTH
    if not served.any():
        return Regular(None, served)
    if signal.cycle.is_narrow and not follows_cycles:  # a few samples would say nothing about it
        rule = _period_rule(plan, probe, None) if trouble is None else None
        return Regular(Attempt(rule, 0.0, True), served) if rule else Regular(None, served & False)
    own = starts[served], lengths[served]
    steps = Steps.longest(*own).with_pieces(*own, profile.breakpoints)
    measured = np.where(np.isin(starts, steps.starts), angles, 0)
    hardest = [starts[measured.argmax()]] * bool(measured.any()) + ([] if trouble is None else [trouble])
    steps = steps._replace(hardest=tuple(np.minimum(hardest, signal.span.end - steps.h).tolist()))
    angle = max(measured.max(), _fastest(signal) * steps.h)
    attempt = _best(plan, probe.narrowed(), steps, angle, follows_cycles).but(step=float(lengths.max()))
    if trouble is not None:
        attempt = attempt._replace(quadrature=attempt.quadrature.covering(plan.quadrature))
    if attempt.quadrature.windows:  # they follow no more of the envelope than they were measured on
        served &= angles <= measured.max()
    if steps.pieces and not attempt.quadrature.fast_diffusion:  # g may be fast in a piece that was not measured
        served &= ~_diffusion_is_fast(plan)
    if has_moving_kinks(plan.model) and attempt.quadrature.is_gauss and steps.h * _fastest(signal) <= np.pi:
        # A table would hold the kinks of the probed states alone. In steps this short the measured error must judge.
        return Regular(attempt.but(error=0.0), served)
    if not attempt.fits:
        return Regular(attempt, served & False)
    return _cheapest(plan, probe, attempt, served, trouble is None)


def _fastest(signal: Signal) -> float:
    return max((part.fastest for part in signal.parts), default=0.0)


def _diffusion_is_fast(plan: Plan) -> np.ndarray:
    """For each step, as the signal has it."""
    starts, lengths = plan.mesh.intervals(0, plan.mesh.steps)
    return plan.signal.diffusion_is_fast(starts, lengths, plan.mesh.margin, plan.slowest, _SMOOTH / 2)


def _best(plan: Plan, probe: Probe, steps: Steps, angle: float, gauss_only: bool) -> Attempt:
    """The first attempt that fits, or else the one that falls least short."""
    model, method, failed = plan.model, plan.method, list[Attempt]()
    any_change = model.equation.frame is not None and method.weak_order > 1 and ProbedFacts(model).has_additive_noise()
    fit = RegularFit(probe, steps, plan.settings.harmonics, method.wants_averaging, any_change, angle)
    for attempt in [fit.gauss()] if gauss_only else _attempts(plan, fit):
        if attempt.fits:
            if failed and model.period is not None and attempt.quadrature.windows:
                check_declared(float(model.period.detach()), attempt.quadrature.length)
            return attempt
        failed.append(attempt)
    return min(failed, key=lambda attempt: attempt.shortfall)


def _attempts(plan: Plan, fit: RegularFit) -> Iterator[Attempt]:
    """With the declared period, the signal's period, no period, and one that only these states show."""
    signal, steps, known = plan.signal, fit.steps, plan.model.period
    if known is None and plan.carried.period:
        known = as_double(plan.carried.period)
    if known is not None:
        yield fit.periodic(known)
    may_divide = fit.harmonics is None
    if signal.period and (fit.wants_averaging or known is not None or signal.period <= DENSE * steps.h):
        yield fit.periodic(as_double(signal.period), may_divide)
    gauss = fit.gauss()
    may_hide_one = not signal.is_exhaustive and signal.frequencies.size <= 1 and gauss.quadrature.nodes > SLOW_NODES
    if may_hide_one and (found := search_period(fit.probe, [t + steps.h / 2 for t in steps.hardest], steps.h)):
        yield fit.periodic(as_double(found.period))
    yield gauss


def _cheapest(plan: Plan, probe: Probe, attempt: Attempt, served: np.ndarray, is_first: bool) -> Regular:
    """The rule that fits, or one from empirical interpolation if that takes fewer samples or is more accurate."""
    found = attempt.quadrature
    if plan.settings.harmonics is not None or has_moving_kinks(plan.model):
        return Regular(attempt, served)
    if not found.windows:
        return Regular(attempt, served, found.nodes > _MANY_NODES * plan.method.weak_order or attempt.shortfall > 0)
    unseen = not found.harmonics and not plan.signal.cycle.is_smooth  # the probed states hide what the cycle does
    rough = found.error > WORTH_SAYING or found.misfit > _JUMPY or unseen
    worth_trying = is_first and attempt.exact and (rough or (found.error <= _FINITE_SERIES and probe.cheap))
    if worth_trying and (rule := _period_rule(plan, probe, found, rough)):
        return Regular(Attempt(rule, 0.0, True), served)
    return Regular(attempt, served, rough)


def _period_rule(plan: Plan, probe: Probe, fourier: Quadrature | None, rough: bool = True) -> Quadrature | None:
    """The few samples that a drift needs if it repeats exactly, however many harmonics it has."""
    model, signal = probe.model, plan.signal
    if fourier is None and signal.period is None:
        return None
    found = fourier or Quadrature(plan.stepping.step, as_double(signal.period), MAX_HARMONICS, 1)
    if not _repeats_exactly(signal, probe, found):
        return None
    budget = Budget.of_a_scan(plan.settings.scan_limit, not model.equation.looped)
    if rough:
        rule = interpolate_period(model, signal, found.length, None, plan.carried.origin, MAX_HARMONICS, budget)
    else:
        most, budget = 2 * found.harmonics + 1, budget.capped(work=ALLOWANCE)
        rule = interpolate_period(model, signal, found.length, found.harmonics, plan.carried.origin, most, budget)
    return replace(found, waveform=rule.waveform, error=0.0, misfit=rule.misfit, rough=rough) if rule else None


def _repeats_exactly(signal: Signal, probe: Probe, found: Quadrature) -> bool:
    """Whether the first period of the drift may stand for all, with nodes at any phases."""
    model = probe.model
    if found.period is None or found.period.requires_grad or found.length > found.step or has_moving_kinks(model):
        return False
    if found.fast_diffusion or signal.diffusion_has_cycles or not signal.profile().is_flat:
        return False
    if model.rounding.cancelled is not None and model.y.element_size() < 8:  # only even phases average its rounding out
        return False
    flanks = [(pulse.start + pulse.end) / 2 + pulse.width / 4 for pulse in signal.cycle.pulses]
    # A few samples would not show an edge that moves, so the signal must vouch for those.
    return (signal.cycle.is_smooth or signal.repeats) and repeats_throughout(probe.narrowed(), found.length, flanks)


def _with_tables(
    plan: Plan,
    probe: Probe,
    regular: Quadrature,
    measured: Quadrature,
    some: np.ndarray,
    trouble: float | None,
    may_resolve: bool,
    report: Report,
) -> Plan:
    """With the regular rule, and tabulated ones for some steps. Those in which the diffusion is fast come last."""
    if not some.any():
        return replace(plan, quadrature=regular)
    model, signal, (starts, lengths) = probe.model, plan.signal, plan.mesh.intervals(0, plan.mesh.steps)
    fast = _diffusion_is_fast(plan) | measured.fast_diffusion
    seen: tuple[Tensor, ...] = ()
    if trouble is not None:
        seen = (*next((table.options.seen for table in plan.quadrature.tables), ()), probe.y)
    samples = len(plan.model.y) * _STAGES ** (int(plan.method.weak_order > 1) + bool(model.trained))
    outputs, tables = plan.outputs_by_step(), list[Table]()
    for noisy in (False, True):
        if (own := some & (fast == noisy)).any():
            steps = starts[own], lengths[own]
            options = FitOptions(signal, plan.settings.scan_limit, calibration_times(signal, *steps), noisy, seen)
            if not (table := interpolated(model, *steps, outputs, options, samples)) and not may_resolve:
                raise OverBudget
            tables.append(table or resolved(model, *steps, options, None))
    if (lost := max(table.gradient_error for table in tables)) > _GRADIENT_WORTH_SAYING:
        report.add(
            "frequency",
            f"The signal has too many cycles for its gradient to be resolved, which can be off by {lost:.1g} of its "
            "size. Use float64, or raise the option `scan_limit`.",
        )
    mesh = plan.mesh.cut([time for table in tables for time in table.cuts])
    scale = reduce(np.maximum, [table.scale for table in tables], plan.scale[:2])
    return replace(plan, mesh=mesh, quadrature=replace(regular, tables=tuple(tables)), scale=scale)


def _accepted(plan: Plan, found: Quadrature, report: Report) -> Quadrature:
    if found.error > WORTH_SAYING:
        remedy = "Raise the option `scan_limit`, or smooth its jumps and widen its pulses."
        if has_moving_kinks(plan.model):
            remedy = f"Its jumps move with the state: smooth them, or set `harmonics` higher (at most {MAX_HARMONICS})."
            remedy += " Until they are smooth, a gradient misses their effect." * bool(plan.model.trained)
        if plan.settings.harmonics is not None:
            remedy = f"Raise `harmonics` (at most {MAX_HARMONICS}) or leave it out."
        report.add(
            "harmonics",
            f"The SDE has harmonics above the {found.harmonics} that are resolved. The estimated error is "
            f"{found.error:.1g} of the drift's size for each unit of time. {remedy}",
        )
    return found
