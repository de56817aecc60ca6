"""One short step, as a formula."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.user_sde import Function
from .runge_kutta import RungeKutta
from .splitting import Splitting
from .switched import Switched


class ShortScheme(NamedTuple):
    """A flow of the drift, and the way in which the noise joins it. Equal schemes take equal steps."""

    flow: RungeKutta | Switched
    splitting: Splitting | None  # None without noise

    @property
    def name(self) -> str:
        return self.flow.name + (f", with {self.splitting.name}" if self.splitting else "")

    @property
    def rows(self) -> int:
        """The normal numbers of a step, for each path and channel."""
        return self.splitting.rows if self.splitting else 0

    def step(
        self, f: Function, g: Function, times: Sequence[Tensor], h: Tensor, z: Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the next state, and the defect of each path."""
        flow = partial(self.flow.advance, f, times, h)
        return self.splitting.advance(flow, g, times, h.sqrt(), z, y) if self.splitting else flow(y, None)

    def advance(
        self, f: Function, g: Function, times: Sequence[Tensor], h: Tensor, z: Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the next state, and two rows: the largest and the mean defect of the paths that are still finite."""
        y, defect = self.step(f, g, times, h, z, y)
        is_finite = y.detach().abs().sum(1, keepdim=True) < torch.inf
        defect = torch.where(is_finite, defect.detach(), 0).abs()
        return y, torch.stack((defect.amax(0), defect.mean(0)))
