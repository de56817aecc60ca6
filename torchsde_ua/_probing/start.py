"""Chooses the states at which a strong drive is probed."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._equation.finite import largest
from .._equation.isolation import undisturbed
from .model import Model
from .states import random_like

_NUDGE = 1e-2  # the relative move of each component: enough to show a drive that vanishes at y0


def near_start(model: Model, y0: Tensor, h: float) -> Model:
    """Return the model with probing states that are close to y0.

    The usual states lie as far from y0 as the drift could move it over the span. A drive of size 1 / eps would put them
    where no path goes, and errors relative to their size would look small. The monitor checks later states.
    """
    y, equation = y0.detach(), model.equation.tolerant
    times, v = model.span.scattered_times(2), y.new_ones(len(y), equation.channels)
    with undisturbed(model.user.owner):
        sizes = largest(y.abs() + math.sqrt(h) * equation.diffusion(times, y, v).abs(), (0, 1))
        typical = sizes.max().clamp(max=1) if sizes.any() else 1
        moved = y + _NUDGE * torch.where(sizes > 0, sizes, typical) * random_like(y, 0)
        valid = (equation.drift(times, moved) + equation.diffusion(times, moved, v)).sum((0, 2)).isfinite()
    return replace(model, y=torch.where(valid[:, None], moved, y))
