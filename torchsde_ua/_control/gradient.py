"""Measures the error of a gradient: that of one random projection of the outputs, on both twins.

The values alone cannot show it. A solution that rests at an equilibrium is right at any step, while its derivative
grows without bound once the step is unstable.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .. import _progress as progress
from .._engine.short.noise import Bridged, NormalSource, Seeded
from .._engine.short.stepper import Stepper
from .._equation.closure import Swap
from .._equation.user_errors import UserCodeError, guarded
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS
from .mesh import split
from .pilot import Pilot, Round
from .twins import RICHARDSON

LENIENCE = 10  # times the tolerance: the error that a gradient may have, relative to its norm


def gradient_error(pilot: Pilot, found: Round, points: np.ndarray) -> float:
    """The error on this mesh, relative to the norm. It is NaN if f or g has no gradient that could be measured."""
    progress.doing(f"measuring the gradient of {len(points) - 1:,} steps")
    case, stepper, y0 = pilot.case, pilot.stepper, pilot.y0
    if case.model.separable and not stepper.compiles and len(y0) > FEW_PATHS:
        rows = np.linspace(0, len(y0) - 1, FEW_PATHS).astype(int).tolist()
        stepper, y0 = Stepper(replace(stepper.model, y=stepper.model.y[rows]), stepper.scheme), y0[rows]
    sizes = case.goal.sizes(found.extent)
    weights = np.random.default_rng(0).normal(size=(len(case.request.times) - 1, 1, len(sizes))) / sizes
    weights *= found.extent.magnitudes > 0
    weights /= max(float(np.linalg.norm(weights * found.extent.magnitudes)), 1e-300) * len(y0)

    def gradient(points: np.ndarray, noise: NormalSource) -> np.ndarray:
        """In units in which a parameter that changes the outputs in proportion has a gradient of about 1."""
        with torch.enable_grad():
            start = y0.clone().requires_grad_()
            leaves = [x.detach().requires_grad_() for x in case.model.trained]
            equation = stepper.model.equation.tolerant.swapped(Swap.of(case.model.trained, leaves))
            outputs = np.searchsorted(points, case.request.times[1:]).tolist()
            progress.count(len(points) - 1)
            ys = stepper.run(equation, points, noise, start, 0, outputs).states
            wanted = [start] * case.request.state[0].requires_grad + leaves
            found = guarded(torch.autograd.grad)(
                ys, wanted, ys.new_tensor(weights).expand_as(ys), None, False, True, True
            )
        return np.concatenate([_in_own_unit(x, gradient) for x, gradient in zip(wanted, found)])

    def gap(seed: int) -> tuple[np.ndarray, float]:
        coarse, fine = gradient(points, Seeded(seed)), gradient(split(points), Bridged(Seeded(seed)))
        return coarse - fine, float(np.linalg.norm(fine)) + case.goal.precision**0.5

    try:
        first, norm = gap(0)
        error = RICHARDSON * float(np.linalg.norm(first)) / norm
        if case.is_noisy and LENIENCE * case.goal.tolerance < error < math.inf:  # only what recurs is a bias
            second = gap(1)[0]
            error = (
                RICHARDSON
                * max(float(np.linalg.norm(first + second) / 2 - 2 * np.linalg.norm(first - second)), 0)
                / norm
            )
    except UserCodeError:
        return math.nan
    return error if math.isfinite(error) else math.inf


def _in_own_unit(tensor: Tensor, gradient: Tensor | None) -> np.ndarray:
    if gradient is None:
        return np.zeros(0)
    gradient = gradient.to_dense()
    parts = torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient
    return to_numpy(parts).ravel() * (float(tensor.detach().to_dense().abs().square().mean().sqrt()) or 1)
