"""When, where and why some paths have stopped."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LIVING, BLOWN_UP, UNDEFINED = -1, -2, -3  # in the place of an entry of the event


class Paths(NamedTuple):
    """Some rows of the batch. They include paths that have stopped only if the batch cannot be divided."""

    rows: np.ndarray
    y: Tensor
    is_living: np.ndarray

    def some(self, places: np.ndarray) -> "Paths":
        return Paths(self.rows[places], taken(self.y, places), self.is_living[places])

    def thinned(self, most: int) -> "Paths":
        count = min(most, len(self.rows))
        return self.some(np.arange(count) * len(self.rows) // count)


@dataclass
class Stops:
    """A row for each of some paths."""

    time: np.ndarray  # inf for a path that lives
    which: np.ndarray
    y: Tensor  # at that time, or at the latest that was reached
    ys: Tensor = field(default_factory=lambda: torch.empty(0))  # at some outputs; those after a stop mean nothing

    @classmethod
    def none(cls, y: Tensor, outputs: int = 0) -> "Stops":
        return cls(np.full(len(y), np.inf), np.full(len(y), LIVING), y.clone(), y.repeat(outputs, 1, 1))

    @property
    def is_living(self) -> np.ndarray:
        return np.equal(self.which, LIVING)

    @property
    def is_lost(self) -> np.ndarray:
        return self.which < LIVING

    def note(self, places: np.ndarray, found: "Stops") -> None:
        """Add what was found for these places. One may appear several times, and keeps its earliest stop."""
        np.minimum.at(self.time, places, found.time)
        first = np.flatnonzero(found.time == self.time[places])
        self.which[places[first]], self.y[places[first]] = found.which[first], taken(found.y, first).to(self.y)

    def take_over(self, places: np.ndarray, outputs: np.ndarray, later: "Stops", own: np.ndarray) -> None:
        """Go on with what a later solve found for these places and outputs. It has the paths at its `own` places."""
        self.time[places], self.which[places] = later.time[own], later.which[own]
        self.y[places], self.ys[outputs[:, None], places] = taken(later.y, own), later.ys[: len(outputs), own]

    def loss(self) -> ValueError:
        """The error for the first path that was lost."""
        first = np.where(self.is_lost, self.time, np.inf).argmin()
        return loss(self.time[first], self.which[first] == BLOWN_UP)


def loss(time: float, has_blown_up: bool) -> ValueError:
    if has_blown_up:
        return ValueError(
            f"The state stopped being finite near t={time:.6g}, on a path that had not reached the boundary. Check "
            "that the solution does not blow up, and that `f` and `g` are defined up to the boundary and a little "
            "beyond it. To stop a path that runs away, add an entry for that to `event`."
        )
    return ValueError(
        f"`event` is NaN after t={time:.6g}, on a path that has not stopped. Check that it is defined up to the "
        "boundary and a little beyond it."
    )


def taken(x: Tensor, rows: np.ndarray) -> Tensor:
    """x[rows], which is several times slower."""
    return x.index_select(0, torch.tensor(rows, device=x.device))
