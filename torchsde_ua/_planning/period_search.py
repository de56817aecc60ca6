"""Finds the period of a probe's signal.

Windows of growing length are searched for lags at which the signal matches itself. Each lag is refined by evaluating
the SDE, then over ever more periods. Both loops grow geometrically, so the cost is logarithmic in the frequency.
"""

import math
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np

from .._rules.times import scattered, whole_periods
from .probe import Probe

PLAUSIBLE, EXACT = 0.05, 1e-8  # bounds on `mismatch`
_SAMPLES, _PHASES = 1024, 67
_DIVISORS = (2, 3, 5, 7)


class Found(NamedTuple):
    period: float
    steady: float  # the lag at which the waveform no longer resembles itself; infinite if it always does
    base: float  # a time at which the oscillation is present


def search(probe: Probe, trouble: list[float], h: float = 0.0) -> Found | None:
    """`h` is the step, if there is one. An SDE may jump between steps, which spoils a search that straddles them."""
    base, typical, window = _fastest_scale(probe, trouble)
    found = _search_near(probe, base, window, 0.5)
    if typical is None or (found is not None and _gaps(probe, found.period)[0] <= EXACT):
        return found
    if h:
        typical += h * (0.05 - (typical - probe.span.start) / h % 1)
    other = _search_near(probe, typical, window, 0.0)
    return other if found is None or (other is not None and _gaps(probe, other.period)[0] <= EXACT) else found


def _search_near(probe: Probe, base: float, window: float, before: float) -> Found | None:
    """`before` is the share of each window that lies before the base."""
    span = probe.span
    best, best_mismatch, tried = None, 30 * PLAUSIBLE, [0.0]
    while best is None or (best_mismatch > EXACT and window < 1024 * best):
        window = min(window, span.length)
        start = min(max(base - before * window, span.start), span.end - window)
        for lag in _dips(probe, start, window, _SAMPLES, 12, 12):
            if np.abs(np.array(tried) - lag).min() < 2 * window / _SAMPLES:
                continue
            tried.append(lag)
            period = _align(probe, lag, 1, base)
            if period is None:
                continue
            error = mismatch(probe, period, base + period * scattered(32))
            if error < best_mismatch / 30:  # a longer lag must be far better, or it is a mere multiple
                best, best_mismatch = period, error
            if best_mismatch <= EXACT:
                break
        if window == span.length:
            break
        window *= 4
    if best is None:
        return None
    found = _sharpen(probe, best, base)
    if found.steady < math.inf:
        found = _beat(probe, best, base) or found
    gap, *fractions = _gaps(probe, found.period)
    while gap <= EXACT and min(fractions) <= EXACT < max(fractions):  # an exact multiple of the period
        found = found._replace(period=found.period / _DIVISORS[int(np.argmin(fractions))])
        gap, *fractions = _gaps(probe, found.period)
    return found


def _beat(probe: Probe, carrier: float, base: float) -> Found | None:
    """Close harmonics pass for one carrier with an envelope. Look, more finely, for a lag at which both repeat."""
    span = probe.span
    window = min(256 * carrier, span.length)
    for lag in _dips(probe, min(base, span.end - window), window, 8 * _SAMPLES, 0, 4):
        period = _align(probe, lag, 1, base, carrier)
        if period is not None and period < span.length / 2 and _gaps(probe, period)[0] <= 1e-6:
            return _sharpen(probe, period, base, carrier)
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


def _fastest_scale(probe: Probe, trouble: list[float]) -> tuple[float, float | None, float]:
    """Where the quickest variation is; a typical place, if most show some; and a window short enough to start from."""
    span = probe.span
    finest = max(span.length * 2.0**-44, 4 * math.ulp(span.magnitude))
    spacings = span.length / 8 * 4.0 ** -np.arange(max(1, int(math.log(span.length / 8 / finest, 4))))[::-1]
    bases = np.append(span.places(scattered(12 if probe.cheap else 4)), trouble)
    starts = np.minimum(bases, span.end - 4 * spacings[:, None])
    signal = probe(starts + np.arange(5)[:, None, None] * spacings[:, None])
    bends = probe.size(np.diff(signal, 4, axis=0)[0], 16 * probe.floor).max(2)
    # A smooth signal's fourth difference grows 256-fold a rung until the spacing nears its period.
    peak = bends.max(1)
    stalls = np.append((peak[:-1] > 1e-8) & (peak[1:] < 64 * peak[:-1]), True)
    rung = int(np.argmax(stalls))
    order = np.argsort(-bends[rung], kind="stable")
    largest, typical = order[0], order[len(order) // 2]
    return float(bases[largest]), float(bases[typical]) if bends[rung, typical] else None, float(64 * spacings[rung])


def _features(probe: Probe, times: np.ndarray) -> np.ndarray:
    signal = probe(times)
    return probe.relative(signal * (np.ptp(signal, axis=0) > 4 * probe.floor)).reshape(len(times), -1)


def _dips(probe: Probe, start: float, window: float, samples: int, first: int, deepest: int) -> np.ndarray:
    """The lags at which the mean square difference of the signal from itself dips: the first and the deepest."""
    ramp = (np.arange(samples) + 0.5) / samples
    x = _features(probe, start + window * ramp)
    x = x - x.mean(0)
    x = x - 12 * np.outer(ramp - 0.5, (ramp - 0.5) @ x) / samples
    lags = np.arange(int(0.6 * samples))
    products = np.fft.irfft((np.abs(np.fft.rfft(x, 2 * samples, axis=0)) ** 2).sum(1))[lags]
    energy = np.append(0, np.cumsum((x * x).sum(1)))
    distance = (energy[samples - lags] + energy[-1] - energy[lags] - 2 * products) / (samples - lags)
    left, middle, right = distance[:-2], distance[1:-1], distance[2:]
    typical = np.maximum.accumulate(middle)
    at = np.flatnonzero((middle < left) & (middle <= right) & (middle < 0.3 * typical) & (lags[1:-1] >= 6))
    shift = (left[at] - right[at]) / (2 * (left[at] - 2 * middle[at] + right[at]))
    depth = middle[at] - (left[at] - right[at]) * shift / 4
    chosen = np.union1d(np.arange(min(len(at), first)), np.argsort(depth)[:deepest])
    return ((at + 1 + shift) * window / samples)[chosen]


def _align(probe: Probe, period: float, turns: int, base: float, stretch: float = math.inf) -> float | None:
    """Adjust the period until the waveform, `turns` periods on, is in phase with itself. None if they differ.

    It compares one period, or a shorter `stretch` if the period holds too many cycles for its samples.
    """
    span = probe.span
    stretch = min(stretch, period)
    lag, margin = turns * period, 0.1 * stretch
    length = min(stretch, span.length - lag - 2 * margin)
    if length < stretch / 4:
        return None
    start = min(max(base, span.start + margin), span.end - lag - length - margin)
    times = start + length * (np.arange(_PHASES) + 0.5) / _PHASES
    here = _features(probe, times)
    centred = here - here.mean(0)
    shift = _shift_of_jump(probe, times, here, lag, margin)
    if shift is not None and _alike(centred, _features(probe, times + lag + shift)):
        return (lag + shift) / turns

    slope = np.gradient(here, length / _PHASES, axis=0, edge_order=2)
    slope -= slope.mean(0)  # so that a slow trend does not pass for a shift
    slope -= centred * (centred * slope).sum(0) / np.maximum((centred**2).sum(0), 1e-300)  # nor a slow envelope
    half = slope.shape[1] // 2
    if len(probe.scale) > 2 and np.linalg.norm(slope[:, :half]) > 0.1 * np.linalg.norm(slope[:, half:]):
        slope[:, half:] = 0  # the values suffice, and their derivatives in the parameters may grow with t
    gain, scale = (slope * slope).sum(), probe.scale
    if gain == 0:
        return None

    shift, previous = 0.0, None
    for _ in range(8):
        there = _features(probe, times + lag + shift)
        there *= np.repeat(probe.scale / np.where(scale > 0, scale, 1), there.shape[1] // scale.size, 0).ravel()
        lead = ((there - here) * slope).sum()
        if previous is not None and (lead - previous[1]) * (shift - previous[0]) > 0:
            gain = (lead - previous[1]) / (shift - previous[0])  # the secant method
        previous, shift = (shift, lead), shift - lead / gain
        if abs(shift) > margin:
            return None
        if abs(lead / gain) < max(1e-10 * period, 4 * math.ulp(span.magnitude)):
            break
    return (lag + shift) / turns if _alike(centred, there) else None


def _alike(centred: np.ndarray, other: np.ndarray) -> bool:
    other = other - other.mean(0)
    return bool((other * centred).sum() > 0.9 * np.linalg.norm(other) * np.linalg.norm(centred))


def _shift_of_jump(probe: Probe, times: np.ndarray, here: np.ndarray, lag: float, margin: float) -> float | None:
    """A square wave or a sawtooth has no slope to align by. Its jump marks the phase instead."""
    changes = np.diff(here, axis=0)
    i = int(np.argmax((changes**2).sum(1)))
    if np.linalg.norm(changes[i]) <= 0.25 * np.linalg.norm(np.ptp(here, axis=0)):
        return None
    first = _locate(probe, times[i], times[i + 1], changes[i])
    if first is None:
        return None
    second = _locate(probe, first + lag - margin, first + lag + margin, changes[i])
    return None if second is None else second - first - lag


def _locate(probe: Probe, start: float, end: float, jump: np.ndarray) -> float | None:
    """The time in the interval at which the signal changes at once by about `jump`, if there is one."""
    while True:
        times = np.linspace(start, end, 18)
        likeness = np.diff(probe.relative(probe(times)).reshape(len(times), -1), axis=0) @ jump / (jump @ jump)
        i = int(np.argmax(likeness))
        if not 0.7 < likeness[i] < 1.5:
            return None
        start, end = times[i : i + 2]
        if end - start <= 4 * math.ulp(probe.span.magnitude):
            return float(start)


def _sharpen(probe: Probe, period: float, base: float, stretch: float = math.inf) -> Found:
    turns, limit = 1, whole_periods(0.6 * probe.span.length, period) - 1
    while turns < limit:
        turns = min(32 * turns, limit)
        if (sharper := _align(probe, period, turns, base, stretch)) is None:
            start = min(base, probe.span.end - period)
            spectrum = np.abs(np.fft.rfft(_features(probe, start + period * np.arange(256) / 256), axis=0))
            # If a high harmonic dominates, this is a near coincidence of unrelated frequencies, not an envelope.
            return Found(period, turns * period if np.argmax(spectrum[1:].max(1)) < 2 else 0.0, base)
        period = sharper
    return Found(period, math.inf, base)


_memory: OrderedDict[int, tuple[Found, float]] = OrderedDict()


def remember(owner: Any, probe: Probe, found: Found) -> None:
    """Keep a hint for the next solve. Nothing is stored on the SDE, and `recall` trusts no hint unchecked."""
    _memory[id(owner)] = found, _gaps(probe, found.period)[0]
    _memory.move_to_end(id(owner))
    if len(_memory) > 64:
        _memory.popitem(last=False)


def recall(owner: Any, probe: Probe) -> Found | None:
    """The last period of this SDE if it still holds, or the one to which an optimiser has nudged it."""
    found, old_gap = _memory.get(id(owner), (None, 0.0))
    if found is None or found.period > probe.span.length / 2:
        return None
    gap, *fractions = _gaps(probe, found.period)
    if min(fractions) <= 2 * gap + 1e-9:  # a fraction of it serves as well, or nothing oscillates
        return None
    if abs(gap - old_gap) <= 1e-10:
        return found
    base = min(max(found.base, probe.span.start), probe.span.end)
    period = _align(probe, found.period, 1, base)
    if period is None or mismatch(probe, period, base + period * scattered(32)) > 1e-4:
        return None
    found = _sharpen(probe, period, base)
    remember(owner, probe, found)
    return found


def _gaps(probe: Probe, period: float) -> np.ndarray:
    """How much the signal changes over the period, and over its half, third, fifth and seventh."""
    lags = period * np.append([0, 1], 1 / np.array(_DIVISORS))
    signal = probe(probe.span.places(scattered(6), period) + lags[:, None])
    gaps = probe.size(signal[1:] - signal[0]).max(2)
    return gaps[:, gaps[0] <= 100 * np.sort(gaps[0])[-3] + 1e-9].max(1)  # two places may straddle a jump in a context
