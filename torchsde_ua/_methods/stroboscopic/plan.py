"""The plan of `ua_stroboscopic`, and its blocks of steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._planning.plan import Block, Plan, each
from ..._planning.step import Step
from ..._rules.gauss import butcher, gauss_nodes
from ..._rules.times import as_double
from .grids import Layout, MicroGrid, MicroResolution
from .scheme import MacroStep, MicroSteps, StroboscopicScheme
from .tableaux import leap_weights

_EMPTY = 1e-13  # a noise stage with less than this share of the step's variance is the rounding of an empty one


@dataclass(frozen=True, kw_only=True)
class StroboscopicPlan(Plan):
    """The layout of the period and the resolution of the micro grid, from which the steps are built.

    Of the inherited `quadrature`, only the step and the period are used.
    """

    reusable = False

    method: StroboscopicScheme
    layout: Layout
    resolution: MicroResolution
    dtype: torch.dtype  # the dtype in which a step computes
    sizes: np.ndarray  # the size of each component of the state, as planning saw it
    floor: np.ndarray  # the rounding error of each component in a unit of time
    shortfall: float  # the error over the span that was not worth the cost of a finer resolution
    unseen: float  # the error over the span in the parts of a step whose defect is not measured

    def refined(self, resolution: MicroResolution) -> "StroboscopicPlan":
        return replace(self, resolution=resolution, method=replace(self.method, sweeps=resolution.sweeps))

    def blocks(self, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
        """Yield the steps in blocks whose micro grids have the same shape."""
        period = self.quadrature.period  # replaying may have swapped it
        layout = self.layout if period is None else replace(self.layout, period=period)
        counts = layout.pieces_in(lengths)
        for pieces in np.unique(counts).tolist():
            index = np.flatnonzero(counts == pieces)
            t, h = starts[index], lengths[index]
            own = self._resolving(layout, t, h, pieces) if pieces else self._leaping(layout, t, h)
            variances = MicroSteps(*own[: len(MicroSteps._fields)]).variances.detach()[..., 0].numpy()
            halves = 1 + self.method.wants_halves
            shares = (variances / variances.sum(1, keepdims=True) / halves).repeat(halves, 1)
            yield Block(index, self._steps(t, h, own), shares)

    def _steps(self, t: np.ndarray, h: np.ndarray, own: tuple[Tensor, ...]) -> Step:
        nodes, device = self.resolution.nodes, self.model.y.device
        steps = Step(
            h=as_double(h),
            times=as_double(t[:, None] + h[:, None] * gauss_nodes(nodes)[0]),  # only their number is used
            middle=as_double((t + h / 2)[:, None]),
            weights=_table(butcher(nodes)),
            check=_table(np.eye(3)),
            own=own,
        )
        return each(steps, lambda x: (x if x.ndim == 2 else x.to(device, self.dtype)).expand(len(t), *x.shape[1:]))

    def _resolving(self, layout: Layout, t: np.ndarray, h: np.ndarray, pieces: int) -> tuple[Tensor, ...]:
        """Return `Step.own` for steps that are resolved throughout."""
        cuts = layout.cuts(as_double(t), as_double(t + h), pieces, pieces * layout.piece)
        grid = layout.resolved(cuts, self.resolution.noise_stages)
        return self._micro_steps(grid, grid)

    def _leaping(self, layout: Layout, t: np.ndarray, h: np.ndarray) -> tuple[Tensor, ...]:
        """Return `Step.own` for steps that hold a macro-step."""
        before, first, periods, after = layout.leap(t, t + h, self.resolution.noise_stages)
        turns, weights = leap_weights(periods)
        stages = [layout.quiet(first + turn, self.resolution.panels) for turn in turns.T]
        times = torch.cat([stage.times(self.resolution.nodes) for stage in stages], 1)
        macro = MacroStep(before.noise_times, times, stages[0].lengths[..., None], as_double(weights)[..., None])
        return *self._micro_steps(MicroGrid(*(torch.cat(pair, 1) for pair in zip(before, after))), stages[0]), *macro

    def _micro_steps(self, grid: MicroGrid, checked: MicroGrid) -> MicroSteps:
        """Return the tables for the panels of `grid`. The step measures its defect on the panels of `checked`."""
        nodes, variances = self.resolution.nodes, grid.variances[..., None]
        felt = variances > _EMPTY * variances.sum(1, keepdim=True)
        safe = torch.where(felt, variances, 1)
        return MicroSteps(
            grid.times(nodes),
            grid.lengths[..., None],
            grid.noise_times,
            felt * variances,
            felt * (safe / safe.detach()).sqrt(),
            _table(butcher(nodes + 1)),
            checked.times(nodes + 1).detach(),
        )


def _table(weights: np.ndarray) -> Tensor:
    """Return the weights with the axes of a table that all steps and paths share."""
    return as_double(weights)[None, ..., None]
