"""Affine maps y -> M y + m + B u + noise, over many intervals at once. They are float64, on the CPU."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Maps(NamedTuple):
    """The leading axes are the interval and the group of paths."""

    affine: Tensor  # the columns of M, then m, then B: the response to a constant u in place of dW / dt
    covariance: Tensor  # of the additive noise; it has no entries if there is none

    def each(self, function: Callable[[Tensor], Tensor]) -> "Maps":
        return Maps(function(self.affine), function(self.covariance))

    @property
    def matrix(self) -> Tensor:
        return self.affine[..., : self.affine.shape[-2]]

    def then(self, later: "Maps") -> "Maps":
        """Compose: the later map acts on the result of this one."""
        matrix, size = later.matrix, self.affine.shape[-2]
        affine = matrix @ self.affine + pad(later.affine[..., size:], (size, 0))
        noisy = self.covariance.shape[-1]
        return Maps(affine, matrix @ self.covariance @ matrix.mT + later.covariance if noisy else self.covariance)

    def in_turn(self, count: int) -> "Maps":
        """Compose each run of so many consecutive maps, in pairs."""
        maps = self.each(lambda x: x.unflatten(0, (len(x) // count, count)).transpose(0, 1))
        while len(maps.affine) > 1:
            even = len(maps.affine) // 2 * 2
            pairs = maps.at(slice(0, even, 2)).then(maps.at(slice(1, even, 2)))
            maps = pairs if even == len(maps.affine) else joined([pairs, maps.at(slice(even, None))])
        return maps.at(0)

    def at(self, index: object) -> "Maps":
        return self.each(lambda x: x[index])  # type: ignore[index]

    def identity(self) -> "Maps":
        """Return one map of this shape that changes nothing."""
        zero = self.each(lambda x: x.new_zeros(1, *x.shape[1:]))
        return zero._replace(affine=zero.affine + torch.eye(*self.affine.shape[-2:]).to(self.affine))


def joined(parts: Sequence[Maps]) -> Maps:
    return parts[0] if len(parts) == 1 else Maps(*map(torch.cat, zip(*parts)))
