"""Chooses at how many states, and in how many directions, the SDE must be sampled to show all its shapes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._rules.selection import MAX_SHAPES, Shapes, unexplained
from .columns import MOST_DIRECTIONS, Breadth, Columns

CANDIDATES, FEW_CANDIDATES = 128, 32  # times in a step from which its nodes are picked
_FEW_SHAPES = 8  # for which the fewer suffice
_COMPLETE = 1e-4  # misfit of a column that the fit has not seen: the audit asks no more
_ROUGH, _KINKED = 3e-2, 0.5  # what is borne at the most, of a network's kinks and of the jumps in their derivative
_MOST_VARIANTS, _MOST_BATCHES = 48, 12  # of a few rows each; of the whole batch
_SHARED_SHAPES = 12  # with more, paths that are not alike get shapes of their own


class Misfit(NamedTuple):
    """Of the columns that were held out."""

    states: float
    direction: float
    shapes: int

    def bearable(self, blind: bool) -> bool:
        return self.states <= (_KINKED if blind else _ROUGH) and self.direction <= (_KINKED if blind else _ROUGH)

    @property
    def complete(self) -> bool:
        return max(self[:2]) <= _COMPLETE

    @property
    def candidates(self) -> int:
        return FEW_CANDIDATES if self.shapes <= _FEW_SHAPES else CANDIDATES


def measure_misfit(columns: Columns, values: np.ndarray, shapes: Shapes | None = None) -> Misfit:
    shapes = shapes or columns.shapes(values)
    peaks = np.maximum(np.abs(values).max(0), columns.size)
    misses = ((np.abs(unexplained(values, shapes, values)).max(0) - 8 * columns.noise(peaks)) / peaks).max(0)
    states, direction = (float(misses[x].max(initial=0)) for x in (columns.held_states, columns.held_direction))
    return Misfit(states, direction, shapes.basis.shape[2])


def wider(columns: Columns, misfit: Misfit) -> Breadth | None:
    """None if no more would help."""
    breadth, model = columns.breadth, columns.model
    if not model.separable and not breadth.per_path and misfit.shapes > _SHARED_SHAPES and len(model.y) > 1:
        return breadth._replace(per_path=True)
    if misfit.shapes >= MAX_SHAPES:
        return None
    if misfit.states > _COMPLETE and 2 * breadth.variants <= (_MOST_VARIANTS if model.separable else _MOST_BATCHES):
        breadth = breadth._replace(variants=2 * breadth.variants)
    elif misfit.direction > _COMPLETE and breadth.directions < MOST_DIRECTIONS:
        breadth = breadth._replace(directions=2 * breadth.directions)
    return None if breadth == columns.breadth else breadth


def broad_enough(
    make: Callable[[Breadth], Columns],
    breadth: Breadth,
    sample: Callable[[Columns, int], np.ndarray],
    most: int = MAX_SHAPES + 1,
) -> tuple[Columns, Misfit]:
    """`sample` gives the columns at so many times in each of some steps. It stops once there are `most` shapes."""
    while True:
        columns = make(breadth)
        for count in (FEW_CANDIDATES, CANDIDATES):
            misfit = Misfit(*map(max, zip(*(measure_misfit(columns, values) for values in sample(columns, count)))))
            if misfit.candidates == count:
                break
        crowded = not breadth.per_path and misfit.shapes > _SHARED_SHAPES and not columns.model.separable
        if misfit.shapes >= most or (misfit.complete and not crowded) or (more := wider(columns, misfit)) is None:
            return columns, misfit
        breadth = more
