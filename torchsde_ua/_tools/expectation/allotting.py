"""Decides how many points each level gets. The level that lowers the error most for its cost is the next to grow."""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_GROWTH = 16  # of a level in one round, since a spread from few points is unreliable
_DOUBLED = 1024  # points, below which a round costs little more than its overhead


def next_count(count: int) -> int:
    """Sobol points are balanced at powers of two. Large counts also stop half way, which wastes fewer."""
    if count.bit_count() > 1:
        return 1 << count.bit_length()
    return 2 * count if count < _DOUBLED else 3 * count // 2


def previous_count(count: int) -> int:
    """The largest power of two below it, and 0 for 1."""
    return (1 << (count - 1).bit_length()) // 2


def allot(counts: Sequence[int], costs: Sequence[float], tails: Sequence[Tensor], noise: Tensor) -> list[int]:
    """Return the points of each level that should bring the error down to 1. No level gets more than a coarser one.

    The errors are taken to fall as 1 / points. They seldom fall faster, so a round does not overshoot.

    Args:
        costs: Those of a point on each level.
        tails: For each level, the sampling error of its term and all finer ones together, over what is allowed.
        noise: In the same unit, the part of the step's error that may be sampling noise of the finest level.
    """
    squares = torch.stack([*tails, 0 * noise]).flatten(1).clamp(max=1e100).square()
    variances = -squares.flip(0).cummax(0).values.flip(0).diff(dim=0)

    def error(wanted: Sequence[int]) -> Tensor:
        shares = variances.new_tensor(counts) / variances.new_tensor(wanted)
        return (shares.square() @ variances).sqrt() + shares[-1] * noise.flatten().clamp(max=1e100)

    def worth(option: Sequence[int]) -> float:
        cost = sum(each * (new - old) for each, new, old in zip(costs, option, wanted))
        return float((error(wanted).clamp(min=1) - error(option).clamp(min=1)).sum()) / cost

    wanted = list(counts)
    while wanted == counts or error(wanted).max() > 1:
        best = max((_grown(wanted, level) for level in range(len(wanted))), key=worth)
        if any(new > _MOST_GROWTH * old for new, old in zip(best, counts)):
            break
        wanted = best
    return wanted


def _grown(counts: Sequence[int], level: int) -> list[int]:
    count = next_count(counts[level])
    return [max(own, count) if place <= level else own for place, own in enumerate(counts)]
