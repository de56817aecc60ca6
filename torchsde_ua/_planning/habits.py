"""Tests of how the user's functions behave, each of which allows a shortcut or rules out a solve."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation import Equation
from .._mesh import Span
from .._rules import as_double, scattered
from .._vmap import is_batched
from .probe import FEW_PATHS, Subject, agree, modules, random_like, some_rows, to_numpy


def inspect(equation: Equation, y: Tensor, span: Span, owner: Any, restore_buffers: Callable[[], None]) -> Subject:
    """Refuse a random SDE. Learn whether its paths are separable, and which of its components are only rounding."""
    times = as_double(span.places(scattered(3)))
    v = random_like(y.new_empty(len(y), equation.channels), 0)

    def evaluate(rows: Any) -> tuple[Tensor, Tensor]:
        restore_buffers()
        return equation.drift(times, y[rows]), equation.kick(times, y[rows], v[rows])

    whole = evaluate(slice(None))
    if _keeps_batched_tensor(owner):
        equation.looped.add("all")
        whole = evaluate(slice(None))

    subject = Subject(equation, span, residue=_residue(equation, y, v, span, whole))
    if len(y) > FEW_PATHS:
        rows, looped = some_rows(len(y), 6), set(equation.looped)
        try:
            if all(agree(full[:, rows], part) for full, part in zip(whole, evaluate(rows))):
                return replace(subject, separable=True)
        except Exception:  # the batch size is built into the SDE
            pass
        equation.looped.intersection_update(looped)

    for name, first, second in zip(("drift", "diffusion"), whole, evaluate(slice(None))):
        if not agree(first, second):
            raise ValueError(
                f"The {name} is random or has memory: two calls at the same (t, y) gave different values. Switch "
                "dropout off with `.eval()`, or draw its mask once before the solve; put noise in `g`."
            )
    return subject


def _residue(equation: Equation, y: Tensor, v: Tensor, span: Span, values: tuple[Tensor, Tensor]) -> np.ndarray | None:
    """A cancelled zero, such as cos² + sin² - 1, is tiny and changes wholly with the last digits of t and y.

    A component that is merely small does not, and must be resolved like any other.
    """
    precision = torch.finfo(y.dtype).eps
    sizes = np.stack([to_numpy(x[:, :: max(1, len(y) // 64)].nan_to_num(0, 0, 0).abs().amax((0, 1))) for x in values])
    tiny = sizes < 8 * precision * sizes.max(1, keepdims=True)
    tiny[1] &= sizes[1] > 0  # zeros are common in g, and exact
    if not tiny.any():
        return None
    times = as_double(span.places(scattered(8) / 100))
    before, after = (
        torch.stack((equation.drift(t, x), equation.kick(t, x, v))).nan_to_num(0, 0, 0)
        for t, x in (
            (times, y),
            (times + 16 * precision * times.abs().clamp(max=span.length), y * (1 + 64 * precision)),
        )
    )
    return 32 * precision * (tiny & (to_numpy((after - before).abs().amax((1, 2)) - before.abs().amax((1, 2)) / 4) > 0))


def _keeps_batched_tensor(owner: Any) -> bool:
    """A tensor stored on the SDE from inside vmap is unusable afterwards, and breaks deepcopy and pickling."""
    stored = [value for holder in (owner, *modules(owner)) for value in getattr(holder, "__dict__", {}).values()]
    stored += [item for value in stored if isinstance(value, list | tuple) for item in value[-2:]]
    return any(map(is_batched, stored))


def loop_if_recomputed(equation: Equation, y: Tensor, span: Span) -> None:
    """`torch.utils.checkpoint` inside f or g would call them again in the backward pass, after vmap has ended."""
    times, refusal = as_double([span.start]), "torchsde_ua: hooks on saved tensors"
    # Entering fails if the caller has such hooks around the whole solve, which are harmless.
    with contextlib.suppress(RuntimeError), torch.autograd.graph.disable_saved_tensors_hooks(refusal):
        try:
            with torch.enable_grad():
                equation.drift(times, y)
                equation.kick(times, y, y.new_ones(len(y), equation.channels))
        except RuntimeError as error:
            if refusal in str(error):
                equation.looped.add("all")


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
