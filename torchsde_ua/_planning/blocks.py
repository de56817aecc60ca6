"""Turns a plan into the tensors of any steps. Each family of methods has its own weights."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._methods.collocation.dense import dense_outputs
from .._methods.collocation.scheme import Collocation
from .._methods.collocation.weights import collocation_block
from .._methods.linear.scheme import Affine
from .._methods.linear.weights import affine_blocks
from .._methods.step import Block, Inside, Step, in_dtype_of
from .._methods.stroboscopic.periods import Periods
from .._methods.stroboscopic.scheme import Stroboscopic
from .._methods.stroboscopic.weights import leaping_tables, resolving_tables, stroboscopic_block
from .._rules.grid import PanelGrid
from .._rules.times import as_double
from .plan import Plan

_GAUSS_GAIN = 0.1  # the share of an interpolant's error that reaches a Gauss rule's integral, at most
_ENTRIES = 2**17  # the most entries in a tensor of one drift call; a larger one does not stay in the cache


def blocks(plan: Plan, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
    """Yield these steps, in groups whose tensors have equal shapes."""
    method = plan.method
    if not method.takes_panels:
        yield from _at_frozen_states(plan, starts, lengths)
    elif isinstance(method, Affine):
        yield from affine_blocks(method, plan.model, plan.layout, starts, lengths)
    elif isinstance(method, Stroboscopic):
        yield from _stroboscopic(plan, method, starts, lengths)
    else:
        yield from (block for block, _ in collocation_blocks(plan, starts, lengths))


def _at_frozen_states(plan: Plan, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
    origin = plan.stepping.carried.origin if plan.method.wants_averaging else None
    for index, rule, averaging in plan.rule.rules(plan.model, starts, lengths, origin):
        t, h = starts[index], lengths[index]
        gain = as_double(h * (_GAUSS_GAIN if rule.ordered else 1))[:, None, None]
        steps = Step(
            h=as_double(h),
            times=as_double(t[:, None]) + torch.cat((rule.offsets.expand(len(t), -1), rule.checks), 1),
            middle=as_double((t + h / 2)[:, None]),
            weights=pad(rule.weights, (0, 0, 0, 1)),
            check=gain * pad(-rule.cardinals[:, 0], (0, 0, 0, 1), value=1.0),
            tables=plan.method.weigh(rule, averaging),
        )
        shares = rule.weights.detach()[..., 0].numpy() / h[:, None] if rule.fast_diffusion else None
        yield Block(index, in_dtype_of(plan.model.y, steps, len(index)), shares)


def _stroboscopic(plan: Plan, method: Stroboscopic, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
    layout, rule, like = plan.layout, plan.rule, plan.model.y.new_empty((), dtype=plan.rule.dtype)
    leaps = layout.leapt(starts, lengths, rule.windows) > 0
    if len(index := np.flatnonzero(leaps)):
        assert rule.period is not None
        periods = Periods(rule.period, layout.phases)
        tables = leaping_tables(method, rule.nodes, rule.splits, periods, starts[index], lengths[index])
        yield stroboscopic_block(method, like, tables, index, starts[index], lengths[index])
    others = np.flatnonzero(~leaps)
    for some, grid in layout.grids(starts[others], lengths[others], windows=0, splits=1):
        index = others[some]
        tables = resolving_tables(method, rule.nodes, rule.splits, grid, starts[index])
        yield stroboscopic_block(method, like, tables, index, starts[index], lengths[index])


def collocation_blocks(plan: Plan, starts: np.ndarray, lengths: np.ndarray) -> Iterator[tuple[Block, PanelGrid]]:
    """Each with its grid. Beside a decay, the steps of a block share all weights."""
    method, rule = plan.method, plan.rule
    assert isinstance(method, Collocation)
    for index, grid in plan.layout.grids(starts, lengths, rule.windows, rule.splits):
        kinds = np.zeros(len(index), int)
        if method.is_damped:
            shapes = np.column_stack((grid.periods, grid.lengths.reshape(len(index), -1)))
            kinds = np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
        for kind in range(kinds.max() + 1):
            some, own = index[kinds == kind], PanelGrid(*(x[kinds == kind] for x in grid))
            yield (
                collocation_block(method, plan.model, own, rule.nodes, some, starts[some], lengths[some]),
                own,
            )


def has_dense_output(plan: Plan) -> bool:
    """If not, an output inside a step is a shorter step from its start."""
    return isinstance(plan.method, Collocation) and not plan.method.is_damped


def interpolated(plan: Plan, wanted: Sequence[Inside]) -> Iterator[tuple[int, Tensor]]:
    """Yield the index of each of these steps with the outputs inside it."""
    assert isinstance(plan.method, Collocation)
    for block, grid in collocation_blocks(plan, *np.array([(step.start, step.length) for step in wanted]).T):
        entries = plan.model.y.numel() * block.steps.times.shape[1]
        most = 1 if plan.settings.plain else max(1, _ENTRIES // entries)
        for some in (slice(first, first + most) for first in range(0, len(block.numbers), most)):
            part, own = block.part(some), PanelGrid(*(x[some] for x in grid))
            steps = [wanted[i] for i in part.numbers]
            yield from zip(part.numbers.tolist(), dense_outputs(plan.method, plan.model.equation, part, own, steps))
