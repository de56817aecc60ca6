"""Reads the signal of a solve within its limit, and gives the SDE a `t` that is precise enough for it."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from .._probing.model import Model
from .._probing.probe import Probe
from .._probing.thinning import thinned
from .._probing.time_traits import uses_time
from .._report import Report
from .._settings import Settings
from .._signal.budget import MOST_CALLS, MOST_WORK, Budget, OverBudget
from .._signal.clock import clock_for_pulses, wider_probe
from .._signal.pulses import Pulse
from .._signal.reading import DENSE, Reading, read_signal
from .._signal.signal import Signal


class Unresolved(ValueError):
    """No rule fits the SDE within the limit of a scan."""


def scan(
    model: Model,
    settings: Settings,
    h: float,
    known: float,
    report: Report,
    needs_period: bool = False,
    for_leaps: bool = False,
) -> tuple[Signal, Model]:
    """Return the signal as steps of length h need it, and the model with its clock.

    `known` is the period of an earlier solve, or 0. It spares a sampled signal the search, if it still holds.
    """
    if not any(uses_time(model)):
        return Signal.constant(model.span), model
    period = (known or None) if model.period is None else float(model.period.detach())

    def read(probe: Probe) -> tuple[Signal, list[Pulse]]:
        budget = Budget.of_a_scan(settings.scan_limit, not model.equation.looped)
        signal = read_signal(probe, Reading(h, budget, period, settings.jumps, needs_period or for_leaps, for_leaps))
        return signal, [*signal.pulses(slowest(signal, h)), *signal.cycle.last_pulses]

    signal, pulses = read(probe := Probe(thinned(model)))
    if math.isfinite(signal.resolution) and (wide := wider_probe(probe, pulses)):
        # Samples place an edge only to within the rounding of t, so they are taken again with a finer one.
        sharp, sharp_pulses = read(wide)
        if clock_for_pulses(probe.model, probe.y, sharp_pulses, Report()) is not probe.model:
            signal, pulses = sharp, sharp_pulses
    finer = clock_for_pulses(probe.model, probe.y, pulses, report)
    if finer is probe.model:
        return signal, model
    return signal, replace(model.with_clock(finer.equation.clock), rounding=finer.rounding)


def slowest(signal: Signal, h: float) -> float:
    """The angular frequency from which steps of length h pass over a carrier. Slower ones may cut the mesh."""
    return signal.slowest if signal.cycle.is_smooth else max(signal.slowest, DENSE * 2 * math.pi / h)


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
            "raise the option `scan_limit`, or shorten the span. `ua_collocation` and `ua_stroboscopic` resolve "
            "each cycle unless there is one period, so try `ua_auto` in their place."
            + (" Written in torch operations without a branch on t, it scans much faster." if looped else "")
        ) from None
