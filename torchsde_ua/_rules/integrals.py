"""The integrals of a vector-valued signal F(t) that a rule is made from, and how those of adjacent intervals join."""

from typing import NamedTuple

import numpy as np


class Integrals(NamedTuple):
    """Over intervals, with s the time since the start of each. The axes are (interval, group of paths, column)."""

    zeroth: np.ndarray  # of F
    first: np.ndarray  # of F s
    nested: np.ndarray  # [..., a, b]: of F_a times the integral of F_b from 0 to s

    def at(self, index: np.ndarray | slice | int) -> "Integrals":
        return Integrals(*(x[index] for x in self))

    def mapped(self, matrix: np.ndarray) -> "Integrals":
        """Those of F @ matrix, with one matrix for each group."""
        zeroth, first = ((x[..., None, :] @ matrix)[..., 0, :] for x in self[:2])
        return Integrals(zeroth, first, matrix.swapaxes(-1, -2) @ self.nested @ matrix)

    def then(self, length: np.ndarray, later: "Integrals") -> "Integrals":
        """Over these intervals, of these lengths, each followed by a later one."""
        first = self.first + later.first + _column(length) * later.zeroth
        return Integrals(
            self.zeroth + later.zeroth, first, self.nested + later.nested + _outer(later.zeroth, self.zeroth)
        )

    def beyond(self, length: np.ndarray, head: "Integrals") -> "Integrals":
        """Over what is left of these intervals after a head of this length."""
        zeroth = self.zeroth - head.zeroth
        first = self.first - head.first - _column(length) * zeroth
        return Integrals(zeroth, first, self.nested - head.nested - _outer(zeroth, head.zeroth))

    def repeated(self, length: float, counts: np.ndarray) -> "Integrals":
        """Over so many copies of one interval."""
        count, pairs = _column(counts), _column(counts * (counts - 1) / 2)
        nested = count[..., None] * self.nested + pairs[..., None] * _outer(self.zeroth, self.zeroth)
        return Integrals(count * self.zeroth, count * self.first + pairs * length * self.zeroth, nested)


def concatenated(parts: list[Integrals]) -> Integrals:
    return Integrals(*map(np.concatenate, zip(*parts)))


def running(starts: np.ndarray, parts: Integrals) -> Integrals:
    """From the start of the first of these adjacent intervals to the end of each."""
    terms = _from_heads(starts, parts, np.zeros(len(starts), int))
    return Integrals(*(x.cumsum(0) for x in terms))


def joined(starts: np.ndarray, parts: Integrals, heads: np.ndarray) -> Integrals:
    """Over the runs of adjacent intervals that begin at the indices `heads`."""
    terms = _from_heads(starts, parts, np.repeat(heads, np.diff(heads, append=len(starts))))
    return Integrals(*(np.add.reduceat(x, heads) for x in terms))


def _from_heads(starts: np.ndarray, parts: Integrals, head_of: np.ndarray) -> Integrals:
    """Each interval's share in the integrals over its run."""
    before = parts.zeroth.cumsum(0) - parts.zeroth
    first = parts.first + _column(starts - starts[head_of]) * parts.zeroth
    return Integrals(parts.zeroth, first, parts.nested + _outer(parts.zeroth, before - before[head_of]))


def _column(values: np.ndarray) -> np.ndarray:
    return values[:, None, None]


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., :, None] * b[..., None, :]
