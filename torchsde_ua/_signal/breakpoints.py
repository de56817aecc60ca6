"""Locates the jumps and kinks of a sampled function, and the regular grid that they may lie on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ISOLATED = 8  # the factor by which the change of slope across a gap must exceed that beside it
_FAINT = 1e-3  # a change of slope below this share of the panel's largest is left to the next level of subdivision
_BISECTIONS = 22  # they narrow a gap between two nodes to well within the inset of the panels on both sides
_REAL = 0.05  # a kink keeps at least this share of its change of slope, however closely it is looked at
_CLOSED = 1e-3  # both sides must have closed in on a breakpoint to this share of the gap
_ON_GRID = 1e-3  # the share of a spacing within which a point is on the grid
_NEAR_GRID, _MOST = 0.03, 0.8  # before the grid is fitted, 80% of the breakpoints must lie within 3% of it
_STRAY = 10  # a breakpoint so many times farther from the grid than the median one is left out of the fit
_FEWEST = 4  # fewer breakpoints lie on some grid by chance

Function = Callable[[np.ndarray], np.ndarray]  # from times to (times, entries)


def suspect_gaps(nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The panels, and the nodes in them, after which a lone jump or kink seems to lie. Values: (panels, nodes, k)."""
    slopes = np.diff(values, axis=1) / np.diff(nodes)[:, None]
    bends = np.abs(np.diff(slopes, axis=1)).max(2)  # at the inner nodes
    across, beside = bends[:, 1:-2] + bends[:, 2:-1], bends[:, :-3] + bends[:, 3:]
    others = np.pad(across, ((0, 0), (1, 1)))
    highest = (across > others[:, :-2]) & (across >= others[:, 2:]) & (across > _FAINT * bends.max(1, keepdims=True))
    panels, gaps = np.nonzero(highest & (across > _ISOLATED * beside))
    return panels, gaps + 2


def locate(
    function: Function, times: np.ndarray, values: np.ndarray, sizes: np.ndarray, precision: float, ahead: int
) -> np.ndarray:
    """The breakpoint between the second and the third of four samples, by bisection; NaN where there is none.

    `times` is (gaps, 4) and `values` is (gaps, 4, k), with entries of the `sizes` (gaps, k). A breakpoint is located at
    least to within `precision`. One call of the function samples all that the next `ahead` bisections can ask for.
    """
    points = np.concatenate((times[..., None], values / sizes[:, None]), 2).swapaxes(0, 1)
    gap, initial = times[:, 2] - times[:, 1], _disagreement(points)
    for _ in range(-(-_BISECTIONS // ahead)):
        points = _bisected(function, points, sizes, ahead)
    # A smooth stretch ends with two lines that are one, or with a side that never moved.
    width = points[3, :, 0] - points[0, :, 0]
    real = (width < gap * _CLOSED) & (_disagreement(points) * gap > _REAL * width * initial)
    points, found = points[:, real], np.full(len(times), np.nan)
    while (points[2, :, 0] - points[1, :, 0] > precision).any():
        points = _bisected(function, points, sizes[real], ahead)
    found[real] = (points[1, :, 0] + points[2, :, 0]) / 2
    return found


def _bisected(function: Function, points: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """Bisect so many times. The middle of a gap joins the side whose straight line predicts it better.

    A point is a time and its values.
    """
    times = np.linspace(points[1, :, 0], points[2, :, 0], 2**count + 1, axis=1)[:, 1:-1]
    values = function(times.ravel()).reshape(*times.shape, -1) / sizes[:, None]
    inner, middle = np.concatenate((times[..., None], values), 2), np.full(len(times), 2 ** (count - 1) - 1)
    for level in reversed(range(count)):
        (far_left, left, right, far_right), point = points, inner[np.arange(len(inner)), middle]
        is_left = _distance(left, far_left, point) <= _distance(right, far_right, point)
        points = np.where(is_left[:, None], (left, point, right, far_right), (far_left, left, point, right))
        middle = middle + np.where(is_left, 1, -1) * (2**level // 2)
    return points


def _distance(near: np.ndarray, far: np.ndarray, point: np.ndarray) -> np.ndarray:
    """How far the point lies from the line through two others."""
    line, offset = near - far, point - near
    return np.abs(offset - line * (offset[:, :1] / np.where(line[:, :1] == 0, np.inf, line[:, :1]))).sum(1)


def _disagreement(points: np.ndarray) -> np.ndarray:
    far_left, left, right, far_right = points
    return _distance(left, far_left, far_right) + _distance(right, far_right, far_left)


class Grid(NamedTuple):
    """The times origin + n spacing."""

    origin: float
    spacing: float

    def inside(self, start: float, end: float) -> np.ndarray:
        first = math.ceil((start - self.origin) / self.spacing + _ON_GRID)
        return self.origin + self.spacing * np.arange(first, (end - self.origin) / self.spacing - _ON_GRID)


def find_grid(breakpoints: np.ndarray, covered: float) -> Grid | None:
    """The grid of a record, from the breakpoints in a few windows whose lengths add up to `covered`."""
    if len(breakpoints) < _FEWEST:
        return None
    breakpoints = np.sort(breakpoints)
    gaps = np.diff(breakpoints)
    at = int(np.argsort(gaps)[len(gaps) // 2])
    origin, spacing, reach = breakpoints[at], gaps[at], 8.0
    if not spacing * len(breakpoints) > covered / 4:  # most of its points would be idle
        return None
    while True:  # each fit is precise enough to number the breakpoints farther out
        places = (breakpoints - origin) / spacing
        near = np.abs(places) <= reach
        fits = near & (np.abs(places - places.round()) <= _NEAR_GRID)
        if fits.sum() < max(2, _MOST * near.sum()) or np.ptp(places[fits]) < 0.5:
            return None
        for _ in range(2):  # the second time without the strays
            residuals = breakpoints - (origin + spacing * places.round())
            slope, offset = np.polyfit(places[fits].round(), residuals[fits], 1)
            spacing, origin = spacing + slope, origin + offset
            distances = np.abs(origin + spacing * places.round() - breakpoints)
            strays = distances > _STRAY * np.median(distances[fits]) + 1e-9 * spacing
            fits = fits & ~strays if np.ptp(places[fits & ~strays]) > 0.5 else fits
        if near.all():
            return Grid(float(origin), float(spacing)) if np.median(distances) <= _ON_GRID * spacing else None
        reach *= 16
