"""The options of a solve, once they are validated."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

MAX_HARMONICS = 1024  # the memory for the weights of `ua_rk2` grows with the square of this number
ORDERS = range(2, 13)


@dataclass(frozen=True)
class Settings:
    """One field for each entry that the user may give in `options`."""

    period: Tensor | None = None  # 0-d, float64, on the CPU; keeps the gradient of a learnable period
    # Angular frequencies of shape (1 or paths, k), in float64 on the CPU. They are a hint, which planning verifies.
    frequencies: Tensor | None = None
    jumps: tuple[float, ...] = ()
    scan_limit: float | None = None
    harmonics: int | None = None
    order: int | None = None
    tolerance: float | None = None
    hessian: str | None = None
    progress: bool | None = None
    checkpoint: bool = False
    fast_linear: Any = None
    compile: bool | None = None
    plain: bool = False
