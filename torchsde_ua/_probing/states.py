"""The paths and the states at which the SDE is probed.

Neither depends on the origin or the unit of a component, on the unit of time, or on the order of the paths.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import Equation
from .._equation.finite import largest
from .._rules.times import Span, as_double, scatter, scattered
from .model import Model
from .rounding import flushed, to_numpy

FEW_PATHS = 16  # a call of f costs about the same for any number of paths up to this
PROBE_PATHS = 6  # the paths that a probe takes; enough for a typical one to be among them
# The share of the distance that the drift and the noise could cover over the span by which a state is moved.
_REACH = 0.25
_GROWTH = 3.0  # how much larger f and g may be at a probed state: a larger one would drown their variation in t
_SHRINK = 1 / 16  # the factor by which a move that left the SDE's domain is shortened
_TRIES = 6
_FEWEST_ULPS = 256  # the shortest move, in rounding units of the state, so that it survives rounding


def random_like(tensor: Tensor, seed: int) -> Tensor:
    """Return a tensor with entries from 0.5 to 1, drawn without touching the user's generators."""
    generator = torch.Generator().manual_seed(seed)
    return torch.empty(tensor.shape, dtype=torch.float32, device="cpu").uniform_(0.5, 1, generator=generator).to(tensor)


def random_noise(y: Tensor, channels: int) -> Tensor:
    """Return a fixed random vector v for each row of y, with which to probe the product g v."""
    return random_like(y.new_empty(len(y), channels), 0)


def typical_rows(y: Tensor, count: int) -> np.ndarray:
    """Return the indices of `count` rows at evenly spaced ranks of the batch, or of all rows if they are few."""
    if len(y) <= max(count, FEW_PATHS):
        return np.arange(len(y))
    places = np.linspace(0, len(y) - 1, count).astype(int)
    return np.argpartition(_heights(to_numpy(y))[0], places)[places]


def distances_from_the_mean(y: Tensor) -> np.ndarray:
    """For each row, in standard deviations of the component in which it lies furthest out."""
    rows = np.nan_to_num(to_numpy(y))
    return np.abs((rows - rows.mean(0)) / rows.std(0).clip(1e-300)).max(1)


def few_states(model: Model, y: Tensor | None = None) -> Tensor:
    """Return as few rows of `y` as the SDE can be called with. By default `y` holds the model's states near y0."""
    y = model.y if y is None else y.detach()
    return y[typical_rows(y, PROBE_PATHS)] if model.separable else y


def _heights(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a number for each row by which to rank the rows, and half the range of each component."""
    columns = np.ascontiguousarray(y.T)
    low, high = columns.min(1), columns.max(1)
    spread = np.where(np.isfinite(high - low), high - low, 0)
    # The entries are divided by the spread itself, since the reciprocal of a subnormal spread overflows.
    fractions = (columns - low[:, None]) / np.where(spread > 0, spread, np.inf)[:, None]
    return (1 + scattered(len(spread))) @ fractions, spread / 2


@lru_cache(maxsize=8)
def _pattern(rows: int, size: int, seed: int) -> np.ndarray:
    """Entries of either sign, from 0.5 to 1 in size."""
    uniform = np.random.default_rng(seed).uniform(-0.5, 0.5, (rows, size)).astype(np.float32)
    return uniform + np.copysign(np.float32(0.5), uniform)


def nearby(equation: Equation, y: Tensor, span: Span, zoom: float = 1.0, seed: int = 0) -> Tensor:
    """Return states near y that differ from it in every component, since an oscillation may vanish at y itself.

    They move by a share of the batch's spread and of what the drift and the noise do, times `zoom`. They stay where the
    SDE is defined and not much larger than at y; a row for which no such move is found stays as it is. A component that
    is close to underflow is moved as if it were 0.
    """
    y, equation = y.detach(), equation.tolerant
    times, v = as_double(span.places(scatter(np.arange(2)) / 64)), random_like(y.new_empty(1, equation.channels), seed)

    def travel(states: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return how far f and g would move each component over the span, and the rows at which they are defined."""
        drift, diffusion = equation.drift(times, states), equation.diffusion(times, states, v.expand(len(y), -1))
        moves = (drift.abs() * span.length + diffusion.abs() * span.length**0.5).amax(0)
        return flushed(to_numpy(largest(moves, 0)), y.dtype), moves.sum(1).isfinite().cpu().numpy()

    start, precision = to_numpy(y), torch.finfo(y.dtype).eps
    (heights, spread), (own, defined) = _heights(start), travel(y)
    pattern = np.empty_like(start)
    pattern[np.argsort(heights)] = _pattern(*start.shape, seed)
    size, reach = (flushed(x, y.dtype) for x in (to_numpy(largest(y, 0)), _REACH * (own + spread)))
    least, fallback = _FEWEST_ULPS * precision * size, precision ** (1 / 3) * np.where(size > 0, size, 1)

    best, share, sign = y, zoom, 1
    for _ in range(_TRIES):
        moved = y + torch.from_numpy(pattern * np.maximum(share * np.where(reach > 0, reach, fallback), least)).to(y)
        found, valid = travel(moved)
        excess = (found / np.where(reach > 0, max(zoom, 1) ** 3 * _GROWTH * reach / _REACH, np.inf)).max()
        if excess <= 1:
            best = torch.where(torch.from_numpy(valid).to(y.device)[:, None], moved, best)
        if (defined & ~valid).any():  # y may be at the edge of the domain
            share, pattern, sign = share * _SHRINK, sign * np.abs(pattern), -sign
        elif excess > 1:
            share /= 2 * excess
        elif found[reach == 0].any():  # at rest in y, but moved by the other components
            reach = np.where(reach > 0, reach, _REACH * found / share)
        else:
            break
    return best


def rescaled(equation: Equation, y: Tensor, span: Span, factor: float) -> Tensor:
    """Return states near `factor * y` in the rows where the SDE is defined there, and near y in the others.

    They serve a search that has no solve to tell it which states matter.
    """
    far, times = factor * torch.where(y == 0, random_like(y, 1), y.detach()), as_double([span.start])
    values = equation.tolerant.drift(times, far) + equation.tolerant.diffusion(
        times, far, y.new_ones(len(y), equation.channels)
    )
    return nearby(equation, torch.where(values[0].isfinite().all(1, keepdim=True), far, y), span, seed=10)
