"""How much of a sample of f or g is rounding noise."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._equation.frame import multiply

_ULPS = 16  # what a few dozen operations lose
# Many modes form a spectrum, whose faint tail is the fastest part. To resolve or judge it for its own sake is futile.
_FAINT = 1e-9  # of the largest mode's drift: far below the error of any step
_FFT_ULPS = 2  # of the largest mode: what a transform leaves in all the others
_SMALL_MODE = 1e-3  # of the largest: a smaller mode is resolved as if it were this large
_MINOR_MODE = 0.1  # and its error is worth a warning only if it would be in one this large


def to_numpy(tensor: Tensor) -> np.ndarray:
    return (tensor if tensor.dtype == torch.float64 else tensor.detach().cpu().double()).numpy(force=True)


@dataclass(frozen=True)
class Rounding:
    jitter: tuple[float, float] = (0.0, 0.0)  # relative change of f and of g within the rounding of t
    residue: np.ndarray | None = None  # for components of f and g that are only rounding: relative to the largest
    reach: np.ndarray | None = None  # bound on the frame's rotation, which spreads rounding among components
    cancelled: np.ndarray | None = None  # bound on the linear map whose value at y is subtracted from f
    units: np.ndarray | None = None  # if the frame has many modes: sizes of the components that are worth the same

    def __call__(self, scale: np.ndarray, y: Tensor) -> np.ndarray:
        """The noise in groups (drift, diffusion, drift, ...) whose components have these sizes."""
        precision = torch.finfo(y.dtype).eps
        mixed = self._spread(scale)
        noise = _ULPS * precision * mixed
        if self.residue is not None:
            noise += np.resize(self.residue, scale.shape) * scale.max(-1, keepdims=True)
        if self.units is not None:
            noise += max(_FAINT, _FFT_ULPS * precision) * largest(scale, self.units)
        if any(self.jitter):
            noise += 2 * np.resize(self.jitter, len(scale))[:, None] * mixed
        if self.cancelled is not None:
            size = self._spread(to_numpy(y.nan_to_num(0, 0, 0).abs().amax(0)))
            noise[0] += 4 * precision * self._spread(applied(self.cancelled, size))
        return noise

    def mixed(self, sizes: np.ndarray) -> np.ndarray:
        """The sizes by which to judge the error of a state."""
        return self.raised(self._spread(sizes), _MINOR_MODE)

    def raised(self, sizes: np.ndarray, share: float = _SMALL_MODE) -> np.ndarray:
        """By default, the sizes by which to judge how well the SDE is resolved."""
        return sizes if self.units is None else np.maximum(sizes, share * largest(sizes, self.units))

    def _spread(self, sizes: np.ndarray) -> np.ndarray:
        """Components that rotate into each other share a size."""
        return sizes if self.reach is None else applied(self.reach, sizes)


def largest(sizes: np.ndarray, units: np.ndarray) -> np.ndarray:
    """In the units of each component. One whose unit is 0 stands apart."""
    return units * (sizes / np.where(units > 0, units, np.inf)).max(-1, keepdims=True)


def applied(linear: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`frame.multiply` for arrays."""
    if linear.ndim == 2:
        return rows @ linear.T
    return multiply(torch.from_numpy(linear), torch.from_numpy(np.array(rows))).numpy().reshape(rows.shape)
