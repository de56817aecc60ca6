"""The multilevel Monte Carlo estimate of the mean, and its error bar. docs/expectations.md gives the reasoning.

Level l solves a leading part of the paths of level l - 1, with at most half its step. With P_l the value of `fn` on
level l, L the finest level and p the weak order, the estimate is

    E[P_0] + sum_l E[P_l - P_{l-1}] + E[P_L - P_{L-1}] / (2^p - 1).

Each difference is averaged over the paths that its two levels share. The last term is Richardson extrapolation.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from .averaging import SAFETY
from .levels import Level
from .points import REPLICATES
from .problem import STRONG, Integrand
from .tally import FEW_STRAYS

# Student's 99% quantile serves a 95% bound, because stopping when the spread looks small costs coverage.
_QUANTILE = float(stdtrit(REPLICATES - 1, 0.995))
_RARE = 4.0  # an event that none of n paths reached has a probability below 4 / n, with 98% confidence
# The ratio of an outlier's distance to the usual one, for an exponential tail; it is 1 for an indicator.
_LIGHT_TAIL = 2.0
# The least error ratio per halving if f or g jumps with the state, as at a barrier, where the order is about 1/2 and
# slow to show.
_SWITCHED_DECAY = 0.75
_DECAY = (0.5, 0.8)  # bounds on the error ratio when dt halves: no better than order 1, and no worse than order 1/3


class MeanEstimate(NamedTuple):
    """The mean and the parts of its error bar. Tensors have the shape (times, entries)."""

    mean: Tensor
    sampling: list[Tensor]  # for each level: the sampling error of its term and all finer ones together
    step: Tensor
    sure_step: Tensor  # the part of `step` that more paths would not remove
    averaging: Tensor  # the error that the change from step to step does not show
    rounding: Tensor
    is_rare: Tensor  # whether too few paths stood out from the rest to judge by
    weights: list[float]  # of each level's term in the mean

    @property
    def error(self) -> Tensor:
        return self.sampling[0] + self.step + self.averaging + self.rounding


def _spread(replicates: Tensor) -> Tensor:
    """Return the half-width of Student's confidence interval for the mean of the replicates."""
    return _QUANTILE / math.sqrt(REPLICATES) * (replicates - replicates[0]).std(0)


def _sure(replicates: Tensor) -> Tensor:
    """Return the part of the size of their mean that sampling cannot explain."""
    return (replicates.mean(0).abs() - _spread(replicates)).clamp(min=0)


def _decay(before: Tensor, last: Tensor, switches: bool) -> Tensor:
    """Return the ratio of two successive changes, as far as it is sure, within the bounds that are assumed."""
    ratio = torch.where(_sure(last) > 0, _sure(last) / (before.mean(0).abs() + _spread(before)), 0)
    return ratio.clamp(_SWITCHED_DECAY if switches else _DECAY[0], _DECAY[1])


def _terms(levels: Sequence[Level]) -> list[Tensor]:
    """Return the terms of the telescoping sum for each replicate: the first level's mean, then each change."""
    changes = [b.tally.means(b.count) - a.tally.means(b.count) for a, b in itertools.pairwise(levels)]
    return [levels[0].tally.means(levels[0].count), *changes]


def estimate(problem: Integrand, levels: Sequence[Level], order: float, fixed_step: bool) -> MeanEstimate:
    """Combine the levels into a mean and its error bar, for a method of this weak order.

    With `fixed_step`, the mean is the first level's alone, and the other levels only measure its error.
    """
    parts, finest = _terms(levels), levels[-1]
    if len(levels) > 2:
        # Near a resonant step the error is erratic, and the last change may be small by chance. So its departure from
        # what the change before it predicts counts as error too.
        changes, gain = [parts[-1], parts[-1] - parts[-2] / 2**order], 1 / (2**order - 1)
        decay = _decay(parts[-2], parts[-1], problem.functions.switches)
        rest = decay / (1 - decay)
    else:  # the paths of the levels have parted, so noise hides the order, and that of the scheme is trusted
        changes, gain = [parts[-1]], 1 / ((levels[0].scheme.dt / finest.scheme.dt) ** order - 1)
        rest = torch.tensor(gain, dtype=torch.float64, device="cpu")
    sizes, sure = torch.stack([x.mean(0).abs() for x in changes]), torch.stack([_sure(x) for x in changes])

    # Further halvings would add between 0 and `rest` times the last change, by the geometric series. Extrapolation adds
    # `gain` times the last change, so `remainder` times it may remain.
    remainder = (rest - gain).clamp(min=gain)
    step, sure_step = (_for_early_outputs(problem, finest, remainder * x.sum(0)) for x in (sizes, sure))

    # Where `fn` jumps, a rare path can change by as much from one level to the next, so the finest count matters.
    rare, is_rare = _rare_paths(finest, sizes[0])
    rare_change = rare * (finest.tally.flat | is_rare) / finest.count
    floors = [torch.maximum(rare / levels[0].count, rare_change), *[rare_change] * (len(levels) - 1)]
    tails = list(itertools.accumulate(reversed(parts), initial=rest * parts[-1]))[:0:-1]
    sampling = [torch.hypot(_spread(tail), least) for tail, least in zip(tails, floors)]

    weights = [1.0] * (len(parts) - 1) + [1 + gain]
    mean = _average(sum(parts, gain * parts[-1]))
    if fixed_step:
        weights, limit, mean = [1.0] + [0.0] * (len(parts) - 1), mean, _average(parts[0])
        gap = (limit - mean).abs()
        step, sure_step = step + gap, sure_step + (gap - sampling[1]).clamp(min=0)

    # Rounding errors add up as the root of the steps. Where the paths differ, they average out with the noise.
    roundings = 1 + math.sqrt(problem.steps(finest.scheme.dt)) * (finest.tally.strays == 0)
    rounding = roundings * torch.finfo(problem.initial.like.dtype).eps * mean.abs()
    # An error that fades shows in the changes between the levels too, so it needs no margin.
    averaging = torch.zeros_like(step) + finest.averaging / (SAFETY if fades(levels) else 1)
    # A shorter step resolves a period no worse, but its error estimate gathers more rounding, so the least estimate is
    # used.
    if finest.scheme.route.method == STRONG:
        averaging = torch.stack([torch.zeros_like(step) + level.averaging for level in levels]).amin(0)
    averaging[0] = rounding[0] = 0
    return MeanEstimate(mean, sampling, step, sure_step, averaging, rounding, is_rare, weights)


def fades(levels: Sequence[Level]) -> bool:
    """Return whether the error of averaging has halved over the last levels, as one of step times period does."""
    return bool(torch.as_tensor(levels[-1].averaging).max() < torch.as_tensor(levels[-3:][0].averaging).max() / 2)


def _average(replicates: Tensor) -> Tensor:
    """Return the mean of the replicates, without rounding error where all are equal."""
    return replicates[0] + (replicates - replicates[0]).mean(0)


def _rare_paths(level: Level, change: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the effect of rare paths far from the rest, which have not been sampled and so are not in the spread.

    Their distance is taken as the third moment over the second. That is the jump for an indicator, and 0 for a
    symmetric law. Returns their effect on a mean with one point in each replicate, and a mask of the entries where too
    few paths differed from the rest to tell.
    """
    tally = level.tally
    skewed = tally.cube.isfinite() & (tally.cube != 0)  # the third moment is neither zero nor lost to overflow
    distance = tally.cube.abs() / tally.square
    # In a heavy tail, the paths that have not been sampled lie farther out than those that have.
    heaviness = (distance / (tally.square / tally.strays).sqrt() / _LIGHT_TAIL).clamp(min=1)
    distance = torch.where(skewed, distance * heaviness, 0)
    smooth = (tally.strays == 0) & (change > 0)  # the entry depends on the step but not on the noise
    is_rare = tally.random & (tally.strays < FEW_STRAYS) & ~smooth
    distance = torch.where(is_rare, torch.maximum(distance, tally.reach).clamp(min=1), distance)
    return _RARE * distance / REPLICATES, is_rare


def _for_early_outputs(problem: Integrand, finest: Level, error: Tensor) -> Tensor:
    """Give the outputs within the first two finest steps at least the error of the next, as the levels agree there."""
    reach = problem.span.start + 2 * finest.scheme.dt * (1 - 1e-6)
    if (first := bisect.bisect_left(problem.times, reach)) < len(error):
        error[1:first] = torch.maximum(error[1:first], error[first])
    return error
