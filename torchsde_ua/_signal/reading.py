"""Reads the signal of an SDE: from its tapes where t stays in torch, and from samples where it does not."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from .._equation.recording import record
from .._equation.tape import Tape
from .._equation.user_errors import guarded
from .._probing.probe import Probe
from .._probing.rounding import to_numpy
from .._probing.time_traits import sampled_tapes
from .._rules.times import Span, as_double
from . import period_search
from .budget import Budget, OverBudget
from .clock import wider_probe
from .frequencies import common_period, pooled
from .graph import TimeGraph, Untraceable
from .pulses import Pulse, distinct
from .sampled import Sampled
from .signal import BELOW, Signal
from .traced import Traced, trace

DENSE = 4  # cycles in a step, from which no step can follow the single cycles of a carrier
_CYCLES_A_STEP = (0.25, 5)  # carriers that are slower than one of these may be taken as part of the envelope
_SPANNED = 2.03  # periods in a step, from which a periodic rule pays
_SLOW_ANGLE = 2.0  # radians in a step: a sampled signal that makes no more is not searched for a period
_PATIENCE = 3e5  # the work of resolving a signal without carriers, past which a search for a period costs less
_STRICT = 1e5  # a weak force that is switched beside a strong drive may be so many times smaller
_MOST_STAIRS = 8  # of the slowest staircase in a period


@dataclass(frozen=True)
class Reading:
    """How closely a signal is read.

    Attributes:
        h: The length of a step, against which a carrier is fast or slow.
        known: A period that is declared, or known from an earlier leg. Only a sampled signal needs it.
        needs_period: Whether a period is worth a search even if the signal is slow or cheap to resolve.
        for_leaps: Whether periods will be leapt over, which multiplies every error. A sampled signal is then read more
            strictly, and its period is searched for even if one is known.
        only_reports: Whether no steps will rely on the period. Then that of a record counts, which samples suggest.
    """

    h: float
    budget: Budget
    known: float | None = None
    jumps: tuple[float, ...] = ()
    needs_period: bool = False
    for_leaps: bool = False
    only_reports: bool = False


def read_signal(probe: Probe, reading: Reading) -> Signal:
    """The signal of the probe's SDE. Its states matter only if t leaves torch."""
    model, parts, leaking = probe.model, list[Traced](), set[bool]()
    patient = reading.budget.capped(work=_PATIENCE)
    for of_diffusion, tape in zip((False, True), sampled_tapes(model)):
        if tape.uses_time:
            own, leaks = _traced(probe, tape, of_diffusion, reading, patient)
            parts += own
            leaking.update([of_diffusion] * leaks)
    declared = [] if model.frequencies is None else [to_numpy(model.frequencies)]
    frequencies = pooled([*declared, *(rates for part in parts for rates in _rates(part, probe))])
    exhaustive = not leaking and not any(part.graph.state_sets_rate for part in parts)
    signal = Signal(probe.span, parts, frequencies, *_period(frequencies, reading.h, probe.span.length), exhaustive)
    if found := _period_without_carriers(signal, parts, probe, reading):
        signal = signal.with_period(found)
        leaking.update(part.of_diffusion for part in parts)
    elif reading.for_leaps and not exhaustive and signal.period is None:
        leaking.add(False)
    for part in parts:
        part.budget = reading.budget
    return _with_samples(signal, probe, sorted(leaking), reading, found) if leaking else signal


def _period_without_carriers(signal: Signal, parts: list[Traced], probe: Probe, reading: Reading) -> float | None:
    """The period of a traced signal without fast carriers, if it is wanted or if resolving would cost more."""
    busy = [part for part in parts if not _is_resolved(part, signal.slowest)]
    if (signal.frequencies >= signal.slowest).any() or not (busy or reading.needs_period):
        return None
    period = _period_of_stairs(busy or [part for part in parts if part.graph.stair_rates.any()], signal.span)
    if period is None and (busy or (reading.only_reports and signal.is_exhaustive and parts)):
        period = _searched(probe, reading, [] if busy else signal.pulses())
    if not period or (not reading.only_reports and any(part.reads_a_record(period) for part in parts)):
        return None
    for part in parts:
        part.take_as_periodic(period)
    return period


def _traced(
    probe: Probe, tape: Tape, of_diffusion: bool, reading: Reading, budget: Budget
) -> tuple[list[Traced], bool]:
    """The parts that a function's tapes give, and whether samples must add to them."""
    equation, span, y = probe.model.equation, probe.span, probe.y

    def record_at(time: float) -> Tape:
        function, more = (
            (equation.g_prod, [y.new_ones(len(y), equation.channels)]) if of_diffusion else (equation.f, [])
        )
        for hook in reversed(equation.hooks):
            function = partial(hook.call, function)
        with torch.set_grad_enabled(equation.caches):
            return record(guarded(function), equation.clock(as_double(time)), y, *more, pins_masks=True)[0]

    def make(tape: Tape) -> Traced:
        part = Traced(TimeGraph(tape, span), span, of_diffusion, budget)
        part.inputs(np.array(span), only_shaped=False)
        _is_resolved(part, DENSE * 2 * math.pi / reading.h)  # either raises if the tape cannot be run at other times
        return part

    if tape.selects_by_time:
        tape = record_at(span.start)
    try:
        parts, leaks = trace(tape, record_at, make, span, DENSE * 2 * math.pi / reading.h)
    except Untraceable:
        return [], True
    return parts, leaks or not tape.ops


def _is_resolved(part: Traced, slowest: float) -> bool:
    with contextlib.suppress(OverBudget):
        return bool(part.profile(slowest))
    return False


def _rates(part: Traced, probe: Probe) -> Iterator[np.ndarray]:
    """The frequencies of each carrier, with a row for each path if the paths have their own."""
    paths = len(probe.model.y)
    for result, carrier in part.graph.carriers.items():
        rates = carrier.rates.expand(result.shape).numpy()
        own = not probe.model.separable and rates.shape[:1] == (paths,) and part.graph.has_rows_of_paths(result)
        yield rates.reshape(paths, -1) if own else np.unique(rates)[None]


def _period(frequencies: np.ndarray, h: float, span: float) -> tuple[float | None, float]:
    """The period of the fast carriers, and the rate from which a carrier is fast.

    It is that of as many carriers as possible. But one that a step spans twice is better than a longer one.
    """
    found = []
    for least in (2 / span, *(cycles / h for cycles in _CYCLES_A_STEP)) if len(frequencies) == 1 else ():
        fast = frequencies[0, frequencies[0] >= 2 * math.pi * least]
        if len(fast) and (period := common_period(fast, h)) and 2 * period <= span:
            found.append((period, BELOW * fast[0]))
    spanned = [pair for pair in found if _SPANNED * pair[0] <= h]
    return (*spanned, *found, (None, DENSE * 2 * math.pi / h))[0]


def _period_of_stairs(parts: list[Traced], span: Span) -> float | None:
    """A staircase is a ramp less a sawtooth. Where the ramps cancel, as in t - floor(t), that is a carrier."""
    (rates,) = pooled([part.graph.stair_rates[None] for part in parts])
    rates = rates[rates * span.length >= 4 * math.pi]
    if not (len(rates) and (least := common_period(rates, span.length))):
        return None
    periods = (least * n for n in range(1, _MOST_STAIRS + 1) if 2 * least * n <= span.length)
    return next((period for period in periods if all(part.has_period(period) for part in parts)), None)


def _searched(probe: Probe, reading: Reading, pulses: Sequence[Pulse] = ()) -> float | None:
    found = period_search.search(((pulses and wider_probe(probe, pulses)) or probe).narrowed(), reading.h, pulses)
    return found.period if found and (found.steady >= reading.h or _holds_in_steps(probe, found, reading.h)) else None


def _holds_in_steps(probe: Probe, found: period_search.Found, h: float) -> bool:
    """A context that jumps between steps makes a period look unsteady, though it holds within each."""
    return found.period < h and period_search.gaps_over(probe.narrowed(), found.period)[0] <= period_search.EXACT


def _with_samples(signal: Signal, probe: Probe, leaking: list[bool], reading: Reading, period: float | None) -> Signal:
    """Add a sampled part for each function that needs one. The `period` is looked for, unless it is given."""
    few = Probe(probe.model, probe.few_rows, np.arange(len(probe.few_rows))).narrowed()
    known, strictness = np.append(reading.jumps, signal.profile().breakpoints), _STRICT if reading.for_leaps else 1
    parts = [Sampled(few, of_diffusion, reading.h, known, strictness, reading.budget) for of_diffusion in leaking]
    whole = replace(signal, parts=[*signal.parts, *parts], is_exhaustive=False)
    for part in parts:
        part.fastest = signal.frequencies.max(initial=0)
    if period is None and reading.for_leaps:
        period = _searched(probe, reading, _first_pulses(parts, probe.span)) or reading.known or signal.period
    elif period is None:
        period = _sampled_period(whole, parts, probe, reading)
    for part in parts:
        part.look_closer(period)
    return whole.with_period(period)


def _first_pulses(parts: list[Sampled], span: Span) -> list[Pulse]:
    """Those of a train that is there from the start. Otherwise the first period would not stand for all."""
    pulses = distinct([pulse for part in parts for pulse in part.first_pulses()])
    gaps = np.diff([span.start, *(pulse.start for pulse in pulses)])
    return pulses if len(gaps) > 1 and gaps[0] <= gaps[1:].max() + pulses[0].width else []


def _sampled_period(signal: Signal, parts: list[Sampled], probe: Probe, reading: Reading) -> float | None:
    """A period that is known already, if it leaves a slow envelope; else one that is found, if the signal is fast.

    Outside training, that of an earlier solve must still be exact and least, or the result would depend on that solve.
    """
    known = reading.known or signal.period
    may_have_moved = reading.known and probe.model.period is None and not probe.model.trained
    is_stale = False
    if known and may_have_moved:
        whole, *fractions = period_search.gaps_over(probe.narrowed(), known)
        is_stale = whole > period_search.EXACT or min(fractions) <= period_search.EXACT
    if known and not is_stale and all(part.envelope(known).nodes < math.inf for part in parts):
        return known
    fastest = max(part.envelope(None).usual_rate for part in parts)
    if pulses := _first_pulses(parts, probe.span):
        return _searched(probe, reading, pulses) or known
    slow_angle = 2 * math.pi * _SPANNED if probe.model.equation.looped else _SLOW_ANGLE  # a search takes 5,000 calls
    is_slow = fastest * reading.h <= slow_angle and not reading.needs_period
    has_tones = known is None and signal.frequencies.size > 1
    return None if is_slow or has_tones else _searched(probe, reading) or known
