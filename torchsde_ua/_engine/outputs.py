"""Computes outputs between mesh points. Each is a shorter step from the point before it, and many are batched."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._equation.tape import STATE
from .._methods.step import Block, Increment, Noise, State, side_by_side
from .._planning.blocks import blocks
from .._planning.plan import Plan
from .brownian import noise_of

_ENTRIES = 2**19  # the most entries in a tensor of one drift call; a larger one does not stay in the cache


def partial_steps(
    plan: Plan, starts: np.ndarray, ends: np.ndarray, increments: Sequence[Increment], states: Sequence[State]
) -> Iterator[tuple[np.ndarray, Tensor]]:
    """Step from `starts` to `ends`, and yield groups of indices with their results, of shape (steps, paths, d)."""
    tapes, y = plan.model.equation.tapes, plan.model.y
    made = [x.shape.numel() for op in (tapes.drift.ops if tapes else ()) if op.uses & STATE for x in op.results]
    width = max([y.numel(), *made])
    for whole in blocks(plan, starts, ends - starts):
        most = 1 if plan.settings.plain else max(1, _ENTRIES // (width * whole.steps.times.shape[1]))
        for block in (whole.part(slice(i, i + most)) for i in range(0, len(whole.numbers), most)):
            halves = plan.method.wants_halves
            noises = [noise_of(increments[i], block.shares_of(k), halves) for k, i in enumerate(block.numbers)]
            yield block.numbers, _together(plan, block, noises, [states[i] for i in block.numbers])


def _together(plan: Plan, block: Block, noises: Sequence[Noise], states: Sequence[State]) -> Tensor:
    """Take the block's steps as one step of a batch that holds a copy of the paths for each."""
    paths = len(states[0][0])
    step = side_by_side(block.steps, paths)
    noise = Noise._make(None if column[0] is None else torch.cat(column, -2) for column in zip(*noises))
    (y, *_), _ = plan.method.advance(plan.model.equation, step, noise, tuple(map(torch.cat, zip(*states))))
    return y.unflatten(0, (-1, paths))
