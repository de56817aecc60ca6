"""Estimates how much of a sample of f or g is rounding noise, so that planning does not try to resolve it.

A state with many rotating modes is treated as a spectrum. Its faint tail is its fastest part, so sizes and errors are
taken relative to the largest mode.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._equation.finite import largest
from .._equation.frame import multiply

_ULPS = 16  # the rounding units that a few dozen operations lose
LEAST_UNIT = 1e-60  # a few samples may meet only the tail of a pulse; in this unit its peak can still be squared
_SMALLEST_SCALE = 1e-290  # differences of smaller float64 numbers can be subnormal, and their reciprocals overflow
_FAINT = 1e-9  # a drift below this share of the largest mode's counts as noise; it is far below the error of any step
_FFT_ULPS = 2  # the rounding units of the largest mode that a Fourier transform leaves in all the others
_SMALL_MODE = 1e-3  # a mode below this share of the largest is resolved as if it were that large
_MINOR_MODE = 0.1  # a mode below this share of the largest has its error judged as if it were that large


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return the values as a float64 array, without their graph."""
    return (tensor if tensor.dtype == torch.float64 else tensor.detach().cpu().double()).numpy(force=True)


def flushed(sizes: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Return the sizes, with 0 for those that are too close to underflow to serve as a scale or a divisor."""
    return sizes * (sizes >= max(torch.finfo(dtype).tiny, _SMALLEST_SCALE))


@dataclass(frozen=True)
class Rounding:
    """The known sources of rounding noise in the samples of one SDE."""

    jitter: tuple[float, float] = (0.0, 0.0)  # relative change of f and of g within the rounding of t
    # The noise of components that are cancelled zeros, relative to the largest component.
    residue: np.ndarray | None = None
    reach: np.ndarray | None = None  # bound on the frame's rotation, which spreads rounding among components
    cancelled: np.ndarray | None = None  # bound on the linear map whose value at y is subtracted from f
    units: np.ndarray | None = None  # for a spectrum: the sizes at which the components count as equally large

    def __call__(self, scale: np.ndarray, y: Tensor) -> np.ndarray:
        """Return the absolute noise of samples whose components have the sizes `scale`, at states like y.

        The rows of `scale` belong to the drift and the diffusion in turn.
        """
        precision = torch.finfo(y.dtype).eps
        mixed = self._spread(scale)
        # The spacing of subnormal numbers does not shrink with their size. An exact zero has no noise.
        noise = _ULPS * precision * np.maximum(mixed, torch.finfo(y.dtype).tiny * (mixed > 0))
        if self.residue is not None:
            noise += np.resize(self.residue, scale.shape) * scale.max(-1, keepdims=True)
        if self.units is not None:
            noise += max(_FAINT, _FFT_ULPS * precision) * peak_in_units(scale, self.units)
        if any(self.jitter):
            noise += 2 * np.resize(self.jitter, len(scale))[:, None] * mixed
        if self.cancelled is not None:
            size = self._spread(to_numpy(largest(y, 0)))
            noise[0] += 4 * precision * self._spread(applied(self.cancelled, size))
        return noise

    def mixed(self, sizes: np.ndarray) -> np.ndarray:
        """Return the sizes against which the error of a state with these sizes is judged."""
        return self.raised(self._spread(sizes), _MINOR_MODE)

    def raised(self, sizes: np.ndarray, share: float = _SMALL_MODE) -> np.ndarray:
        """Return the sizes with the modes of a spectrum raised to at least `share` of the largest."""
        return sizes if self.units is None else np.maximum(sizes, share * peak_in_units(sizes, self.units))

    def _spread(self, sizes: np.ndarray) -> np.ndarray:
        """Return the sizes that the components can reach as the frame rotates them into each other."""
        return sizes if self.reach is None else applied(self.reach, sizes)


def peak_in_units(sizes: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the largest of the sizes, expressed in the unit of each component. A unit of 0 excludes its component."""
    return units * (sizes / np.where(units > 0, units, np.inf)).max(-1, keepdims=True)


def applied(linear: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return L y for each row y, as `frame.multiply` does for tensors."""
    if linear.ndim == 2:
        return rows @ linear.T
    return multiply(torch.from_numpy(linear), torch.from_numpy(np.array(rows))).numpy().reshape(rows.shape)
