"""Keeps the two steps of a solve that most deserve a second look."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._planning.probe import to_numpy


class Moment(NamedTuple):
    size: float
    step: int
    y: Tensor  # at the start of the step


class Extremes:
    strongest: Moment | None = None  # the largest drift
    wildest: Moment | None = None  # the largest move, of those that are as large as half the state

    def note(self, first: int, states: Sequence[Tensor], drift_sizes: np.ndarray) -> None:
        """See a block of steps from number `first` on, with the states around them."""
        self.strongest = _larger(self.strongest, first, states, drift_sizes.max(1))
        stride = max(1, len(states[0]) // 64)
        ys = to_numpy(torch.stack([y[::stride] for y in states]).flatten(1))
        moves, sizes = np.abs(np.diff(ys, axis=0)).max(1), np.abs(ys[:-1]).max(1)
        self.wildest = _larger(self.wildest, first, states, moves * (moves > sizes / 2))


def _larger(known: Moment | None, first: int, states: Sequence[Tensor], sizes: np.ndarray) -> Moment | None:
    i = int(sizes.argmax())
    return Moment(float(sizes[i]), first + i, states[i]) if sizes[i] > (known.size if known else 0) else known
