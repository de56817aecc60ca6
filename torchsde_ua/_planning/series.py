"""Counts the terms that the SDE needs in t, at a probe's states: of a Legendre series, or of a Fourier series."""

import math
from dataclasses import dataclass

import numpy as np

from .._probing.probe import DIFFUSION, DRIFT, Probe
from .._rules.gauss import INTERPOLATION_TOLERANCE, gauss_nodes
from .._rules.periodic import fourier_rule, spans_periods
from .._rules.times import as_double, scattered
from .._settings import MAX_HARMONICS

ROUGH_TOLERANCE = 1e-4  # of an integral, relative to the drift, where kinks, jumps or float32 make more samples futile
WORTH_SAYING = 1e-3  # such an error, from which the user is warned
SLOW_NODES = 6  # a function that so many Gauss nodes resolve is slow against the step
_ROUGH_TERM = 0.03  # the largest term that an interpolant may then lack
_SPARE_NODES = 12  # the most that are spent on making the interpolant as exact as the integral
_STILL = 1e-6  # a diffusion whose fast part is below this in most steps counts as slow
_EXACT = 1e-10  # a drift that repeats to this has no slow change that a million periods would add up
SLOW_TOLERANCE = 1e-3  # pointwise, for the slow factor of a fast drift; its integral is far more accurate
_SIZES = (61, 251, 1021, 4 * MAX_HARMONICS + 3)  # primes, of which a quarter are trusted: no harmonic aliases on two
_SHORT_SERIES = 1e-9  # the error that three harmonics may leave; K may leave (K / 3)^5 times that
_ROUGH_HARMONICS = 128  # the harmonics for a drift that no number of them would resolve
_ALIASED = 4  # times what the tail of the series accounts for: a larger defect off the grid shows aliasing
_WINDOWS = (2, 3, 4, 6, 8)  # more would cost as much as the Gauss nodes of a shorter step
_ROUNDING_MARGIN = 8  # a prediction is a sum of several rounded samples


@dataclass(frozen=True)
class Nodes:
    """The Gauss nodes that a step needs, and the errors that they leave."""

    count: int
    fast_diffusion: bool
    error: float  # of the integral, relative
    residual: float  # pointwise, in a typical step


def measure_nodes(probe: Probe, starts: np.ndarray, h: float, slow_terms: int, sizes: tuple[int, ...]) -> Nodes:
    """Choose the nodes from the Legendre series sum_k c_k P_k of the steps from these starts.

    The interpolant on n nodes is off by sum_{k >= n} |c_k|, and its integral by about max_{k >= 2n} |c_k| / √k. The
    integral decides, unless a few more nodes make the interpolant exact too, as they do for a smooth drift in float64.
    A diffusion counts as fast if it has more than `slow_terms`. The series is tried at each of the `sizes`.
    """
    for size in sizes:
        nodes, _, analysis = gauss_nodes(size)
        series = np.tensordot(analysis, probe(starts + h * nodes[:, None]), 1)
        terms = probe.size(series, math.sqrt(size) * probe.floor / 4)  # [degree, step, group]
        is_fast = bool(np.median(terms[slow_terms:, :, DIFFUSION].max((0, 2))) > _STILL)
        terms = (terms if is_fast else terms[..., DRIFT]).max(2)
        tails, later = terms[::-1].cumsum(0)[::-1], np.maximum.accumulate(terms[::-1])[::-1].mean(1)
        errors = (later / np.sqrt(np.arange(1, size + 1)))[::2]
        rough = int(max((errors > 2 * ROUGH_TOLERANCE).sum(), (later > _ROUGH_TERM).sum(), 2))
        exact = int(max((tails.max(1) > INTERPOLATION_TOLERANCE).sum(), 1 + tails[1].any()))
        most = rough + _SPARE_NODES if probe.y.element_size() == 8 else SLOW_NODES
        if exact <= min(most, size - 3):
            return Nodes(exact, is_fast, 0.0, 0.0)
        is_falling = terms[-3:].max() < terms[size // 2 :].max() / 100  # then it is smooth, and may yet end
        if rough <= size // 4 and not (is_falling and most > SLOW_NODES):
            break
    count = rough if exact <= size - 3 else min(rough, size // 2)
    error = 0.0 if exact <= size - 3 else float(errors[min(count, size // 2 - 2)])
    return Nodes(count, is_fast, error, float(np.quantile(tails[min(count, size - 3)], 0.75)))


def repeats(probe: Probe, times: np.ndarray, lags: np.ndarray, outliers: int = 0) -> bool:
    """Whether the SDE is exactly the same after each lag, but at so many samples, which may have fallen on a jump."""
    before, after = probe(np.stack((times, times + lags)))
    return bool(np.sort(probe.size(after - before).max(1))[-1 - outliers] <= _EXACT * 100**outliers)


@dataclass(frozen=True)
class Harmonics:
    """The harmonics that the drift and the diffusion need, and the errors that they leave."""

    drift: int
    diffusion: int
    error: float  # of the integral over a step, relative
    residual: float  # pointwise
    divisor: int  # the greatest common divisor of the harmonics that are present


def measure_harmonics(
    probe: Probe, period: float, starts: np.ndarray, periods: int, given: int | None, thorough: bool
) -> Harmonics:
    """Choose the harmonics from the discrete Fourier series of one period at each start.

    The grid is refined until the series ends in its first quarter, and predicts samples off the grid. Over several
    `periods`, slow change is interpolated away first. `given` is the option `harmonics`.
    """
    sizes = _SIZES[int(probe.is_small and periods == 1) : 4 if thorough else 2]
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

        errors = list(map(_truncation_errors, spectra))
        counts = list(map(_enough_harmonics, errors))
        aliased = off_grid > _ALIASED * amplitudes[size // 4 :].max(1).sum() + _SHORT_SERIES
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
        residual=float(2 * max(spectrum[count + 1 :].sum() for spectrum, count in zip(spectra, kept))),
        divisor=max(1, math.gcd(*np.flatnonzero(amplitudes[: max(kept) + 1].max(1) > _SHORT_SERIES).tolist())),
    )


def _frozen(signal: np.ndarray, turns: np.ndarray, at: float | None = None) -> np.ndarray:
    """Each phase, interpolated over the periods to one slow time."""
    at = len(turns) / 2 if at is None else at
    others = [np.delete(turns, i, 0) for i in range(len(turns))]
    lagrange = np.stack([((at - rest) / (own - rest)).prod(0) for own, rest in zip(turns, others)])
    return (signal * lagrange[:, None, :, None, None, None]).sum(0)


def _enough_harmonics(errors: np.ndarray) -> int:
    """A short series is taken whole. The tolerance rises with the cost, to `ROUGH_TOLERANCE` at about 30 harmonics."""
    tolerance = np.minimum(_SHORT_SERIES * np.maximum(np.arange(len(errors)) / 3, 1) ** 5, ROUGH_TOLERANCE)
    return int(np.argmax(errors <= tolerance))


def _truncation_errors(spectrum: np.ndarray) -> np.ndarray:
    """For each K, the error of a step's integral: the lost harmonics, and those that alias onto the mean."""
    orders = np.arange(len(spectrum))
    lost = np.append(np.cumsum((spectrum[1:] / (np.pi * orders[1:]))[::-1])[::-1], 0)
    largest = np.append(np.maximum.accumulate(spectrum[::-1])[::-1], 0)
    return lost + largest[np.minimum(2 * orders + 1, len(spectrum))]


@dataclass(frozen=True)
class SlowChange:
    """How many periods of a step are sampled, to follow the slow change from one to the next."""

    windows: int
    residual: float  # pointwise, the mean over the steps tried


def measure_windows(
    probe: Probe, period: float, harmonics: int, h: float, starts: np.ndarray, allowed: float
) -> SlowChange:
    """The fewest windows whose rule predicts the SDE between its nodes; failing that, the best."""
    offsets = h * scattered(12)
    actual, best = probe(starts + offsets[:, None]), SlowChange(2, math.inf)
    for count in _WINDOWS:
        if not spans_periods(h / period, count):
            break
        rule = fourier_rule(np.array([h]), offsets[None], as_double(period), harmonics, count)
        predicted = np.tensordot(rule.cardinals[0, ..., 0].numpy(), probe(starts + rule.offsets.numpy().T), 1)
        residuals = probe.size(predicted - actual, _ROUNDING_MARGIN * probe.floor).max(2)
        if residuals.max() <= SLOW_TOLERANCE + allowed:
            return SlowChange(count, min(float(residuals.max()), SLOW_TOLERANCE))
        best = min(
            best,
            SlowChange(count, max(float(residuals.mean()), 1.01 * SLOW_TOLERANCE)),
            key=lambda tried: tried.residual,
        )
    return best
