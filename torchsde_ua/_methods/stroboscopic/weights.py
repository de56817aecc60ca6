"""The tensors of stroboscopic steps."""

import numpy as np
import torch
from torch import Tensor

from ..._rules.gauss import butcher, gauss_nodes
from ..._rules.grid import PanelGrid
from ..._rules.times import as_double
from ..step import Block, Step, in_dtype_of
from .periods import MicroGrid, Periods, resolved
from .scheme import MacroStep, MicroSteps, Stroboscopic
from .tableaux import leap_weights

_EMPTY = 1e-13  # a noise stage with less than this share of the step's variance is the rounding of an empty one


def resolving_tables(
    method: Stroboscopic, nodes: int, splits: int, grid: PanelGrid, t: np.ndarray
) -> tuple[Tensor, ...]:
    """For steps that are resolved throughout. The panels of their `grid` are the pieces."""
    edges = np.pad(grid.lengths[:, 0].cumsum(1), ((0, 0), (1, 0)))
    micro = resolved(as_double(t[:, None] + edges), _stages(method, splits))
    return _micro_steps(micro, micro, nodes)


def leaping_tables(
    method: Stroboscopic, nodes: int, splits: int, periods: Periods, t: np.ndarray, h: np.ndarray
) -> tuple[Tensor, ...]:
    before, first, count, after = periods.leap(t, t + h, _stages(method, splits))
    turns, weights = leap_weights(count)
    stages = [periods.noise_free(first + turn, splits) for turn in turns.T]
    times = torch.cat([stage.times(nodes) for stage in stages], 1)
    head = MicroGrid(*(x.detach()[:, : (x.shape[1] + 1) // 2] for x in before)).times(nodes + 1)
    macro = MacroStep(before.noise_times, times, stages[0].lengths[..., None], as_double(weights)[..., None], head)
    around = MicroGrid(*(torch.cat(pair, 1) for pair in zip(before, after)))
    return *_micro_steps(around, stages[-1], nodes), *macro


def stroboscopic_block(
    method: Stroboscopic, like: Tensor, tables: tuple[Tensor, ...], numbers: np.ndarray, t: np.ndarray, h: np.ndarray
) -> Block:
    micro = MicroSteps(*tables[: len(MicroSteps._fields)])
    nodes, variances, halves = (
        micro.finer_rule.shape[2] - 1,
        micro.variances.detach()[..., 0].numpy(),
        method.wants_halves,
    )
    shares = (variances / variances.sum(1, keepdims=True) / (1 + halves)).repeat(1 + halves, 1)
    steps = Step(
        h=as_double(h),
        times=as_double(t[:, None] + h[:, None] * gauss_nodes(nodes)[0]),  # only their number is used
        middle=as_double((t + h / 2)[:, None]),
        weights=_shared(butcher(nodes)),
        check=_shared(np.zeros(1)),
        tables=tables,
    )
    return Block(numbers, in_dtype_of(like, steps, len(t)), shares if method.is_noisy else None)


def _stages(method: Stroboscopic, splits: int) -> int:
    """They end the panels of a piece, so they must be no fewer than those of a piece without noise."""
    return max(method.noise_stages, splits)


def _micro_steps(grid: MicroGrid, checked: MicroGrid, nodes: int) -> MicroSteps:
    """Return the tables for the panels of `grid`. The step measures its defect on the panels of `checked`."""
    variances = grid.variances[..., None]
    felt = variances > _EMPTY * variances.sum(1, keepdim=True)
    safe = torch.where(felt, variances, 1)
    return MicroSteps(
        grid.times(nodes),
        grid.lengths[..., None],
        grid.noise_times,
        felt * variances,
        felt * (safe / safe.detach()).sqrt(),
        _shared(butcher(nodes + 1)),
        checked.times(nodes + 1).detach(),
    )


def _shared(weights: np.ndarray) -> Tensor:
    """Return the weights with the axes of a table that all steps and paths share."""
    return as_double(weights)[None, ..., None]
