"""Turns the solver's float64 times into the `t` that the user's functions receive."""

from typing import NamedTuple

import torch
from torch import Tensor


class Clock(NamedTuple):
    dtype: torch.dtype
    device: torch.device
    period: Tensor | None = None  # if set, times fold into [base, base + period), where `dtype` is most precise
    base: float = 0.0

    def __call__(self, times: Tensor) -> Tensor:
        if self.period is not None:
            elapsed = times - self.base
            folded = elapsed - torch.floor(elapsed / self.period).detach() * self.period
            times = self.base + folded.clamp(min=0)
        return times if (times.dtype, times.device) == self[:2] else times.to(self.device, self.dtype)
