"""The plan of `ua_collocation`, and its blocks of steps."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from ..._planning.plan import Block, Plan, in_dtype_of
from ..._planning.step import Step
from ..._probing.decay import Decay
from ..._rules.gauss import butcher, gauss_nodes
from .damped import DampedNoise, DampedTables, in_parts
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

    @property
    def has_noise_at_nodes(self) -> bool:
        return self.method.noise_at_nodes

    def samples_as(self, other: Plan) -> bool:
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

    @property
    def is_slow(self) -> bool:
        return super().is_slow and self.layout.period is None and self.layout.angle(self.step) <= 1

    def unscanned(self) -> Plan:
        plan = super().unscanned()
        return replace(self, mesh=plan.mesh, signal=plan.signal, layout=Layout.of(plan.signal, self.settings.jumps))

    @property
    def has_dense_output(self) -> bool:
        return self.model.decay is None

    def grids(self, starts: np.ndarray, lengths: np.ndarray) -> Iterator[tuple[np.ndarray, Grid]]:
        """Groups of these steps, as indices, each with its grid. With a decay, those of a group share all weights."""
        for index, grid in self.layout.grids(starts, lengths, self.resolution):
            if self.model.decay is None:
                yield index, grid
                continue
            shapes = np.column_stack((grid.periods, grid.lengths.reshape(len(index), -1)))
            kinds = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
            for kind in range(kinds.max() + 1):
                yield index[kinds == kind], Grid(*(x[kinds == kind] for x in grid))

    def blocks(self, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
        for index, grid in self.grids(starts, lengths):
            yield self.block(index, grid, starts[index], lengths[index])

    def block(self, numbers: np.ndarray, grid: Grid, t: np.ndarray, h: np.ndarray) -> Block:
        """The tensors of the steps that start at t and have this grid."""
        nodes, count, decay = self.resolution.nodes, len(t), self.model.decay
        times, finer_times = (t[:, None] + grid.offsets(n).reshape(count, -1) for n in (nodes, nodes + 1))
        own = self._damped(decay, grid, finer_times) if decay else self._undamped(grid, t, h, finer_times)
        shares = None
        if self.method.is_noisy:
            shares = np.tile(gauss_nodes(STAGES)[1], (count, 1))
            if decay or self.method.noise_at_nodes:
                shares = grid.weights(nodes).reshape(count, -1) / h[:, None]
            shares = shares.repeat(2, 1) / 2
        plain = h, times, (t + h / 2)[:, None], butcher(nodes)[None, ..., None], np.eye(4)[None, ..., None]
        steps = Step._make((*map(_tensor, plain), tuple(map(_tensor, own))))
        return Block(numbers, in_dtype_of(self.model.y, steps, count), shares)

    def _undamped(self, grid: Grid, t: np.ndarray, h: np.ndarray, finer_times: np.ndarray) -> list[np.ndarray]:
        nodes = self.resolution.nodes
        shared = integrals(nodes, np.append(gauss_nodes(nodes + 1)[0], 1)), comparison(nodes)
        own = [grid.lengths[..., None], grid.leaps()[..., None], finer_times, *(x[None, ..., None] for x in shared)]
        noise = AtNodes if self.method.noise_at_nodes else AtStages
        return [*own, *noise.arrays(grid, nodes, t, h)] if self.method.is_noisy else own

    def _damped(self, decay: Decay, grid: Grid, finer_times: np.ndarray) -> list[np.ndarray]:
        nodes, first = self.resolution.nodes, Grid(*(x[:1] for x in grid))
        own = [np.zeros((0, 0, 1)) if x is None else x[..., None] for x in (decay.basis, decay.duals)]
        own += [in_parts(x, np.iscomplexobj(decay.rates)) for x in DampedTables.arrays(decay, first, nodes)]
        if self.method.is_noisy:
            own += DampedNoise.arrays(decay, first, nodes, DampedTables(*map(_tensor, (finer_times[0], *own))))
        return [finer_times, *(x[None] for x in own)]


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(array))
