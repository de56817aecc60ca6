"""The mean and its error, from levels whose steps halve. docs/expectations.md gives the reasoning.

A finer level solves a leading part of the paths of the one before it. The mean is the coarsest level's, plus the
change from each level to the next on the paths that they share, plus a part of the last change once more.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from .levels import Level
from .points import REPLICATES
from .problem import STRONG, Problem
from .tally import FEW_STRAYS

# Student's 99% quantile. A search that stops when the spread looks small covers the truth less often than the level.
_QUANTILE = float(stdtrit(REPLICATES - 1, 0.995))
_UNSEEN = 4.0  # an event that n paths missed has a probability below 4 / n, with 98% confidence
_LIGHT_TAIL = 2.0  # an outlier's distance over the usual one, for an exponential tail; it is 1 for an indicator
_SWITCHED_DECAY = 0.75  # where f or g jumps with the state, as at a barrier, the order is about 1/2 and slow to show
_DECAY = (0.5, 0.8)  # of the error when dt halves: trusted to be no better than order 1, taken as no worse than 1/3


class Estimate(NamedTuple):
    """Tensors have the shape (times, entries)."""

    mean: Tensor
    sampling: list[Tensor]  # for each level: the sampling error of its term and all finer ones together
    step: Tensor
    sure_step: Tensor  # the part of `step` that more paths would not remove
    hidden: Tensor  # the error that the change from step to step does not show
    rounding: Tensor
    unseen: Tensor  # whether too few paths stood out from the rest to judge by
    weights: list[float]  # of each level's term in the mean

    @property
    def error(self) -> Tensor:
        return self.sampling[0] + self.step + self.hidden + self.rounding


def _spread(replicates: Tensor) -> Tensor:
    return _QUANTILE / math.sqrt(REPLICATES) * (replicates - replicates[0]).std(0)


def _terms(levels: Sequence[Level]) -> list[Tensor]:
    """For each replicate: the mean of the first level, then the change to each further one."""
    changes = [b.tally.means(b.count) - a.tally.means(b.count) for a, b in itertools.pairwise(levels)]
    return [levels[0].tally.means(levels[0].count), *changes]


def estimate(problem: Problem, levels: Sequence[Level], order: float, fixed_step: bool) -> Estimate:
    """With `fixed_step`, the mean is the first level's alone, and the others only measure its error."""
    parts, finest = _terms(levels), levels[-1]
    # Near a resonant step the error is erratic, and the last change may be small by chance. Then it is a surprise.
    changes = parts[-1], parts[-1] - parts[-2] / 2**order, parts[-2]
    sizes, noises = torch.stack([x.mean(0).abs() for x in changes]), torch.stack([_spread(x) for x in changes])
    sure = (sizes - noises).clamp(min=0)

    # What further halvings would add lies between 0 and `rest` times the last change. Extrapolation adds `gain` times.
    decay = torch.where(sure[0] > 0, sure[0] / (sizes[2] + noises[2]), 0).clamp(*_DECAY)
    decay = decay.clamp(min=_SWITCHED_DECAY) if problem.functions.switches else decay
    rest, gain = decay / (1 - decay), 1 / (2**order - 1)
    doubt = (rest - gain).clamp(min=gain)
    step, sure_step = (_for_early_outputs(problem, finest, doubt * (x[0] + x[1])) for x in (sizes, sure))

    # Where `fn` jumps, a rare path can change by as much from one level to the next, so the finest count matters.
    rare, unseen = _rare_paths(finest, sizes[0])
    rare_change = rare * (finest.tally.flat | unseen) / finest.count
    floors = [torch.maximum(rare / levels[0].count, rare_change), *[rare_change] * (len(levels) - 1)]
    tails = list(itertools.accumulate(reversed(parts), initial=rest * parts[-1]))[:0:-1]
    sampling = [torch.hypot(_spread(tail), least) for tail, least in zip(tails, floors)]

    weights = [1.0] * (len(parts) - 1) + [1 + gain]
    mean = _average(sum(parts, gain * parts[-1]))
    if fixed_step:
        weights, limit, mean = [1.0] + [0.0] * (len(parts) - 1), mean, _average(parts[0])
        gap = (limit - mean).abs()
        step, sure_step = step + gap, sure_step + (gap - sampling[1]).clamp(min=0)

    # Each step rounds. Where the paths differ, that averages out like the noise.
    roundings = 1 + math.sqrt(problem.steps(finest.scheme.dt)) * (finest.tally.strays == 0)
    rounding = roundings * torch.finfo(problem.initial.like.dtype).eps * mean.abs()
    hidden = torch.zeros_like(step) + finest.hidden
    if finest.scheme.method == STRONG:  # a shorter step resolves a period no worse, but its estimate sums more rounding
        hidden = torch.stack([torch.zeros_like(step) + level.hidden for level in levels]).amin(0)
    hidden[0] = rounding[0] = 0
    return Estimate(mean, sampling, step, sure_step, hidden, rounding, unseen, weights)


def _average(replicates: Tensor) -> Tensor:
    """Exact where all are equal."""
    return replicates[0] + (replicates - replicates[0]).mean(0)


def _rare_paths(level: Level, change: Tensor) -> tuple[Tensor, Tensor]:
    """What the replicates' spread cannot show: a few paths in n, not met so far, that lie far from the rest.

    The third moment over the second is how far. It is the jump of an indicator, and nothing for a symmetric law.
    Returns their effect on the mean with one point a replicate, and whether too few paths stood out to tell.
    """
    tally = level.tally
    skewed = tally.cube.isfinite() & (tally.cube != 0)  # the third moment is neither zero nor lost to overflow
    distance = tally.cube.abs() / tally.square
    # In a heavy tail, the paths that have not been sampled lie farther out than those that have.
    heaviness = (distance / (tally.square / tally.strays).sqrt() / _LIGHT_TAIL).clamp(min=1)
    distance = torch.where(skewed, distance * heaviness, 0)
    smooth = (tally.strays == 0) & (change > 0)  # the noise does not reach it, but the step does
    unseen = tally.random & (tally.strays < FEW_STRAYS) & ~smooth
    distance = torch.where(unseen, torch.maximum(distance, tally.reach).clamp(min=1), distance)
    return _UNSEEN * distance / REPLICATES, unseen


def _for_early_outputs(problem: Problem, finest: Level, error: Tensor) -> Tensor:
    """Before two of the finest steps the levels barely differ, so those outputs take the error of the next."""
    reach = problem.span.start + 2 * finest.scheme.dt * (1 - 1e-6)
    if (first := bisect.bisect_left(problem.times, reach)) < len(error):
        error[1:first] = torch.maximum(error[1:first], error[first])
    return error
