"""The iterated integrals of a vector-valued signal F(t), from which a rule's moments are made.

They are terms of the signature of the path (t, ∫ F), so those of adjacent intervals join exactly by Chen's identity.
For an interval A of length h, followed by B:

    zeroth = zeroth_A + zeroth_B
    first  = first_A + first_B + h zeroth_B
    nested = nested_A + nested_B + zeroth_B ⊗ zeroth_A
"""

from typing import NamedTuple

import numpy as np


class Integrals(NamedTuple):
    """The integrals over some intervals, with s the time since the start of each.

    The axes are (interval, group of paths, column of F).
    """

    zeroth: np.ndarray  # ∫ F(s) ds
    first: np.ndarray  # ∫ F(s) s ds
    nested: np.ndarray  # [..., a, b]: ∫ F_a(s) ∫_0^s F_b(r) dr ds

    def at(self, index: np.ndarray | slice | int) -> "Integrals":
        return Integrals(*(x[index] for x in self))

    def mapped(self, matrix: np.ndarray) -> "Integrals":
        """Return the integrals of the signal F @ matrix, with one matrix for each group."""
        zeroth, first = ((x[..., None, :] @ matrix)[..., 0, :] for x in self[:2])
        return Integrals(zeroth, first, matrix.swapaxes(-1, -2) @ self.nested @ matrix)

    def then(self, length: np.ndarray, later: "Integrals") -> "Integrals":
        """Join each interval, of the given length, to the `later` one that follows it, by Chen's identity."""
        first = self.first + later.first + _column(length) * later.zeroth
        return Integrals(
            self.zeroth + later.zeroth, first, self.nested + later.nested + _outer(later.zeroth, self.zeroth)
        )

    def beyond(self, length: np.ndarray, head: "Integrals") -> "Integrals":
        """Remove from each interval a head of the given length, by solving Chen's identity for the later part."""
        zeroth = self.zeroth - head.zeroth
        first = self.first - head.first - _column(length) * zeroth
        return Integrals(zeroth, first, self.nested - head.nested - _outer(zeroth, head.zeroth))

    def repeated(self, length: float, counts: np.ndarray) -> "Integrals":
        """Return the integrals over `counts` consecutive copies of one interval: Chen's identity in closed form."""
        count, pairs = _column(counts), _column(counts * (counts - 1) / 2)
        nested = count[..., None] * self.nested + pairs[..., None] * _outer(self.zeroth, self.zeroth)
        return Integrals(count * self.zeroth, count * self.first + pairs * length * self.zeroth, nested)


def concatenated(parts: list[Integrals]) -> Integrals:
    return Integrals(*map(np.concatenate, zip(*parts)))


def running(starts: np.ndarray, parts: Integrals) -> Integrals:
    """Return the integrals from the start of the first of these adjacent intervals to the end of each."""
    terms = _from_heads(starts, parts, np.zeros(len(starts), int))
    return Integrals(*(x.cumsum(0) for x in terms))


def joined(starts: np.ndarray, parts: Integrals, heads: np.ndarray) -> Integrals:
    """Return the integrals over the runs of adjacent intervals that begin at the indices `heads`."""
    terms = _from_heads(starts, parts, np.repeat(heads, np.diff(heads, append=len(starts))))
    return Integrals(*(np.add.reduceat(x, heads) for x in terms))


def _from_heads(starts: np.ndarray, parts: Integrals, head_of: np.ndarray) -> Integrals:
    """Return the term that each interval adds, in Chen's identity, to the run that begins at its `head_of`."""
    before = parts.zeroth.cumsum(0) - parts.zeroth
    first = parts.first + _column(starts - starts[head_of]) * parts.zeroth
    return Integrals(parts.zeroth, first, parts.nested + _outer(parts.zeroth, before - before[head_of]))


def _column(values: np.ndarray) -> np.ndarray:
    return values[:, None, None]


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., :, None] * b[..., None, :]
