"""The plan of `ua_collocation`, and its blocks of steps."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from ..._planning.plan import Block, Plan, in_dtype_of
from ..._planning.step import Step
from ..._rules.gauss import butcher, gauss_nodes
from .forcing import STAGES, AtNodes, AtStages
from .layout import Grid, Layout, Resolution
from .scheme import INTERPOLATION, QUADRATURE, CollocationScheme
from .tableaux import comparison, integrals


@dataclass(frozen=True, kw_only=True)
class CollocationPlan(Plan):
    """The layout of the panels and their resolution. Of the inherited `quadrature`, only the step is used."""

    method: CollocationScheme
    layout: Layout
    resolution: Resolution
    tolerances: np.ndarray  # for each defect: its sum over the span, relative to the range of the state
    expected: np.ndarray = field(default_factory=lambda: np.zeros(4))  # those sums, as the trials foresee them

    @property
    def details(self) -> str:
        nodes, windows, _ = self.resolution
        leaps = self.layout.leapt(*self.mesh.intervals(0, self.mesh.steps), windows).any()
        return (
            f", with {self.method.sweeps} sweeps on panels of {nodes} nodes"
            + f" in {windows} periods of a step" * bool(leaps)
        )

    def takes_same_steps(self, other: Plan) -> bool:
        return isinstance(other, CollocationPlan) and (self.method, self.resolution) == (other.method, other.resolution)

    def with_feedback(
        self, defects: np.ndarray, sizes: np.ndarray, starts: np.ndarray, lengths: np.ndarray
    ) -> np.ndarray:
        """Return the defects of these steps, of shape (4, steps, ..., d), with what a strong force adds to the first.

        Such a force turns an error I inside a panel of n nodes into one of about 2n I² / size at its end, which no
        comparison of quadratures on one path shows.
        """
        nodes, _, splits = self.resolution
        panels = (splits * self.layout.panels_in(starts, lengths)).reshape(-1, *[1] * (defects.ndim - 2))
        added = 2 * nodes * panels * defects[INTERPOLATION] ** 2 / np.where(sizes > 0, sizes, np.inf)
        return np.concatenate(((defects[QUADRATURE] + added)[None], defects[1:]))

    def blocks(self, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
        for index, grid in self.layout.grids(starts, lengths, self.resolution):
            yield self.block(index, grid, starts[index], lengths[index])

    def block(self, numbers: np.ndarray, grid: Grid, t: np.ndarray, h: np.ndarray) -> Block:
        """The tensors of the steps that start at t and have this grid."""
        nodes, count = self.resolution.nodes, len(t)
        times, finer_times = (t[:, None] + grid.offsets(n).reshape(count, -1) for n in (nodes, nodes + 1))
        to_finer = integrals(nodes, np.append(gauss_nodes(nodes + 1)[0], 1))
        tableau, to_finer, compared, rows = (
            x[None, ..., None] for x in (butcher(nodes), to_finer, comparison(nodes), np.eye(4))
        )
        own: tuple[np.ndarray, ...] = grid.lengths[..., None], grid.leaps()[..., None], finer_times, to_finer, compared
        shares = None
        if self.method.is_noisy:
            if self.method.noise_at_nodes:
                own += AtNodes.arrays(grid, nodes, t, h)
                shares = grid.weights(nodes).reshape(count, -1) / h[:, None]
            else:
                own += AtStages.arrays(grid, nodes, t, h)
                shares = np.tile(gauss_nodes(STAGES)[1], (count, 1))
            shares = shares.repeat(2, 1) / 2
        plain = (torch.from_numpy(np.array(x)) for x in (h, times, (t + h / 2)[:, None], tableau, rows))
        steps = Step._make((*plain, tuple(torch.from_numpy(np.array(x)) for x in own)))
        return Block(numbers, in_dtype_of(self.model.y, steps, count), shares)
