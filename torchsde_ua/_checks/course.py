"""How far and how fast each component went in a solve, and the states at a few of its steps."""

import numpy as np
import torch

from .._planning.step import State
from .._probing.rounding import to_numpy
from .._rules.times import scattered
from .step_log import StepLog

_KEPT_STEPS = scattered(8).tolist()  # enough to tell an error that adds up from one that changes sign with the phase
_SEEN_PATHS = 16


class Course:
    def __init__(self, steps: int) -> None:
        self._wanted = [int(share * steps) for share in _KEPT_STEPS]
        self.states: dict[int, State] = {}  # the glimpsed paths at the start of these steps
        self.low, self.high = np.array(np.inf), np.array(-np.inf)  # for each of some paths, and each component
        self.move = self.drift = np.zeros(1)  # the largest in a step, for each component

    @np.errstate(invalid="ignore", over="ignore")  # the audit reports a state that is not finite
    def see(self, trace: StepLog) -> None:
        ys = trace.some_paths(_SEEN_PATHS)[0]
        self.low, self.high = np.minimum(self.low, ys.min(0)), np.maximum(self.high, ys.max(0))
        self.move = np.maximum(self.move, np.abs(ys[1:] - ys[:-1]).max((0, 1)))
        self.drift = np.maximum(self.drift, to_numpy(trace.records)[:, 1].max(0))
        if steps := [n for n in self._wanted if trace.first <= n < trace.last]:
            index = torch.tensor([n - trace.first for n in steps], device=trace.sampled_paths[0].device)
            self.states.update(zip(steps, zip(*(x.index_select(0, index).unbind() for x in trace.sampled_paths))))

    @property
    def extent(self) -> np.ndarray:
        """The range that one path covers."""
        return (self.high - self.low).max(0)

    @property
    def magnitude(self) -> np.ndarray:
        return np.maximum(self.high, -self.low).max(0)
