"""Measures the Fourier rule that a periodic SDE needs: its harmonics, and the windows that follow its slow change."""

import math
from dataclasses import dataclass

import numpy as np

from .._probing.probe import DIFFUSION, DRIFT, Probe
from .._rules.periodic import PeriodicRule, spans_periods
from .._rules.times import as_double, scattered
from .._settings import MAX_HARMONICS
from .gauss_nodes import ROUGH_TOLERANCE

SLOW_TOLERANCE = 1e-3  # pointwise, for the slow factor of a fast drift; its integral is far more accurate
_SIZES = (61, 251, 1021, 4 * MAX_HARMONICS + 3)  # primes, of which a quarter are trusted: no harmonic aliases on two
_SHORT_SERIES = 1e-9  # the error that three harmonics may leave; K may leave (K / 3)^5 times that
_ROUGH_HARMONICS = 128  # the harmonics for a drift that no number of them would resolve
_ALIASED = 4  # times what the tail of the series accounts for: a larger defect off the grid shows aliasing
_WINDOWS = (2, 3, 4, 6, 8)  # more would cost as much as the Gauss nodes of a shorter step
_ROUNDING_MARGIN = 8  # a prediction is a sum of several rounded samples


@dataclass(frozen=True)
class Harmonics:
    """The harmonics that the drift and the diffusion need, and the errors that they leave."""

    drift: int
    diffusion: int
    error: float  # of the integral over a step, relative
    misfit: float  # pointwise
    divisor: int  # the greatest common divisor of the harmonics that are present


def measure_harmonics(
    probe: Probe, period: float, starts: np.ndarray, periods: int, given: int | None, thorough: bool
) -> Harmonics:
    """Choose the harmonics from the discrete Fourier series of one period at each start.

    The grid is refined until the series ends in its first quarter, and predicts samples off the grid. Over several
    `periods`, slow change is interpolated away first. `given` is the option `harmonics`.
    """
    sizes = _SIZES[int(probe.cheap and periods == 1) : 4 if thorough else 2]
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
        misfit=float(2 * max(spectrum[count + 1 :].sum() for spectrum, count in zip(spectra, kept))),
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
class Windows:
    """How many periods of a step are sampled, to follow the slow change from one to the next."""

    count: int
    misfit: float  # pointwise, the mean over the steps tried


def measure_windows(
    probe: Probe, period: float, harmonics: int, h: float, starts: np.ndarray, allowed: float
) -> Windows:
    """The fewest windows whose rule predicts the SDE between its nodes; failing that, the best."""
    offsets = h * scattered(12)
    actual, best = probe(starts + offsets[:, None]), Windows(2, math.inf)
    for count in _WINDOWS:
        if not spans_periods(h / period, count):
            break
        rule = PeriodicRule(np.array([h]), as_double(period), harmonics, count)
        predicted = np.tensordot(
            rule.check_node(as_double(offsets[None]))[1][0, ..., 0].numpy(), probe(starts + rule.offsets.numpy().T), 1
        )
        misfits = probe.size(predicted - actual, _ROUNDING_MARGIN * probe.floor).max(2)
        if misfits.max() <= SLOW_TOLERANCE + allowed:
            return Windows(count, min(float(misfits.max()), SLOW_TOLERANCE))
        best = min(
            best, Windows(count, max(float(misfits.mean()), 1.01 * SLOW_TOLERANCE)), key=lambda tried: tried.misfit
        )
    return best
