"""How the noise joins the flow of the drift in a short step.

A step draws independent standard normal numbers z_0, z_1, z_2 for each channel, as many as it has `rows`. They give the
increment W = √h z_0, the space-time Lévy area H = √(h / 12) z_1, and a stand-in z_2 for the areas between channels.
The Brownian path is replaced by one with the same W and H (Foster, dos Reis and Strange, "High order splitting methods
for SDEs satisfying a commutativity condition"):

    a jump a W + b H,    a straight line (1 - 2a) W beside the drift,    a jump a W - b H.

That has weak order 2 if b² + (1 - 2a)² = 3.
"""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..._equation.user_sde import Function

Flow = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]  # from a state and a push to the next and a defect


@dataclass(frozen=True)
class Splitting(abc.ABC):
    """A way to take the noise. `g(t, y, v)` is the product of the diffusion with v."""

    name: ClassVar[str]

    @property
    def rows(self) -> int:
        return 2

    @property
    @abc.abstractmethod
    def calls(self) -> int:
        """Those of g in a step."""

    @abc.abstractmethod
    def advance(
        self, flow: Flow, g: Function, times: Sequence[Tensor], root: Tensor, z: Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the next state and the flow's defect. `times` begin with the start, middle and end, and root = √h."""


@dataclass(frozen=True)
class Additive(Splitting):
    """For a g that does not depend on y, with a = (1 - √2) / 2 and b = 1. Simpson's rule gives its mean."""

    name = "additive noise"
    uses_time: bool

    @property
    def calls(self) -> int:
        return 5 if self.uses_time else 2

    def advance(
        self, flow: Flow, g: Function, times: Sequence[Tensor], root: Tensor, z: Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, Tensor]:
        start, middle, end = times[:3]
        increment, area = root * z[0], root / math.sqrt(12) * z[1]
        noise, early = g(middle, y, increment), g(start, y, area)
        late = early
        if self.uses_time:
            noise, late = (g(start, y, increment) + 4 * noise + g(end, y, increment)) / 6, g(end, y, area)
        jump = (1 - math.sqrt(2)) / 2 * noise
        y, defect = flow(y + (jump + early), math.sqrt(2) * noise)
        return y + (jump - late), defect


@dataclass(frozen=True)
class Maruyama(Splitting):
    """The straight line alone, with g held at y, or at Heun's mean for a Stratonovich SDE. It has weak order 1."""

    name = "Euler and Maruyama's noise"
    stratonovich: bool

    @property
    def rows(self) -> int:
        return 1

    @property
    def calls(self) -> int:
        return 1 + self.stratonovich

    def advance(
        self, flow: Flow, g: Function, times: Sequence[Tensor], root: Tensor, z: Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, Tensor]:
        increment = root * z[0]
        push = g(times[1], y, increment)
        return flow(y, (push + g(times[1], y + push, increment)) / 2 if self.stratonovich else push)


@dataclass(frozen=True)
class Strang(Splitting):
    """With a = 1/2 and b = √3. The two jumps are independent, and each solves dy = g dW over half of the step."""

    channels: int  # those that are taken to act on each other; 1 if they commute

    @property
    def rows(self) -> int:
        return 2 + (self.channels > 1)

    @abc.abstractmethod
    def jump(self, g: Function, y: Tensor, root: Tensor, z: Tensor, area: Sequence[Tensor]) -> Tensor:
        """Return the state after the increment `root * z`. `area` holds z_2 if it was drawn, and g takes no time."""

    def advance(
        self, flow: Flow, g: Function, times: Sequence[Tensor], root: Tensor, z: Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, Tensor]:
        half, early, late = root / math.sqrt(2), (z[0] + z[1]) / math.sqrt(2), (z[0] - z[1]) / math.sqrt(2)
        y, defect = flow(self.jump(lambda y, v: g(times[0], y, v), y, half, early, z[2:]), None)
        return self.jump(lambda y, v: g(times[2], y, v), y, half, late, z[2:]), defect


@dataclass(frozen=True)
class Platen(Strang):
    """Itô jumps by Platen's explicit scheme of weak order 2 (Kloeden and Platen, section 15.1).

    Over a time τ, let y±_j = y ± √τ g_j(y) for each channel j, and let I_j hold the iterated integrals I_jk. Then

        y_1 = y + g ΔW + sum_j (g(y+_j) + g(y-_j) - 2 g) ΔW / 4 + (g(y+_j) - g(y-_j)) I_j / (2 √τ).

    If the channels commute, one pair of supporting values serves them all. It takes each with the sign of its own
    increment, so that channels which do not commute after all still have weak order 1.
    """

    name = "Platen's noise"

    @property
    def calls(self) -> int:
        return 2 * (3 * self.channels + 1)

    def jump(self, g: Function, y: Tensor, root: Tensor, z: Tensor, area: Sequence[Tensor]) -> Tensor:
        if self.channels == 1:
            signs = torch.ones_like(z).copysign(z)
            pairs = [(signs, signs * (z * z - 1))]
        else:
            units = torch.eye(self.channels, dtype=z.dtype, device=z.device).unbind()
            other = area[0] / math.sqrt(2)
            pairs = [
                (unit.expand_as(z), (z[:, j, None] + other[:, j, None]) * z - z[:, j, None] * other - unit)
                for j, unit in enumerate(units)
            ]
        total = (4 - 2 * len(pairs)) * g(y, z)
        for direction, iterated in pairs:  # the latter is 2 I_j / τ
            spread = root * g(y, direction)
            total = total + g(y + spread, z + iterated) + g(y - spread, z - iterated)
        return y + root / 4 * total


@dataclass(frozen=True)
class Ninomiya(Strang):
    """Stratonovich jumps, as flows of y' = g(y) v by the classical Runge-Kutta method.

    If the channels commute, v = ΔW. Otherwise two flows with v = ΔW / 2 ± √(τ / 2) z_2 give weak order 2 (Ninomiya and
    Ninomiya, "A new higher-order weak approximation scheme for stochastic differential equations").
    """

    name = "flows of the noise"

    @property
    def calls(self) -> int:
        return 8 * min(self.channels, 2)

    def jump(self, g: Function, y: Tensor, root: Tensor, z: Tensor, area: Sequence[Tensor]) -> Tensor:
        for piece in [z / 2 + area[0] / math.sqrt(2), z / 2 - area[0] / math.sqrt(2)] if area else [z]:
            v = root * piece
            k1 = g(y, v)
            k2 = g(y.add(k1, alpha=0.5), v)
            k3 = g(y.add(k2, alpha=0.5), v)
            y = y + (k1 + 2 * (k2 + k3) + g(y + k3, v)) / 6
        return y
