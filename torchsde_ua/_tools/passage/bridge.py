"""Whether, when and where a path crosses the boundary within a step, given the states at its ends.

Let an entry of the event have the values a and b at the ends of a step h, and take it for a Brownian bridge of the
variance v between them. With two standard normal numbers, its minimum is

    (a + b - √((a - b)² + D_1² + D_2²)) / 2,    where D_i = √v ξ_i,

so it crosses 0 if 4 a b < D_1² + D_2², which has the probability exp(-2 a b / v). Here D_i is the change of the entry
along the kick √h g ξ_i. That takes no derivative, costs the same for any number of channels, and makes entries that one
noise drives cross together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._equation.user_sde import Function
from ..._probing.rounding import to_numpy

KICKS = 2


class Chord(NamedTuple):
    """One step of each path. Without noise there are no kicks."""

    move: Tensor  # y_1 - y_0
    a: Tensor
    b: Tensor
    kicks: Tensor  # side by side
    changes: Tensor  # D_1 and D_2, side by side

    @classmethod
    def of(
        cls, g: Function, event: Function, times: Sequence[Tensor], y: Tensor, end: Tensor, dws: Sequence[Tensor]
    ) -> "Chord":
        """`times` begin with the step's start, middle and end, and `dws` are the √h ξ_i."""
        middle = (y + end) / 2
        kicks = [g(times[1], middle, dw) for dw in dws]
        changes = [event(times[1], middle + kick / 2) - event(times[1], middle - kick / 2) for kick in kicks]
        both = (torch.cat(x, 1) if x else y[:, :0] for x in (kicks, changes))
        return cls(end - y, event(times[0], y), event(times[2], end), *both)

    @property
    def squares(self) -> Tensor:
        """D_1² + D_2²."""
        if not self.changes.shape[-1]:
            return torch.zeros_like(self.a)
        first, second = self.changes.chunk(KICKS, -1)
        return first * first + second * second

    @property
    def crosses(self) -> Tensor:
        """For each entry."""
        return (torch.minimum(self.a, self.b) <= 0) | (4 * self.a * self.b < self.squares)

    @property
    def has_blown_up(self) -> Tensor:
        return ~(self.move.abs().sum(-1) < torch.inf)

    @property
    def is_lost(self) -> Tensor:
        """Whether the state is not finite, or the event is NaN."""
        return self.has_blown_up | (self.a.abs() + self.b.abs()).sum(-1).isnan()

    @np.errstate(all="ignore")
    def crossing(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray, Tensor]:
        """For steps that cross: the entry, the share of the step before it does, and the move of the state until then.

        The entry is the one that meets 0 soonest on the way to its minimum. The odds of the time before the crossing to
        that after it are inverse Gaussian, with the mean a / |b| and the shape a² / v. They are drawn by the method of
        Michael, Schucany and Haas from a normal number N of the variance v. What the test has not used of D_1 gives it.
        """
        a, b, squares = to_numpy(self.a), to_numpy(self.b), np.nan_to_num(to_numpy(self.squares))
        way = np.nan_to_num(2 * a / (a - b + np.sqrt((a - b) ** 2 + squares)), nan=1.0)
        which = np.where(self.crosses.cpu().numpy(), np.where(a > 0, way, -1), np.inf).argmin(1)
        rows = np.arange(len(which))
        a, b, squares = a[rows, which], b[rows, which], squares[rows, which]

        changes = np.zeros((len(a), 1))
        if is_noisy := bool(self.changes.shape[1]):
            changes = np.nan_to_num(to_numpy(self.changes)).reshape(len(a), KICKS, self.a.shape[1])[rows, :, which]
        mean = a / np.maximum(np.abs(b), 1e-12 * a)
        w = np.nan_to_num(changes[:, 0] ** 2 * (1 - (4 * a * b).clip(0) / squares) * mean / (2 * a * a))
        root = 1 + w + np.sqrt(w * w + 2 * w)
        odds = np.where(uniforms * (1 + root) < root, mean / root, mean * root)
        shares = np.where(a > 0, np.nan_to_num(1 / (1 + 1 / odds), nan=1.0), 0)

        # The state is that of the chord, moved along the kicks to the boundary.
        move = self.move.new_tensor(shares)[:, None] * self.move
        if is_noisy:
            gaps = np.where(a > 0, a + shares * (b - a), 0)
            weights = self.move.new_tensor(np.nan_to_num((gaps / squares)[:, None] * changes, posinf=0, neginf=0))
            move = move - (weights[..., None] * self.kicks.nan_to_num(0, 0, 0).unflatten(1, (KICKS, -1))).sum(1)
        return which, shares, move
