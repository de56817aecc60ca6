"""For a signal with too many shapes to learn: Gauss nodes on each of its panels. The cost follows its length."""

from typing import NamedTuple

import numpy as np

from .gauss import cardinals, gauss_nodes, running_integrals
from .integrals import Integrals
from .table import StepEntry
from .times import scatter

_SLIVER = 1e-6  # of a step: a piece of a panel this short is rounding


class Composite(NamedTuple):
    starts: np.ndarray  # of the panels, rising; each reaches to the next, or past the steps that it serves
    counts: np.ndarray  # of the nodes that each needs

    def entry(self, start: float, length: float, fast_diffusion: bool) -> StepEntry:
        first, last = np.searchsorted(self.starts, start + length * np.array([_SLIVER, 1 - _SLIVER]), "right")
        edges = np.concatenate(([0], self.starts[first:last] - start, [length]))
        counts, widths = self.counts[first - 1 : last], np.diff(edges)
        offsets = np.concatenate([a + width * gauss_nodes(n)[0] for a, width, n in zip(edges, widths, counts)])
        weights = np.concatenate([width * gauss_nodes(n)[1] for width, n in zip(widths, counts)])
        running, cardinal = np.tril(np.tile(weights, (len(weights), 1))), np.zeros(len(weights))
        check_offset = length * float(scatter(np.array(first)))
        for a, width, n, end in zip(edges, widths, counts, counts.cumsum()):
            running[end - n : end, end - n : end] = width * running_integrals(n)
            if a <= check_offset < a + width:
                cardinal[end - n : end] = cardinals(n, np.array((check_offset - a) / width))
        integrals = Integrals(weights[None], (weights * offsets)[None], (weights[:, None] * running)[None])
        return StepEntry(offsets, integrals, check_offset, cardinal[None], True, True, fast_diffusion)
