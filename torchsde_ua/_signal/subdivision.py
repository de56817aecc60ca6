"""The one adaptive subdivision: it cuts intervals into panels on each of which a function of t is a polynomial.

A panel is accepted when the last coefficients of its Legendre series are small, and the source knows of nothing that
hides between its nodes. Otherwise it gets more nodes, or is split: at a breakpoint if one stands out, or else in the
middle. This is the splitting of chebfun (Pachón, Platte and Trefethen, 2010), on many panels in each call.
"""

import abc
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._rules.integrals import Integrals, concatenated
from .._rules.panels import Panel, panel
from .breakpoints import Grid, locate, suspect_gaps
from .budget import Budget

# The nodes of a panel, how many of its last Legendre coefficients must be small, and how small. Its integral is exact
# to twice its degree. At a kink or a jump it is off by a twentieth of those coefficients, with a random sign.
_LEVELS = ((5, 2, 1e-4), (12, 3, 1e-4), (32, 4, 1e-3))
_TOP = len(_LEVELS) - 1
FEWEST_NODES, (MOST_NODES, _, PANEL_TOLERANCE) = _LEVELS[0][0], _LEVELS[_TOP]
_DEGREE_TOLERANCE = 1e-4  # a smaller coefficient does not count toward the degree of a panel
_ENTRIES = 2**21  # of the samples that are held at once
_FREE_WORK = 500  # that one call can do for no more than its overhead
_OFF = math.pi / 500  # the share of a panel by which a cut misses the round time, since a jump on a cut is not seen
_SHORTEST = 16  # a panel of so many roundings of t is accepted whatever it holds


class Source(abc.ABC):
    """A function of t with several entries, and what is known about it besides its values."""

    width: int  # the entries of one sample
    grain: float  # the rounding of t
    cost: float = 1.0  # the work of one sample, as `Budget` counts it
    batched: bool = True  # whether many samples cost little more than one
    resolution: float = math.inf  # the longest stretch of time that may go without a sample
    precision: float = math.inf  # to which breakpoints are located, if they need more than a quadrature does
    strictness: float = 1.0  # it divides the tolerances
    emphasis: np.ndarray | float = 1.0  # it divides them further for each entry, but only in accepting a panel

    @abc.abstractmethod
    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The values, of shape (*times.shape, width)."""

    @abc.abstractmethod
    def sizes(self, peaks: np.ndarray) -> np.ndarray:
        """The sizes by which to judge entries that reach these peaks on their panels."""

    @abc.abstractmethod
    def noise(self, peaks: np.ndarray) -> np.ndarray:
        """The rounding in entries that reach these peaks."""

    def hides(self, starts: np.ndarray, lengths: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each panel, whether the function may leave the range of its samples far behind."""
        return np.zeros(len(starts), bool)

    def integrals(self, rule: Panel, values: np.ndarray, lengths: np.ndarray) -> Integrals:
        """What is to be kept of the values on accepted panels. By default, nothing."""
        return Integrals(*np.zeros((3, len(values), 0)))


class Start(NamedTuple):
    """The panels from which a subdivision starts."""

    longest: float
    edges: np.ndarray = np.zeros(0)  # rising times at which they are cut
    grid: Grid | None = None  # of further such times
    has_round_edges: bool = False  # whether an even division between the edges would give round times


class Panels(NamedTuple):
    """Accepted panels, in the order of time."""

    owners: np.ndarray  # the interval that each belongs to
    starts: np.ndarray
    lengths: np.ndarray
    counts: np.ndarray  # of the Gauss nodes that would interpolate the function on each
    rates: np.ndarray  # the angular frequency of a sinusoid that would be as hard to interpolate
    integrals: Integrals
    breakpoints: np.ndarray  # those that were located on the way


def subdivide(
    source: Source, starts: np.ndarray, lengths: np.ndarray, start: Start, budget: Budget
) -> Iterator[Panels]:
    """Subdivide these rising, disjoint intervals. It yields one stretch of time after another, to bound the memory."""
    owners, starts, lengths = first_panels(starts, lengths, start)
    whole = lengths > start.longest / 2
    levels = np.where(whole & (start.grid is None), _TOP, _first_level(lengths, source.resolution))
    pending, most = np.stack((owners, starts, lengths, levels), 1), _most_panels(source)
    for i in range(0, len(pending), most):
        yield _refine(source, pending[i : i + most], budget)


def first_panels(starts: np.ndarray, lengths: np.ndarray, start: Start) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The interval that each belongs to, and their starts and lengths."""
    edges = start.edges
    if start.grid is not None:
        edges = np.concatenate([edges, *(start.grid.inside(a, a + length) for a, length in zip(starts, lengths))])
    holders = np.searchsorted(starts, edges) - 1
    inside = (holders >= 0) & (edges < (starts + lengths)[holders])
    owners, starts, lengths = _cut(starts, lengths, holders[inside], edges[inside])
    counts = np.ceil(lengths / start.longest * (1 - 1e-9)).astype(int).clip(1)
    parents = np.repeat(np.arange(len(counts)), counts)
    parts, places = (lengths / counts)[parents], np.arange(len(parents)) - (counts.cumsum() - counts)[parents]
    off = _OFF * start.has_round_edges
    first, last = places - off * (places > 0), places + 1 - off * (places + 1 < counts[parents])
    return owners[parents], starts[parents] + parts * first, parts * (last - first)


def longest_panel(resolution: float) -> float:
    """The longest whose nodes leave no gap above the resolution."""
    return resolution / panel(MOST_NODES).gap


def _most_panels(source: Source) -> int:
    return max(1, _ENTRIES // (source.width * 2 * MOST_NODES))


def _first_level(lengths: np.ndarray, resolution: np.ndarray | float) -> np.ndarray:
    """The lowest level whose nodes are as dense as the resolution asks."""
    return sum(lengths * panel(count).gap > resolution for count, *_ in _LEVELS[:_TOP]) + 0 * lengths


def _cut(
    starts: np.ndarray, lengths: np.ndarray, owners: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces of the intervals between points inside them: the interval of each, and their starts and lengths."""
    owners, edges = np.append(np.arange(len(starts)), owners), np.append(starts, points)
    order = np.lexsort((edges, owners))
    owners, edges = owners[order], edges[order]
    ends = np.where(np.diff(owners, append=-1) == 0, np.roll(edges, -1), (starts + lengths)[owners])
    kept = ends > edges
    return owners[kept], edges[kept], (ends - edges)[kept]


def _refine(source: Source, pending: np.ndarray, budget: Budget) -> Panels:
    """Refine panels until all are accepted. A row of `pending` is a panel's owner, start, length and level."""
    done, integrals, breakpoints = [], [], [np.zeros(0)]
    while len(pending):
        level = int(pending[:, 3].min())
        taken = np.flatnonzero(pending[:, 3] == level)[-_most_panels(source) :]
        rows, pending = pending[taken], np.delete(pending, taken, 0)
        rule, start, length = panel(_LEVELS[level][0]), rows[:, 1], rows[:, 2]
        inset = np.minimum(2 * source.grain, length / 2)[:, None]
        times = start[:, None] + np.clip(np.outer(length, rule.nodes), inset, length[:, None] - inset)
        budget.spend(times.size, source.cost)
        values = source(times)
        series = _series(source, values, length)
        _, tail, tolerance = _LEVELS[level]
        good, series = (series[:, -tail:] * source.emphasis).max((1, 2)) <= tolerance, series.max(2)
        good[good] = ~source.hides(start[good], length[good], values[good])
        tiny = length <= _SHORTEST * source.grain
        breakpoints.append((start + length / 2)[tiny & ~good])
        good |= tiny
        series[tiny] = 0
        rates = _rates(series[good] / max(source.strictness, 1), length[good])
        done.append(np.column_stack((rows[good, :3], _counts(series[good]), rates)))
        integrals.append(source.integrals(rule, values[good], length[good]))
        rows = rows[~good]
        if level < _TOP:
            rows[:, 3] += 1
        elif len(rows):
            rows, located = _split(source, rows, times[~good], values[~good], budget)
            breakpoints.append(located)
        pending = np.concatenate((pending, rows))
    accepted = np.concatenate(done)
    order = np.lexsort((accepted[:, 1], accepted[:, 0]))
    owners, starts, lengths, counts, rates = accepted[order].T
    kept = concatenated(integrals).at(order)
    return Panels(owners.astype(int), starts, lengths, counts.astype(int), rates, kept, np.concatenate(breakpoints))


def _series(source: Source, values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The size of each Legendre coefficient beyond rounding, relative to its entry: (panels, nodes, entries)."""
    count = values.shape[1]
    series = np.abs(panel(count).analysis @ values)
    peaks = series.max(1)
    # A wave of degree n changes by about 2n times its size over the panel, and t is known only to its rounding.
    jitter = 4 * count * source.grain / lengths[:, None] * series[:, count // 4 : count // 2].max(1)
    noise, sizes = 4 * source.noise(peaks) + jitter, source.sizes(peaks) / source.strictness
    return (series - noise[:, None]) / sizes[:, None]


def _counts(series: np.ndarray) -> np.ndarray:
    counted = series > _DEGREE_TOLERANCE
    return np.where(counted.any(1), series.shape[1] - np.argmax(counted[:, ::-1], 1), 1)


def _rates(series: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """On a panel of length L, a sinusoid of angular frequency w has coefficients up to (w L / 2)^n / (2n - 1)!!."""
    degrees = np.arange(2, series.shape[1])
    seen = series[:, 2:] * (series[:, 2:] > _DEGREE_TOLERANCE**2)
    return 2 / lengths * ((seen * 3 * np.cumprod(np.where(degrees > 2, 2.0 * degrees - 1, 1))) ** (1 / degrees)).max(1)


def _split(
    source: Source, rows: np.ndarray, times: np.ndarray, values: np.ndarray, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Split panels at the breakpoints that stand out, or else in the middle. Also returns those breakpoints."""
    rule, found = panel(MOST_NODES), np.zeros(0)
    sizes = source.sizes(np.abs(values).max(1))
    panels, gaps = suspect_gaps(rule.nodes, values / sizes[:, None])

    def sample(times: np.ndarray) -> np.ndarray:
        budget.spend(len(times), source.cost)
        return source(times)

    if len(panels):
        around = panels[:, None], gaps[:, None] + np.arange(-1, 3)
        ahead = int(np.log2(np.clip(_FREE_WORK / source.cost / len(panels), 2, 32))) if source.batched else 1
        found = locate(sample, times[around], values[around], sizes[panels], source.precision, ahead)
    panels, found = panels[np.isfinite(found)], found[np.isfinite(found)]
    halved = np.setdiff1d(np.arange(len(rows)), panels)
    middles = rows[halved, 1] + (0.5 - _OFF) * rows[halved, 2]
    parents, starts, lengths = _cut(rows[:, 1], rows[:, 2], np.append(panels, halved), np.append(found, middles))
    spacing = np.minimum(source.resolution, 2 * rows[parents, 2] * rule.gap)  # with fewer nodes a piece could alias
    levels = np.where(np.isin(parents, halved), _TOP, _first_level(lengths, spacing))
    return np.stack((rows[parents, 0], starts, lengths, levels), 1), found
