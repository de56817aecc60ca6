"""The interface between the loop and the way that its steps are run."""

from collections.abc import Container, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._equation.equation import Equation
from .._methods.step import Block, State
from .._probing.model import Model
from .._rules.mesh import Mesh
from .brownian import NoiseSource

_SAMPLED_PATHS = 64  # copying so many costs nothing beside a step


class StepLog(NamedTuple):
    """The states and the records of consecutive steps."""

    first: int  # the mesh point at which the stretch starts
    last: int  # the mesh point at which it ends
    states: dict[int, State]  # all paths, at both ends and at the mesh points that the caller asked for
    records: Tensor  # (steps, 2, d): the largest defect among all paths, and the largest move
    sampled_paths: State  # each (steps + 1, rows, d): every `sample_stride`-th path at every point, without a graph


class Backend(Protocol):
    """A way to run the steps of a method."""

    def run(
        self, equation: Equation, block: Block, mesh: Mesh, noise: NoiseSource, state: State, wanted: Container[int]
    ) -> StepLog:
        """Take a block of consecutive steps. The log holds the states at both ends and at the `wanted` mesh points."""

    def describe(self) -> str:
        """Say how the steps ran, and why."""


def defects_and_moves(before: State, after: State, defect: Tensor) -> Tensor:
    """Return the sizes of both for one step, of shape (2, paths, d)."""
    return torch.stack((defect, after[0].detach() - before[0].detach())).abs()


def sample_stride(model: Model) -> int:
    """Return the stride of the paths that are logged. Pilots start from them, so the SDE must accept that batch."""
    return max(1, len(model.y) // _SAMPLED_PATHS) if model.separable else 1


def joined(logs: Sequence[StepLog]) -> StepLog:
    """Return one log for consecutive stretches."""
    if len(logs) == 1:
        return logs[0]
    states = {n: state for log in logs for n, state in log.states.items()}
    columns = zip(*(log.sampled_paths for log in logs))
    sampled_paths = tuple(torch.cat([head, *(x[1:] for x in rest)]) for head, *rest in columns)
    return StepLog(logs[0].first, logs[-1].last, states, torch.cat([log.records for log in logs]), sampled_paths)
