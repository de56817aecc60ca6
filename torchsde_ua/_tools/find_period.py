"""The public face of the signal's period."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.isolation import rewinding, undisturbed
from .._equation.tape import STATE
from .._planning.problem import Problem, wrap_equation
from .._plugin.unwrapping import forward_sde, in_real_terms, read_times, unwrap
from .._probing.probe import Probe
from .._probing.states import rescaled
from .._probing.time_traits import has_kinks
from .._report import Report
from .._rules.times import Span, irregular, scattered
from .._settings import Settings
from .._signal import period_search
from .._signal.budget import Budget, OverBudget
from .._signal.frequencies import common_period
from .._signal.reading import Reading, read_signal
from .._signal.signal import Signal

_STEADY = 0.02  # a waveform that keeps its likeness for less than this share of the span is a chirp or a beat
_ZOOMS = (0.25, 4.0)  # multiples of y0 near which an SDE is sampled too, if t leaves torch
_TURNS = 4  # times its range, that a signal travels in two cycles
_PHASES, _SAME = 64, 1e-7  # samples of a period that confirm a fraction of it, and how well they must agree


def find_period(sde: Any, y0: Tensor, ts: Tensor | Sequence[float], bm: Any = None) -> float | None:
    """The fundamental period in `t` of an SDE's drift and diffusion.

    It is read from their operations on `t`, or from samples if they take `t` out of torch.

    It needs at least two cycles in the span, and sees past a slow envelope. It ignores a declared `period` and
    `fast_linear`, calls the SDE only within `[ts[0], ts[-1]]`, and leaves random state and buffers as they were.

    Args:
        sde, y0, ts: As for `torchsde.sdeint`.
        bm: Needed only to give the number of noise channels, if the SDE defines neither `g` nor `f_and_g`.

    Returns:
        The period, or None if the SDE is constant or slow in `t`.

    Raises:
        ValueError: If it oscillates without a period, or `t` is too coarse to show one.
    """
    report = Report()
    device = y0.device if isinstance(y0, Tensor) else torch.device("cpu")
    with undisturbed(sde), rewinding(device):
        wrapped, tensor_times, channels = forward_sde(sde, y0, ts, bm)
        times, clock = read_times(tensor_times, None if isinstance(ts, Tensor) else ts, y0)
        if len(times) < 2:
            raise ValueError("`ts` must hold at least two times, which give the span to search.")
        span = Span(times[0], times[-1])
        user, y0 = in_real_terms(unwrap(wrapped, channels), y0)
        model, _ = wrap_equation(Problem.recorded(user, Settings(), y0, span, clock), span.length, report)
        period = _fundamental(Probe(model), y0)
    report.emit()
    return period


def _fundamental(near: Probe, y0: Tensor) -> float | None:
    model, span, oscillates = near.model, near.span, False
    h, budget = _STEADY * span.length, Budget.of_a_scan(None, True)
    reading = Reading(h, budget, needs_period=True, for_leaps=True, only_reports=True)
    for zoom in (None, *_ZOOMS):
        probe = (Probe(model, rescaled(model.equation, y0, span, zoom)) if zoom else near).narrowed()
        try:
            signal = read_signal(probe, reading)
        except OverBudget:
            oscillates = True
            break
        tones = signal.frequencies[:, signal.frequencies.max(0) * span.length >= 4 * math.pi]
        period = _period_of_tones(signal, tones) or signal.period
        if period and _is_plausible(probe, period):
            return _shortest(signal, probe, period)
        oscillates |= tones.size > 0 or _turns_often(signal, probe)
        if signal.is_exhaustive:
            break
    if oscillates:
        raise ValueError(
            "The SDE oscillates in t, but no period was found. The likely causes are incommensurate frequencies, a "
            "chirp, or a different frequency on each path. A solve needs no period."
        )
    return None


def _period_of_tones(signal: Signal, tones: np.ndarray) -> float | None:
    """The common period of these frequencies, if they are all that oscillates and the span holds it twice."""
    if len(tones) != 1 or not tones.size or not signal.is_exhaustive:
        return None
    period = common_period(tones[0], signal.span.length)
    return period if period and 2 * period <= signal.span.length else None


def _is_plausible(probe: Probe, period: float) -> bool:
    """Whether the rest of the signal is slow against the period. If nothing oscillates at these states, it may be."""
    mismatch = period_search.mismatch(probe, period, probe.span.places(scattered(24, 100)))
    return mismatch <= period_search.PLAUSIBLE or mismatch == math.inf


def _shortest(signal: Signal, probe: Probe, period: float) -> float:
    """The carriers' period is a multiple of the fundamental if they enter evenly, as in cos² or |sin|."""
    edges = signal.cycle.profile.edges
    times = np.append(probe.span.start + period * irregular(_PHASES), ((edges[1:] + edges[:-1]) / 2)[:_PHASES])
    times = times[times + period / 2 <= probe.span.end]
    # At generic states, an analytic f shows all its dependence on t. One with a kink in the state may hide a part.
    only_shaped = not has_kinks(probe.model, STATE)

    def values(times: np.ndarray) -> np.ndarray:
        return np.hstack((probe(times).reshape(len(times), -1), signal.inputs(times, only_shaped)))

    here = values(times)
    slow_change = np.abs(values(np.minimum(times + period, probe.span.end)) - here)[times + period <= probe.span.end]
    allowed = 2 * slow_change.max(0, initial=0) + _SAME * np.abs(here).max(0)
    if (np.ptp(here, axis=0) <= 4 * allowed).all():
        return period
    for divisor in period_search.DIVISORS:
        if (np.abs(values(times + period / divisor) - here) <= allowed).all():
            return _shortest(signal, probe, period / divisor)
    return period


def _turns_often(signal: Signal, probe: Probe) -> bool:
    values = probe(probe.span.places(np.sort(scattered(512))))
    if (np.abs(np.diff(values, axis=0)).sum(0) > _TURNS * np.ptp(values, axis=0) + 512 * probe.floor).any():
        return True
    try:
        return len(signal.pulses()) > _TURNS / 2
    except OverBudget:
        return True
