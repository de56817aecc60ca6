"""Tests of how the user's functions behave, each of which allows a shortcut or rules out a solve."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation import Equation
from .._mesh import Span
from .._rules import as_double, scattered
from .._vmap import is_batched
from .probe import FEW_PATHS, agree, modules, random_like, some_rows


def inspect(equation: Equation, y: Tensor, span: Span, owner: Any, restore_buffers: Callable[[], None]) -> bool:
    """Refuse a random SDE, and return whether its paths are separable."""
    times = as_double(span.places(scattered(3)))
    v = random_like(y.new_empty(len(y), equation.channels), 0)

    def evaluate(rows: Any) -> tuple[Tensor, Tensor]:
        restore_buffers()
        return equation.drift(times, y[rows]), equation.kick(times, y[rows], v[rows])

    whole = evaluate(slice(None))
    if _keeps_batched_tensor(owner):
        equation.looped.add("all")
        whole = evaluate(slice(None))

    if len(y) > FEW_PATHS:
        rows, looped = some_rows(len(y), 6), set(equation.looped)
        try:
            if all(agree(full[:, rows], part) for full, part in zip(whole, evaluate(rows))):
                return True
        except Exception:  # the batch size is built into the SDE
            pass
        equation.looped.intersection_update(looped)

    for name, first, second in zip(("drift", "diffusion"), whole, evaluate(slice(None))):
        if not agree(first, second):
            raise ValueError(
                f"The {name} is random or has memory: two calls at the same (t, y) gave different values. Switch "
                "dropout off with `.eval()`, or draw its mask once before the solve; put noise in `g`."
            )
    return False


def _keeps_batched_tensor(owner: Any) -> bool:
    """A tensor stored on the SDE from inside vmap is unusable afterwards, and breaks deepcopy and pickling."""
    stored = [value for holder in (owner, *modules(owner)) for value in getattr(holder, "__dict__", {}).values()]
    stored += [item for value in stored if isinstance(value, list | tuple) for item in value[-2:]]
    return any(map(is_batched, stored))


def has_own_noise(equation: Equation, y: Tensor, span: Span) -> bool:
    """Whether each g_i of a diagonal diffusion depends on y_i alone."""
    size = y.shape[1]
    bits = (np.arange(size) >> np.arange(max(size - 1, 1).bit_length())[:, None]) & 1
    moved = torch.as_tensor(np.concatenate((bits, 1 - bits)) == 1, device=y.device)[:, None]  # splits every pair
    states = torch.cat((y[None], torch.where(moved, y * random_like(y, 5), y)))
    times = as_double(span.places(scattered(len(states))))
    values = equation.kick(times, states, torch.ones_like(y))[1:]
    unmoved = equation.kick(times, y, torch.ones_like(y))[1:]
    return agree(unmoved, torch.where(moved, unmoved, values))


def ignores_state(equation: Equation, y: Tensor, span: Span) -> bool:
    """Whether the noise is additive, whatever its declared type."""
    times, v = as_double(span.places(scattered(2))), random_like(y.new_empty(len(y), equation.channels), 0)
    return agree(equation.kick(times, y, v), equation.kick(times, y * random_like(y, 5), v))
