"""Empirical interpolation on one step (Barrault, Maday, Nguyen and Patera, 2004).

The snapshots at some candidate times give a basis U(t), and a greedy choice among those times gives nodes s_j. The
cardinal functions are l(t) = U(t) U(s)⁺, so their integrals follow from those of the snapshots over the step's cells.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._rules.gauss import gauss_nodes
from ..._rules.integrals import Integrals, concatenated, running
from ..._rules.selection import Shapes, pick_nodes, positive_weights, unexplained
from ..._rules.table import StepEntry
from ..._rules.times import irregular, scattered
from .cells import Cell
from .sketch import CANDIDATES, FEW_CANDIDATES, Residual, measure_residual
from .snapshots import Snapshots

_COVERED = 1e-6  # what the candidates' shapes may leave of a panel's mean, beyond what they leave of themselves
_OUTLYING = 20  # times the largest of the candidates: a panel on which a shape is this large needs a node
_ODDEST = 4  # of the panels that the candidates do not cover: these are sampled closely
_LOST = 1e-3  # of the mean over a step: if the shapes leave more, the rule is of no use
_SINGULAR = 1e-7


class StepRule(NamedTuple):
    """The rule of a step, and those of the outputs inside it."""

    entries: list[StepEntry] | None  # for the end of each cell; None if no rule was found
    residual: Residual
    derivatives: np.ndarray  # (2, groups, columns): their integrals over the step, and the rule's errors in them


def interpolate_step(
    snapshots: Snapshots, start: float, ends: np.ndarray, cells: Sequence[Cell], values: np.ndarray
) -> StepRule:
    """`ends` are the offsets at which the cells end, and `values` the columns at the `irregular` offsets.

    Those come first as nodes, since they depend neither on the states nor on how the scan went.
    """
    offsets = ends[-1] * irregular(len(values))
    spots, means = (np.concatenate(x) for x in list(zip(*cells))[1:])
    basis = snapshots.basis(values)
    if (
        odd := _uncovered(values, basis, means, snapshots.noise(np.abs(values).max(0)))
    ).any() or snapshots.subject.fast_diffusion:
        which = np.resize(np.arange(len(spots)), max(len(spots), CANDIDATES))
        extra = spots[which, 0] + spots[which, 1] * (0.02 + 0.96 * scattered(len(which)))
        oddest = spots[np.argsort(-odd)[: min(_ODDEST, np.count_nonzero(odd))]]  # what sets them apart may be at an end
        extra = np.append(extra, oddest[:, :1] + oddest[:, 1:] * gauss_nodes(FEW_CANDIDATES)[0])
        offsets, values = np.append(offsets, extra - start), np.concatenate((values, snapshots.columns(extra)))
        basis = snapshots.basis(values)

    residual = measure_residual(snapshots, values, basis)
    integrals = running(np.append(0, ends[:-1]), concatenated([cell.integrals for cell in cells]))
    whole = integrals.zeroth[-1]
    lost, own = (np.abs(unexplained(values, basis, x)).max(0) for x in (whole[None] / ends[-1], values))
    integrals, sampled = integrals.mapped(basis.basis), basis.of(values)
    if (lost > _LOST * np.maximum(np.abs(whole) / ends[-1], snapshots.unit) + 2 * own).any():
        entries = []
    elif snapshots.subject.fast_diffusion:
        parts = [integrals.at(slice(i, i + 1)) for i in range(len(ends))]
        found = (_positive(snapshots, start, end, offsets, sampled, basis, part) for end, part in zip(ends, parts))
        entries = [entry for entry in found if entry]
    else:
        nodes = pick_nodes(sampled)
        nodes = nodes[offsets[nodes].argsort()]
        entries = _entries(offsets, sampled, nodes, np.linalg.pinv(sampled[:, nodes], _SINGULAR), integrals)
    if len(entries) < len(ends):
        return StepRule(None, residual, np.zeros(0))
    at_nodes = values[np.abs(offsets - entries[-1].offsets[:, None]).argmin(1)]
    errors = np.einsum("gn,ngc->gc", entries[-1].integrals.zeroth, at_nodes) - whole
    return StepRule(entries, residual, np.stack((whole, errors))[..., snapshots.derivatives])


def _uncovered(values: np.ndarray, basis: Shapes, means: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each panel, by how much its mean is more than the candidates' shapes can account for."""
    own, others = (np.abs(unexplained(values, basis, x)) for x in (values, means))
    foreign = (others - 2 * own.max(0) - _COVERED - 8 * noise).max((1, 2))
    # Even a faint shape counts: a node that barely sees the tail of a pulse would get a huge weight.
    seen, whole = (np.abs(basis.of(x)) for x in (values, means))
    outlying = (whole * (whole * basis.sizes[:, None] > _COVERED)).max((0, 2)) - _OUTLYING * seen.max()
    return np.maximum(np.maximum(foreign, outlying), 0)


def _entries(
    offsets: np.ndarray, sampled: np.ndarray, nodes: np.ndarray, inverse: np.ndarray, integrals: Integrals
) -> list[StepEntry]:
    others = np.delete(np.arange(len(offsets)), nodes)
    check = others[int(len(others) * (1e6 * offsets[nodes].sum() / offsets.max() % 1))]
    cardinal, integrals = (sampled[:, check, None] @ inverse)[:, 0], integrals.mapped(inverse)
    return [StepEntry(offsets[nodes], integrals.at(i), offsets[check], cardinal) for i in range(len(integrals.zeroth))]


def _positive(
    snapshots: Snapshots,
    start: float,
    end: float,
    offsets: np.ndarray,
    sampled: np.ndarray,
    basis: Shapes,
    over: Integrals,
) -> StepEntry | None:
    """Weights that are lengths of time. Weighting the least squares by them keeps each cardinal function in scale."""
    if end < offsets.max():  # an output: the step's candidates may be too few before it
        inside = end * gauss_nodes(FEW_CANDIDATES)[0]
        offsets, sampled = (
            np.append(offsets, inside),
            np.concatenate((sampled, basis.of(snapshots.columns(start + inside))), 1),
        )
    weights = positive_weights(sampled[0], basis.sizes[0], over.zeroth[0, 0] / end)
    if weights is None:
        return None
    nodes = np.flatnonzero(weights > _SINGULAR)
    nodes = nodes[offsets[nodes].argsort()]
    roots = np.sqrt(weights[nodes] / weights[nodes].sum())
    inverse = np.linalg.pinv(roots[:, None] * sampled[:, nodes], 1e-4) * roots
    (entry,) = _entries(offsets, sampled, nodes, inverse, over)
    integrals = entry.integrals._replace(zeroth=end * roots[None] ** 2)
    return entry._replace(integrals=integrals, positive=True, fast_diffusion=True)
