"""The error in law that the noise adds to a step, by step doubling on shared Brownian paths.

From the states that a solve visited, many copies take one step, and two half steps on the same antithetic noise. The
means and the variances of the two ensembles differ by the local weak error, up to a sampling error that is known.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._checks.statistics import SolveStats
from .._equation.tape import STATE
from .._planning.plan import Block, Plan, each, side_by_side
from .._planning.schedule import Schedule
from .._planning.step import Noise
from .._probing.rounding import to_numpy
from .._probing.time_traits import has_jumps
from .._rules.times import scattered
from .cost import sample_cost, samples_in_step

_STEPS = 5, 2  # the latter if the budget does not pay for the copies of one path
_ROWS, _FEWEST_PAIRS = 4096, 4
_BUDGET = 5e3  # microseconds for the arithmetic of one step of all copies
_OVERDRAFT = 8  # times the budget, up to which no path is left out
_ENTRIES = 2**19  # of the samples in one call
_SURE = 2.5  # standard errors
_RICHARDSON = 1.5  # the error of a step over its difference from two halves: 4/3 at weak order 2, and 2 at order 1
_SPREADS = 6  # in the range of a noisy component


def weak_order(plan: Plan) -> int:
    """That of the second-order schemes falls to 1 at a jump in f, and where g oscillates and depends on the state."""
    tapes = plan.model.equation.tapes
    is_multiplicative = not tapes or tapes.diffusion.may_use(STATE)
    return 1 if has_jumps(tapes) or (plan.has_noise_at_nodes and is_multiplicative) else 2


def weak_error(schedule: Schedule, stats: SolveStats, sizes: np.ndarray, memory: float) -> tuple[float, float]:
    """Return a lower and an upper bound, as shares of the `sizes`, if local errors pile up over `memory` steps."""
    plan, (numbers, (ys, *_)) = schedule.plan, stats.trail()
    rows = min(_BUDGET / (samples_in_step(schedule) * sample_cost(plan.model, 1)), _ROWS)
    is_costly = rows < 2 * _FEWEST_PAIRS
    if plan.model.separable:
        ys = ys[:, :: math.ceil(ys.shape[1] * 2 * _FEWEST_PAIRS / rows / _OVERDRAFT)]
    pairs, generator = max(int(rows / ys.shape[1] / 2), _FEWEST_PAIRS), np.random.default_rng(0)
    bounds, kicks = [], []
    for place in np.unique((scattered(_STEPS[is_costly]) * len(numbers)).astype(int)):
        start, h = plan.mesh.time(numbers[place]), plan.mesh.size(numbers[place])
        coarse, fine = _doubled(plan, start, h, ys[place], pairs, generator)
        spread = np.maximum(fine.std((0, 1, 2)), sizes / _SPREADS)
        kicks.append(fine.var((0, 1)).mean(0))
        # The variance of all copies, and that of the copies of one path, which shows in far fewer samples. A variance
        # forgets twice as fast as a mean.
        variances = [
            ((coarse - coarse.mean(axes)) ** 2 - (fine - fine.mean(axes)) ** 2) / (4 * spread)
            for axes in ((0, 1, 2), (0, 1))
        ]
        gaps = np.stack((coarse - fine, *variances)).mean(1) / sizes
        mean, doubt = np.abs(gaps.mean((1, 2))), _SURE * gaps.mean(2).std(1, ddof=1) / pairs**0.5
        if has_jumps(plan.model.equation.tapes):  # the few paths beside a jump decide, by the side that they are on
            doubt = np.hypot(doubt, _SURE * np.sqrt(np.square(gaps.mean(1)).sum(1)) / gaps.shape[2])
        bounds.append(((mean - doubt).clip(0), mean + doubt))
    # Paths that hop between wells remember for longer than the linearised flow says, and their spread shows it.
    spread, kick = np.minimum(*(to_numpy(x).var(0) for x in (ys[-1], ys[-1] - ys[0]))), np.nan_to_num(kicks).mean(0)
    memory = max(memory, (spread[kick > 0] / kick[kick > 0]).min(initial=plan.mesh.steps) / 2 * kick.any())
    low, high = _RICHARDSON * memory * np.nan_to_num(bounds, nan=1).mean(0).max((1, 2))
    return float(low), float(high)


def _doubled(plan: Plan, start: float, h: float, y: Tensor, pairs: int, generator: np.random.Generator) -> np.ndarray:
    """The ends of one step and of two halves, each of shape (2, pairs, paths, d)."""
    parts = (0.0, 1.0), (0.0, 0.5), (0.5, 0.5)
    blocks = [next(plan.blocks(np.array([start + a * h]), np.array([b * h]))) for a, b in parts]
    cuts = [(a + b * np.append(0, _shares(block).cumsum())).round(12) for (a, b), block in zip(parts, blocks)]
    knots = np.unique(np.concatenate(cuts))
    normals = generator.standard_normal((len(knots), pairs * len(y), plan.model.equation.channels))
    path = y.new_tensor((normals * np.sqrt(h * np.diff(knots, prepend=0))[:, None, None]).cumsum(0))
    path = torch.cat((path, -path), 1)

    def step(i: int, x: Tensor) -> Tensor:
        pieces, block = path[np.searchsorted(knots, cuts[i])].diff(dim=0), blocks[i]
        steps = block.steps if plan.model.separable else each(block.steps, lambda x: torch.cat([x] * 2 * pairs))
        rows = max(_ENTRIES // (steps.times.shape[1] * x.shape[1]), 1) if plan.model.separable else len(x)
        equation, own, ends = plan.model.equation.tolerant, side_by_side(steps, len(y)), []
        for some, dws in zip(x.split(rows), pieces.split(rows, 1)):
            noise = Noise(dws.sum(0), None, dws if plan.method.wants_halves else None)
            noise = noise if block.shares is None else Noise(noise.dw, dws)
            ends.append(plan.method.advance(equation, own, noise, (some,))[0][0])
        return torch.cat(ends)

    copies = y.repeat(2 * pairs, 1)
    return to_numpy(torch.stack((step(0, copies), step(2, step(1, copies))))).reshape(2, 2, pairs, *y.shape)


def _shares(block: Block) -> np.ndarray:
    return np.array([0.5, 0.5]) if block.shares is None else block.shares[0]
