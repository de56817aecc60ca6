"""Finds the period of a probe's signal.

Windows of growing length are searched for lags at which the signal matches itself. Each lag is refined by evaluating
the SDE, then over ever more periods. Both loops grow geometrically, so the cost is logarithmic in the frequency.

Evenly spaced samples would miss a train of narrow pulses. If its first pulses are known, the lags between them are
tried first, and the waveform is compared on a *stretch* around one pulse.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._probing.probe import Probe
from .._rules.times import irregular, scattered, whole_periods
from .phase_alignment import align, features
from .pulses import Pulse

PLAUSIBLE, EXACT = 0.05, 1e-8  # bounds on `mismatch`: what an envelope leaves, and what rounding does
DIVISORS = (2, 3, 5, 7)  # of a period, by which the search may have found a multiple of it
_SAMPLES = 1024  # in a window: lags of 6 to 600 of them are seen, so windows that grow fourfold overlap well
_BETTER = 30  # times smaller the mismatch of a longer lag must be, or it is a mere multiple
_LONGEST = 1024  # times the best lag: a window past that shows only harmonics that no rule would take
_BEAT_CYCLES, _BEAT_GAP = 256, 1e-6  # the longest beat that is looked for, and how well it must repeat
_FINEST = 2.0**-44  # of the span: a shorter period has too few digits in float64
_VISIBLE, _STALLED = 1e-8, 64  # a fourth difference above rounding, and a growth a rung that is well below 256
_DIP = 0.3  # of the largest distance at shorter lags: a shallower minimum is a ripple
_SHORTEST_LAG, _LONGEST_LAG = 6, 0.6  # in samples, for a parabola to fit the dip; of the window, to leave an overlap
_FARTHER = 32  # times as many periods in each round of sharpening, which the last round's precision can count
_DOMINANT = 2  # harmonics up to which a waveform that loses its likeness counts as having an envelope
_PHASES, _CONFIRMED = 256, 1e-4  # samples of a period that confirm a fraction of it, and the gap that they may show
_LAGS = 8  # the most pulses in a period, and the places at which they must recur
_STRADDLING = 100  # times the usual gap: a place with more straddles a jump in a context


class Found(NamedTuple):
    period: float
    steady: float  # the lag at which the waveform no longer resembles itself; infinite if it always does
    base: float  # a time at which the oscillation is present


def search(probe: Probe, h: float = 0.0, pulses: Sequence[Pulse] = ()) -> Found | None:
    """`h` is the step, if there is one. An SDE may jump between steps, which spoils a search that straddles them."""
    if found := _search_from_a_pulse(probe, pulses):
        return found
    base, typical, window = _fastest_scale(probe)
    found = _search_near(probe, base, window, partial(_dips_near, probe, base, 0.5))
    if typical is None or (found is not None and gaps_over(probe, found.period)[0] <= EXACT):
        return found
    if h:
        typical += h * (0.05 - (typical - probe.span.start) / h % 1)
    other = _search_near(probe, typical, window, partial(_dips_near, probe, typical, 0.0))
    return other if found is None or (other is not None and gaps_over(probe, other.period)[0] <= EXACT) else found


def _search_from_a_pulse(probe: Probe, pulses: Sequence[Pulse]) -> Found | None:
    """No later sample would notice a pulse that is out of step, so they must recur up to the end of the span."""
    whole = [x for x in pulses if x.start - probe.span.start > x.end - x.start][: _LAGS + 1]
    if len(whole) < 2:
        return None
    middles, length = np.array([(x.start + x.end) / 2 for x in whole]), whole[0].end - whole[0].start
    base, stretch = middles[0] - length, 2 * length
    lags = np.sort(middles[middles > whole[0].end] - middles[0])  # a narrow pulse may lie within a wide one
    if not len(lags) or not (found := _search_near(probe, base, lags[-1], lambda window: lags, stretch)):
        return None
    turns = np.unique(np.ceil(whole_periods(probe.span.end - base - 2 * stretch, found.period) * scattered(_LAGS)))
    return found if all(align(probe, found.period, int(n), base, stretch) for n in turns[turns > 0]) else None


def _search_near(
    probe: Probe, base: float, window: float, lags_in: Callable[[float], np.ndarray], stretch: float = math.inf
) -> Found | None:
    """`lags_in` gives the lags to try in a window of some length."""
    best, best_mismatch, tried = None, _BETTER * PLAUSIBLE, [0.0]
    while best is None or (best_mismatch > EXACT and window < _LONGEST * best):
        window = min(window, probe.span.length)
        for lag in lags_in(window):
            if np.abs(np.array(tried) - lag).min() < 2 * window / _SAMPLES:
                continue
            tried.append(lag)
            period = align(probe, lag, 1, base, stretch)
            if period is None:
                continue
            error = mismatch(probe, period, base + min(period, stretch) * scattered(32))
            if error < best_mismatch / _BETTER:
                best, best_mismatch = period, error
            if best_mismatch <= EXACT:
                break
        if window == probe.span.length:
            break
        window *= 4
    if best is None:
        return None
    found = sharpen(probe, best, base, stretch)
    if stretch < best:  # the samples below would miss the pulses
        return found
    if found.steady < math.inf:
        found = _beat(probe, best, base) or found
    while divisor := _divisor(probe, found.period, base):
        found = found._replace(period=found.period / divisor)
    return found


def _dips_near(probe: Probe, base: float, before: float, window: float) -> np.ndarray:
    """`before` is the share of the window that lies before the base."""
    start = min(max(base - before * window, probe.span.start), probe.span.end - window)
    return _dips(probe, start, window, _SAMPLES, 12, 12)


def _divisor(probe: Probe, period: float, base: float) -> int | None:
    """By which this is an exact multiple of the period. A square wave passes a few samples by chance."""
    gap, *fractions = gaps_over(probe, period)
    if gap > EXACT or max(fractions) <= EXACT:
        return None
    span, divisors = probe.span, [divisor for divisor, fraction in zip(DIVISORS, fractions) if fraction <= EXACT]
    for divisor, start in itertools.product(divisors, (base + period, base - 2 * period)):  # one may hold a jump
        start = max(min(start, span.end - 1.5 * period), span.start)
        times = start + min(period, span.length - period / 2) * irregular(_PHASES)
        here, later = probe(np.stack((times, times + period / divisor)))
        if probe.size(later - here).max() <= _CONFIRMED:
            return divisor
    return None


def _beat(probe: Probe, carrier: float, base: float) -> Found | None:
    """Close harmonics pass for one carrier with an envelope. Look, more finely, for a lag at which both repeat."""
    span = probe.span
    window = min(_BEAT_CYCLES * carrier, span.length)
    for lag in _dips(probe, min(base, span.end - window), window, 8 * _SAMPLES, 0, 4):
        period = align(probe, lag, 1, base, carrier)
        if period is not None and period < span.length / 2 and gaps_over(probe, period)[0] <= _BEAT_GAP:
            return sharpen(probe, period, base, carrier)
    return None


def mismatch(probe: Probe, period: float, times: np.ndarray) -> float:
    """How far the signal is from repeating, relative to its oscillation. High differences see past slow change."""
    span = probe.span
    order = max(1, min(3, whole_periods(span.length, period) - 1))
    room = span.length - order * period
    times = np.where(times - span.start <= room, times, span.start + room - (times - span.start) % min(period, room))
    steps = np.arange(order + 1)[:, None, None] * period * np.array([1, 0.382, 0.17])[:, None]
    differences = np.diff(probe(times + steps), order, axis=0)[0]
    on, *off = probe.size(differences, 2**order * probe.floor).mean(1).max(1)
    return float(on / max(off)) if max(off) > 0 else math.inf


def _fastest_scale(probe: Probe) -> tuple[float, float | None, float]:
    """Where the quickest variation is; a typical place, if most show some; and a window short enough to start from."""
    span = probe.span
    finest = max(span.length * _FINEST, 4 * math.ulp(span.magnitude))
    spacings = span.length / 8 * 4.0 ** -np.arange(max(1, int(math.log(span.length / 8 / finest, 4))))[::-1]
    bases = span.places(scattered(12 if probe.is_small else 4))
    starts = np.minimum(bases, span.end - 4 * spacings[:, None])
    signal = probe(starts + np.arange(5)[:, None, None] * spacings[:, None])
    bends = probe.size(np.diff(signal, 4, axis=0)[0], 16 * probe.floor).max(2)
    # A smooth signal's fourth difference grows 256-fold a rung until the spacing nears its period.
    peak = bends.max(1)
    stalls = np.append((peak[:-1] > _VISIBLE) & (peak[1:] < _STALLED * peak[:-1]), True)
    rung = int(np.argmax(stalls))
    order = np.argsort(-bends[rung], kind="stable")
    largest, typical = order[0], order[len(order) // 2]
    return float(bases[largest]), float(bases[typical]) if bends[rung, typical] else None, float(64 * spacings[rung])


def _dips(probe: Probe, start: float, window: float, samples: int, first: int, deepest: int) -> np.ndarray:
    """The lags at which the mean square difference of the signal from itself dips: the first and the deepest."""
    ramp = (np.arange(samples) + 0.5) / samples
    x = features(probe, start + window * ramp)
    x = x - x.mean(0)
    x = x - 12 * np.outer(ramp - 0.5, (ramp - 0.5) @ x) / samples
    lags = np.arange(int(_LONGEST_LAG * samples))
    products = np.fft.irfft((np.abs(np.fft.rfft(x, 2 * samples, axis=0)) ** 2).sum(1))[lags]
    energy = np.append(0, np.cumsum((x * x).sum(1)))
    distance = (energy[samples - lags] + energy[-1] - energy[lags] - 2 * products) / (samples - lags)
    left, middle, right = distance[:-2], distance[1:-1], distance[2:]
    typical = np.maximum.accumulate(middle)
    at = np.flatnonzero((middle < left) & (middle <= right) & (middle < _DIP * typical) & (lags[1:-1] >= _SHORTEST_LAG))
    shift = (left[at] - right[at]) / (2 * (left[at] - 2 * middle[at] + right[at]))
    depth = middle[at] - (left[at] - right[at]) * shift / 4
    chosen = np.union1d(np.arange(min(len(at), first)), np.argsort(depth)[:deepest])
    return ((at + 1 + shift) * window / samples)[chosen]


def sharpen(probe: Probe, period: float, base: float, stretch: float = math.inf) -> Found:
    turns, limit = 1, whole_periods(_LONGEST_LAG * probe.span.length, period) - 1
    while turns < limit:
        turns = min(_FARTHER * turns, limit)
        if (sharper := align(probe, period, turns, base, stretch)) is None:
            start = min(base, probe.span.end - period)
            spectrum = np.abs(np.fft.rfft(features(probe, start + period * np.arange(256) / 256), axis=0))
            # If a high harmonic dominates, this is a near coincidence of unrelated frequencies, not an envelope.
            return Found(period, turns * period if np.argmax(spectrum[1:].max(1)) < _DOMINANT else 0.0, base)
        period = sharper
    return Found(period, math.inf, base)


def gaps_over(probe: Probe, period: float) -> np.ndarray:
    """How much the signal changes over the period, and over its half, third, fifth and seventh."""
    lags = period * np.append([0, 1], 1 / np.array(DIVISORS))
    signal = probe(probe.span.places(scattered(6), period) + lags[:, None])
    gaps = probe.size(signal[1:] - signal[0]).max(2)
    return gaps[:, gaps[0] <= _STRADDLING * np.sort(gaps[0])[-3] + EXACT / 10].max(1)
