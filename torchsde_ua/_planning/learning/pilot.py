"""Scans a few short windows first, to learn how to scan the rest and what that will cost."""

import numpy as np

from ..._rules.panels import panel
from ..._rules.times import scattered
from .columns import Columns
from .locating import find_grid
from .scanning import Layout, Panels, TooLong, scan, subdivided

_WINDOWS, _FEW_WINDOWS = 8, 3  # the fewer where each sample is a call
_WINDOW = 2e-3  # of the span, at the most, where samples are cheap
_DENSER = 8  # a second look at the windows has so many times the samples
_LOOKS = 3
_CHANGE = 2e-4  # of the mean over the windows: more shows that pulses fell between the samples
_BUDGET, _SMALL_BUDGET = 10**5, 3000  # samples for the windows, which shrink until that suffices
_GRID_SAMPLES = 5  # on each cell of a grid, at the least
_DOUBT = 2  # the most that the windows' cost may be above the whole scan's


def survey(columns: Columns, starts: np.ndarray, lengths: np.ndarray, layout: Layout, limit: float) -> Layout:
    """Raises `TooLong` at once if scanning these intervals would take more than `limit` samples."""
    if columns.cheap:
        layout = layout._replace(root=min(layout.root, _WINDOW * columns.model.span.length))
    _, roots, sizes = subdivided(starts, lengths, layout.root)
    count, budget = (_WINDOWS, _BUDGET) if columns.cheap else (_FEW_WINDOWS, _SMALL_BUDGET)
    budget = max(budget // columns.cost, _SMALL_BUDGET)
    picked = np.unique(np.searchsorted(sizes.cumsum(), sizes.sum() * scattered(count)))
    roots, sizes = roots[picked], sizes[picked]

    def look(layout: Layout, allowed: float) -> tuple[list[Panels], np.ndarray]:
        found = list(scan(columns, roots, sizes, layout, columns.samples + allowed))
        return found, sum(part.integrals.zeroth.sum(0) for part in found) / sizes.sum()

    while True:
        before = columns.samples
        try:
            found, mean = look(layout, budget)
            break
        except TooLong:
            if budget * lengths.sum() / sizes.sum() > _DENSER * _DOUBT * limit:  # even a grid would not save enough
                raise
            sizes, layout = sizes / _DENSER, layout._replace(root=layout.root / _DENSER)
    breaks, widths = (np.concatenate([getattr(part, name) for part in found]) for name in ("breaks", "lengths"))
    grid = find_grid(breaks, sizes.sum())
    rate = _GRID_SAMPLES / grid.spacing if grid else (columns.samples - before) / sizes.sum() / _DOUBT
    if rate * lengths.sum() > limit:
        raise TooLong
    if grid:
        return layout._replace(grid=grid)

    widths = np.sort(widths)
    usual = float(widths[np.searchsorted(widths.cumsum(), widths.sum() / 2)])
    smooth = len(breaks) < len(widths) / 4
    if smooth and usual < sizes.min():  # every longer panel would be sampled only to be halved
        layout = layout._replace(root=usual)
    if not columns.cheap or (smooth and widths[0] > usual / _DENSER):
        return layout
    spacing = min(layout.resolution, usual * (panel(32).gap if smooth else 1))
    for _ in range(_LOOKS):  # the panels differ, so there may be a train of pulses
        spacing /= _DENSER
        denser = layout._replace(resolution=spacing, root=min(layout.root, spacing / panel(32).gap))
        _, finer_mean = look(denser, limit)
        if (np.abs(finer_mean - mean) <= _CHANGE * np.maximum(np.abs(mean), columns.usual)).all():
            break
        layout, mean = denser, finer_mean
    return layout
