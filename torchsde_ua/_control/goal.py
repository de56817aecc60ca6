"""The tolerance, and the sizes of the components to which it refers."""

from typing import NamedTuple

import numpy as np
import torch

from .._engine.request import Request
from .._probing.precision import FLOAT64_REMEDY
from .._report import Estimate

DEFAULT_TOLERANCE = 1e-3
_LOOSEST = 0.1  # the share of a range that `atol` may allow


class Extent(NamedTuple):
    """The least and the greatest value of each component."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray) -> "Extent":
        """Over the finite entries of states with any leading axes."""
        columns = np.ascontiguousarray(states.reshape(-1, states.shape[-1]).T)
        is_finite = np.isfinite(columns)
        return cls(columns.min(1, where=is_finite, initial=np.inf), columns.max(1, where=is_finite, initial=-np.inf))

    def joined(self, other: "Extent") -> "Extent":
        return Extent(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def ranges(self) -> np.ndarray:
        return np.maximum(self.high - self.low, 0)

    @property
    def magnitudes(self) -> np.ndarray:
        return np.maximum(np.maximum(self.high, -self.low), 0)


class Goal(NamedTuple):
    """The error of each component may be `tolerance` times its size."""

    tolerance: float
    padding: float  # atol / rtol, by which `adaptive=True` widens each range
    precision: float  # the machine epsilon of the state
    smallest: float  # the size below which a number has lost digits to underflow

    @classmethod
    def of(cls, request: Request) -> "Goal":
        given, adaptive, dtype = request.settings.tolerance, request.adaptive, torch.finfo(request.state[0].dtype)
        tolerance, padding = given or DEFAULT_TOLERANCE, 0.0
        if adaptive and not given:
            tolerance = min(adaptive.rtol or adaptive.atol or dtype.eps, _LOOSEST)
            padding = adaptive.atol / tolerance
        return cls(tolerance, padding, dtype.eps, dtype.tiny / dtype.eps)

    def sizes(self, extent: Extent) -> np.ndarray:
        """The range of each component. That of one nearly at rest counts as half of the digits of its value."""
        ranges = np.maximum(extent.ranges, self.precision**0.5 * extent.magnitudes).clip(self.smallest)
        return np.minimum(ranges + self.padding, ranges * max(_LOOSEST / self.tolerance, 1))

    def rounding(self, extent: Extent) -> float:
        """The error that no step avoids: one rounding of a component that moves, as a share of its size."""
        moves = extent.ranges > self.precision**0.5 * extent.magnitudes
        return float((self.precision * extent.magnitudes / self.sizes(extent)).max(where=moves, initial=0))

    @property
    def rounding_limit(self) -> str:
        return "Rounding limits it." + f" {FLOAT64_REMEDY}" * (self.precision > 1e-9)

    def reachable(self, extent: Extent) -> float:
        """The tolerance, or a few roundings if that is more."""
        return max(self.tolerance, 4 * self.rounding(extent))

    def estimate(
        self, times: np.ndarray, errors: np.ndarray, weights: np.ndarray, extent: Extent, is_chaotic: bool = False
    ) -> Estimate:
        errors = np.maximum(errors, self.rounding(extent))
        return Estimate(float((weights * errors).max()), times, errors, self.sizes(extent), is_chaotic)
