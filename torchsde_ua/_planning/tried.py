"""The few steps of a mesh on which a rule is measured. No measurement straddles two, since an SDE may jump there."""

import math
from typing import NamedTuple

import numpy as np

_LONG = 0.75  # a step of this share of the longest needs as many nodes as the longest, give or take one
_MOST_PIECES = 8


class Tried(NamedTuple):
    starts: np.ndarray  # of the steps that are about the longest
    h: float  # none of them is shorter
    hardest: tuple[float, ...] = ()  # the starts of steps where the envelope is steepest, or an earlier plan failed
    pieces: tuple[tuple[float, float], ...] = ()  # the start and length of a step in each piece between breakpoints

    @classmethod
    def longest(cls, starts: np.ndarray, lengths: np.ndarray) -> "Tried":
        whole, long = lengths == lengths.max(), lengths >= _LONG * lengths.max()
        chosen = whole if 4 * whole.sum() >= long.sum() else long
        return cls(starts[chosen], float(lengths[chosen].min()))

    def with_pieces(self, starts: np.ndarray, lengths: np.ndarray, breakpoints: np.ndarray) -> "Tried":
        """With the longest of these steps in each piece, or in a few of many. One piece says nothing of the next."""
        order = np.argsort(-lengths, kind="stable")
        holders = np.searchsorted(breakpoints, (starts + lengths / 2)[order])
        longest = order[np.unique(holders, return_index=True)[1]]
        some = longest[:: math.ceil(len(longest) / _MOST_PIECES)] if len(longest) > 1 else longest[:0]
        return self._replace(pieces=tuple((starts[i], lengths[i]) for i in some))

    def in_pieces(self, room: float) -> np.ndarray:
        """The start of a step in each piece that has one with this much room."""
        return np.array([start for start, length in self.pieces if length >= room])

    def at(self, fractions: np.ndarray) -> np.ndarray:
        return self.starts[(fractions * len(self.starts)).astype(int)]
