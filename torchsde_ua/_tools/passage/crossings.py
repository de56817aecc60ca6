"""Finds the first crossing of each path, given its states at the ends of long steps.

Only the intervals in which a path comes near the boundary are looked into. One of many periods is halved by the
Brownian bridge, at whole periods, where the ripple is the same. Then the ripple is resolved, by integrating f along the
chord. In an interval that is left, with the event at a and b at its ends and with the variance v, the path crosses with
the probability exp(-2 a b / v), at a time that follows the inverse Gaussian law.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._probing.rounding import to_numpy
from .watched import Watched, is_aligned

_FEWEST, _MOST = 8, 2**20  # pieces into which an interval is resolved
_DENSITIES = 1.2, 3, 40  # pieces for each radian: at least, to measure the ripple, and at most
_POINTS = 2**18  # that are resolved at once
_FEW_ROWS = 500  # which are searched in one round
_PHASES = 8  # over which an oscillating g is averaged
_SAFETY = 1.1  # on the ripple and the variance, which are measured on a few paths


class Rows(NamedTuple):
    """Intervals of paths, one in each row."""

    path: np.ndarray
    step: np.ndarray
    start: np.ndarray
    length: np.ndarray
    y: Tensor  # (rows, 2, d): at both ends
    e: np.ndarray  # (rows, 2, entries): the event there

    def some(self, index: np.ndarray) -> "Rows":
        y = self.y.index_select(0, torch.from_numpy(index).to(self.y.device))
        return Rows(self.path[index], self.step[index], self.start[index], self.length[index], y, self.e.take(index, 0))


class Crossings(NamedTuple):
    """The paths that stop, each once."""

    path: np.ndarray
    time: np.ndarray
    state: Tensor
    which: np.ndarray


Table = TypeVar("Table", Rows, Crossings)


def _joined(parts: list[Table]) -> Table:
    columns: list[Any] = [torch.cat(x) if isinstance(x[0], Tensor) else np.concatenate(x) for x in zip(*parts)]
    return type(parts[0])(*columns)


def _earliest_first(rows: Rows, count: int, search: Callable[[Rows], Crossings]) -> Crossings:
    """Search the first `count` intervals of each path, and then twice as many of the paths that have not crossed."""
    order = np.lexsort((rows.start, rows.path))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(rows.path[order], rows.path[order])
    found, waiting = list[Crossings](), np.arange(len(order))
    while len(waiting) or not found:
        is_due = (ranks[waiting] < count) | (len(waiting) < _FEW_ROWS)
        found.append(search(rows.some(waiting[is_due])))
        waiting, count = waiting[~is_due & ~np.isin(rows.path[waiting], found[-1].path)], 2 * count + 1
    return _joined(found)


class Search:
    """The search in one leg of the solve.

    Args:
        times, ys: The ends of the steps, and the batch at each.
        is_alive: For each path, whether it has not stopped before.
        scale: For each entry of the event, the size against which the `tolerance` counts.
    """

    def __init__(
        self,
        watched: Watched,
        times: np.ndarray,
        ys: Tensor,
        is_alive: np.ndarray,
        scale: np.ndarray,
        tolerance: float,
        generator: np.random.Generator,
    ) -> None:
        self._watched, self._generator, self._times, self._ys = watched, generator, times, ys
        self._allowed, self._depth = tolerance * scale / 4, np.log(5 / tolerance) / 2
        self._events = events = to_numpy(watched.events(times, ys))
        # For each step and path, whether the path was inside at all mesh points up to the step's start.
        self._is_open = np.logical_and.accumulate((events[:-1] > 0).all(2) & is_alive, 0)
        self.is_resolved = True  # false if the signal had too many cycles for that

    def run(self) -> Crossings:
        """Raises `ValueError` if a path is lost in NaN before it has stopped."""
        events, (steps, paths) = self._events, np.nonzero(self._is_open & np.isnan(self._events[1:]).any(2))
        lost = self._rows(steps, paths)
        self._measure()
        lengths = np.diff(self._times)[:, None, None]
        near = self._is_near(events[:-1], events[1:], self._ripple[:, None], self._variance[:, None] * lengths)
        rows = self._rows(*np.nonzero(near & self._is_open))
        found = _earliest_first(rows, 1, lambda some: _earliest_first(self._bisected(some), 4, self._in_the_ripple))
        if len(unexplained := lost.start[~np.isin(lost.path, found.path)]):
            raise ValueError(
                f"`event` or the state is NaN after t={unexplained.min():.6g}, on a path that has not stopped. Check "
                "that `event`, `f` and `g` are defined up to the boundary and a little beyond it."
            )
        return found

    def _in_the_ripple(self, rows: Rows) -> Crossings:
        return self._decided(_joined([rows.some(np.zeros(0, int)), *self._resolved(rows)]))

    def _rows(self, steps: np.ndarray, paths: np.ndarray) -> Rows:
        at = steps[:, None] + np.arange(2), paths[:, None]
        return Rows(paths, steps, self._times[steps], np.diff(self._times)[steps], self._ys[at], self._events[at])

    def _is_near(self, a: np.ndarray, b: np.ndarray, ripple: np.ndarray | float, variance: np.ndarray) -> np.ndarray:
        """Whether a crossing is not too unlikely to matter."""
        return (np.maximum(a - ripple, 0) * np.maximum(b - ripple, 0) <= self._depth * variance).any(-1)

    def _measure(self) -> None:
        """For each step and entry: how far the ripple reaches below the chord, and the variance in a unit of time."""
        events, watched = self._events, self._watched
        usable = self._is_open & np.isfinite(events[1:]).all(2)
        lowest = np.where(usable[..., None], np.minimum(events[:-1], events[1:]), np.inf)
        nearest = [np.abs(lowest).argmin(1), lowest.argmin(1), np.where(usable[..., None], lowest, 0).argmax(1)]
        tried = np.column_stack((*nearest, usable.argmax(1)))
        steps, paths = np.unique(np.stack((np.arange(len(tried)).repeat(tried.shape[1]), tried.ravel())), axis=1)
        rows = self._rows(steps, paths).some(np.flatnonzero(usable[steps, paths]))
        self._ripple, self._variance = np.zeros((2, len(tried), events.shape[2]))
        self._density = np.full(len(tried), float(_DENSITIES[1]))
        if not len(rows.path):
            return

        period = watched.signal.period or np.inf
        for phase in (np.arange(_PHASES) + 0.5) / _PHASES if watched.noise_varies else [0.5]:
            times = rows.start + phase * np.minimum(rows.length, period)
            for y in rows.y.unbind(1):
                slopes = watched.slopes(times, y, rows.path, np.sqrt(rows.length) / 16)[1]
                np.maximum.at(self._variance, rows.step, _SAFETY * to_numpy(slopes.square().sum(0)))

        # In a step of many periods, the first and the last stand for all.
        long = rows.length > 2 * period
        cycles = [rows.some(np.flatnonzero(long)) for _ in range(2)]
        for end, some in enumerate(cycles):
            start, y = some.start + end * (some.length - period), some.y[:, [end, end]]
            cycles[end] = some._replace(start=start, length=0 * start + period, y=y)
        swings = np.zeros_like(self._ripple)
        for some, _, _, e in self._paths(_joined([rows.some(np.flatnonzero(~long)), *cycles]), is_noisy=False):
            below = np.nan_to_num(e[0] + np.linspace(0, 1, len(e))[:, None, None] * (e[-1] - e[0]) - e)
            np.maximum.at(swings, some.step, np.ptp(below, axis=0))
            np.maximum.at(self._ripple, some.step, below.max(0))
        # The ends of a step that is no whole number of periods may be at any phase.
        lengths = np.diff(self._times)
        at_any_phase = (lengths > 2 * period) & ~is_aligned(lengths, watched.signal.period, watched.signal.span)
        self._ripple = _SAFETY * np.where(at_any_phase[:, None], swings, self._ripple) + self._allowed
        # A sinusoid of the amplitude A departs from its chords over x radians by A x² / 8.
        density = np.sqrt(swings / self._allowed / 16).max(1)
        is_faint = (swings <= self._allowed).all(1) & (not watched.noise_varies)
        self._density = np.where(is_faint, 0, density.clip(_DENSITIES[0], _DENSITIES[2]))

    def _bisected(self, rows: Rows) -> Rows:
        """Halve the noisy intervals of whole periods down to one period, and keep the halves near the boundary."""
        watched, period, done = self._watched, self._watched.signal.period, []
        while period:
            is_long = is_aligned(rows.length, period, watched.signal.span) & (rows.length > 1.5 * period)
            is_long &= self._variance[rows.step].any(1) & (self._density[rows.step] > 0)
            if not is_long.any():
                break
            done.append(rows.some(np.flatnonzero(~is_long)))
            rows = rows.some(np.flatnonzero(is_long))
            first = np.round(rows.length / period) // 2 * period
            share, middle, count = first / rows.length, rows.start + first, _PHASES if watched.noise_varies else 1
            y = torch.lerp(rows.y[:, 0], rows.y[:, 1], rows.y.new_tensor(share)[:, None])
            phases = (np.arange(count)[:, None] + self._generator.random(len(y))) / count - 0.5
            dw = self._normals(y, count, np.sqrt(first * (1 - share) / count))
            y = y + watched.diffusion(middle + period * phases, y.expand(count, -1, -1), rows.path, dw).sum(0)
            e = to_numpy(watched.event(middle, y, rows.path))
            left = rows._replace(length=first, y=torch.stack((rows.y[:, 0], y), 1), e=np.stack((rows.e[:, 0], e), 1))
            ends = torch.stack((y, rows.y[:, 1]), 1), np.stack((e, rows.e[:, 1]), 1)
            rows = _joined([left, Rows(rows.path, rows.step, middle, rows.length - first, *ends)])
            variance = self._variance[rows.step] * rows.length[:, None]
            near = self._is_near(rows.e[:, 0], rows.e[:, 1], self._ripple[rows.step], variance)
            rows = rows.some(np.flatnonzero(near & self._is_early(rows)))
        return _joined([*done, rows])

    def _is_early(self, rows: Rows) -> np.ndarray:
        """Whether each interval starts no later than the first of its path that ends outside."""
        latest, outside = np.full(self._ys.shape[1], np.inf), (rows.e[:, 1] <= 0).any(1)
        np.minimum.at(latest, rows.path[outside], rows.start[outside])
        return rows.start <= latest[rows.path]

    def _resolved(self, rows: Rows) -> Iterator[Rows]:
        """The short pieces of these intervals in which a path may cross."""
        for some, times, y, e in self._paths(rows, is_noisy=True):
            lengths = some.length / (len(e) - 1)
            near = self._is_near(e[:-1], e[1:], 0.0, self._variance[some.step] * lengths[:, None])
            piece, row = np.nonzero(near & np.logical_and.accumulate((e[:-1] > 0).all(2), 0))
            at = piece[:, None] + np.arange(2), row[:, None]
            yield Rows(some.path[row], some.step[row], times[piece, row], lengths[row], y[at], e[at])

    def _paths(self, rows: Rows, is_noisy: bool) -> Iterator[tuple[Rows, np.ndarray, Tensor, np.ndarray]]:
        """Groups of the intervals, each with times across them, and the states and the event at those."""
        needed = self._density[rows.step] * np.nan_to_num(self._watched.radians(rows.start, rows.length), posinf=_MOST)
        self.is_resolved &= bool((needed <= _MOST).all())
        counts = np.ceil(2 ** (np.ceil(2 * np.log2(needed.clip(_FEWEST, _MOST))) / 2)).astype(int)
        kinds = counts * np.where(self._density[rows.step] > 0, 1, -1)
        for kind in np.unique(kinds).tolist():
            index = np.flatnonzero(kinds == kind)
            for part in np.array_split(index, min(len(index), len(index) * abs(kind) // _POINTS + 1)):
                yield (some := rows.some(part)), *self._path(some, abs(kind), kind > 0, is_noisy)

    def _path(self, rows: Rows, count: int, has_ripple: bool, is_noisy: bool) -> tuple[np.ndarray, Tensor, np.ndarray]:
        """The chord, plus the integrals of f and of g dW along it, each less its share of its total."""
        watched, shares = self._watched, np.arange(count + 1)[:, None] / count
        times, share = rows.start + shares * rows.length, rows.y.new_tensor(shares)[..., None]
        y = torch.lerp(rows.y[:, 0], rows.y[:, 1], share)
        middles, chord = (times[:-1] + times[1:]) / 2, (y[:-1] + y[1:]) / 2
        if has_ripple:
            moves = watched.drift(middles, chord, rows.path).cumsum(0) * y.new_tensor(rows.length / count)[:, None]
            y[1:] += (moves - share[1:] * moves[-1]).nan_to_num(0, 0, 0)
        if is_noisy and self._variance.any():
            dw = self._normals(y[0], count, np.sqrt(rows.length / count))
            moves, share = watched.diffusion(middles, chord, rows.path, dw).cumsum(0), share[1:]
            if watched.noise_varies:  # the bridge is tied in the time that the variance keeps
                variances = watched.diffusion(middles, chord, rows.path, dw.sign()).square().cumsum(0)
                share = variances / variances[-1]
            y[1:] += (moves - share * moves[-1]).nan_to_num(0, 0, 0)
        e = to_numpy(watched.event(times, y, rows.path))
        if is_noisy:  # the ends decide that a path is outside, so rounding must not move them
            e[0], e[-1] = rows.e[:, 0], rows.e[:, 1]
        return times, y, e

    def _decided(self, rows: Rows) -> Crossings:
        """Draw whether and when each piece crosses, and keep the first crossing of each path."""
        rows = rows.some(np.flatnonzero(self._is_early(rows)))
        if not len(rows.path):
            return Crossings(rows.path, rows.start, rows.y[:, 0], rows.path)
        (a, b), draws = rows.e.swapaxes(0, 1), self._generator
        # The noise is taken where the chord is nearest to the boundary.
        with np.errstate(all="ignore"):
            share = np.nan_to_num(a / (a + np.abs(b)))[np.arange(len(a)), np.minimum(a, b).argmin(1)]
        near = torch.lerp(rows.y[:, 0], rows.y[:, 1], rows.y.new_tensor(share / 2 + 0.25)[:, None])
        columns, slopes = self._watched.slopes(rows.start + rows.length / 2, near, rows.path, np.sqrt(rows.length) / 4)
        variance = to_numpy(slopes.square().sum(0)) * rows.length[:, None]
        with np.errstate(all="ignore"):
            crosses = (b <= 0) | (draws.random(a.shape) < np.exp(-2 * a * b / variance))
            odds = np.nan_to_num(a / np.abs(b)).clip(1e-9, 1e9)  # of the time before the crossing to that after it
            odds = np.where(variance > 0, draws.wald(odds, np.nan_to_num(a**2 / variance).clip(1e-12, 1e30)), odds)
        shares = np.where(crosses, odds / (1 + odds), np.inf)
        which, shares = shares.argmin(1), shares.min(1)
        times = rows.start + shares * rows.length
        order = np.flatnonzero(np.isfinite(times))[np.argsort(times[np.isfinite(times)])]
        first = order[np.unique(rows.path[order], return_index=True)[1]]

        # The state is that of the chord, moved to the boundary along the noise.
        which, shares = which[first], shares[first]
        a, b = a[first, which], b[first, which]
        state = torch.lerp(rows.y[first, 0], rows.y[first, 1], rows.y.new_tensor(shares)[:, None])
        slopes = slopes[:, first, which][..., None]
        direction = ((columns[:, first] * slopes).sum(0) / slopes.square().sum(0)).nan_to_num(0, 0, 0)
        state = state - state.new_tensor(np.nan_to_num(a + shares * (b - a), neginf=0))[:, None] * direction
        return Crossings(rows.path[first], times[first], state, which)

    def _normals(self, y: Tensor, count: int, sizes: np.ndarray) -> Tensor:
        return y.new_tensor(self._generator.standard_normal((count, len(y), self._watched.channels)) * sizes[:, None])
