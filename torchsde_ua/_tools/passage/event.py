"""Checks that the user's event is a distance to the boundary."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._equation.user_errors import UserCodeError, guarded
from ..._equation.user_sde import Function
from ..._probing.rounding import to_numpy

_DISTANCE = "Write a distance such as `threshold - y[:, 0]`, not a boolean such as `y[:, 0] > threshold`."
_SCALES = 10.0 ** np.arange(-12, 13, 1.5)  # of the displacements at which an entry must show more than two values


def checked(values: Any, paths: int) -> Tensor:
    """Return the event's values with the shape (paths, entries)."""
    if not isinstance(values, Tensor):
        raise ValueError(f"`event` must return a tensor, but gave {type(values).__name__}.")
    if not values.is_floating_point():
        raise ValueError(f"`event` must return real numbers, but gave {values.dtype}. {_DISTANCE}")
    if values.ndim not in (1, 2) or len(values) != paths or 0 in values.shape[1:]:
        raise ValueError(f"`event` must return the shape ({paths},) or ({paths}, k), but gave {tuple(values.shape)}.")
    return values[:, None] if values.ndim == 1 else values


def at_the_start(event: Function, t: Tensor, y0: Tensor) -> Tensor:
    """Return the event there. Raises `ValueError` if it is NaN, or random."""
    first, second = (event(t, y0.clone()).clone() for _ in range(2))
    if first.isnan().any():
        raise ValueError("`event` is NaN at the start. It must be positive inside, and at most 0 outside.")
    if not torch.allclose(first, second):
        raise ValueError(
            "`event` is random or has memory: two calls at the same (t, y) gave different values. Draw a random "
            "threshold once, before the call, with an entry for each path."
        )
    return first


def refuse_indicators(event: Function, y: Tensor) -> None:
    """Raise `ValueError` if an entry only jumps, between a value inside and one outside.

    It cannot tell how near a path came to the boundary, so the crossings of noise within a step would be lost.
    """
    direction = y.new_tensor(np.random.default_rng(0).standard_normal(y.shape))
    try:
        values = np.stack([to_numpy(guarded(event)(y + x * direction)) for x in np.append(_SCALES, -_SCALES)])
    except UserCodeError:  # those states are outside its domain
        return
    values = np.sort(values, 0)
    jumps, has_boundary = (values[1:] > values[:-1]).sum(0), (values <= 0).any(0) & (values > 0).any(0)
    if ((jumps <= 1).all(0) & has_boundary.any(0)).any():
        raise ValueError(f"`event` only jumps from inside to outside, so a crossing within a step is lost. {_DISTANCE}")
