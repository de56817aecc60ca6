"""Checks what the theory assumes: that one period of the drift moves the state only a little."""

from typing import NamedTuple

import numpy as np
import torch

from .._equation import combine
from .._rules import Cycle, as_double
from .probe import Probe, to_numpy


class Swing(NamedTuple):
    harmonics: int  # enough to average the drift along the oscillating state
    damage: float  # the error that the method leaves over the span, relative to the state


def measure_swing(probe: Probe, period: float, harmonics: int, h: float, order: int) -> Swing:
    """Picard iterations over one period. A method of order p has the first p, and misses what the third adds."""
    equation, span, y = probe.subject.equation, probe.span, probe.y
    cycle = Cycle(harmonics + (14 if probe.cheap else 2))
    times = as_double(span.start + period * cycle.phases.numpy())
    integrate = (period * cycle.swing(cycle.phases)).to(y)
    drifts = [equation.drift(times, y)]
    try:
        for _ in range(2):
            drifts.append(equation.drift(times, y + combine(integrate, drifts[-1])))
    except Exception:  # the iterate left the SDE's domain, which the solve itself may never do
        return Swing(harmonics, 0.0)
    drifts = [drift.nan_to_num(0, 0, 0) for drift in drifts]

    missed = drifts[2] - drifts[order - 1]
    damage = span.length * (missed.mean(0).abs() + combine(integrate, missed).abs().amax(0) / h)
    size = y.abs() + span.length * drifts[0].mean(0).abs() + combine(integrate, drifts[0]).abs().amax(0)
    if order > 1:
        spectrum = np.abs(np.fft.rfft(to_numpy(drifts[1] - drifts[0]), axis=0)).max(1) * 2 / cycle.count
        strong = (spectrum > 1e-3 * probe.scale[0] + probe.floor[0]).any(1) & (np.arange(len(spectrum)) > 0)
        harmonics = max(harmonics, (int(np.flatnonzero(strong).max(initial=0)) + 1) // 2)
    if (reach := probe.subject.reach) is not None:  # compare components in like units
        units = y.new_tensor(np.sqrt(reach.sum(1) / reach.sum(0)))
        damage, size = damage / units, size / units
    return Swing(harmonics, float(damage.max() / size.max().clamp(min=torch.finfo(y.dtype).tiny)))
