"""The log that the time loop keeps of a stretch of steps, for the checks to read."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._planning.step import State
from .._probing.model import Model

_SAMPLED_PATHS = 64  # copying so many costs nothing beside a step


class StepLog(NamedTuple):
    """The states and the records of consecutive steps."""

    first: int  # the mesh point at which the stretch starts
    last: int  # the mesh point at which it ends
    states: dict[int, State]  # all paths, at both ends and at the mesh points that the caller asked for
    # Shape (steps, rows, d): the method's error indicators, each the largest over all paths. With a quadrature rule,
    # the two rows are the defect and the drift at the check node.
    records: Tensor
    sampled_paths: State  # each (steps + 1, rows, d): every `sample_stride`-th path at every point, without a graph


def sample_stride(model: Model) -> int:
    """Return the stride of the paths that are logged.

    The checks call the SDE on the logged paths, so all are logged unless the SDE accepts a part of the batch.
    """
    return max(1, len(model.y) // _SAMPLED_PATHS) if model.separable else 1


def joined(logs: Sequence[StepLog]) -> StepLog:
    """Return one log for consecutive stretches."""
    if len(logs) == 1:
        return logs[0]
    states = {n: state for log in logs for n, state in log.states.items()}
    columns = zip(*(log.sampled_paths for log in logs))
    sampled_paths = tuple(torch.cat([head, *(x[1:] for x in rest)]) for head, *rest in columns)
    return StepLog(logs[0].first, logs[-1].last, states, torch.cat([log.records for log in logs]), sampled_paths)
