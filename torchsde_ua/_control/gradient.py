"""Measures the error of a gradient: that of one random projection of the outputs, on both twins.

The values alone cannot show it. A solution that rests at an equilibrium is right at any step, while its derivative
grows without bound once the step is unstable.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .. import _progress as progress
from .._equation.closure import Swap
from .._equation.user_errors import UserCodeError, guarded
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS
from .case import Case
from .goal import Extent
from .twins import RICHARDSON

LENIENCE = 10  # times the tolerance: the error that a gradient may have, relative to its norm
_LEAST_GAIN, _MOST_GAIN = 1.5, 6  # factors by which one round multiplies the steps
_PATIENCE = 2  # rounds that may leave the error as it was

# The outputs of the coarser twin or of the finer: with a swap of the SDE's tensors, from some states, and with a seed.
Twin = Callable[[bool, Swap, Tensor, int], Tensor]
T = TypeVar("T")


def few_rows(case: Case, paths: int) -> list[int]:
    """Those of a pilot with so many paths, on which an eager gradient is measured."""
    return np.linspace(0, paths - 1, min(FEW_PATHS, paths) if case.model.separable else paths).astype(int).tolist()


def gradient_error(case: Case, twin: Twin, y0: Tensor, extent: Extent) -> float:
    """The error relative to the norm. It is NaN if f or g has no gradient that could be measured."""
    progress.doing("measuring the error of the gradient")
    sizes = case.goal.sizes(extent)
    weights = np.random.default_rng(0).normal(size=(len(case.request.times) - 1, 1, len(sizes))) / sizes
    weights *= extent.magnitudes > 0
    weights /= max(float(np.linalg.norm(weights * extent.magnitudes)), 1e-300) * len(y0)

    def gradient(is_finer: bool, seed: int) -> np.ndarray:
        """In units in which a parameter that changes the outputs in proportion has a gradient of about 1."""
        with torch.enable_grad():
            start = y0.clone().requires_grad_()
            leaves = [x.detach().requires_grad_() for x in case.model.trained]
            ys = twin(is_finer, Swap.of(case.model.trained, leaves), start, seed)
            wanted = [start] * case.request.state[0].requires_grad + leaves
            backward = guarded(partial(torch.autograd.grad, allow_unused=True))
            found = backward(ys, wanted, ys.new_tensor(weights).expand_as(ys))
        return np.concatenate([_in_own_unit(x, gradient) for x, gradient in zip(wanted, found)])

    def gap(seed: int) -> tuple[np.ndarray, float]:
        coarse, fine = gradient(False, seed), gradient(True, seed)
        return coarse - fine, float(np.linalg.norm(fine)) + case.goal.precision**0.5

    try:
        first, norm = gap(0)
        error = RICHARDSON * float(np.linalg.norm(first)) / norm
        if case.is_noisy and LENIENCE * case.goal.tolerance < error < math.inf:  # only what recurs is a bias
            second = gap(1)[0]
            recurring = float(np.linalg.norm(first + second) / 2 - 2 * np.linalg.norm(first - second))
            error = RICHARDSON * max(recurring, 0) / norm
    except UserCodeError:
        return math.nan
    return error if math.isfinite(error) else math.inf


def fit_for_gradient(
    steps: T, error_of: Callable[[T], float], refined: Callable[[T, float], T | None], tolerance: float
) -> tuple[T, float]:
    """Refine the steps until the gradient is accurate too, or stops getting better. Return the best, and its error.

    `refined` multiplies the steps by a factor, or gives None past their limit.
    """
    allowed, tried = LENIENCE * tolerance, list[tuple[T, float]]()
    while True:
        tried.append((steps, error := error_of(steps)))
        factor = float(np.clip((2 * error / allowed) ** (1 / 3), _LEAST_GAIN, _MOST_GAIN))
        earlier = [error for _, error in tried[: -_PATIENCE - (error > 1)]]
        has_stalled = bool(earlier) and not error < 0.7 * min(earlier)
        if not error > allowed or has_stalled or (finer := refined(steps, factor)) is None:
            return min(tried, key=lambda x: x[1])
        steps = finer


def _in_own_unit(tensor: Tensor, gradient: Tensor | None) -> np.ndarray:
    if gradient is None:
        return np.zeros(0)
    gradient = gradient.to_dense()
    parts = torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient
    return to_numpy(parts).ravel() * (float(tensor.detach().to_dense().abs().square().mean().sqrt()) or 1)
