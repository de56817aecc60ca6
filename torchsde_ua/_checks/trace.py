"""What a stretch of steps leaves for the checks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._methods.method import State
from .._planning.probing.model import Model
from .._planning.probing.rounding import to_numpy

_GLIMPSED_PATHS = 64  # copying so many costs nothing beside a step


class Trace(NamedTuple):
    first: int  # the mesh points between which it ran
    last: int
    states: dict[int, State]  # at both ends, and at the points that were wanted
    records: Tensor  # (steps, 2, d): over all paths, the largest miss at the witness time and the largest drift there
    glimpses: State  # each (steps + 1, rows, d): every `glimpse_stride`-th path at every point, without a graph

    def some_paths(self, count: int) -> list[np.ndarray]:
        """About so many of the glimpsed paths."""
        stride = max(1, self.glimpses[0].shape[1] // count)
        return [to_numpy(x if stride == 1 else x[:, ::stride]) for x in self.glimpses]


def glimpse_stride(model: Model) -> int:
    """The checks call the SDE on what they glimpse, so they see all paths unless those are separable."""
    return max(1, len(model.y) // _GLIMPSED_PATHS) if model.separable else 1


def joined(traces: Sequence[Trace]) -> Trace:
    if len(traces) == 1:
        return traces[0]
    states = {n: state for trace in traces for n, state in trace.states.items()}
    columns = zip(*(trace.glimpses for trace in traces))
    glimpses = tuple(torch.cat([head, *(x[1:] for x in rest)]) for head, *rest in columns)
    return Trace(traces[0].first, traces[-1].last, states, torch.cat([trace.records for trace in traces]), glimpses)
