"""Refines a period, by shifting a later stretch of the signal until it is in phase with an earlier one."""

import math

import numpy as np

from .._probing.probe import Probe

_PHASES = 67  # a prime, so that no low harmonic aliases
_MARGIN = 0.1  # of the period: a larger shift could lock on to a neighbouring peak
_TELLING = 0.1  # the slope of the values against that of their derivatives, from which the values alone are aligned
_ROUNDS, _SETTLED = 8, 1e-10  # of the secant method, which converges in three or four; its last step, in periods
_ALIKE = 0.9  # the correlation that a waveform keeps with itself under a slow envelope
_JUMP = 0.25  # of the signal's range: a smooth waveform of a few harmonics changes less between two phases
_LIKENESS = 0.7, 1.5  # of a change to the jump that is sought: wide enough for an envelope, too narrow for half a jump


def features(probe: Probe, times: np.ndarray) -> np.ndarray:
    signal = probe(times)
    return probe.relative(signal * (np.ptp(signal, axis=0) > 4 * probe.floor)).reshape(len(times), -1)


def align(probe: Probe, period: float, turns: int, base: float, stretch: float = math.inf) -> float | None:
    """Adjust the period until the waveform, `turns` periods on, is in phase with itself. None if they differ.

    It compares one period, or a shorter `stretch` if the period holds too many cycles for its samples.
    """
    span = probe.span
    stretch = min(stretch, period)
    lag, margin = turns * period, _MARGIN * stretch
    length = min(stretch, span.length - lag - 2 * margin)
    if length < stretch / 4:
        return None
    start = min(max(base, span.start + margin), span.end - lag - length - margin)
    times = start + length * (np.arange(_PHASES) + 0.5) / _PHASES
    here = features(probe, times)
    centred = here - here.mean(0)
    shift = _shift_of_jump(probe, times, here, lag, margin)
    if shift is not None and _alike(centred, features(probe, times + lag + shift)):
        return (lag + shift) / turns

    slope = np.gradient(here, length / _PHASES, axis=0, edge_order=2)
    slope -= slope.mean(0)  # so that a slow trend does not pass for a shift
    slope -= centred * (centred * slope).sum(0) / np.maximum((centred**2).sum(0), 1e-300)  # nor a slow envelope
    half = slope.shape[1] // 2
    if len(probe.scale) > 2 and np.linalg.norm(slope[:, :half]) > _TELLING * np.linalg.norm(slope[:, half:]):
        slope[:, half:] = 0  # the values suffice, and their derivatives in the parameters may grow with t
    gain, scale = (slope * slope).sum(), probe.scale
    if gain == 0:
        return None

    shift, previous = 0.0, None
    for _ in range(_ROUNDS):
        there = features(probe, times + lag + shift)
        there *= np.repeat(probe.scale / np.where(scale > 0, scale, 1), there.shape[1] // scale.size, 0).ravel()
        lead = ((there - here) * slope).sum()
        if previous is not None and (lead - previous[1]) * (shift - previous[0]) > 0:
            gain = (lead - previous[1]) / (shift - previous[0])  # the secant method
        previous, shift = (shift, lead), shift - lead / gain
        if abs(shift) > margin:
            return None
        if abs(lead / gain) < max(_SETTLED * period, 4 * math.ulp(span.magnitude)):
            break
    return (lag + shift) / turns if _alike(centred, there) else None


def _alike(centred: np.ndarray, other: np.ndarray) -> bool:
    other = other - other.mean(0)
    return bool((other * centred).sum() > _ALIKE * np.linalg.norm(other) * np.linalg.norm(centred))


def _shift_of_jump(probe: Probe, times: np.ndarray, here: np.ndarray, lag: float, margin: float) -> float | None:
    """A square wave or a sawtooth has no slope to align by. Its jump marks the phase instead."""
    changes = np.diff(here, axis=0)
    i = int(np.argmax((changes**2).sum(1)))
    if np.linalg.norm(changes[i]) <= _JUMP * np.linalg.norm(np.ptp(here, axis=0)):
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
        if not _LIKENESS[0] < likeness[i] < _LIKENESS[1]:
            return None
        start, end = times[i : i + 2]
        if end - start <= 4 * math.ulp(probe.span.magnitude):
            return float(start)
