"""Chooses at how many times of a step the noise acts, so that the step gets the variance which the flow gives it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation.finite import largest
from .._methods.collocation.forcing import STAGES
from .._methods.collocation.scheme import Collocation
from .._methods.linear.scheme import Affine
from .._methods.step import Noise, each, row, side_by_side
from .._methods.stroboscopic.scheme import Stroboscopic
from .._probing.model import Model
from .._probing.rounding import to_numpy
from .._probing.states import random_noise
from .._rules.grid import PanelGrid
from .blocks import blocks, collocation_blocks
from .levels import Trial
from .plan import Plan

_ROWS = 2  # of the states at which the variance is measured
_FAINT = 1e-2  # a variance below this share of the largest has its error judged as if it were that large
_LOOK_AHEAD = 16  # steps over which a component may gather its noise from the others


def noise_share(model: Model, y: Tensor) -> float:
    """The variance that the noise adds over the span, relative to the square of the state; 1 at most."""
    return float(_spreads(model, y, model.span.length)[0].max()) ** 2


def _spreads(model: Model, y: Tensor, h: float) -> tuple[np.ndarray, np.ndarray]:
    """The spread that the noise gives each component in the time h as a share of its size, and that size."""
    noise = model.equation.tolerant.diffusion(
        model.span.scattered_times(2), y, random_noise(y, model.equation.channels)
    )
    spreads, sizes = to_numpy(largest(noise, (0, 1))) * h**0.5, to_numpy(largest(y, 0))
    sizes = np.maximum(spreads, sizes.max() if model.user.paired else sizes).clip(1e-150)  # amplitudes share one unit
    return spreads / sizes, sizes


def with_noise_stages(
    plan: Plan, counts: Sequence[int], steps: tuple[np.ndarray, np.ndarray], y: Tensor, allowed: Callable[[int], float]
) -> Plan | None:
    """With the first of these counts whose variances in some steps differ from those of the next by what is allowed."""
    method = plan.method
    assert isinstance(method, Affine | Stroboscopic)
    y, rounding = y[-_ROWS:] if plan.model.separable else y, 30 * torch.finfo(y.dtype).eps ** (2 / 3)
    plans = [replace(plan, method=replace(method, noise_stages=count)) for count in counts]
    coarse = _variances(plans[0], steps, y)
    for count, own, finer in zip(counts, plans, plans[1:]):
        fine = _variances(finer, steps, y)
        sizes = np.maximum(fine.max((0, 1)), _FAINT * fine.max() + 1e-300)
        if (np.abs(fine - coarse) / sizes).max() <= max(allowed(count), rounding):
            return own
        coarse = fine
    return None


def _variances(plan: Plan, steps: tuple[np.ndarray, np.ndarray], y: Tensor) -> np.ndarray:
    """Those that each step adds to each path, for a noise so faint that the response is linear: (steps, paths, d).

    One copy of the paths gets an impulse in each piece of the Brownian increment, and a last one gets none.
    """
    model, found = plan.model, np.zeros((len(steps[0]), *y.shape))
    shares, sizes = _spreads(model, y, float(steps[1].max()))
    scale, g_prod = torch.finfo(y.dtype).eps ** (1 / 3) / (shares.max() or 1), model.equation.g_prod
    equation = replace(model.equation.tolerant, g_prod=lambda t, y, v: scale * g_prod(t, y, v))
    for block in blocks(plan, *steps):
        assert block.shares is not None
        for k, (n, pieces) in enumerate(zip(block.numbers, block.shares)):
            copies, step = len(pieces) + 1, row(block.steps, k)
            if not model.separable:
                step = side_by_side(each(step, lambda x, copies=copies: x.expand(copies, *x.shape)), len(y))  # type: ignore[misc]
            impulses = y.new_tensor(np.eye(len(pieces), copies) * np.sqrt(steps[1][n] * pieces.clip(0))[:, None])
            parts = (impulses[..., None, None] * random_noise(y, equation.channels)).flatten(1, 2)
            (ends,), _ = plan.method.advance(equation, step, Noise(parts.sum(0), parts), (y.repeat(copies, 1),))
            moves = to_numpy(ends).reshape(copies, *y.shape) / sizes
            found[n] = np.nan_to_num(np.square(moves[:-1] - moves[-1]), posinf=0).sum(0)
    return found


def oscillating_share(plan: Plan, trial: Trial) -> float:
    """The share of the noise's variance that oscillates within a collocation step, so that three stages would miss it.

    Both g along the solution and a small move along g, as the flow carries it, are fitted by cubics in time.
    """
    assert isinstance(plan.method, Collocation)
    model, lost, precision = plan.model, 0.0, torch.finfo(trial.y.dtype).eps
    method, equation = replace(plan.method, is_noisy=False), model.equation.tolerant
    for block, grid in collocation_blocks(replace(plan, method=method), trial.starts, trial.lengths):
        step, y = side_by_side(block.steps, len(trial.y)), trial.y.repeat(len(block.numbers), 1)
        stages = method.solve(equation, step, Noise(y), y, checked=False).noise_free
        noise = equation.diffusion(step.times, stages, random_noise(y, equation.channels))
        push, sizes = noise.square().mean(0).sqrt().nan_to_num(0, 0, 0), to_numpy(largest(stages, (0, 1)))
        excess = (to_numpy(push.amax(0)) / np.where(sizes > 0, sizes, np.inf)).max()
        push = push * (precision ** (1 / 4) / excess if excess else float(step.h.max()) ** 0.5)
        carried = method.solve(equation, step, Noise(y), y + push, checked=False).noise_free - stages
        floor = float(step.h.max()) * trial.floor + precision**0.6 * sizes
        lost = max(lost, _ripple(model, grid, noise, 0 * floor), _ripple(model, grid, carried, floor))
    return lost


def _ripple(model: Model, grid: PanelGrid, values: Tensor, floor: np.ndarray) -> float:
    """The mean square of what a polynomial leaves of the values in a step, relative to that of the values."""
    steps, nodes = len(grid.starts), len(values) // grid.starts[0].size
    x, weights = (a.reshape(steps, -1, 1) for a in (grid.offsets(nodes), grid.weights(nodes)))
    roots = np.sqrt(weights / weights.sum(1, keepdims=True))
    basis = np.linalg.qr(roots * (x / x.max(1, keepdims=True)) ** np.arange(STAGES + 1))[0]
    samples = to_numpy(torch.where(values.isfinite().all(0), values, 0)).reshape(len(values), steps, -1).swapaxes(0, 1)
    left = roots * samples - basis @ (basis.swapaxes(1, 2) @ (roots * samples))
    trend = _LOOK_AHEAD * np.abs(basis[..., 1:2].swapaxes(1, 2) @ (roots * samples))[:, 0]
    sizes = np.maximum(np.linalg.norm(roots * samples, axis=1), trend)
    ripple, sizes = (a.reshape(-1, values.shape[-1]).max(0) for a in (np.linalg.norm(left, axis=1), sizes))
    sizes = model.rounding.mixed(sizes)
    return float(((ripple - floor).clip(0) / np.where(sizes > 0, sizes, np.inf)).max()) ** 2
