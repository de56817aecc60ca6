"""The integrals of the snapshots over cells, which are the stretches between a step's ends and its outputs.

A cell is fitted by waves where they serve, and subdivided into panels elsewhere. Chen's identity joins the pieces.
"""

from typing import NamedTuple

import numpy as np

from ..._rules.integrals import Integrals, concatenated, joined
from ..._rules.times import spaced
from ..._signal.budget import Budget
from ..._signal.subdivision import Start, subdivide
from .snapshots import Snapshots
from .waves import Waves, fit_waves

_SPOTS = 64  # evenly spread panels of a cell that are remembered, besides those on which a column is extreme


class Cell(NamedTuple):
    integrals: Integrals  # with one interval
    spots: np.ndarray  # rows of start and length: some of its panels, among them those on which a column is extreme
    means: np.ndarray  # of the columns over each


def integrate(
    snapshots: Snapshots, starts: np.ndarray, lengths: np.ndarray, waves: Waves | None, start: Start
) -> list[Cell]:
    """With `waves`, the start has no edges yet: they are needed only where the waves do not fit."""
    pieces: list[tuple[np.ndarray, np.ndarray, Integrals]] = []  # the cells that they are in, and their starts
    spots: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    left = np.stack((np.arange(len(starts)), starts, lengths), 1)
    if waves is not None:
        fitted, left = fit_waves(snapshots, waves, starts, lengths)
        for part in fitted:
            pieces.append((part.owners, part.starts, part.integrals))
            spots.append((part.owners, np.stack(part[1:3], 1), part.integrals.zeroth / part.lengths[:, None, None]))

        if len(left := left[left[:, 1].argsort()]):
            start = start._replace(edges=snapshots.subject.signal.edges(left[:, 1], left[:, 2]))
    for found in subdivide(snapshots, left[:, 1], left[:, 2], start, Budget()) if len(left) else ():
        cells, heads = left[found.owners, 0].astype(int), np.flatnonzero(np.diff(found.owners, prepend=-1))
        pieces.append((cells[heads], found.starts[heads], joined(found.starts, found.integrals, heads)))
        means = found.integrals.zeroth / found.lengths[:, None, None]
        kept = np.concatenate([head + _notable(run) for head, run in zip(heads, np.split(means, heads[1:]))])
        spots.append((cells[kept], np.stack((found.starts, found.lengths), 1)[kept], means[kept]))

    cells, begins = (np.concatenate(x) for x in list(zip(*pieces))[:2])
    order = np.lexsort((begins, cells))
    parts = concatenated([piece[2] for piece in pieces]).at(order)
    totals = joined(begins[order], parts, np.flatnonzero(np.diff(cells[order], prepend=-1)))

    cells, places, means = map(np.concatenate, zip(*spots))
    order = np.lexsort((places[:, 0], cells))
    groups = np.split(order, np.flatnonzero(np.diff(cells[order])) + 1)
    return [Cell(totals.at(slice(i, i + 1)), places[some], means[some]) for i, some in enumerate(groups)]


def _notable(means: np.ndarray) -> np.ndarray:
    if len(means) <= _SPOTS:
        return np.arange(len(means))
    highest, lowest = means.max(1), means.min(1)
    evenly = (len(means) * spaced(_SPOTS)).astype(int)
    return np.unique(np.concatenate((evenly, highest.argmax(0), lowest.argmin(0))))
