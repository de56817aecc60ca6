"""The options of a solve, once they are validated."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

MAX_HARMONICS = 1024  # the weights of `ua_rk2` take memory in its square


@dataclass(frozen=True)
class Settings:
    period: Tensor | None = None  # 0-d, float64, on the CPU; keeps the gradient of a learnable period
    frequencies: Tensor | None = None  # angular, (1 or paths, k), float64, on the CPU; a hint, which sampling tests
    jumps: tuple[float, ...] = ()
    scan_limit: float | None = None
    harmonics: int | None = None
    hessian: str | None = None
    progress: bool = False
    checkpoint: bool = False
    fast_linear: Any = None
    compile: bool = False
    plain: bool = False
