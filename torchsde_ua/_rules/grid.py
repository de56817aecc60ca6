"""Gauss panels that cover a step: all of it, or a few of its periods, from which a leap gives the others."""

import math
from typing import NamedTuple

import numpy as np

from .gauss import gauss_nodes, integrals
from .leap import NO_LEAP, leap


class PanelGrid(NamedTuple):
    """The panels of some steps that have equally many."""

    starts: np.ndarray  # (steps, windows, panels), as times since the start of the step
    lengths: np.ndarray
    periods: np.ndarray  # (steps,): the whole periods in each; 0 if it is one window

    @property
    def windows(self) -> int:
        return self.starts.shape[1]

    def offsets(self, nodes: int) -> np.ndarray:
        """The Gauss nodes of all panels: (steps, windows, panels, nodes)."""
        return self.starts[..., None] + self.lengths[..., None] * gauss_nodes(nodes)[0]

    def leaps(self) -> np.ndarray:
        """For each step, the `tableau` of its `Leap`."""
        if self.windows == 1:
            return NO_LEAP[None]
        return np.stack([leap(periods, self.windows - 1).tableau for periods in self.periods.tolist()])

    def weights(self, nodes: int) -> np.ndarray:
        """The time for which each node stands. It has the shape of `offsets`."""
        return self.leaps()[:, -2, :, None, None] * self.lengths[..., None] * gauss_nodes(nodes)[1]

    def running_weights(self, i: int, nodes: int, offsets: np.ndarray) -> np.ndarray:
        """The weights for the integrals from the start of step i to these offsets: (offsets, all nodes)."""

        def within(window: int, times: np.ndarray) -> np.ndarray:
            starts, lengths = self.starts[i, window], self.lengths[i, window]
            fractions = ((times[:, None] - starts) / lengths).clip(0, 1)
            return (lengths[:, None] * integrals(nodes, fractions)).reshape(len(times), 1, -1)

        if self.windows == 1:
            return within(0, offsets)[:, 0]
        rule, first, period = (
            leap(int(self.periods[i]), self.windows - 1),
            self.starts[i, 0, 0],
            self.lengths[i, 0].sum(),
        )
        turns = np.minimum(offsets // period, rule.periods)
        begun = rule.values(turns)[..., None] * within(0, first + offsets - period * turns)
        whole = rule.sums(turns)[..., None] * within(0, np.array([math.inf]))
        rows = whole + begun * (turns < rule.periods)[:, None, None], within(-1, offsets)
        return np.concatenate(rows, 1).reshape(len(offsets), -1)
