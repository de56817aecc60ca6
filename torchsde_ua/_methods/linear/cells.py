"""The maps of long intervals, from those of equal cells that change slowly from one cell to the next.

A cell is a period of the drive, or a stretch that is short against the signal. A few cells of each smooth range are
computed, and the others interpolated. Runs of cells are cells again, so the cost grows with the logarithm of their
number. For cells that are all alike this is raising one map to a power.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._rules.leap import leap
from .maps import Maps, joined

Cell = Callable[[np.ndarray], Maps]  # from the numbers of cells to their maps
OfIntervals = Callable[[np.ndarray, np.ndarray], Maps]  # from starts and lengths

_SAMPLES = 32  # in a range; they follow a change of about twenty radians
_RUN = 8  # cells that make one of the next level
_ENTRIES = 2**21  # of the maps that are held at once
_UNFORESEEN = 100  # the factor by which the rounding may exceed what was foreseen
_SLIVER = 1e-9  # of a cell: a shorter remainder is rounding


class Cells:
    """Computes maps over cells of one `length`.

    `noise` is the relative rounding of a cell's map. `gross` is one map, whose entries bound the terms that are summed
    in a cell's.
    """

    def __init__(self, direct: OfIntervals, length: float, noise: float, gross: Maps) -> None:
        self._direct, self._length, self._noise, self._gross = direct, length, noise, gross

    def across(self, starts: np.ndarray, lengths: np.ndarray, smooth: np.ndarray) -> Maps:
        """The maps of these intervals. Between the two times of each row of `smooth`, the cells change slowly."""
        origin, length = starts.min(), self._length
        first = np.ceil((starts - origin) / length - _SLIVER).astype(int)
        last = np.floor((starts + lengths - origin) / length + _SLIVER).astype(int)
        if (last <= first).all():
            return self._direct(starts, lengths)
        heads = np.where(last > first, origin + first * length - starts, lengths)
        last = np.maximum(last, first)
        tails = lengths - heads - (last - first) * length
        ranges = np.column_stack(
            (np.ceil((smooth[:, 0] - origin) / length - _SLIVER), (smooth[:, 1] - origin) // length)
        )

        def cell(numbers: np.ndarray) -> Maps:
            return self._direct(origin + numbers * length, np.full(len(numbers), length))

        middles = self._products(cell, ranges.astype(int), first, last, self._noise)
        ends = np.append(starts, starts + lengths - tails), np.append(heads, tails)
        if not len(needed := np.flatnonzero(ends[1] > _SLIVER * length)):
            return middles
        places = np.zeros(2 * len(starts), int)
        places[needed] = 1 + np.arange(len(needed))
        found = joined([middles.identity(), self._direct(ends[0][needed], ends[1][needed])])
        return found.at(places[: len(starts)]).then(middles).then(found.at(places[len(starts) :]))

    def _products(self, cell: Cell, ranges: np.ndarray, first: np.ndarray, last: np.ndarray, noise: float) -> Maps:
        """Compose the cells from `first` up to `last`: a few at each end one by one, and the others in runs."""
        (cell, ranges), like = self._interpolated(cell, ranges, noise), self._gross
        if (last - first).max() <= 2 * _RUN:
            return _one_by_one(cell, first, last, like)
        head = np.minimum(-(-first // _RUN) * _RUN, last)
        tail = np.maximum(last // _RUN * _RUN, head)

        def run(numbers: np.ndarray) -> Maps:
            return _one_by_one(cell, _RUN * numbers, _RUN * (numbers + 1), like)

        runs = np.column_stack((-(-ranges[:, 0] // _RUN), ranges[:, 1] // _RUN))
        middles = self._products(run, runs, head // _RUN, head // _RUN + (tail - head) // _RUN, _RUN * noise)
        ends = _one_by_one(cell, np.append(first, tail), np.append(head, last), like)
        return ends.at(slice(len(first))).then(middles).then(ends.at(slice(len(first), None)))

    def _interpolated(self, cell: Cell, ranges: np.ndarray, noise: float) -> tuple[Cell, np.ndarray]:
        """Return a cheaper function for the same maps, and the ranges in which it interpolates. Others are halved."""
        done, most = list[tuple[int, int, Maps]](), _UNFORESEEN * noise
        while len(ranges := ranges[ranges[:, 1] - ranges[:, 0] >= 1.5 * _SAMPLES]):
            rules = [leap(end - start, _SAMPLES) for start, end in ranges.tolist()]
            sampled = cell(
                np.concatenate([start + rule.sampled.astype(int) for start, rule in zip(ranges[:, 0], rules)])
            )
            halves = [np.zeros((0, 2), int)]
            for i, ((start, end), rule) in enumerate(zip(ranges.tolist(), rules)):
                own = sampled.at(slice(i * _SAMPLES, (i + 1) * _SAMPLES))
                large = self._is_above(noise, own, own.each(functools.partial(_weighted, rule.series)))
                if large[-3:].any():
                    halves.append(np.array([[start, (start + end) // 2], [(start + end) // 2, end]]))
                else:
                    done.append((start, end, own if large[1:].any() else _as_the_first(own)))
            # If rounding is larger than was foreseen, halving will not help, so the test grows more lenient.
            ranges, noise = np.concatenate(halves), min(2 * noise, most)
        done.sort(key=lambda found: found[0])
        bounds = np.array([found[:2] for found in done], int).reshape(-1, 2)

        def cheaper(numbers: np.ndarray) -> Maps:
            places = np.searchsorted(bounds.ravel(), numbers, "right")
            owners, parts = np.where(places % 2, places // 2, -1), []
            for owner in np.unique(owners).tolist():
                some = numbers[owners == owner]
                parts.append(cell(some) if owner < 0 else _between(some, *done[owner]))
            return joined(parts).at(np.argsort(np.argsort(owners, kind="stable")))

        return cheaper if done else cell, bounds

    def _is_above(self, noise: float, sampled: Maps, series: Maps) -> np.ndarray:
        """For each term of the Legendre series, whether any of its entries stands out from the rounding."""
        sizes, terms = sampled.each(lambda x: x.detach().abs().amax(0)), series.each(lambda x: x.detach().abs())
        gross = sizes.affine + self._gross.affine[0]
        reach = gross[..., : gross.shape[-2]]
        large = (terms.affine > noise * reach @ gross).flatten(1).any(1)
        if sizes.covariance.shape[-1]:
            spreads = reach @ sizes.covariance.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
            large |= (terms.covariance > noise * spreads * spreads.mT).flatten(1).any(1)
        return large.numpy()


def _as_the_first(maps: Maps) -> Maps:
    """Where all cells are alike the first stands for them, since its phase is the most precise. Derivatives differ."""
    if not any(x.requires_grad for x in maps):
        return maps.at(slice(1))
    return maps.each(lambda x: x[:1].detach() + (x - x.detach()))


def _weighted(weights: np.ndarray, values: Tensor) -> Tensor:
    return torch.tensordot(values.new_tensor(weights), values, 1)


def _between(numbers: np.ndarray, start: int, end: int, sampled: Maps) -> Maps:
    if len(sampled.affine) == 1:
        return sampled.at(0 * numbers)
    return sampled.each(functools.partial(_weighted, leap(end - start, _SAMPLES).values(numbers - start)))


def _one_by_one(cell: Cell, first: np.ndarray, last: np.ndarray, like: Maps) -> Maps:
    """Compose the cells from each `first` up to its `last`."""
    count, parts, done = max(int((last - first).max()), 1), list[Maps](), 0
    while done < len(first):
        most = max(1, _ENTRIES // (count * like.affine[0].numel()))
        numbers, ends = first[done : done + most, None] + np.arange(count), last[done : done + most, None]
        inside = numbers < ends
        found = cell(numbers[inside]) if inside.any() else like
        parts.append(joined([found.identity(), found]).at(inside.cumsum() * inside.ravel()).in_turn(count))
        done += most
    return joined(parts)
