"""Decides how each step samples the SDE: by a regular rule where one serves, and by learned ones elsewhere."""

import contextlib
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
from torch import Tensor

from .._probing.facts import ProbedFacts
from .._probing.model import Train
from .._probing.precision import finer_clock
from .._probing.probe import Probe
from .._probing.resolution import SLOW_NODES, WORTH_SAYING, Steps, repeats_throughout
from .._probing.time_traits import guess_frequencies, has_moving_kinks, has_no_pulses, uses_time
from .._report import Report
from .._rules.times import as_double
from .._settings import MAX_HARMONICS
from .jumps import jumps_in_steps
from .learning.one_period import learn_waveform
from .learning.patches import Patch, Recipe, first_layout, learn
from .learning.scanning import TooLong
from .plan import Plan
from .pulses import cuts_in_pulses
from .quadrature import Quadrature
from .regular.fitting import Attempt, RegularFit
from .spikes import trains
from .spikes.census import take_census
from .sweep import Misses, resolution, sweep

# Samples that a scan may take, where vmap takes the SDE and where each is a call: about half a minute for either.
_SCAN_LIMIT, _LOOPED_SCAN_LIMIT = 6e7, 1e6
_NODE_LIMIT = 1e6  # samples that all paths may take where no rule can be learned: ten thousand steps
_OPTIONAL = 0.03  # of that, for a scan that only saves samples
_HOPELESS = 0.02  # a regular rule that falls shorter than this is no stand-in for a scan that is too long
_MANY_NODES = 16  # Gauss nodes, from which a learned rule pays; twice as many where they make the stages more accurate
_JUMPY = 0.1  # the pointwise misfit of a Fourier series, from which its waveform has jumps
_CARRIER = 30  # radians in a step: a slower wave can be the envelope of a periodic drift
_DENOMINATOR, _COMMENSURATE = 64, 1e-6  # tones in such a ratio, to the digits of float32, may share a period
_FINITE_SERIES = 1e-8  # a Fourier series that leaves less has ended, so a few shapes may stand for it
_GRADIENT_WORTH_SAYING = 0.03  # an optimiser hardly feels less
_FEW_STEPS = 256  # in which jumps are located one by one


class Unresolved(ValueError):
    """No rule fits the SDE at a bearable cost."""


def sampled(plan: Plan, probe: Probe, report: Report, trouble: float | None = None, may_cut: bool = True) -> Plan:
    """The plan with a quadrature for its mesh. With `trouble`, the start of a step, its own one failed there."""
    model, settings, intervals = probe.model, plan.settings, plan.mesh.intervals(0, plan.mesh.steps)
    h = float(intervals[1].max())
    if not any(uses_time(model)):
        return replace(plan, quadrature=Quadrature(h))
    frequencies = guess_frequencies(model, h)
    if model.train:
        return _with_train(plan, probe, model.train, frequencies, trouble, may_cut, report)
    attempt = _regular(plan, probe, Steps.longest(*intervals), trouble, frequencies).but(step=h)
    if frequencies is None and attempt.nearly:
        frequencies = np.array([[2 * np.pi / attempt.nearly]])
    found = attempt.quadrature if trouble is None else attempt.quadrature.covering(plan.quadrature)

    rough = found.error > WORTH_SAYING or (found.misfit > _JUMPY and found.windows > 0)
    if attempt.exact and trouble is None and (few := _with_waveform(plan, probe, found, rough)):
        found, rough = few, False
    costly = (
        not found.windows
        and probe.cheap
        and (found.nodes > _MANY_NODES * plan.method.weak_order or attempt.shortfall > 0)
    )
    spare = attempt.fits and settings.harmonics is None and (rough or costly) and not has_moving_kinks(model)
    base = found if attempt.fits and not spare else Quadrature(h, nodes=SLOW_NODES)
    if plan.pulsed and (model.trained or plan.method.weak_order > 1):
        # With one rule the errors of a pulse's steps are alike, as its gradient needs, and of a higher order.
        base = replace(base, short_nodes=SLOW_NODES)
    if attempt.fits and plan.jumps and not probe.cheap and model.equation.looped and trouble is None:
        return replace(plan, quadrature=_accepted(plan, found, report))  # a sweep would cost more than the solve

    misses = sweep(probe, base, *intervals)
    flagged = misses.drift | misses.noise
    if trouble is None and may_cut:
        if census := take_census(probe, misses.times, plan.mesh, resolution(probe, h), report):
            cut = _cut(plan, census.edges, census.sliver)
            again = census.train is not None or cut is not plan
            plan, probe = replace(cut, model=census.told(plan.model)), Probe(census.told(model))
            return replace(sampled(plan, probe, report, may_cut=again), scale=probe.scale)
        jumps = []
        if (
            0 < flagged.sum() <= _FEW_STEPS
            and not has_no_pulses(model)
            and not (probe.cheap and has_moving_kinks(model))
        ):
            jumps = jumps_in_steps(probe, intervals[0][flagged], intervals[1][flagged], misses)
        inside = cuts_in_pulses(plan, probe, misses, base.nodes > SLOW_NODES and base.period is None, report)
        if (cut := _cut(plan, jumps + inside)) is not plan:
            return sampled(replace(cut, pulsed=bool(inside)), probe, report, may_cut=False)
    try:
        return _patched(
            plan, probe, base, misses, frequencies, trouble, spare and not found.error > WORTH_SAYING, report
        )
    except TooLong:
        if attempt.shortfall < _HOPELESS and (spare or not attempt.fits):  # the audit will measure what is lost
            return replace(plan, quadrature=_accepted(plan, found, report))
    raise Unresolved(
        "The SDE varies too fast in t to scan within the limit, which is at most "
        f"{_limit(plan):.1g} samples of the drift, and less for a large model or one with many modes. "
        "Declare `frequencies` if it is a sum or product of a few tones, or `period` if it repeats; otherwise raise "
        "the option `scan_limit`, or shorten the span."
        + (" Written in torch operations without a branch on t, it scans much faster." if model.equation.looped else "")
    )


def _cut(plan: Plan, times: list[float], sliver: float = math.inf) -> Plan:
    mesh = plan.mesh.cut(times, sliver)
    return plan if mesh is plan.mesh else replace(plan, mesh=mesh, jumps=(*plan.jumps, *times))


def _with_train(
    plan: Plan,
    probe: Probe,
    train: Train,
    frequencies: np.ndarray | None,
    trouble: float | None,
    may_cut: bool,
    report: Report,
) -> Plan:
    """The regular rules are measured with too few samples to know of spikes."""
    if trouble is None and (found := trains.periodic_rule(plan, probe, train)):
        return replace(plan, quadrature=found)
    intervals = plan.mesh.intervals(0, plan.mesh.steps)
    base = Quadrature(float(intervals[1].max()), nodes=SLOW_NODES)
    if trains.is_affordable(probe, train, base.step, _limit(plan)):
        if trains.is_dense(probe, train, base.step):
            misses = trains.missed_everywhere(probe, train, base, *intervals)
        else:
            misses = sweep(probe, base, *intervals)
            cuts = cuts_in_pulses(plan, probe, misses, False, report) if trouble is None and may_cut else []
            if (cut := _cut(plan, cuts)) is not plan:
                return sampled(cut, probe, report, may_cut=False)
        with contextlib.suppress(TooLong):
            return _patched(plan, probe, base, misses, frequencies, trouble, False, report)
    raise Unresolved(
        f"The SDE has pulses of width {train.width:.1g}, such as at t={train.centres[0]:.9g}, too narrow to find all "
        "of them within the limit of a scan. Give the two ends of each in `jumps`, or widen them and keep their area; "
        "otherwise raise the option `scan_limit`, shorten the span, or solve paths with pulses of their own apart."
    )


def _regular(plan: Plan, probe: Probe, steps: Steps, trouble: float | None, frequencies: np.ndarray | None) -> Attempt:
    model, method, settings, carried = plan.model, plan.method, plan.settings, plan.carried
    if trouble is not None:
        steps = steps._replace(trouble=(min(trouble, model.span.end - steps.h),))
    rotating = model.equation.frame is not None
    any_change = rotating and method.weak_order > 1 and ProbedFacts(model).has_additive_noise()
    period = as_double(carried.period) if model.period is None and carried.period else model.period
    fit = RegularFit(probe, steps, settings.harmonics, method.wants_averaging, any_change)
    return fit.best(period, settings.period is not None and not rotating, _may_repeat(frequencies, steps.h, period))


def _may_repeat(frequencies: np.ndarray | None, h: float, period: object) -> bool:
    """Whether a period is worth searching for. A declared one may be a mistake, which only the search can show."""
    if frequencies is None or len(frequencies) > 1:
        return frequencies is None
    carriers = frequencies[0, frequencies[0] * h > _CARRIER]
    ratios = carriers / carriers.min(initial=np.inf)
    whole = all(abs(Fraction(ratio).limit_denominator(_DENOMINATOR) / ratio - 1) < _COMMENSURATE for ratio in ratios)
    return whole or (period is not None and len(carriers) <= 2)


def _with_waveform(plan: Plan, probe: Probe, found: Quadrature, rough: bool) -> Quadrature | None:
    """The few samples that a drift needs if it repeats exactly, however many harmonics it has."""
    period, model = found.period, probe.model
    if period is None or period.requires_grad or found.fast_diffusion or plan.settings.harmonics is not None:
        return None
    if found.step < found.length or plan.jumps or (not rough and (found.error > _FINITE_SERIES or not probe.cheap)):
        return None
    if model.rounding.cancelled is not None and model.y.element_size() < 8:  # only even phases average its rounding out
        return None
    if has_moving_kinks(model) or not repeats_throughout(probe, found.length):
        return None
    most = 2 * found.harmonics + 1
    learned = learn_waveform(model, found.length, None if rough else found.harmonics, plan.carried.origin, most)
    if learned is None:
        return None
    return replace(found, waveform=learned.waveform, error=0.0, misfit=learned.misfit, rough=rough)


def _limit(plan: Plan) -> float:
    return plan.settings.scan_limit or (_LOOPED_SCAN_LIMIT if plan.model.equation.looped else _SCAN_LIMIT)


def _patched(
    plan: Plan,
    probe: Probe,
    base: Quadrature,
    misses: Misses,
    frequencies: np.ndarray | None,
    trouble: float | None,
    optional: bool,
    report: Report,
) -> Plan:
    """With learned rules for the steps that `base` misses, and for those that had them before."""
    model, (starts, lengths) = probe.model, plan.mesh.intervals(0, plan.mesh.steps)
    flagged, fast, seen = misses.drift | misses.noise, misses.noise | base.fast_diffusion, tuple[Tensor, ...]()
    for old in plan.quadrature.patches if trouble is not None else ():
        served, seen = old.serves(starts, lengths), old.recipe.seen
        flagged, fast = flagged | served, fast | (served & old.recipe.fast_diffusion)
    if not flagged.any():
        return replace(plan, quadrature=_accepted(plan, base, report))
    if flagged.mean() > 0.5:  # steps that are all alike run faster
        flagged[:] = True
    if len(misses.times):
        model = finer_clock(model, probe.y, report, misses.times)

    recipe = Recipe(
        fast_diffusion=False,
        limit=_limit(plan) * (_OPTIONAL if optional else 1),
        node_limit=plan.settings.scan_limit or _NODE_LIMIT,
        weighs_samples=plan.settings.scan_limit is None and not model.equation.looped,
        layout=first_layout(resolution(probe, base.step)),
        calibration=misses.times[:: max(1, len(misses.times) // 16)],
        seen=(*seen, probe.y) if trouble is not None else (),
    )
    outputs, patches = plan.outputs_by_step(), list[Patch]()
    for noisy in (False, True):
        if (some := flagged & (fast == noisy)).any():
            wishes = replace(recipe, fast_diffusion=noisy)
            patches.append(learn(model, starts[some], lengths[some], outputs, wishes, frequencies, optional))
    if (lost := max(patch.gradient_error for patch in patches)) > _GRADIENT_WORTH_SAYING:
        report.add(
            "frequency",
            f"The signal has too many cycles for its gradient to be resolved, which can be off by {lost:.1g} of its "
            "size. Use float64, or raise the option `scan_limit`.",
        )
    mesh = plan.mesh.cut([time for patch in patches for time in patch.cuts])
    quadrature = replace(base if flagged.all() else _accepted(plan, base, report), patches=tuple(patches))
    equation = replace(plan.model.equation, clock=model.equation.clock)
    return replace(
        plan, model=replace(plan.model, equation=equation, rounding=model.rounding), mesh=mesh, quadrature=quadrature
    )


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
