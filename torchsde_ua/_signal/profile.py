"""Where a signal varies, and how fast: what is kept of a subdivision."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._rules.times import Span
from .budget import Budget, OverBudget
from .pilot import pilot
from .subdivision import Source, Start, subdivide

_QUICK = 3e4  # the work up to which a subdivision is simply tried, without a pilot


class Profile(NamedTuple):
    """Panels that tile an interval.

    The density of a panel is the degree of the signal on it, over its length. It is about half the signal's highest
    angular frequency there, and 0 where the signal is constant.
    """

    edges: np.ndarray
    densities: np.ndarray
    breakpoints: np.ndarray  # rising; each is an edge, or lies within rounding of one

    @classmethod
    def uniform(cls, span: Span, density: float = 0.0) -> "Profile":
        return cls(np.array(span), np.array([density]), np.zeros(0))

    @property
    def nodes(self) -> float:
        """About how many nodes resolve the signal."""
        return float(self.densities @ np.diff(self.edges)) + len(self.densities)

    def degrees(self, starts: np.ndarray, lengths: np.ndarray, margin: float) -> np.ndarray:
        """For each interval, its length times the highest density in it; infinite if it holds a breakpoint.

        What lies within `margin` of its ends does not count.
        """
        margins = np.minimum(margin, lengths / 4)
        ends = np.stack((starts + margins, starts + lengths - margins), 1)
        first, last = (np.searchsorted(self.edges, ends.T) - 1).clip(0, len(self.densities) - 1)
        highest = np.maximum.reduceat(np.append(self.densities, 0), np.stack((first, last + 1), 1).ravel())[::2]
        broken = np.diff(np.searchsorted(self.breakpoints, ends))[:, 0] > 0
        return np.where(broken, np.inf, highest * lengths)


def merged(profiles: Sequence[Profile]) -> Profile:
    """The profile of several signals together."""
    if len(profiles) == 1:
        return profiles[0]
    edges = np.unique(np.concatenate([profile.edges for profile in profiles]))
    middles = (edges[:-1] + edges[1:]) / 2
    densities = [np.pad(x.densities, 1)[np.searchsorted(x.edges, middles)] for x in profiles]
    return Profile(edges, np.max(densities, 0), np.unique(np.concatenate([x.breakpoints for x in profiles])))


def profile_of(source: Source, windows: np.ndarray, start: Start, budget: Budget) -> Profile:
    """Subdivide the windows, which are rows of a start and an end. Between them the density is 0."""
    starts, lengths = windows[:, 0], windows[:, 1] - windows[:, 0]
    if source.batched:
        try:
            return _collected(subdivide(source, starts, lengths, start, budget.capped(work=_QUICK)), windows, start)
        except OverBudget:
            pass
    start = pilot(source, starts, lengths, start, budget)
    return _collected(subdivide(source, starts, lengths, start, budget.capped()), windows, start)


def _collected(parts: Iterable, windows: np.ndarray, start: Start) -> Profile:
    columns = [(part.starts, part.lengths, part.counts, part.breakpoints) for part in parts]
    starts, lengths, counts, breakpoints = map(np.concatenate, zip(*columns))
    if start.grid is not None:
        breakpoints = np.concatenate([breakpoints, *(start.grid.inside(*window) for window in windows)])
    gaps = np.append(windows[:-1, 1][windows[:-1, 1] < windows[1:, 0]], windows[-1, 1])
    edges, densities = np.append(starts, gaps), np.append((counts - 1) / lengths, 0 * gaps)
    order = np.argsort(edges, kind="stable")
    edges, densities = edges[order], densities[order][:-1]
    # Constant panels are joined, unless a breakpoint lies between them.
    idle = (densities[:-1] == 0) & (densities[1:] == 0)
    inner = np.union1d(edges[1:-1][~idle], breakpoints)
    joined = np.concatenate((edges[:1], inner, edges[-1:]))
    own = np.searchsorted(edges, (joined[:-1] + joined[1:]) / 2).clip(1) - 1
    return Profile(joined, densities[own], np.unique(breakpoints))
