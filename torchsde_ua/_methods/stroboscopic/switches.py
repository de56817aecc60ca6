"""Finds where a periodic drive is switched, so that steps end there.

A leap samples three periods. A strong drive that is switched between them shifts the state for good, unseen.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._probing.probe import Probe
from ..._report import Report
from ..._rules.mesh import ListedMesh, Mesh
from ..._rules.times import Span
from .breaks import find_breaks
from .grids import Layout
from .trials import Trials

_ORDER = 6  # of the differences from period to period, at fixed phases
_SCAN = 2048  # periods across the span that are all looked at, for a burst; fewer if every path must be sampled
_FELT = 1e-5  # of the state: what a jump must add in one step to be worth locating, or in a sliver to end it
_STEEP, _STEEP_FELT = 5e-3, 0.02  # of the drift, and of the state in a step: a difference that 3 radians a step make
_MOST_SWITCHES = 256  # that are located, in some milliseconds each
_MANY_SWITCHES = 16  # past these, one within a few periods of a mesh point is taken to lie on it
_SAME_PHASE = 1e-6


class Switches(NamedTuple):
    times: list[float]
    steep: float | None = None  # a time near which the drive changes too fast for a leap, and no step can end


def cut_at_switches(mesh: Mesh, trials: Trials, report: Report) -> Mesh:
    points = np.append(mesh.intervals(0, mesh.steps)[0], mesh.span.end)
    times, steep = _find_switches(trials, points)
    if steep is not None:
        report.add(
            "long_leap",
            f"The drive's envelope or phase changes abruptly near t={steep:.6g}, and a leap passes over that. Lower "
            "`dt`, or list times in `jumps` at which steps should end.",
        )
    # `Mesh.cut` leaves no sliver of a step, but a strong drive moves the state in one.
    rate, uncut = (trials.probe.scale[0] / trials.sizes).max(), len(points)
    for time in times:
        if rate * np.abs(points - time).min() > _FELT:
            points = np.union1d(points, [time])
    return mesh if len(points) == uncut else ListedMesh(points.tolist(), mesh)


def _find_switches(trials: Trials, mesh_times: np.ndarray) -> Switches:
    """Cells of periods in which the drift changes roughly are halved, until they look smooth or hold six periods."""
    layout, h = trials.layout, trials.h
    probe = Probe(replace(trials.probe.model, parameters=()))
    first, last = layout.number_at(np.array(probe.span)) + np.array([1, -1])
    if last - first < _ORDER:
        return Switches([])
    wanted = min(max(h / layout.length, _ORDER), last - first) / _ORDER
    spacing, phases = 2 ** math.floor(math.log2(wanted)), _telling_phases(layout)
    cells = np.arange(math.ceil((last - first) / (spacing * _ORDER / 2)))  # cell i starts i half widths in
    steep, reach = np.zeros(0), (spacing * _ORDER / 2 + 2) * layout.length
    limit = _STEEP * (spacing / wanted) ** _ORDER
    scanned = min(spacing, max((last - first) / (_SCAN if probe.cheap else _SCAN // 16), 1))
    while True:
        starts = np.minimum(first + cells * spacing * _ORDER // 2, last - spacing * _ORDER)
        bends = _bends(probe, layout.length * ((starts + spacing * np.arange(_ORDER + 1)[:, None])[..., None] + phases))
        moves = bends * h / trials.sizes
        if 2 * spacing > scanned:
            abrupt = ((bends > limit * probe.scale[0]) & (moves > _STEEP_FELT)).any(1)
            steep = np.append(steep, starts[abrupt] * layout.length + spacing * _ORDER / 2 * layout.length)
        rough = (moves > _FELT).any(1) | (spacing > scanned)
        if spacing == 1 or not rough.any() or rough.sum() > _SCAN + 4 * (_MOST_SWITCHES + len(mesh_times)):
            break
        cells, spacing = np.unique(2 * cells[rough, None] + np.arange(3)), spacing // 2

    windows = (_merged(np.unique(starts[rough & (spacing == 1)])) + layout.phases[0]) * layout.length
    known: list[float] = []
    if len(windows) > _MANY_SWITCHES:  # a context that jumps between steps
        after = mesh_times[np.searchsorted(mesh_times, windows[:, 0])]
        known, windows = after[after <= windows[:, 1]].tolist(), windows[after > windows[:, 1]]
    windows = windows[:_MOST_SWITCHES]
    times = [time for window in windows.tolist() for time in _unrepeated(probe, layout, Span(*window))]
    marks = np.sort([*known, *times, math.inf])
    unexplained = steep[marks[np.searchsorted(marks, steep - reach)] > steep + reach]
    return Switches(times, float(unexplained[-1]) if len(unexplained) and layout.leaps else None)


def _merged(starts: np.ndarray) -> np.ndarray:
    """(windows, 2): the ends of cells that overlap, as they do round one switch. A longer run is no switch."""
    runs = np.split(starts, 1 + np.flatnonzero(np.diff(starts) > _ORDER))
    return np.array([(run[0], run[-1] + _ORDER + 1) for run in runs if 0 < len(run) <= 2 * _ORDER]).reshape(-1, 2)


def _telling_phases(layout: Layout) -> np.ndarray:
    """Away from the breaks; two, as a sinusoid may vanish at one."""
    ends = layout.phases
    return np.resize(ends[:-1], 2) + np.resize(np.diff(ends), 2) * np.array([0.13, 0.41])


def _bends(probe: Probe, times: np.ndarray) -> np.ndarray:
    """[cell, component], from times [period, cell, phase]; 0 within rounding."""
    parts = np.array_split(times, 1 + times.shape[1] // 1024, 1)
    bends = np.concatenate([np.abs(np.diff(probe(x)[..., 0, :, :], _ORDER, axis=0)).max((0, 2, 3)) for x in parts])
    return bends * (bends > 2 ** (_ORDER - 2) * probe.floor[0])


def _unrepeated(probe: Probe, layout: Layout, window: Span) -> list[float]:
    """The breaks in the window that not every period has. A switch may fall on one that they do."""
    found = find_breaks(probe, window) or []
    phases = np.array(layout.breaks)

    def repeats(time: float, width: float) -> bool:
        gaps = np.abs((time / layout.length - phases + 0.5) % 1 - 0.5)
        return bool((gaps <= _SAME_PHASE + width / layout.length).any())

    return [time for time, width in found if not repeats(time, width)] or [time for time, _ in found]
