"""The outcome of planning. It is plain data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._equation.closure import Swap
from .._linear.linear_part import FastPart
from .._methods.method import Method
from .._probing.model import Model
from .._rules.mesh import Mesh
from .._settings import Settings
from .._signal.layout import Layout
from .._signal.signal import Signal
from .quadrature import Quadrature


class Carried(NamedTuple):
    """What one leg of a solve hands to the next."""

    origin: float  # where the first leg started
    period: float = 0.0
    harmonics: int = 0


class Stepping(NamedTuple):
    """The steps that the user asked for."""

    mesh: Mesh
    outputs: Sequence[float]
    carried: Carried
    adaptive: bool
    follows_bm: bool = False  # whether the user gave a Brownian motion
    is_chosen: bool = False  # whether `ua_auto` chose them, and so answers for their error

    @property
    def step(self) -> float:
        """The length of a whole step."""
        return min(self.mesh.dt, self.mesh.span.length) if self.mesh.steps > 1 else self.mesh.size(0)


@dataclass(frozen=True)
class Plan:
    """All about the steps that is known before the first is taken."""

    model: Model
    method: Method
    settings: Settings
    stepping: Stepping
    layout: Layout  # of the signal
    mesh: Mesh  # that of `stepping`, fitted to the signal
    rule: Quadrature
    fast: FastPart | None = None  # the linear part that the model's frame takes out
    # The defects that are no fault: for each component in a unit of time, which is rounding or a known residual, and
    # beyond that in all the span, as a share of the range.
    floor: np.ndarray | float = 0.0
    allowed: float = math.inf
    known_error: float | None = None  # that of the exact flow, which is rounding alone

    @property
    def signal(self) -> Signal:
        return self.layout.signal

    def with_signal(self, signal: Signal) -> "Plan":
        return self if signal is self.signal else replace(self, layout=Layout(signal, self.settings.jumps))

    @property
    def tensors(self) -> list[Tensor]:
        """Those that the steps depend on, outside the user's functions."""
        period = [] if self.rule.period is None else [self.rule.period]
        return [*self.model.equation.tensors, *period, *(self.model.trained if self.is_exact else ())]

    @property
    def is_exact(self) -> bool:
        """Whether the steps are the exact flow of a linear drift. Their weights then hold the SDE's own values."""
        return self.known_error is not None

    @property
    def longest_step(self) -> float:
        return float(self.mesh.intervals()[1].max())

    @property
    def period(self) -> float:
        """That which the rule uses, or 0."""
        return (self.layout.period or 0.0) if self.method.takes_panels else self.rule.length

    @property
    def leaps(self) -> bool:
        """Whether some step sums many periods from panels in a few."""
        steps = self.mesh.intervals()
        return self.method.takes_panels and bool(self.layout.leapt(*steps, self.rule.windows).any())

    def swapped(self, swap: Swap) -> "Plan":
        rule = self.rule if self.rule.period is None else replace(self.rule, period=swap.replace(self.rule.period))
        return replace(self, model=replace(self.model, equation=self.model.equation.swapped(swap)), rule=rule)
