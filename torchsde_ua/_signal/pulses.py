"""Finds the pulses of a signal: the stretches in which one of its entries stands far above its mean size."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._rules.gauss import gauss_nodes
from .profile import Profile

_TALL, _FOOT = 8, 2  # a pulse peaks above 8 times the mean departure from the median, and ends at twice that mean
_TAIL = 1e-3  # a pulse also ends where it has fallen to this share of its peak
_NODES, _ANGLES = (2, 8, 48), (0, 2)  # samples on a panel, and the radians up to which the first two serve
_MOST_ENTRIES = 2**23  # of the samples; a signal that needs more is busy throughout, and has no pulses to single out
_ALIKE = 4  # overlapping pulses whose widths differ by less than this factor are taken as one


class Pulse(NamedTuple):
    start: float
    end: float
    peak: float  # the time of its largest value
    width: float  # its area over its height
    share: float  # its part of the area under its entry of the signal


def find_pulses(sample: Callable[[np.ndarray], np.ndarray], width: int, profile: Profile) -> list[Pulse]:
    """The pulses, in the order of their starts, of a function with `width` entries that the profile resolves."""
    lengths = np.diff(profile.edges)
    counts = np.array(_NODES)[np.searchsorted(_ANGLES, profile.rates * lengths)]
    if len(lengths) == 1 or np.isinf(profile.rates).any() or not 0 < counts.sum() * width <= _MOST_ENTRIES:
        return []
    owners = np.repeat(np.arange(len(counts)), counts)
    rules = {count: gauss_nodes(count) for count in _NODES}
    nodes, weights, before = np.zeros((3, len(owners)))
    for count, (own_nodes, own_weights, _) in rules.items():
        some, copies = counts[owners] == count, int((counts == count).sum())
        nodes[some], weights[some] = np.tile(own_nodes, copies), np.tile(own_weights, copies)
        before[some] = np.tile(own_weights.cumsum() - own_weights, copies)
    times, cells = (profile.edges[owners] + lengths[owners] * x for x in (nodes, before))
    cells, weights = np.append(cells, profile.edges[-1]), weights * lengths[owners]
    found = [pulse for entry in sample(times).T for pulse in _pulses(times, cells, weights, entry)]
    return distinct(found)


def distinct(pulses: list[Pulse]) -> list[Pulse]:
    """Join the pulses that overlap and are about as wide: they are one pulse in several entries, or a crowd."""
    joined: list[Pulse] = []
    for pulse in sorted(pulses):
        recent = range(max(len(joined) - _ALIKE, 0), len(joined))
        alike = (i for i in recent if 1 / _ALIKE < joined[i].width / pulse.width < _ALIKE)
        if (i := next((i for i in alike if pulse.start < joined[i].end), None)) is None:
            joined.append(pulse)
        else:
            other = joined[i]
            joined[i] = other._replace(
                end=max(other.end, pulse.end), width=min(other.width, pulse.width), share=max(other.share, pulse.share)
            )
    return joined


def _pulses(times: np.ndarray, cells: np.ndarray, weights: np.ndarray, values: np.ndarray) -> Iterator[Pulse]:
    """Those of one entry. Each sample stands for the stretch between two `cells`, of the length `weights`."""
    order = values.argsort()
    median = values[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]]
    heights = np.abs(values - median)
    area = weights @ heights
    mean = area / weights.sum()
    if not heights.max() > _TALL * mean + 1e-9 * abs(median):
        return
    changes = np.flatnonzero(np.diff(heights > _FOOT * mean, prepend=False, append=False))
    for first, last in changes.reshape(-1, 2).tolist():
        peak = first + int(heights[first:last].argmax())
        if heights[peak] > _TALL * mean:
            body = first + np.flatnonzero(heights[first:last] > _TAIL * heights[peak])
            own = weights[first:last] @ heights[first:last]
            yield Pulse(cells[body[0]], cells[body[-1] + 1], times[peak], own / heights[peak], own / area)
