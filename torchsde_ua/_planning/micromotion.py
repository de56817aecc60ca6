"""Measures how far one period of the drift moves the state."""

from typing import NamedTuple

import numpy as np

from .._equation.equation import combine
from .._probing.probe import Probe
from .._probing.rounding import to_numpy
from .._rules.periodic import Cycle
from .._rules.times import as_double

_EXTRA, _FEW_EXTRA = 14, 2  # harmonics beyond the drift's own in which the swing is measured: if cheap, and if not
_STRONG = 1e-3  # of the drift: a harmonic that the swing brings is resolved from this size, as the audit would ask


class Micromotion(NamedTuple):
    harmonics: int  # enough to average the drift along the oscillating state
    error: np.ndarray  # what the method misses over the span, for each component
    drift: float  # its largest value
    bend: float = 0.0  # the part of the drift, relatively, that is of second order in the swing


def measure_micromotion(probe: Probe, start: float, period: float, harmonics: int, h: float, order: int) -> Micromotion:
    """Picard iterations over one period. A method of order p has the first p, and misses what the third adds."""
    equation, span, y = probe.model.equation, probe.span, probe.y
    cycle = Cycle(harmonics + (_EXTRA if probe.cheap else _FEW_EXTRA))
    times = as_double(min(start, span.end - period) + period * cycle.phases.numpy())
    integrate = (period * cycle.swing(cycle.phases)).to(y)[..., None]
    drifts = [equation.drift(times, y)]
    try:
        for _ in range(2):
            drifts.append(equation.drift(times, y + combine(integrate, drifts[-1])))
        mirrored = equation.drift(times, y - combine(integrate, drifts[0])).nan_to_num(0, 0, 0)
    except Exception:  # the iterate left the SDE's domain, which the solve itself may never do
        return Micromotion(harmonics, np.zeros(y.shape[1]), 0.0)
    drifts = [drift.nan_to_num(0, 0, 0) for drift in drifts]

    missed = drifts[2] - drifts[order - 1]
    damage = span.length * (missed.mean(0).abs() + combine(integrate, missed).abs().amax(0) / h)
    bend = 0.0
    if order > 1:
        scale = np.maximum(probe.scale[0], to_numpy(drifts[0].abs().amax((0, 1))))
        spectrum = np.abs(np.fft.rfft(to_numpy(drifts[1] - drifts[0]), axis=0)).max(1) * 2 / cycle.count
        floor = probe.model.rounding(np.stack((scale, scale)), y)[0]
        bends = to_numpy(((drifts[1] + mirrored - 2 * drifts[0]).abs() / 2 + missed.abs()).amax((0, 1)))
        bend = float(((bends - floor) / np.where(scale > 0, scale, 1)).max())
        strong = (spectrum > _STRONG * scale + floor).any(1) & (np.arange(len(spectrum)) > 0)
        harmonics = max(harmonics, (int(np.flatnonzero(strong).max(initial=0)) + 1) // 2)
    return Micromotion(harmonics, to_numpy(damage.amax(0)), float(drifts[0].abs().max()), bend)
