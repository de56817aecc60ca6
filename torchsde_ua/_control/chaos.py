"""Tells which paths float64 cannot follow, by how a small displacement grows along them (Benettin's method)."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._engine.short.noise import Seeded
from .._engine.short.stepper import Stepper
from .._probing.rounding import to_numpy

CHAOS = math.log(1e10)  # the growth that leaves float64 too few digits for an error of 1e-3 over many steps
_HORIZON = math.log(1e3)  # that up to which a chaotic path is still followed


def growths(
    advance: Callable[[Tensor, int, int], Tensor], y: Tensor, marks: np.ndarray, precision: float
) -> np.ndarray:
    """Return the logarithm of the growth up to each of these mesh points: (marks, paths).

    The displacement is measured against the largest value that each component has had so far. A solution that merely
    grows, or shrinks and grows again, is thus not chaotic.
    """
    size, scale, found = precision**0.6, y.abs(), [np.zeros(len(y))]
    displacement = size * scale * torch.from_numpy(np.random.default_rng(0).choice((-1.0, 1.0), y.shape)).to(y)
    for first, last in itertools.pairwise([0, *marks.tolist()]):
        y, near = (advance(x, first, last) for x in (y, y + displacement))
        scale = torch.maximum(scale, y.abs())
        unit = torch.maximum(scale, size**0.5 * scale.amax(1, keepdim=True))  # a smaller component may be rounding
        factor = ((near - y) / unit).nan_to_num(0, 0, 0).abs().amax(1, keepdim=True) / size
        displacement = torch.where(factor > 0, (near - y) / factor, size * scale)
        found.append(found[-1] + np.nan_to_num(to_numpy(factor[:, 0].log()), neginf=0))
    return np.array(found[1:])


def followed(stepper: Stepper, points: np.ndarray, y0: Tensor, marks: np.ndarray) -> np.ndarray:
    """Return whether each path of short steps is to be judged at each of these mesh points: (marks, paths)."""

    def advance(y: Tensor, first: int, last: int) -> Tensor:
        return stepper.run(stepper.model.equation.tolerant, points, Seeded(0), y, first, [last]).states[0]

    reached = np.maximum.accumulate(growths(advance, y0.to(stepper.dtype), marks, torch.finfo(y0.dtype).eps))
    return (reached[-1] < CHAOS) | (reached < _HORIZON)
