"""Locates the jumps and kinks of a signal, and the regular grid that they may lie on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ISOLATED = 8  # by how much the bend across a gap must stand out from that beside it
_BISECTIONS = 22  # from a gap between nodes to well within the inset of the panels on both sides
_ON_GRID = 1e-3  # of a spacing
_FEWEST_BREAKS = 4


def suspect_gaps(nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The panels, and the nodes in them, after which a lone jump or kink seems to lie. Values: (panels, nodes, k)."""
    slopes = np.diff(values, axis=1) / np.diff(nodes)[:, None]
    bends = np.abs(np.diff(slopes, axis=1)).max(2)  # at the inner nodes
    across, beside = bends[:, 1:-2] + bends[:, 2:-1], bends[:, :-3] + bends[:, 3:]
    panels, gaps = np.nonzero((across > _ISOLATED * beside) & (across > 1e-3 * bends.max(1, keepdims=True)))
    return panels, gaps + 2


def bisect_breaks(signal: Callable[[np.ndarray], np.ndarray], times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The break between the second and third of four samples each, (breaks, 4) and (breaks, 4, k).

    A middle point belongs to the side whose straight line predicts it better.
    """
    times, values = times.copy(), values.copy()
    for _ in range(_BISECTIONS):
        middle = times[:, 1:3].mean(1)
        value = signal(middle)
        misses = []
        for near, far in ((1, 0), (2, 3)):
            base = times[:, near] - times[:, far]
            reach = np.divide(middle - times[:, near], base, out=np.zeros_like(base), where=base != 0)
            misses.append(np.abs(values[:, near] + reach[:, None] * (values[:, near] - values[:, far]) - value).sum(1))
        for side, near, far in ((misses[0] <= misses[1], 1, 0), (misses[0] > misses[1], 2, 3)):
            times[side, far], values[side, far] = times[side, near], values[side, near]
            times[side, near], values[side, near] = middle[side], value[side]
    return times[:, 1:3].mean(1)


class Grid(NamedTuple):
    origin: float
    spacing: float

    def inside(self, start: float, end: float) -> np.ndarray:
        first = math.ceil((start - self.origin) / self.spacing + _ON_GRID)
        return self.origin + self.spacing * np.arange(first, (end - self.origin) / self.spacing - _ON_GRID)


def find_grid(breaks: np.ndarray, covered: float) -> Grid | None:
    """The grid of a record or a square wave, from the breaks in a few windows whose lengths add up to `covered`."""
    if len(breaks) < _FEWEST_BREAKS:
        return None
    breaks = np.sort(breaks)
    gaps = np.diff(breaks)
    at = int(np.argsort(gaps)[len(gaps) // 4])
    origin, spacing, reach = breaks[at], gaps[at], 8.0
    if not spacing * len(breaks) > covered / 4:  # most of its points would be idle
        return None
    while True:  # each fit is precise enough to number the breaks farther out
        places = (breaks - origin) / spacing
        near = np.abs(places) <= reach
        fits = near & (np.abs(places - places.round()) <= 30 * _ON_GRID)
        if fits.sum() < max(2, 0.8 * near.sum()) or np.ptp(places[fits]) < 0.5:
            return None
        for _ in range(2):  # the second time without the strays
            spacing, origin = np.polyfit(places[fits].round(), breaks[fits], 1)
            misses = np.abs(origin + spacing * places.round() - breaks)
            strays = misses > 10 * np.median(misses[fits]) + 1e-9 * spacing
            fits = fits & ~strays if np.ptp(places[fits & ~strays]) > 0.5 else fits
        if near.all():
            return Grid(float(origin), float(spacing)) if np.median(misses) <= _ON_GRID * spacing else None
        reach *= 16
