"""How fast a function of the state changes with it, by power iteration on differences."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .states import random_like

DECAY = -0.9  # an alignment below this: the drift points back along the change of state
_ITERATIONS = 4  # a rate far above the others stands out after two, and two more measure it


class Stiffness(NamedTuple):
    rate: float  # the spectral radius of the Jacobian
    alignment: float = 0.0  # the cosine between the leading direction and its image: -1 for a decay


def stiffness(function: Callable[[Tensor], Tensor], y: Tensor, nudge: Tensor, slow: float = 0.0) -> Stiffness:
    """`nudge` bounds the change of each component. It stops as soon as the rate is seen to be at most `slow`.

    The rate is the growth over two iterations, so that the units of a position and its velocity cancel.
    """
    base = function(y)
    rounding = 4 * torch.finfo(y.dtype).eps * base.abs()
    image, growths = 4 * random_like(y, 11) - 3, [1.0]
    for _ in range(_ITERATIONS):
        direction = image / image.abs().max()
        change = function(y + direction * nudge) - base
        image = (change * (change.abs() > rounding) / nudge).nan_to_num(0, 0, 0)
        growths.append(float(image.abs().max()))
        rate = growths[-1] if len(growths) == 2 else math.sqrt(growths[-1] * growths[-2])
        if rate <= slow:
            return Stiffness(rate)
    return Stiffness(rate, float(torch.cosine_similarity(direction.flatten(), image.flatten() / growths[-1], 0)))


def small_nudge(sizes: Tensor) -> Tensor:
    """For components of these sizes: large against their rounding, small against curvature, and a power of two."""
    largest = sizes.max()
    sizes = torch.where(sizes > 0, sizes, torch.where(largest > 0, largest, 1))
    return (torch.finfo(sizes.dtype).eps ** (1 / 3) * sizes).log2().round().exp2()


def evened(sizes: Tensor) -> Tensor:
    """For components in like units: the tail of a spectrum is raised above the rounding of its head."""
    return sizes.clamp(min=torch.finfo(sizes.dtype).eps ** (1 / 3) * float(sizes.max()))
