"""Explicit Runge-Kutta pairs. A method is its tableau, and scipy supplies those of Dormand and Prince."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.integrate import DOP853, RK45
from torch import Tensor

from ..._equation.user_sde import Function

START, MIDDLE, END = 0.0, 0.5, 1.0  # every step holds these three times first, as shares of its length


@dataclass(frozen=True, eq=False)
class RungeKutta:
    """One step of y' = f(t, y) + p / h, where the push p is constant:

        k_i = h f(t + c_i h, y + sum_j a_ij k_j) + p,    y_1 = y + sum_i b_i k_i.

    Its defect is the embedded error sum_i e_i k_i, which falls as h to the power `defect_order`. If `e` is longer than
    `b`, its last entry weighs the slope at y_1.
    """

    name: str
    order: int
    defect_order: int
    a: Sequence[Sequence[float]]
    b: Sequence[float]
    c: Sequence[float]
    e: Sequence[float]

    @cached_property
    def nodes(self) -> tuple[float, ...]:
        return tuple(dict.fromkeys((START, MIDDLE, END, *self.c)))

    @property
    def calls(self) -> int:
        return len(self.e)

    def advance(
        self, f: Function, times: Sequence[Tensor], h: Tensor, y: Tensor, push: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return y_1 and the defect. `times` are those of the `nodes`."""

        def slope(node: float, state: Tensor) -> Tensor:
            drift = f(times[self.nodes.index(node)], state)
            return h * drift if push is None else torch.addcmul(push, h, drift)

        slopes = [slope(START, y)]
        for row, node in zip(self.a[1:], self.c[1:]):
            slopes.append(slope(node, y + _weighted_sum(row, slopes)))
        end = y + _weighted_sum(self.b, slopes)
        with torch.no_grad():
            if len(self.e) > len(self.b):
                slopes.append(slope(END, end))
            return end, _weighted_sum(self.e, slopes)


def _weighted_sum(weights: Sequence[float], slopes: Sequence[Tensor]) -> Tensor:
    (weight, first), *rest = [(weight, slope) for weight, slope in zip(weights, slopes) if weight]
    total = first if weight == 1 else weight * first
    for weight, slope in rest:
        total = total.add(slope, alpha=weight)
    return total


HEUN = RungeKutta("Heun's method", 2, 2, [[], [1]], [0.5, 0.5], [0, 1], [-0.5, 0.5])
DORMAND_PRINCE_5 = RungeKutta(
    "Dormand and Prince's method of order 5", 5, 5, *(x.tolist() for x in (RK45.A, RK45.B, RK45.C, RK45.E))
)
DORMAND_PRINCE_8 = RungeKutta(
    "Dormand and Prince's method of order 8",
    8,
    6,
    *(x.tolist() for x in (DOP853.A, DOP853.B, DOP853.C, DOP853.E5[:-1])),
)
