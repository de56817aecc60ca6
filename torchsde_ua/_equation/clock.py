"""Turns the solver's float64 times into the `t` that the user's functions receive."""

from typing import NamedTuple

import torch
from torch import Tensor

from .devices import CPU, has_float64


class Clock(NamedTuple):
    """Casts times to the dtype and device in which torchsde would pass `t`.

    With a `period`, times are first reduced to base + (t - base) mod period. A periodic drift has the same value there,
    and a low-precision dtype resolves its phase far better.
    """

    dtype: torch.dtype
    device: torch.device
    period: Tensor | None = None  # if set, times are reduced to the interval [base, base + period)
    base: float = 0.0

    def in_float64(self) -> "Clock":
        """Return the clock for float64. If the device has none, `t` stays on the CPU, at the cost of copies."""
        return self._replace(dtype=torch.float64, device=self.device if has_float64(self.device) else CPU)

    def __call__(self, times: Tensor) -> Tensor:
        if self.period is not None:
            elapsed = times - self.base
            folded = elapsed - torch.floor(elapsed / self.period).detach() * self.period
            times = self.base + folded.clamp(min=0)
        return times if (times.dtype, times.device) == self[:2] else times.to(self.device, self.dtype)
