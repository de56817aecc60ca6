"""Chooses how many snapshots span all that the SDE does in t. Columns that were held out of the fit are the test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._rules.selection import MAX_SHAPES, Shapes, unexplained
from ..._signal.budget import Budget
from .snapshots import MOST_DIRECTIONS, SketchSize, Snapshots, Subject

CANDIDATES, FEW_CANDIDATES = 128, 32  # times in a step from which its nodes are picked
_SMALL_RANK = 8  # for which the fewer candidates suffice
_COMPLETE = 1e-4  # the residual of a held-out column at which the basis counts as complete
_ROUGH, _KINKED = (
    3e-2,
    0.5,
)  # the largest bearable residuals: at a network's kinks, and at the jumps of their derivative
_MOST_SMALL_BATCHES, _MOST_WHOLE_BATCHES = 48, 12
_SHARED_RANK = 12  # past this rank, paths that are not alike each get a basis of their own


class Residual(NamedTuple):
    """How much of the held-out columns a basis of this rank leaves unexplained, relatively."""

    states: float
    direction: float
    rank: int

    def is_bearable(self, nonsmooth_tangents: bool) -> bool:
        return max(self.states, self.direction) <= (_KINKED if nonsmooth_tangents else _ROUGH)

    @property
    def is_complete(self) -> bool:
        return max(self.states, self.direction) <= _COMPLETE

    @property
    def candidates(self) -> int:
        return FEW_CANDIDATES if self.rank <= _SMALL_RANK else CANDIDATES


def measure_residual(snapshots: Snapshots, values: np.ndarray, basis: Shapes | None = None) -> Residual:
    basis = basis or snapshots.basis(values)
    peaks = np.maximum(np.abs(values).max(0), snapshots.unit)
    left = ((np.abs(unexplained(values, basis, values)).max(0) - 8 * snapshots.noise(peaks)) / peaks).max(0)
    states, direction = (float(left[x].max(initial=0)) for x in (snapshots.held_states, snapshots.held_direction))
    return Residual(states, direction, basis.basis.shape[2])


def larger_sketch(snapshots: Snapshots, residual: Residual) -> SketchSize | None:
    """The next size to try; None if no more snapshots would help."""
    size, model = snapshots.sketch_size, snapshots.model
    if _is_crowded(snapshots, residual) and len(model.y) > 1:
        return size._replace(per_path=True)
    if residual.rank >= MAX_SHAPES:
        return None
    most = _MOST_SMALL_BATCHES if model.separable else _MOST_WHOLE_BATCHES
    if residual.states > _COMPLETE and 2 * size.batches <= most:
        return size._replace(batches=2 * size.batches)
    if residual.direction > _COMPLETE and size.directions < MOST_DIRECTIONS:
        return size._replace(directions=2 * size.directions)
    return None


def enough_snapshots(
    subject: Subject, size: SketchSize, budget: Budget, times: Callable[[int], np.ndarray], most: int = MAX_SHAPES + 1
) -> tuple[Snapshots, Residual]:
    """Enlarge the sketch until its basis is complete, or has the rank `most`.

    `times(count)` gives so many times in each of a few steps.
    """
    while True:
        snapshots = Snapshots(subject, size, budget)
        for count in (FEW_CANDIDATES, CANDIDATES):
            residuals = [measure_residual(snapshots, values) for values in snapshots.columns(times(count))]
            residual = Residual(*map(max, zip(*residuals)))
            if residual.candidates == count:
                break
        settled = residual.rank >= most or (residual.is_complete and not _is_crowded(snapshots, residual))
        if settled or (larger := larger_sketch(snapshots, residual)) is None:
            return snapshots, residual
        size = larger


def _is_crowded(snapshots: Snapshots, residual: Residual) -> bool:
    return not (snapshots.sketch_size.per_path or snapshots.model.separable) and residual.rank > _SHARED_RANK
