"""Covers steps with Gauss panels that resolve the signal.

A step of many periods is covered in a few windows only: some whole periods, and the rest at its end. Any other step is
one window.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._rules.grid import PanelGrid
from .._rules.leap import leap
from .._rules.times import Span
from .profile import Profile
from .signal import Signal

REACH = 2.02 * math.pi  # the radians of the signal in a panel: a cycle, and a margin for steps of whole cycles
ENVELOPE_REACH = 3.0  # the radians of the envelope in a step that leaps
_SHORTEST_REST = 1e-3  # of a period: a shorter rest joins the period before it


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a signal needs panels. With a `period`, that is known from one cycle and from the envelope."""

    signal: Signal
    jumps: tuple[float, ...]  # that the user declared
    windows: np.ndarray | None = None  # rows of a start and an end, if only these parts of the span are needed
    holds_carriers: bool = False  # whether the fast carriers are left to the caller, though they have no period

    @cached_property
    def period(self) -> float | None:
        """That of the signal, if every cycle has its breakpoints and pulses at the same phases."""
        period = None if self.holds_carriers else self.signal.period
        return period if period and self.signal.cycle.is_steady else None

    @cached_property
    def envelope(self) -> Profile:
        """The profile of all that does not repeat with the period, with the rates of its carriers included."""
        slowest = self.signal.slowest if self.period or self.holds_carriers else math.inf
        some = None if self.period else self.windows
        edges, rates, breakpoints = self.signal.profile(slowest) if some is None else self.signal.within(some)
        # Where samples could not resolve the signal, the defects of the steps must find the panels.
        rates = np.where(np.isfinite(rates), rates, 0)
        carriers = self.signal.frequencies[self.signal.frequencies < slowest]
        return Profile(edges, rates + carriers.max(initial=0), np.union1d(breakpoints, self.jumps))

    @cached_property
    def _cycle(self) -> Profile:
        """The profile of one period, in times since the start of the span, with the rates of its carriers."""
        assert self.period is not None
        start, cycle = self.signal.span.start, self.signal.cycle
        breakpoints = (self.period * np.array(cycle.phases or ()) - start) % self.period
        carriers = self.signal.frequencies.max(initial=2 * math.pi / self.period)
        rates = np.maximum(np.where(np.isfinite(cycle.profile.rates), cycle.profile.rates, 0), carriers)
        if not len(breakpoints) and rates.max() <= 4 * carriers:
            return Profile(np.zeros(1), np.array([rates.max()]), breakpoints)
        # The envelope may hide a breakpoint in the first period.
        profile = Profile(cycle.profile.edges - start, rates, breakpoints)
        inner = breakpoints[np.abs(breakpoints[:, None] - profile.edges).min(1) > self._margin]
        edges = np.union1d(profile.edges[profile.edges < self.period], inner)
        return Profile(edges, _rates_at(profile, edges), breakpoints)

    @cached_property
    def phases(self) -> tuple[float, ...]:
        """Where the panels of every period end, as rising shares of it since t = 0. Empty if one panel serves."""
        assert self.period is not None
        breaks = self.signal.cycle.phases or ()
        first = breaks[0] if breaks else 0.0
        start = self.period * (math.ceil(self.signal.span.start / self.period) + first)
        pieces = self._pieces(np.array([start]), np.array([self.period]), 1, with_envelope=False)
        edges = pieces.edges(np.zeros(1, int), int(pieces.totals[0]))[0, :-1]
        return tuple((first + edges / self.period).tolist()) if breaks or len(edges) > 1 else ()

    @property
    def panels(self) -> float:
        """About how many resolve the whole span."""
        span = self.signal.span
        return float(self.panels_in(np.array([span.start]), np.array([span.length]))[0])

    def angle(self, h: float) -> float:
        """The most radians that the signal makes on a panel, in steps of length h."""
        return min(REACH, h * (self.envelope.rates.max() + (self._cycle.rates.max() if self.period else 0)))

    def panels_in(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """About how many panels resolve each of these intervals throughout. It makes none of them."""
        edges, rates, _ = self.envelope
        before = np.append(0, (np.diff(edges) * rates / REACH + (len(rates) > 1)).cumsum())
        count = np.interp(starts + lengths, edges, before) - np.interp(starts, edges, before)
        if self.period:
            edges, rates, _ = self._cycle
            in_a_cycle = np.diff(edges, append=self.period) @ rates / REACH + len(edges) - 1
            count += lengths / self.period * in_a_cycle
        return np.maximum(count, 1)

    def leapt(self, starts: np.ndarray, lengths: np.ndarray, windows: int) -> np.ndarray:
        """The whole periods of each step, or 0 if they are too few to leap over or the envelope is not smooth."""
        if not self.period or not windows:
            return np.zeros(len(starts), int)
        periods = np.ceil(lengths / self.period - _SHORTEST_REST).astype(int) - 1
        smooth = self.envelope.angles(starts, lengths, self._margin) <= 1.01 * ENVELOPE_REACH
        return periods * (smooth & (periods >= 2 * windows))

    def grids(
        self, starts: np.ndarray, lengths: np.ndarray, windows: int, splits: int
    ) -> Iterator[tuple[np.ndarray, PanelGrid]]:
        """Groups of these steps, as indices, each with its grid."""
        periods = self.leapt(starts, lengths, windows)
        if len(index := np.flatnonzero(periods == 0)):
            pieces = self._pieces(starts[index], lengths[index], splits)
            for some, count in _alike(pieces.totals):
                edges = pieces.edges(some, count)[:, None]
                yield index[some], PanelGrid(edges[..., :-1], np.diff(edges), periods[index[some]])
        if len(index := np.flatnonzero(periods)):
            for some, grid in self._leaping(starts[index], lengths[index], periods[index], windows, splits):
                yield index[some], grid

    def pieces(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """Cut a part of the span at the signal's edges. Return the cuts, and the panels between them."""
        pieces = self._pieces(np.array([span.start]), np.array([span.length]), 1)
        return np.append(span.start + pieces.offsets, span.end), pieces.counts

    def _leaping(
        self, starts: np.ndarray, lengths: np.ndarray, periods: np.ndarray, windows: int, splits: int
    ) -> Iterator[tuple[np.ndarray, PanelGrid]]:
        """Every window begins at the phase of the step's start, so the first period and a part of it stand for all."""
        assert self.period is not None
        whole, rest = (
            self._pieces(starts, own, splits, with_envelope=False)
            for own in (np.full(len(starts), self.period), lengths - self.period * periods)
        )
        for some, count in _alike(np.maximum(whole.totals, rest.totals)):
            turns = np.array([[*leap(n, windows).sampled, n] for n in periods[some].tolist()])
            edges = np.stack([whole.edges(some, count)] * windows + [rest.edges(some, count)], 1)
            yield some, PanelGrid(self.period * turns[..., None] + edges[..., :-1], np.diff(edges), periods[some])

    @cached_property
    def _margin(self) -> float:
        return 16 * math.ulp(self.signal.span.magnitude)

    def _pieces(self, starts: np.ndarray, lengths: np.ndarray, splits: int, with_envelope: bool = True) -> "_Pieces":
        """Cut the intervals at the edges of the signal's panels. Those of the envelope count only where it is steep."""
        steep = with_envelope & (self.envelope.angles(starts, lengths, self._margin) > REACH / 2)
        found = [_inside(np.union1d(self.envelope.edges, self.envelope.breakpoints), starts, lengths * steep)]
        if self.period and len(self._cycle.edges) + len(self._cycle.breakpoints) > 1:
            phases = (starts - self.signal.span.start) % self.period
            turns = self.period * np.arange(int((phases + lengths).max() / self.period) + 1)
            found.append(_inside((turns[:, None] + self._cycle.edges).ravel(), phases, lengths))
        owners, offsets = map(np.concatenate, zip(*found))
        inner = (offsets > self._margin) & (offsets < lengths[owners] - self._margin)
        owners, offsets = np.append(np.arange(len(starts)), owners[inner]), np.append(0 * starts, offsets[inner])
        order = np.lexsort((offsets, owners))
        order = order[(np.diff(offsets[order], prepend=0) > self._margin) | (offsets[order] == 0)]
        owners, offsets = owners[order], offsets[order]

        widths = np.where(np.diff(owners, append=-1) == 0, np.roll(offsets, -1), lengths[owners]) - offsets
        middles = starts[owners] + offsets + widths / 2
        rates = with_envelope * _rates_at(self.envelope, middles)
        if self.period:
            rates = np.maximum(rates, _rates_at(self._cycle, (middles - self.signal.span.start) % self.period))
        return _Pieces(owners, offsets, widths, splits * np.ceil(widths * rates / REACH).astype(int).clip(1))


class _Pieces(NamedTuple):
    """The parts of some intervals between the signal's edges, in order. Each is divided into `counts` equal panels."""

    owners: np.ndarray
    offsets: np.ndarray
    widths: np.ndarray
    counts: np.ndarray

    @property
    def totals(self) -> np.ndarray:
        return np.bincount(self.owners, self.counts).astype(int)

    def edges(self, some: np.ndarray, count: int) -> np.ndarray:
        """The edges of `count` panels in each of some intervals. Its widest piece takes the panels that are spare."""
        owners, offsets, widths, counts = (x[np.isin(self.owners, some)] for x in self)
        order = np.lexsort((widths, owners))
        counts[order[np.diff(owners[order], append=-1) != 0]] += count - self.totals[some]
        parents = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(parents)) - (counts.cumsum() - counts)[parents]
        starts = offsets[parents] + places * (widths / counts)[parents]
        return np.column_stack((starts.reshape(-1, count), (offsets + widths)[parents[count - 1 :: count]]))


def _alike(counts: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Groups of steps, with their panels rounded up to 1, 2, 3, 4, 6, 8, 12 and so on, so that few shapes occur."""
    power = 2 ** np.ceil(np.log2(counts)).astype(int)
    rounded = np.where(4 * counts <= 3 * power, 3 * power // 4, power)
    for count in np.unique(rounded).tolist():
        yield np.flatnonzero(rounded == count), count


def _inside(times: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the rising times that lies in one of the intervals: that interval, and the time since its start."""
    first, last = np.searchsorted(times, (starts, starts + lengths))
    owners = np.repeat(np.arange(len(starts)), last - first)
    places = np.arange(len(owners)) + (last - (last - first).cumsum())[owners]
    return owners, times[places] - starts[owners]


def _rates_at(profile: Profile, times: np.ndarray) -> np.ndarray:
    return profile.rates[(np.searchsorted(profile.edges, times, "right") - 1).clip(0, len(profile.rates) - 1)]
