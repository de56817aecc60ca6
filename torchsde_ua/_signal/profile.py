"""Where a signal varies, and how fast: what is kept of a subdivision."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._rules.times import Span
from .budget import Budget, OverBudget
from .pilot import pilot
from .subdivision import Panels, Source, Start, subdivide

_QUICK = 3e4  # the work up to which a subdivision is simply tried, without a pilot


class Profile(NamedTuple):
    """Panels that tile an interval.

    The rate of a panel is the angular frequency of a sinusoid that would be as hard to interpolate as the signal is
    there. It is 0 where the signal is a straight line, and infinite where it could not be resolved.
    """

    edges: np.ndarray
    rates: np.ndarray
    breakpoints: np.ndarray  # rising; each is an edge, or lies within rounding of one

    @classmethod
    def uniform(cls, span: Span, rate: float = 0.0) -> "Profile":
        return cls(np.array(span), np.array([rate]), np.zeros(0))

    @property
    def is_flat(self) -> bool:
        return len(self.rates) == 1 and self.rates[0] == 0

    @property
    def is_straight(self) -> bool:
        """Whether the signal is a straight line between its breakpoints."""
        return not self.rates.any()

    @property
    def usual_rate(self) -> float:
        """The rate that is not exceeded in most of the interval."""
        order = self.rates.argsort()
        lengths = np.diff(self.edges)[order].cumsum()
        return float(self.rates[order[np.searchsorted(lengths, 0.7 * lengths[-1])]])

    @property
    def nodes(self) -> float:
        """About how many Gauss nodes resolve the signal."""
        return float(self.rates @ np.diff(self.edges)) / 2 + 2 * len(self.rates)

    def angles(self, starts: np.ndarray, lengths: np.ndarray, margin: float) -> np.ndarray:
        """For each interval, its length times the highest rate in it; infinite if it holds a breakpoint.

        What lies within `margin` of its ends does not count.
        """
        margins = np.minimum(margin, lengths / 4)
        ends = np.stack((starts + margins, starts + lengths - margins), 1)
        first, last = (np.searchsorted(self.edges, ends.T) - 1).clip(0, len(self.rates) - 1)
        highest = np.maximum.reduceat(np.append(self.rates, 0), np.stack((first, last + 1), 1).ravel())[::2]
        broken = np.diff(np.searchsorted(self.breakpoints, ends))[:, 0] > 0
        return np.where(broken, np.inf, highest * lengths)


def merged(profiles: Sequence[Profile]) -> Profile:
    """The profile of several signals together."""
    if len(profiles) == 1:
        return profiles[0]
    edges = np.unique(np.concatenate([profile.edges for profile in profiles]))
    middles = (edges[:-1] + edges[1:]) / 2
    rates = [np.pad(x.rates, 1)[np.searchsorted(x.edges, middles)] for x in profiles]
    return Profile(edges, np.max(rates, 0), np.unique(np.concatenate([x.breakpoints for x in profiles])))


def profile_of(source: Source, windows: np.ndarray, start: Start, budget: Budget) -> Profile:
    """Subdivide the windows, which are rows of a start and an end. Between them the rate is 0."""
    starts, lengths = windows[:, 0], windows[:, 1] - windows[:, 0]
    if source.batched:
        try:
            return _collected(subdivide(source, starts, lengths, start, budget.capped(work=_QUICK)), windows, start)
        except OverBudget:
            pass
    start = pilot(source, starts, lengths, start, budget)
    return _collected(subdivide(source, starts, lengths, start, budget.capped()), windows, start)


def _collected(parts: Iterable[Panels], windows: np.ndarray, start: Start) -> Profile:
    columns = [(part.starts, part.rates, part.breakpoints) for part in parts]
    starts, rates, breakpoints = map(np.concatenate, zip(*columns))
    if start.grid is not None:
        breakpoints = np.concatenate([breakpoints, *(start.grid.inside(*window) for window in windows)])
    gaps = np.append(windows[:-1, 1][windows[:-1, 1] < windows[1:, 0]], windows[-1, 1])
    edges, rates = np.append(starts, gaps), np.append(rates, 0 * gaps)
    order = np.argsort(edges, kind="stable")
    edges, rates = edges[order], rates[order][:-1]
    # Straight panels are joined, unless a breakpoint lies between them.
    idle = (rates[:-1] == 0) & (rates[1:] == 0)
    inner = np.union1d(edges[1:-1][~idle], breakpoints)
    joined = np.concatenate((edges[:1], inner, edges[-1:]))
    own = np.searchsorted(edges, (joined[:-1] + joined[1:]) / 2).clip(1) - 1
    return Profile(joined, rates[own], np.unique(breakpoints))
