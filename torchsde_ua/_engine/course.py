"""What the steps of a solve showed on their way: the range that they covered, their defects, and a few of the paths."""

import numpy as np
import torch

from .._methods.step import State
from .._probing.model import Model
from .._probing.rounding import to_numpy
from .backend import StepLog, sample_stride

_RANGE_PATHS = 16  # the range is that of so many, so that it does not grow with the batch
_TRAIL, _TRAIL_ENTRIES = 32, 2**22  # the most mesh points at which the sampled paths are kept, and their entries
_WILD = 0.1  # the share of the state from which a defect spoils all later steps


class Course:
    """It follows the steps for as long as all paths are finite. The arrays have an entry for each component.

    Attributes:
        low, high: The least and the greatest value at the mesh points.
        moves: The largest move in one step.
        defects: The sum over the steps of the largest defect.
        lost: The step in which a path stopped being finite.
        trail: The sampled paths at evenly spread mesh points, and at the start of the `fastest` step.
    """

    def __init__(self, model: Model, steps: int) -> None:
        size, entries = model.y.shape[1], model.y.numel() // sample_stride(model)
        self._is_separable, self._spacing = model.separable, -(-steps // np.clip(_TRAIL_ENTRIES // entries, 2, _TRAIL))
        self.low, self.high = np.full(size, np.inf), np.full(size, -np.inf)
        self.moves, self.defects = np.zeros((2, size))
        self.lost: int | None = None
        self.trail: dict[int, State] = {}
        self.fastest, self._fastest_moves = 0, np.zeros(size)
        self._worst_defects, self._worst_steps, self._first_wild = np.zeros(size), np.zeros(size, int), steps

    @np.errstate(all="ignore")
    def see(self, log: StepLog) -> None:
        if self.lost is not None:
            return
        defects, moves = to_numpy(log.records).swapaxes(0, 1)
        count = int(np.append(np.isfinite(moves).all(1), False).argmin())
        if count < len(moves):
            self.lost = log.first + count
        defects, moves = np.nan_to_num(defects[: count + 1], nan=np.inf, posinf=np.inf), moves[:count]
        paths = log.sampled_paths[0]
        ys = to_numpy(paths[: count + 1, :: max(1, paths.shape[1] // _RANGE_PATHS) if self._is_separable else 1])
        self.low = np.fmin(self.low, np.fmin.reduce(ys, (0, 1)))
        self.high = np.fmax(self.high, np.fmax.reduce(ys, (0, 1)))

        self.defects = self.defects + defects.sum(0)
        is_worse = defects.max(0) > self._worst_defects
        self._worst_steps = np.where(is_worse, log.first + defects.argmax(0), self._worst_steps)
        self._worst_defects = np.maximum(self._worst_defects, defects.max(0))
        sizes = np.maximum(np.abs(ys).max((1, 2))[: len(defects)], np.abs(ys[:2]).max())
        if len(wild := np.flatnonzero(defects.max(1) > _WILD * sizes)):
            self._first_wild = min(self._first_wild, log.first + int(wild[0]))

        kept = [n for n in range(-log.first % self._spacing, min(count + 1, log.last - log.first), self._spacing)]
        if count:
            self.moves = np.maximum(self.moves, moves.max(0))
            speeds = self.shares(moves).max(1)
            if speeds.max() > self.shares(self._fastest_moves).max():
                self.fastest, self._fastest_moves = log.first + int(speeds.argmax()), moves[speeds.argmax()]
                kept.append(int(speeds.argmax()))
        if kept:
            index = torch.tensor(kept, device=paths.device)
            states = zip(*(x[index].unbind() for x in log.sampled_paths))
            self.trail |= dict(zip((log.first + n for n in kept), states))

    def shares(self, values: np.ndarray) -> np.ndarray:
        """These values over the range of each component, or 0 where that is at rest."""
        ranges = np.maximum(self.high - self.low, self.moves)
        return values / np.where(ranges > 0, ranges, np.inf)

    def worst_step(self, component: int) -> int:
        """That with the largest defect in this component, or an earlier one that has spoilt it."""
        return min(int(self._worst_steps[component]), self._first_wild)
