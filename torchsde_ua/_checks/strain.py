"""Keeps the steps of a solve that most deserve a second look."""

from typing import NamedTuple

import numpy as np

from .._planning.step import State
from .step_log import StepLog

_SEEN_PATHS = 64  # instability shows on most paths at once


class Moment(NamedTuple):
    size: float
    step: int
    state: State  # the glimpsed paths at the start of the step


class Strain(NamedTuple):
    strongest: Moment | None = None  # the largest drift
    wildest: Moment | None = None  # the largest move, of those that are as large as half the state
    farthest: Moment | None = None  # the largest gap between the state's two paths, if it has two

    def after(self, trace: StepLog, drifts: np.ndarray, padding: int) -> "Strain":
        """`drifts` holds the largest in each step."""
        ys, *others = trace.some_paths(_SEEN_PATHS)
        moves, sizes = np.abs(ys[1:] - ys[:-1]).max((1, 2)), np.abs(ys[:-1]).max((1, 2))
        gaps = np.linalg.norm((ys - others[0])[..., : ys.shape[2] - padding], axis=(1, 2)) if others else np.zeros(1)
        return Strain(*(_larger(*pair, trace) for pair in zip(self, (drifts, moves * (moves > sizes / 2), gaps))))


def _larger(known: Moment | None, sizes: np.ndarray, trace: StepLog) -> Moment | None:
    i = int(sizes.argmax())
    larger = sizes[i] > (known.size if known else 0)
    return Moment(float(sizes[i]), trace.first + i, tuple(x[i] for x in trace.sampled_paths)) if larger else known
