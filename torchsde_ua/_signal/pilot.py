"""Subdivides a few short windows first, to learn how to subdivide the rest and what that will cost."""

import numpy as np

from .._rules.times import scattered
from .breakpoints import find_grid
from .budget import Budget, OverBudget
from .subdivision import Source, Start, first_panels, subdivide

_WINDOWS, _FEW_WINDOWS = 8, 3  # the fewer are for a source whose every sample is a call
_WORK, _FEW_SAMPLES = 3e4, 1500  # what the windows may cost: in batches, and in single calls
_WINDOW = 2e-3  # the longest window, as a share of all the intervals, if samples come in batches
_SHRINK = 16  # the factor by which windows that cost too much are shortened
_FEWEST_SAMPLES = 5  # on any panel
_OVERSTATED = 2  # the windows may overstate the cost of the whole by this factor


def pilot(source: Source, starts: np.ndarray, lengths: np.ndarray, start: Start, budget: Budget) -> Start:
    """A better start for subdividing these intervals. Raises `OverBudget` at once if that would cost too much."""
    total = lengths.sum()
    budget.expect(_FEWEST_SAMPLES * (len(start.edges) + total / start.longest), source.cost)
    longest = min(start.longest, _WINDOW * total) if source.batched else start.longest
    _, roots, sizes = first_panels(starts, lengths, start._replace(longest=longest))
    places = sizes.sum() * scattered(_WINDOWS if source.batched else _FEW_WINDOWS)
    picked = np.unique(np.searchsorted(sizes.cumsum(), places))
    roots, sizes = roots[picked], sizes[picked]
    allowed = max(_WORK / source.cost, _FEW_SAMPLES) if source.batched else _FEW_SAMPLES
    while True:
        own = Budget(samples=allowed)
        try:
            found = list(subdivide(source, roots, sizes, Start(longest), own))
            break
        except OverBudget:
            budget.expect(
                allowed * total / sizes.sum() / (_SHRINK * _OVERSTATED), source.cost
            )  # a grid would save no more
            sizes, longest = sizes / _SHRINK, longest / _SHRINK
    breakpoints = np.concatenate([part.breakpoints for part in found])
    if grid := find_grid(breakpoints, sizes.sum()):
        budget.expect(_FEWEST_SAMPLES * total / grid.spacing, source.cost)
        return start._replace(grid=grid)
    budget.expect((allowed - own.samples) * total / sizes.sum() / _OVERSTATED, source.cost)
    widths = np.sort(np.concatenate([part.lengths for part in found]))
    usual = float(widths[np.searchsorted(widths.cumsum(), widths.sum() / 2)])
    if (
        len(breakpoints) < len(widths) / 4 and usual < sizes.min()
    ):  # every longer panel would be sampled only to be halved
        return start._replace(longest=usual)
    return start
