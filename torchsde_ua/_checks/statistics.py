"""Summarises the logs of a solve for the checks that follow it: what the solution covered, and a few of its paths."""

import numpy as np
import torch

from .._planning.step import State
from .._probing.model import Model
from .._probing.rounding import to_numpy
from .step_log import StepLog

_PATHS = 16  # over which ranges and increments are measured
_MOST_ENTRIES = 2**21  # of the states that are kept; past that, only some runs of steps are
_RUNS = 4


class SolveStats:
    """How far and how fast each component went in a solve, for as long as it stayed finite."""

    def __init__(self, model: Model, steps: int) -> None:
        self._separable = model.separable
        entries = min(len(model.y), 2 * _PATHS) * model.y.shape[1] if model.separable else model.y.numel()
        self._length = max(_MOST_ENTRIES // (entries * _RUNS), 2)
        self._firsts = np.linspace(0, max(steps - self._length, 0), _RUNS).astype(int)
        self._kept: list[tuple[np.ndarray, State]] = []
        self.is_lost = False
        self.low, self.high = np.array(np.inf), np.array(-np.inf)  # the bounds of the solution, as (paths, d)
        self._move = self._drift = np.zeros(1)  # the largest increment and record of each component

    @np.errstate(invalid="ignore", over="ignore")  # the method's monitor reports a state that is not finite
    def see(self, log: StepLog) -> None:
        """Add a stretch of steps to the statistics."""
        if self.is_lost:
            return
        stride = max(1, log.sampled_paths[0].shape[1] // _PATHS) if self._separable else 1
        state = tuple(x[:, ::stride] for x in log.sampled_paths)
        ys = to_numpy(state[0])
        count = int(np.append((np.abs(ys) < torch.finfo(state[0].dtype).max ** 0.25).all((1, 2)), False).argmin())
        self.is_lost, ys = count < len(ys), ys[:count]
        if not count:
            return
        self.low, self.high = np.minimum(self.low, ys.min(0)), np.maximum(self.high, ys.max(0))
        self._move = np.maximum(self._move, np.abs(ys[1:] - ys[:-1]).max((0, 1), initial=0))
        self._drift = np.fmax(self._drift, to_numpy(log.records)[:, 1].max(0))
        numbers = np.arange(log.first, min(log.last, log.first + count))
        wanted = numbers - self._firsts[np.searchsorted(self._firsts, numbers, "right") - 1] < self._length
        if wanted.any():
            places = slice(len(numbers)) if wanted.all() else np.flatnonzero(wanted)
            self._kept.append((numbers[places], tuple(x[places].contiguous() for x in state)))

    @property
    def has_trail(self) -> bool:
        return bool(self._kept)

    def trail(self) -> tuple[np.ndarray, State]:
        """Return the numbers of the steps that were kept, and a few paths at the start of each."""
        numbers, states = zip(*self._kept)
        return np.concatenate(numbers), tuple(map(torch.cat, zip(*states)))

    @property
    def magnitude(self) -> np.ndarray:
        """The largest absolute value of each component."""
        return np.maximum(self.high, -self.low).max(0)

    @property
    def activity(self) -> np.ndarray:
        """The largest increment and the largest record, relative to the range. The error rises with them."""
        ranges = self.high.max(0) - self.low.min(0)
        return (np.stack((self._move, self._drift)) / np.where(ranges > 0, ranges, np.inf)).max(1)
