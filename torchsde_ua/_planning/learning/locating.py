"""Locates the jumps and kinks of a signal, and the regular grid that they may lie on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ISOLATED = 8  # by how much the bend across a gap must stand out from that beside it
_BISECTIONS = 22  # from a gap between nodes to well within the inset of the panels on both sides
_REAL = 0.05  # of the bend across the gap, which a kink keeps however closely it is looked at
_ON_GRID = 1e-3  # of a spacing
_NEAR_GRID, _MOST = 0.03, 0.8  # before the fit, so large a share of the breaks must lie so near to the grid
_STRAY = 10  # times the median distance from the grid
_FAINT = 1e-3  # of the largest bend on the panel: a smaller one may be rounding, and is left for the next level
_FEWEST_BREAKS = 4  # fewer lie on some grid by chance


def suspect_gaps(nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The panels, and the nodes in them, after which a lone jump or kink seems to lie. Values: (panels, nodes, k)."""
    slopes = np.diff(values, axis=1) / np.diff(nodes)[:, None]
    bends = np.abs(np.diff(slopes, axis=1)).max(2)  # at the inner nodes
    across, beside = bends[:, 1:-2] + bends[:, 2:-1], bends[:, :-3] + bends[:, 3:]
    others = np.pad(across, ((0, 0), (1, 1)))
    highest = (across > others[:, :-2]) & (across >= others[:, 2:]) & (across > _FAINT * bends.max(1, keepdims=True))
    panels, gaps = np.nonzero(highest & (across > _ISOLATED * beside))
    return panels, gaps + 2


def bisect_breaks(signal: Callable[[np.ndarray], np.ndarray], times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The break between the second and third of four samples each, (breaks, 4) and (breaks, 4, k).

    A middle point belongs to the side whose straight line predicts it better. NaN where there is none.
    """
    far_left, left, right, far_right = np.concatenate((times[..., None], values), 2).swapaxes(0, 1)

    def miss(near: np.ndarray, far: np.ndarray, point: np.ndarray) -> np.ndarray:
        line, offset = near - far, point - near
        return np.abs(offset - line * (offset[:, :1] / np.where(line[:, :1] == 0, np.inf, line[:, :1]))).sum(1)

    initial = miss(left, far_left, far_right) + miss(right, far_right, far_left)
    for _ in range(_BISECTIONS):
        middle = (left[:, 0] + right[:, 0]) / 2
        point = np.column_stack((middle, signal(middle)))
        is_left = (miss(left, far_left, point) <= miss(right, far_right, point))[:, None]
        far_left, left = np.where(is_left, left, far_left), np.where(is_left, point, left)
        far_right, right = np.where(is_left, far_right, right), np.where(is_left, right, point)
    # A smooth stretch ends with two lines that are one, or with a side that never moved.
    gap = times[:, 2] - times[:, 1]
    closed_in = far_right[:, 0] - far_left[:, 0] < gap / 8
    apart = miss(left, far_left, far_right) + miss(right, far_right, far_left)
    real = closed_in & (apart * gap > _REAL * (far_right[:, 0] - far_left[:, 0]) * initial)
    return np.where(real, (left[:, 0] + right[:, 0]) / 2, np.nan)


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
    at = int(np.argsort(gaps)[len(gaps) // 2])
    origin, spacing, reach = breaks[at], gaps[at], 8.0
    if not spacing * len(breaks) > covered / 4:  # most of its points would be idle
        return None
    while True:  # each fit is precise enough to number the breaks farther out
        places = (breaks - origin) / spacing
        near = np.abs(places) <= reach
        fits = near & (np.abs(places - places.round()) <= _NEAR_GRID)
        if fits.sum() < max(2, _MOST * near.sum()) or np.ptp(places[fits]) < 0.5:
            return None
        for _ in range(2):  # the second time without the strays
            spacing, origin = np.polyfit(places[fits].round(), breaks[fits], 1)
            misses = np.abs(origin + spacing * places.round() - breaks)
            strays = misses > _STRAY * np.median(misses[fits]) + 1e-9 * spacing
            fits = fits & ~strays if np.ptp(places[fits & ~strays]) > 0.5 else fits
        if near.all():
            return Grid(float(origin), float(spacing)) if np.median(misses) <= _ON_GRID * spacing else None
        reach *= 16
