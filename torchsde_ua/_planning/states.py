"""The paths and the states at which the SDE is probed."""

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import Equation
from .._rules.times import as_double, scattered
from .model import Model

FEW_PATHS = 16  # up to here a call of f costs the same for any number of paths
PROBE_PATHS = 6  # enough for a typical one to be among them


def random_like(tensor: Tensor, seed: int) -> Tensor:
    """Entries from 0.5 to 1, drawn without touching the user's generators."""
    generator = torch.Generator().manual_seed(seed)
    return torch.empty(tensor.shape, dtype=torch.float32, device="cpu").uniform_(0.5, 1, generator=generator).to(tensor)


def some_rows(paths: int, count: int) -> np.ndarray:
    return np.arange(paths) if paths <= FEW_PATHS else np.append(paths - 1, scattered(count - 1) * paths).astype(int)


def nearby(equation: Equation, y: Tensor, time: float, zoom: float = 1.0, seed: int = 0) -> Tensor:
    """States near `zoom` times y, as an oscillation may vanish at y itself. They keep to the SDE's domain."""
    y = y.detach()
    typical = y.abs().max().clamp(max=1)
    moved = y * (0.4 + 0.8 * random_like(y, seed))
    moved = zoom * torch.where(y == 0, 0.2 * random_like(y, seed + 1) * torch.where(typical > 0, typical, 1), moved)
    try:
        times, v = as_double([time]), y.new_ones(len(y), equation.channels)
        valid = (equation.drift(times, moved) + equation.kick(times, moved, v))[0].isfinite().all(1, keepdim=True)
    except Exception:  # the SDE checks its argument
        return y
    return torch.where(valid, moved, y)


def few_states(model: Model, y: Tensor | None = None) -> Tensor:
    """As few of these states, by default those near y0, as the SDE can be called with."""
    y = model.y if y is None else y.detach()
    return y[some_rows(len(y), PROBE_PATHS)] if model.separable else y
