"""Measures an error by solving twice: on a mesh, and on a finer one with the same Brownian path.

If the finer twin has the share r of the error, the gap between the two is 1 - r times the error of the coarser. Without
noise the gap is that of the paths. With noise it is that of their means and spreads, which has a standard error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._probing.rounding import to_numpy
from .goal import Extent, Goal

RICHARDSON = 1.5  # 1 / (1 - r) is 1.06 at order 5, 1.4 at order 2 and 2.1 at order 1
ACCEPTED, AIM = 0.5, 0.25  # shares of the tolerance: an error that passes, and what a refinement aims at
BETWEEN_OUTPUTS = 1 / 30  # the weight of a gap at another time, which only guards against an agreement by chance
_ULPS = 4  # roundings of a component that are no gap
_WIDEST_SPREAD = 3  # ranges; a statistic that varies more among the paths is more likely to be spoilt than uncertain
_PARTED = 0.9  # spreads by which the twins of a path differ; independent ones differ by 1.4
_MOST_BIAS = 24  # times what is allowed: twins that could hide more are too far apart to have been compared


class Twins(NamedTuple):
    """The two solutions at some times, each of shape (times, paths, d)."""

    coarse: Tensor
    fine: Tensor

    def scaled(self, sizes: np.ndarray) -> "Twins":
        """In units of these sizes, in float64 on the CPU."""
        return Twins(*(x.cpu().double() / torch.from_numpy(sizes) for x in self))

    @property
    def is_finite(self) -> Tensor:
        """For each time and path."""
        return (self.coarse.sum(2, keepdim=True) + self.fine.sum(2, keepdim=True)).isfinite()

    @property
    def gaps(self) -> Tensor:
        return (self.coarse - self.fine).where(self.is_finite, 0)


class Gap(NamedTuple):
    """The error of the coarser twin, in shares of the sizes. The arrays have the shape (times, d)."""

    certain: np.ndarray  # the part of it that is beyond sampling
    likely: np.ndarray
    possible_bias: float = 0.0  # after sampling, over the tolerance and the batch's own standard error
    has_parted: bool = False  # whether the twins of a path have become nearly independent

    @classmethod
    def exact(cls, errors: np.ndarray) -> "Gap":
        return cls(errors, errors)

    def estimates(self, tolerance: float) -> np.ndarray:
        """The error at each time, for twins that have passed. Sampling noise above what passes is left out."""
        return np.maximum(self.certain, self.likely.clip(max=ACCEPTED * tolerance)).max(1)

    def error(self, weights: np.ndarray) -> float:
        return float((weights * self.certain.max(1)).max())

    @property
    def is_blind(self) -> bool:
        return not self.possible_bias <= _MOST_BIAS

    def caution(self, order: int) -> float:
        """The factor by which the steps must be multiplied, so that no possible bias can show in the user's batch."""
        excess = min(self.possible_bias, _MOST_BIAS) * (2 / RICHARDSON if order == 1 else 1)
        return float(excess ** (1 / order)) if excess > 1.2 else 1.0


def path_errors(twins: Twins, extent: Extent, goal: Goal) -> np.ndarray:
    """The error of each path, of shape (times, paths, d)."""
    sizes = goal.sizes(extent)
    gaps = twins.scaled(sizes).gaps.abs_().numpy()
    return RICHARDSON * (gaps - _ULPS * goal.precision * extent.magnitudes / sizes).clip(0)


def gap_of_laws(
    twins: Twins, weights: np.ndarray, extent: Extent, goal: Goal, batch: int, again: Callable[[], Twins] | None = None
) -> Gap:
    """Compare means and spreads. `batch` counts the user's paths.

    If those are unlike, their biases may cancel in a mean. `again` then solves the twins on another Brownian path.
    """
    sizes = goal.sizes(extent)
    scaled, rounding = twins.scaled(sizes), _ULPS * goal.precision * extent.magnitudes / sizes
    is_finite, gaps = scaled.is_finite, scaled.gaps
    count = is_finite.sum(1).clamp(min=1)

    def centred(x: Tensor) -> Tensor:
        x = x.where(is_finite, 0)
        return (x - (x.sum(1) / count)[:, None]).where(is_finite, 0)

    def spread(x: Tensor) -> Tensor:
        return (centred(x).square().sum(1) / count).sqrt()

    # The gap in spreads, s - s' = (s² - s'²) / (s + s'), is a mean over the paths too.
    coarse, fine = (centred(x).square() for x in scaled)
    both = ((coarse.sum(1) / count).sqrt() + (fine.sum(1) / count).sqrt()).clamp(min=1e-150)[:, None]
    terms = gaps, (coarse - fine) / both
    means = np.stack([(x.sum(1) / count).abs().numpy() for x in terms]) - rounding
    standard_errors = np.stack([(spread(x) / (count - 1).clamp(min=1).sqrt()).numpy() for x in terms])
    own = np.stack([spread(x).numpy() for x in (scaled.fine, fine / both)]).clip(max=_WIDEST_SPREAD)

    sure = 1.5 + math.sqrt(2 * math.log(means.size))  # standard errors that chance reaches in none of these
    certain = (means - sure * standard_errors).max(0)
    if again and RICHARDSON * float((gaps.abs().amax((1, 2)) * torch.from_numpy(weights)).max()) > AIM * goal.tolerance:
        certain = np.maximum(certain, _repeated(gaps, again().scaled(sizes).gaps) - rounding)
    allowed = goal.tolerance + 2 * own / math.sqrt(max(batch, gaps.shape[1]))
    bounds = np.maximum(3 * standard_errors, means + 1.5 * standard_errors)
    possible_bias = float((weights[:, None] * RICHARDSON * bounds / allowed).max())
    certain, likely = (RICHARDSON * np.nan_to_num(x, nan=np.inf).clip(0) for x in (certain, means.max(0)))
    has_parted = bool((spread(gaps)[-1] > _PARTED * spread(scaled.fine)[-1] + goal.tolerance).any())
    return Gap(certain, np.maximum(likely, certain), possible_bias, has_parted)


def _repeated(gaps: Tensor, others: Tensor) -> np.ndarray:
    """The largest gap that a path has on both Brownian paths, beyond twice the largest difference between the two."""
    return ((gaps + others).abs().amax(1) / 2 - 2 * (gaps - others).abs().amax((0, 1))).numpy()


def window_error(moves: Twins, extent: Extent, share: float, goal: Goal) -> float:
    """The certain error in law of the moves over a window, which is this share of the span.

    A component's size is what its range would be if it had grown by diffusion over the span, and at least four spreads.
    """
    if not moves.is_finite.any():
        return math.inf
    spreads = np.nanstd(to_numpy(moves.fine), axis=1)[0]
    sizes = np.fmax(math.sqrt(share) * goal.sizes(extent), 4 * spreads) + 1e3 * goal.precision * extent.magnitudes
    gap = gap_of_laws(moves, np.ones(1), Extent(0 * sizes, sizes), goal._replace(padding=0), moves.fine.shape[1])
    return gap.error(np.ones(1))
