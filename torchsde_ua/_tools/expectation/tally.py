"""Running sums over the paths of one level, whose memory does not depend on the number of paths."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.finite import largest
from ..._equation.user_errors import UserCodeError, guarded

FEW_STRAYS = 10  # with fewer paths off the median than this, the size of a rare value is unknown
_CENTRE_PATHS = 255  # the median is taken over this many paths, enough to find a value that most paths share


class Tally(NamedTuple):
    """Sums and moments of `fn`. Tensors end in the axes (times, entries), and moments are taken about a median."""

    sums: dict[int, Tensor]  # for each count n, every replicate's sum over its first n points
    square: Tensor
    cube: Tensor
    strays: Tensor  # the number of paths whose value is not the median
    flat: Tensor  # whether paths share values, as they do where `fn` is constant in places
    reach: Tensor  # how far from the median `fn` gets at states twice as far out, if it hardly varies on the paths
    random: Tensor  # for each time, whether the states differ among the paths

    @classmethod
    def of(
        cls, ys: Tensor, values: Tensor, points: range, counts: list[int], observe: Callable[[Tensor], Tensor]
    ) -> "Tally":
        """Tally one batch, with partial sums at each of `counts`. `observe` evaluates `fn` at other states."""
        some = values[: _CENTRE_PATHS // values.shape[1] + 1].flatten(0, 1)
        centre = some.real.median(0).values
        if values.is_complex():
            centre = torch.complex(centre, some.imag.median(0).values)
        offsets = values - centre
        below = {count: offsets[: max(count - points.start, 0)] for count in counts}
        squares = offsets.abs().square()
        strays = (offsets != 0).sum((0, 1))
        reach = torch.zeros_like(strays, dtype=torch.float64)
        if (strays[1:] < FEW_STRAYS).any():
            with contextlib.suppress(UserCodeError):  # the stretched states may be outside the domain of `fn`
                reach = largest(guarded(observe)(2 * ys - ys.mean(1, keepdim=True)) - centre, (0, 1))
        return cls(
            sums={count: part.sum(0) + len(part) * centre for count, part in below.items()},
            square=squares.sum((0, 1)),
            cube=(squares * offsets).sum((0, 1)),
            strays=strays,
            flat=((some.real + some.imag if some.is_complex() else some).sort(0).values.diff(dim=0) == 0).any(0),
            reach=reach,
            random=(ys != ys[:, :1]).flatten(1).any(1, keepdim=True).cpu(),
        )

    def joined(self, other: "Tally") -> "Tally":
        """Merge with a tally of later points, which lie beyond every count that only this tally has."""
        whole = self.sums[max(self.sums)]
        return Tally(
            self.sums | {count: self.sums.get(count, whole) + part for count, part in other.sums.items()},
            self.square + other.square,
            self.cube + other.cube,
            self.strays + other.strays,
            self.flat | other.flat,
            torch.maximum(self.reach, other.reach),
            self.random | other.random,
        )

    def means(self, count: int) -> Tensor:
        """Return each replicate's mean over its first `count` points."""
        return self.sums[count] / count
