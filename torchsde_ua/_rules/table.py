"""Rules whose times and weights were computed for each step on its own."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .integrals import Integrals
from .rule import Moments, Rule
from .times import as_double

_TABLE_ENTRIES = 2**21  # of one rule's double integrals: 16 MB
_USUAL = 0.75  # steps with fewer nodes than this share of all steps get idle ones, so that blocks stay long


class StepEntry(NamedTuple):
    """The rule of one step."""

    offsets: np.ndarray
    integrals: Integrals  # of the cardinal functions, with axes (group of paths, node)
    check_offset: float  # of the check node, at which the defect is measured
    cardinal: np.ndarray  # the cardinal functions at the check node
    positive: bool = False
    ordered: bool = False
    fast_diffusion: bool = False


def _rule(lengths: np.ndarray, entries: Sequence[StepEntry], count: int) -> Rule:
    """An entry with fewer than `count` nodes repeats its last, with no weight."""

    def stacked(tables: Sequence[np.ndarray]) -> Tensor:
        padded = np.zeros((len(tables), len(tables[0]), *[count] * (tables[0].ndim - 1)))
        for row, table in zip(padded, tables):
            row[tuple(map(slice, table.shape))] = table
        return as_double(np.moveaxis(padded, 1, -1))

    offsets = as_double(np.stack([e.offsets[np.minimum(range(count), len(e.offsets) - 1)] for e in entries]))
    weights, first, nested = map(stacked, zip(*(entry.integrals for entry in entries)))
    moments = Moments(weights, first / as_double(lengths)[:, None, None], nested)
    checks, at_checks = as_double([[e.check_offset] for e in entries]), stacked([e.cardinal for e in entries])[:, None]
    return Rule(as_double(lengths), offsets, weights, checks, at_checks, lambda: moments, *entries[0][-3:])


def tabulated(lengths: np.ndarray, entries: Sequence[StepEntry]) -> Iterator[tuple[np.ndarray, Rule]]:
    """Groups of these steps, as indices, each with its rule."""
    counts = np.array([len(entry.offsets) for entry in entries])
    counts = np.maximum(counts, int(np.quantile(counts, _USUAL, method="higher")))
    kinds = [(int(count), len(entry.cardinal), *entry[-3:]) for count, entry in zip(counts, entries)]
    for kind in dict.fromkeys(kinds):
        for index in batches(np.flatnonzero([other == kind for other in kinds]), kind[0] ** 2 * kind[1]):
            yield index, _rule(lengths[index], [entries[i] for i in index], kind[0])


def batches(index: np.ndarray, entries: int) -> list[np.ndarray]:
    """The steps in batches of bounded memory, if each has so many double integrals."""
    most = max(1, _TABLE_ENTRIES // entries)
    return np.split(index, range(most, len(index), most))
