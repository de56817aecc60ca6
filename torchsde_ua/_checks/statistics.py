"""Summarises the logs of a solve for the checks that follow it: what the solution covered, and its extreme steps."""

from typing import NamedTuple

import numpy as np
import torch

from .._planning.step import State
from .._probing.rounding import to_numpy
from .._rules.times import scattered
from .step_log import StepLog

# Where in the solve states are kept. Eight can tell an error that adds up from one whose sign follows the phase.
_KEPT_STEPS = scattered(8).tolist()
_RANGE_PATHS = 16  # the paths over which ranges and increments are measured
_EXTREME_PATHS = 64  # the paths that are searched for extreme steps; instability shows on most paths at once


class SolveStats:
    """How far and how fast each component went in a solve, and the sampled paths at a few of its steps."""

    def __init__(self, steps: int) -> None:
        self._wanted = [int(share * steps) for share in _KEPT_STEPS]
        self.states: dict[int, State] = {}  # the sampled paths at the start of a few steps, by the step's number
        self.low, self.high = np.array(np.inf), np.array(-np.inf)  # the bounds of the solution, as (paths, d)
        self.move = self.drift = np.zeros(1)  # the largest increment and the largest drift of each component

    @np.errstate(invalid="ignore", over="ignore")  # the method's monitor reports a state that is not finite
    def see(self, log: StepLog) -> None:
        """Add a stretch of steps to the statistics."""
        ys = log.some_paths(_RANGE_PATHS)[0]
        self.low, self.high = np.minimum(self.low, ys.min(0)), np.maximum(self.high, ys.max(0))
        self.move = np.maximum(self.move, np.abs(ys[1:] - ys[:-1]).max((0, 1)))
        self.drift = np.maximum(self.drift, to_numpy(log.records)[:, 1].max(0))
        if steps := [n for n in self._wanted if log.first <= n < log.last]:
            index = torch.tensor([n - log.first for n in steps], device=log.sampled_paths[0].device)
            self.states.update(zip(steps, zip(*(x.index_select(0, index).unbind() for x in log.sampled_paths))))

    @property
    def extent(self) -> np.ndarray:
        """The widest range that a single path covers, for each component."""
        return (self.high - self.low).max(0)

    @property
    def magnitude(self) -> np.ndarray:
        """The largest absolute value of each component."""
        return np.maximum(self.high, -self.low).max(0)


class Extreme(NamedTuple):
    """The step at which some quantity was largest."""

    size: float
    step: int
    state: State  # the sampled paths at the start of the step


class ExtremeSteps(NamedTuple):
    """The steps at which a failure of stability or of averaging would show most clearly."""

    drift: Extreme | None = None  # the largest drift
    move: Extreme | None = None  # the largest increment, among those that exceed half the state
    gap: Extreme | None = None  # the largest distance between the solution and micro-macro's averaged path

    def after(self, log: StepLog, drifts: np.ndarray, padding: int) -> "ExtremeSteps":
        """Return the extremes with this stretch of steps included. `drifts` holds the largest drift of each step."""
        ys, *others = log.some_paths(_EXTREME_PATHS)
        moves, sizes = np.abs(ys[1:] - ys[:-1]).max((1, 2)), np.abs(ys[:-1]).max((1, 2))
        gaps = np.linalg.norm((ys - others[0])[..., : ys.shape[2] - padding], axis=(1, 2)) if others else np.zeros(1)
        return ExtremeSteps(*(_larger(*pair, log) for pair in zip(self, (drifts, moves * (moves > sizes / 2), gaps))))


def _larger(known: Extreme | None, sizes: np.ndarray, log: StepLog) -> Extreme | None:
    i = int(sizes.argmax())
    larger = sizes[i] > (known.size if known else 0)
    return Extreme(float(sizes[i]), log.first + i, tuple(x[i] for x in log.sampled_paths)) if larger else known
