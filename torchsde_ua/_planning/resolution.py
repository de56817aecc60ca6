"""Measures how many samples a step needs: Gauss nodes, or harmonics and windows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._rules.gauss import INTERPOLATION_TOLERANCE, gauss_nodes
from .._rules.periodic import PeriodicRule, spans_periods
from .._rules.times import as_double, scattered, whole_periods
from .._settings import MAX_HARMONICS
from .probe import DIFFUSION, DRIFT, Probe

ROUGH_TOLERANCE = 1e-4  # for a drift with kinks or jumps, where more samples gain little
SLOW_TOLERANCE = 1e-3  # pointwise, for the slow factor of a fast drift; its integral is far more accurate
SLOW_NODES = 6  # a function that so many Gauss nodes resolve is slow against the step
_ROUGH_NODES, _ROUGH_HARMONICS = 32, 128  # what is spent on a drift that no number of samples would resolve
_CONVERGED = 1e-9  # a series whose last terms are below this is that of a smooth function, and says all about it
_STILL = 1e-6  # a diffusion whose fast part is below this in most steps counts as slow
_EXACT = 1e-10  # a drift that repeats to this has no slow change that a million periods would add up
_NODE_PRICE = 1e-5  # the error that one node may leave on a rough drift; n nodes may leave n^1.5 times that


class Steps(NamedTuple):
    """The steps at which a rule is measured. No measurement straddles two, since an SDE may jump between them."""

    starts: np.ndarray  # of those that are about the longest
    h: float  # none of them is shorter
    trouble: tuple[float, ...] = ()  # the starts of steps in which an earlier plan failed

    @classmethod
    def longest(cls, starts: np.ndarray, lengths: np.ndarray) -> "Steps":
        whole, long = lengths == lengths.max(), lengths >= 0.75 * lengths.max()
        chosen = whole if 4 * whole.sum() >= long.sum() else long
        return cls(starts[chosen], float(lengths[chosen].min()))

    def at(self, fractions: np.ndarray) -> np.ndarray:
        return self.starts[(fractions * len(self.starts)).astype(int)]


@dataclass(frozen=True)
class Nodes:
    count: int
    fast_diffusion: bool
    error: float = 0.0  # of the integral, relative; 0 for a smooth drift
    misfit: float = 0.0  # pointwise, in a typical step
    jumps: bool = False  # what is left unresolved is a few jumps or kinks


def measure_nodes(probe: Probe, steps: Steps, any_change: bool, glance: bool = False) -> Nodes:
    """Look at the Legendre series of a dozen steps, and of those that gave trouble.

    A diffusion counts as fast if its midpoint value does not serve, or with `any_change` if it varies at all.
    A `glance` settles that question alone.
    """
    regular, h = np.append(0, scattered(11 if probe.cheap else 3)), steps.h
    starts = np.append(steps.at(regular), steps.trouble)
    shares = np.append(np.full(len(regular), 1 / len(regular)), np.full(len(steps.trouble), h / probe.span.length))
    if not probe.cheap and not probe.size(np.diff(probe(starts + h * scattered(3)[:, None]), axis=0)).any():
        return Nodes(1, False)
    count, fast_diffusion, measured = 1, False, len(starts)

    for size in (16, 64):
        nodes, _, analysis = gauss_nodes(size)
        series = np.tensordot(analysis, probe(starts + h * nodes[:, None]), 1)
        terms = probe.size(series, math.sqrt(size) * probe.floor / 4)  # [degree, step, group]
        if size == 16:
            beyond = terms[1 if any_change else SLOW_NODES :, :, DIFFUSION].max((0, 2))
            fast_diffusion = bool(np.median(beyond) > _STILL)
        terms = (terms if fast_diffusion else terms[..., DRIFT]).max(2)

        smooth = terms[-3:].max(0) <= _CONVERGED
        tails = np.cumsum(terms[::-1], 0)[::-1]
        count = max([count, *(tails[:, smooth] > INTERPOLATION_TOLERANCE).sum(0)])
        count = max(count, 2) if tails[1, smooth].any() else count
        starts, shares, terms, tails = starts[~smooth], shares[~smooth], terms[:, ~smooth], tails[:, ~smooth]
        if glance or not len(starts):
            return Nodes(int(count), fast_diffusion)

        # n nodes integrate degrees below 2n. A series that falls fast is smooth, and waits for more nodes.
        errors = np.maximum.accumulate(terms[::-1] / np.sqrt(np.arange(size, 0, -1))[:, None])[::-1][::2] @ shares
        falling = (terms[-3:].max(0) < 1e-2 * terms[size // 2 :].max(0)).any()
        enough = int((errors > np.minimum(_NODE_PRICE * np.arange(len(errors)) ** 1.5, SLOW_TOLERANCE)).sum())
        if not falling and enough <= size // 4:
            break
    if falling and terms[-3:].max() <= INTERPOLATION_TOLERANCE:
        return Nodes(int(max([count, *(tails > INTERPOLATION_TOLERANCE).sum(0)])), fast_diffusion)
    if falling and np.median(terms[size // 2 :].max(0)) > 30 * SLOW_TOLERANCE:  # a smooth wave of too many cycles
        return Nodes(size, fast_diffusion, 1.0)
    enough = max(min(enough, _ROUGH_NODES), 2)
    count = int(max(count, enough))
    misfit = np.sort(np.append(np.zeros(measured - len(starts)), tails[min(count, size - 3)]))[3 * measured // 4 - 1]
    jumps = not falling and _only_jumps(probe, starts[terms[-3:].max(0).argmax()], h)
    return Nodes(count, fast_diffusion, float(errors[min(enough, len(errors) - 1)]), float(misfit), jumps)


def _only_jumps(probe: Probe, start: float, h: float) -> bool:
    """Whether most small parts of a rough step are cubics, so that what is rough is no fast oscillation."""
    nodes, _, analysis = gauss_nodes(6)
    series = np.tensordot(analysis[4:], probe(start + h * (np.arange(8) / 8 + nodes[:, None] / 16)), 1)
    return bool(np.median(probe.size(series, probe.floor).max((0, 2))) <= 100 * _CONVERGED)


def repeats(probe: Probe, period: float, steps: Steps) -> bool:
    """Whether the SDE has no slow change to speak of: it repeats exactly, over a period and over a step."""
    span, h = probe.span, steps.h
    starts = np.append(steps.at(scattered(24 if probe.cheap else 8)), np.repeat(steps.trouble, 4))
    lags = period * (1 + np.floor(scattered(len(starts), 7) ** 0.7 * max(whole_periods(h, period) - 1, 1)))
    lags[::4] = period
    starts = starts + scattered(len(starts), 50) ** 0.9 * np.where(h > lags, h - lags, h)
    starts = np.where(starts + lags <= span.end, starts, span.start + (span.length - lags) * scattered(len(starts)))
    before, after = probe(np.stack((starts, starts + lags)))
    return bool(probe.size(after - before).max() <= _EXACT)


def repeats_throughout(probe: Probe, period: float) -> bool:
    """Whether every period of the span is as the first: there is no context, and `period` has all its digits."""
    phases = period * scattered(12)
    turns = np.floor((probe.span.length - phases) / period * scattered(12, 5) ** 0.3)
    first, later = probe(probe.span.start + np.stack((phases, phases + period * turns)))
    return bool(np.sort(probe.size(later - first).max(1))[-2] <= 100 * _EXACT)  # one sample may fall on a jump


@dataclass(frozen=True)
class Harmonics:
    drift: int
    diffusion: int
    error: float  # of the integral over a step, relative
    misfit: float  # pointwise


def measure_harmonics(
    probe: Probe, period: float, starts: np.ndarray, periods: int, given: int | None, thorough: bool
) -> Harmonics:
    """Fourier analysis at each start. Over several `periods`, slow change is interpolated away first."""
    sizes = [61, 251, 1021, 4 * MAX_HARMONICS + 3][int(probe.cheap and periods == 1) : 4 if thorough else 2]
    for size in sizes:
        phases = np.append((np.arange(size) + 0.5) / size, scattered(6))  # the last six are off the grid
        turns = np.arange(periods)[:, None] + phases
        signal = probe(starts[:, None] + period * turns[:, None])
        cycle, floor = _frozen(signal, turns), np.zeros(1)
        if periods > 1:
            floor = np.abs(cycle - _frozen(signal[:-1], turns[:-1], periods / 2)).max(1, keepdims=True)

        series = np.fft.rfft(cycle[:, :size], axis=1) * (2 / size)
        series[:, 0] /= 2
        waves = np.exp(2j * np.pi * np.outer(phases[size:] - phases[0], np.arange(series.shape[1])))
        predicted = np.moveaxis(np.tensordot(waves, series, (1, 1)).real, 0, 1)
        off_grid = probe.size(predicted - cycle[:, size:], 4 * (floor + probe.floor)).max()
        amplitudes = probe.size(series, floor / 2).max(0)
        spectra = amplitudes[:, DRIFT].max(1), amplitudes[:, DIFFUSION].max(1)

        errors = [_truncation_errors(spectrum) for spectrum in spectra]
        # Each further harmonic must buy more: exact for a short series, ROUGH_TOLERANCE from about 30 on.
        tolerance = np.minimum(1e-9 * np.maximum(np.arange(len(amplitudes)) / 3, 1) ** 5, ROUGH_TOLERANCE)
        counts = [int(np.argmax(error <= tolerance)) for error in errors]
        aliased = off_grid > 4 * amplitudes[size // 4 :].max(1).sum() + 1e-9
        if max(*counts, given or 0) <= size // 4 and not aliased:
            break
    else:
        counts = [count if count <= size // 4 else min(_ROUGH_HARMONICS, size // 4) for count in counts]

    if given is not None:
        counts = [given, min(counts[1], given)]
    kept = [min(count, len(amplitudes) - 1) for count in counts]
    return Harmonics(
        counts[0],
        counts[1],
        error=float(max(off_grid * aliased, *(error[count] for error, count in zip(errors, kept)))),
        misfit=float(2 * max(spectrum[count + 1 :].sum() for spectrum, count in zip(spectra, kept))),
    )


def _frozen(signal: np.ndarray, turns: np.ndarray, at: float | None = None) -> np.ndarray:
    """Each phase, interpolated over the periods to one slow time."""
    at = len(turns) / 2 if at is None else at
    others = [np.delete(turns, i, 0) for i in range(len(turns))]
    lagrange = np.stack([((at - rest) / (own - rest)).prod(0) for own, rest in zip(turns, others)])
    return (signal * lagrange[:, None, :, None, None, None]).sum(0)


def _truncation_errors(spectrum: np.ndarray) -> np.ndarray:
    """For each K, the error of a step's integral: the lost harmonics, and those that alias onto the mean."""
    orders = np.arange(len(spectrum))
    lost = np.append(np.cumsum((spectrum[1:] / (np.pi * orders[1:]))[::-1])[::-1], 0)
    largest = np.append(np.maximum.accumulate(spectrum[::-1])[::-1], 0)
    return lost + largest[np.minimum(2 * orders + 1, len(spectrum))]


@dataclass(frozen=True)
class Windows:
    count: int
    misfit: float  # pointwise, the mean over the steps tried


def measure_windows(
    probe: Probe, period: float, harmonics: int, h: float, starts: np.ndarray, allowed: float
) -> Windows:
    """The fewest windows whose rule predicts the SDE between its nodes; failing that, the best."""
    offsets = h * scattered(12)
    actual, best = probe(starts + offsets[:, None]), Windows(2, math.inf)
    for count in (2, 3, 4, 6, 8):
        if not spans_periods(h / period, count):
            break
        rule = PeriodicRule(np.array([h]), as_double(period), harmonics, count)
        predicted = np.tensordot(
            rule.witness(as_double(offsets[None]))[1][0, ..., 0].numpy(), probe(starts + rule.offsets.numpy().T), 1
        )
        misfits = probe.size(predicted - actual, 8 * probe.floor).max(2)
        if misfits.max() <= SLOW_TOLERANCE + allowed:
            return Windows(count, min(float(misfits.max()), SLOW_TOLERANCE))
        best = min(
            best, Windows(count, max(float(misfits.mean()), 1.01 * SLOW_TOLERANCE)), key=lambda tried: tried.misfit
        )
    return best
