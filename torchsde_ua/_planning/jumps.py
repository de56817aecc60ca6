"""Finds the few times at which an SDE jumps, so that steps can end there. A step with a jump is two steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._probing.precision import time_grain
from .._probing.probe import Probe
from .._rules.mesh import Mesh
from .._rules.times import scattered
from .learning.columns import Breadth, Columns
from .learning.patches import first_layout
from .learning.scanning import TooLong, scan
from .sweep import Misses

_A_STEP = 4  # jumps in a step on average, up to which the extra steps cost less than a learned rule
_TRIED = 6  # of the output times, where a sample is costly
_SAMPLES_A_STEP = 600  # that locating so many jumps may take
_ABRUPT, _SMALLEST = 100, 1e-7  # times the change just beside it, and of the drift: less is a slope, or rounding
_NEAR = 1e-6  # of a step: how far from a time the SDE is sampled to see a jump there


def jumps_at_outputs(probe: Probe, mesh: Mesh, times: Sequence[float]) -> list[float]:
    """The context of a latent SDE jumps at the times of its data."""
    inner = np.array([t for t in times if not mesh.locate(t)[1]])
    costly = not probe.cheap or bool(probe.model.equation.looped)
    if not 0 < len(inner) <= _A_STEP * mesh.steps and not (len(inner) and not probe.cheap):
        return []
    values = Probe(replace(probe.model, parameters=()), probe.y)
    near = max(4 * time_grain(probe.model), _NEAR * mesh.dt)

    def jumps(at: np.ndarray) -> np.ndarray:
        before, after, later = values(np.minimum(at + near * np.array([[-1], [1], [3]]), probe.span.end))
        across, beside = (values.size(x).max(1) for x in (after - before, later - after))
        return across > _ABRUPT * beside + _SMALLEST

    if costly and len(inner) > _TRIED:
        return inner.tolist() if jumps(inner[(len(inner) * scattered(_TRIED)).astype(int)]).mean() >= 0.5 else []
    return inner[jumps(inner)].tolist()


def jumps_in_steps(probe: Probe, starts: np.ndarray, lengths: np.ndarray, misses: Misses) -> list[float]:
    """All jumps and kinks in these steps, if they are few."""
    model = replace(probe.model, trained=(), nonsmooth_tangents=False)
    calibration = np.append(misses.times[:: len(misses.times) // 16 + 1], starts[:4] + lengths[:4] / 2)
    columns = Columns(model, Breadth(variants=2), (), bool(misses.noise.any()), calibration)
    layout = first_layout(float(lengths.max()) / 2)
    try:
        for some in (slice(len(starts) // 2, len(starts) // 2 + 1), slice(None)):  # one step tells of a fast signal
            limit = columns.samples + _SAMPLES_A_STEP * max(len(starts[some]), 2)
            found = list(scan(columns, starts[some], lengths[some], layout, limit))
    except TooLong:
        return []
    breaks = np.concatenate([part.breaks for part in found])
    return breaks.tolist() if len(breaks) <= _A_STEP * len(starts) else []
