"""What a stretch of steps leaves for the checks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._planning.step import State
from .._probing.model import Model
from .._probing.rounding import to_numpy

_GLIMPSED_PATHS = 64  # copying so many costs nothing beside a step


class StepLog(NamedTuple):
    first: int  # the mesh points between which it ran
    last: int
    states: dict[int, State]  # at both ends, and at the points that were wanted
    records: Tensor  # (steps, 2, d): over all paths, the largest miss at the witness time and the largest drift there
    sampled_paths: State  # each (steps + 1, rows, d): every `sample_stride`-th path at every point, without a graph

    def some_paths(self, count: int) -> list[np.ndarray]:
        """About so many of the glimpsed paths."""
        stride = max(1, self.sampled_paths[0].shape[1] // count)
        return [to_numpy(x if stride == 1 else x[:, ::stride]) for x in self.sampled_paths]


def sample_stride(model: Model) -> int:
    """The checks call the SDE on what they glimpse, so they see all paths unless those are separable."""
    return max(1, len(model.y) // _GLIMPSED_PATHS) if model.separable else 1


def joined(traces: Sequence[StepLog]) -> StepLog:
    if len(traces) == 1:
        return traces[0]
    states = {n: state for trace in traces for n, state in trace.states.items()}
    columns = zip(*(trace.sampled_paths for trace in traces))
    sampled_paths = tuple(torch.cat([head, *(x[1:] for x in rest)]) for head, *rest in columns)
    return StepLog(
        traces[0].first, traces[-1].last, states, torch.cat([trace.records for trace in traces]), sampled_paths
    )
