"""Measures the micromotion: how far the drift moves the state within one period."""

from typing import NamedTuple

import numpy as np
import torch

from .._equation.equation import combine
from .._probing.probe import Probe
from .._probing.rounding import to_numpy
from .._rules.periodic import Cycle
from .._rules.times import as_double

_EXTRA, _FEW_EXTRA = 14, 2  # harmonics beyond the drift's own that are measured: if samples are cheap, and if not
_STRONG = 1e-3  # a harmonic that the micromotion brings is resolved from this share of the drift on


class Micromotion(NamedTuple):
    harmonics: int  # enough to average the drift along the oscillating state
    error: np.ndarray  # what the method misses over the span, for each component
    drift: float  # its largest value
    bend: float = 0.0  # the share of the drift that is of second order in the micromotion


def measure_micromotion(probe: Probe, start: float, period: float, harmonics: int, h: float, order: int) -> Micromotion:
    """Picard's iteration over one period: f_(k+1) = f(t, y + ∫ (f_k - its mean) dt).

    A method of order p takes the first p iterates into account, and misses what the third adds to them.
    """
    equation, span, y = probe.model.equation.tolerant, probe.span, probe.y
    cycle = Cycle(harmonics + (_EXTRA if probe.cheap else _FEW_EXTRA))
    times = as_double(min(start, span.end - period) + period * cycle.phases.numpy())
    integrate = (period * cycle.antiderivative(cycle.phases)).to(y)[..., None]
    drifts = [equation.drift(times, y)]
    for _ in range(2):
        drifts.append(equation.drift(times, y + combine(integrate, drifts[-1])))
    mirrored = equation.drift(times, y - combine(integrate, drifts[0]))
    # An iterate may leave the SDE's domain, though the solve never does. Those paths are left out.
    inside = (sum(drifts) + mirrored).isfinite().all(2).all(0)
    if not inside.any():
        return Micromotion(harmonics, np.zeros(y.shape[1]), 0.0)
    if not inside.all():
        drifts, mirrored = [drift[:, inside] for drift in drifts], mirrored[:, inside]
    missed = drifts[2] - drifts[order - 1]
    error = span.length * (missed.mean(0).abs() + combine(integrate, missed).abs().amax(0) / h)
    bend = 0.0
    if order > 1:
        scale = np.maximum(probe.scale[0], to_numpy(drifts[0].abs().amax((0, 1))))
        spectrum = np.abs(np.fft.rfft(to_numpy(drifts[1] - drifts[0]), axis=0)).max(1) * 2 / cycle.count
        floor = probe.model.rounding(np.stack((scale, scale)), y)[0] + torch.finfo(y.dtype).tiny
        bends = to_numpy(((drifts[1] + mirrored - 2 * drifts[0]).abs() / 2 + missed.abs()).amax((0, 1)))
        bend = float(((bends - floor) / np.maximum(scale, floor)).max())
        strong = (spectrum > _STRONG * scale + floor).any(1) & (np.arange(len(spectrum)) > 0)
        harmonics = max(harmonics, (int(np.flatnonzero(strong).max(initial=0)) + 1) // 2)
    return Micromotion(harmonics, to_numpy(error.amax(0)), float(drifts[0].abs().max()), bend)
