"""Estimates the spectral radius of a function's Jacobian, by power iteration on finite differences."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .states import random_like

DECAY = -0.9  # an alignment below this shows a decay: the function's change points back along the change of state
_ITERATIONS = 4  # a rate far above the others stands out after two, and two more measure it


class Stiffness(NamedTuple):
    """The dominant eigenvalue of a Jacobian, as far as power iteration reveals it."""

    rate: float  # the spectral radius of the Jacobian
    alignment: float = 0.0  # the cosine between the leading direction and its image: -1 for a decay


def stiffness(function: Callable[[Tensor], Tensor], y: Tensor, nudge: Tensor, slow: float = 0.0) -> Stiffness:
    """Iterate v <- (function(y + nudge v) - function(y)) / nudge, with v scaled to a largest entry of 1.

    `nudge` bounds the perturbation of each component. The rate is the geometric mean of the growth in two iterations,
    so that the units of a position and its velocity cancel. The iteration stops as soon as the rate is at most `slow`.
    It is confined to the entries whose difference is finite and above rounding.
    """
    base = function(y)
    rounding = 4 * torch.finfo(y.dtype).eps * base.abs()
    image, growths = 4 * random_like(y, 11) - 3, [1.0]
    for _ in range(_ITERATIONS):
        direction = image / image.abs().max()
        change = function(y + direction * nudge) - base
        slope = change / nudge
        image = torch.where(slope.isfinite() & (change.abs() > rounding), slope, 0)
        growths.append(float(image.abs().max()))
        rate = growths[-1] if len(growths) == 2 else math.sqrt(growths[-1] * growths[-2])
        if rate <= slow:
            return Stiffness(rate)
    return Stiffness(rate, float(torch.cosine_similarity(direction.flatten(), image.flatten() / growths[-1], 0)))


def small_nudge(sizes: Tensor) -> Tensor:
    """Return finite-difference steps for components of these sizes: the power of two nearest to eps^(1/3) times each.

    Such a step is large against rounding and small against curvature. A component that is 0 takes the largest size.
    """
    largest = sizes.max()
    sizes = torch.where(sizes > 0, sizes, torch.where(largest > 0, largest, 1))
    return (torch.finfo(sizes.dtype).eps ** (1 / 3) * sizes).log2().round().exp2()


def evened(sizes: Tensor) -> Tensor:
    """Return the sizes with the tail of a spectrum raised above the rounding of its head. They must share one unit."""
    return sizes.clamp(min=torch.finfo(sizes.dtype).eps ** (1 / 3) * float(sizes.max()))
