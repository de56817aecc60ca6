"""Integrates the columns over intervals, on panels that are refined until each holds a polynomial."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._probing.precision import time_grain
from ..._rules.integrals import Integrals, concatenated
from ..._rules.panels import panel
from .columns import Columns
from .locating import Grid, bisect_breaks, suspect_gaps

# Nodes on a panel, how many of its last Legendre coefficients must be small, and how small. Its integral is exact to
# twice its degree, and at a kink or a jump it is off by a twentieth of them, with a random sign.
_RUNGS = ((5, 2, 1e-4), (12, 3, 1e-4), (32, 4, 1e-3))
_TOP = len(_RUNGS) - 1
_KINKED = 30  # times more is allowed of a derivative that jumps with every ReLU
_DEGREE_TOLERANCE = 1e-4
_ENTRIES = 2**21  # of the samples that are held at once
_SHORTEST = 16  # grains of t


class TooLong(Exception):
    """The scan passed its limit of samples."""


class Layout(NamedTuple):
    """How a scan starts."""

    resolution: float  # no two samples are farther apart
    root: float  # the length of the first panels
    grid: Grid | None = None
    tolerance: float = 0.0  # if that is above the panels' own


class Panels(NamedTuple):
    """In the order of time."""

    owners: np.ndarray  # the interval that each belongs to
    starts: np.ndarray
    lengths: np.ndarray
    counts: np.ndarray  # of the Gauss nodes that would interpolate it
    integrals: Integrals
    breaks: np.ndarray  # the jumps and kinks that were located


def subdivided(starts: np.ndarray, lengths: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equal parts: the interval that each came from, and their starts and lengths."""
    counts = np.ceil(lengths / longest * (1 - 1e-9)).astype(int)
    owners = np.repeat(np.arange(len(counts)), counts)
    parts = (lengths / counts)[owners]
    return owners, starts[owners] + parts * (np.arange(len(owners)) - (counts.cumsum() - counts)[owners]), parts


def scan(columns: Columns, starts: np.ndarray, lengths: np.ndarray, layout: Layout, limit: float) -> Iterator[Panels]:
    """A stretch of time after another. `limit` bounds `columns.samples`."""
    owners = np.arange(len(starts))
    if layout.grid is not None:
        points = [layout.grid.inside(a, a + length) for a, length in zip(starts, lengths)]
        cuts = np.repeat(owners, list(map(len, points))), np.concatenate(points)
        owners, starts, lengths = _cut(starts, lengths, *cuts)
    parents, starts, lengths = subdivided(starts, lengths, layout.root)
    owners, size = owners[parents], columns.groups * columns.width
    most = max(1, _ENTRIES // (size * max(columns.width, _RUNGS[_TOP][0])))
    for i in range(0, len(starts), most):
        some = slice(i, i + most)
        whole = layout.grid is None and lengths[some] > layout.root / 2
        rungs = np.where(whole, _TOP, _first_rung(lengths[some], layout.resolution))
        yield _refine(columns, np.stack((owners[some], starts[some], lengths[some], rungs), 1), layout, most, limit)


def _first_rung(lengths: np.ndarray, resolution: np.ndarray | float) -> np.ndarray:
    return sum(lengths * panel(count).gap > resolution for count, *_ in _RUNGS[:_TOP]) + 0 * lengths


def _cut(
    starts: np.ndarray, lengths: np.ndarray, owners: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces of these intervals between points inside them, as for `subdivided`."""
    owners, edges = np.append(np.arange(len(starts)), owners), np.append(starts, points)
    order = np.lexsort((edges, owners))
    owners, edges = owners[order], edges[order]
    ends = np.where(np.diff(owners, append=-1) == 0, np.roll(edges, -1), (starts + lengths)[owners])
    kept = ends > edges
    return owners[kept], edges[kept], (ends - edges)[kept]


def _refine(columns: Columns, pending: np.ndarray, layout: Layout, most: int, limit: float) -> Panels:
    """A row of `pending` is a panel's owner, start, length and rung."""
    grain = time_grain(columns.model)
    done, integrals, breaks = [], [], [np.zeros(0)]
    while len(pending):
        if columns.samples > limit:
            raise TooLong
        rung = int(pending[:, 3].min())
        taken = np.flatnonzero(pending[:, 3] == rung)[-most:]
        rows, pending = pending[taken], np.delete(pending, taken, 0)
        rule, start, length = panel(_RUNGS[rung][0]), rows[:, 1:2], rows[:, 2:3]
        inset = np.minimum(2 * grain, length / 2)
        times = start + np.clip(length * rule.nodes, inset, length - inset)
        values = columns(times)

        counts, good = _judge(columns, values, rung, grain / length, layout.tolerance)
        good |= length[:, 0] <= _SHORTEST * grain
        done.append(np.column_stack((rows[good, :3], counts[good])))
        integrals.append(rule.integrals(values[good], length[good, 0]))
        rows = rows[~good]
        if rung < _TOP:
            rows[:, 3] += 1
        elif len(rows):
            rows, located = _split(columns, rows, times[~good], values[~good], layout)
            breaks.append(located)
        pending = np.concatenate((pending, rows))

    owners, starts, lengths, counts = np.concatenate(done).T
    order = np.lexsort((starts, owners))
    sorted_integrals = concatenated(integrals).at(order)
    return Panels(
        owners[order].astype(int),
        starts[order],
        lengths[order],
        counts[order].astype(int),
        sorted_integrals,
        np.concatenate(breaks),
    )


def _judge(
    columns: Columns, values: np.ndarray, rung: int, grains: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """How many coefficients each panel needs, and whether it has enough."""
    count, tail, tolerance = _RUNGS[rung]
    flat = values.reshape(len(values), count, -1)
    series = np.abs(panel(count).analysis @ flat)
    size = np.maximum(series.max(1).reshape(len(values), *values.shape[2:]), columns.usual)
    if columns.model.nonsmooth_tangents:
        size[..., columns.derivatives] *= _KINKED
    # A wave of degree n changes by about 2n times its size over the panel, and t is known to a grain only.
    noise = 4 * columns.noise(series.max(1)) + (4 * count * grains * series[:, count // 4 : count // 2].max(1))
    series = ((series - noise[:, None]) / size.reshape(len(values), 1, -1)).max(2)
    needed = count - np.argmax(series[:, ::-1] > max(_DEGREE_TOLERANCE, least), 1)
    return np.where(series.max(1) > _DEGREE_TOLERANCE, needed, 1), series[:, -tail:].max(1) <= max(tolerance, least)


def _split(
    columns: Columns, rows: np.ndarray, times: np.ndarray, values: np.ndarray, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """At the breaks that stand out, or else in the middle. Also returns the breaks."""
    flat = values.reshape(*times.shape, -1)
    panels, gaps = suspect_gaps(panel(times.shape[1]).nodes, flat)
    around, breaks = (panels[:, None], gaps[:, None] + np.arange(-1, 3)), np.zeros(0)
    if len(panels):
        breaks = bisect_breaks(lambda t: columns(t).reshape(len(t), -1), times[around], flat[around])
    panels, breaks = panels[np.isfinite(breaks)], breaks[np.isfinite(breaks)]
    halved = np.setdiff1d(np.arange(len(rows)), panels)
    middles = rows[halved, 1] + rows[halved, 2] / 2
    parents, starts, lengths = _cut(rows[:, 1], rows[:, 2], np.append(panels, halved), np.append(breaks, middles))
    spacing = np.minimum(layout.resolution, 2 * rows[parents, 2] * panel(times.shape[1]).gap)  # or a piece could alias
    rungs = np.where(np.isin(parents, halved), _TOP, _first_rung(lengths, spacing))
    return np.stack((rows[parents, 0], starts, lengths, rungs), 1), breaks
