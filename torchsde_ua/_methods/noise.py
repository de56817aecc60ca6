"""The noise's share of a step, at three orders."""

import math

import torch
from torch import Tensor

from .._equation.derivatives import Expansion
from .._equation.equation import Equation, combine
from .._planning.step import Noise, Step


def node_kicks(equation: Equation, step: Step, noise: Noise, y: Tensor) -> Tensor:
    """g dW: one term, or one for each node of the rule if g oscillates. The sum then has covariance ∫ g gᵀ dt."""
    if noise.parts is None:
        return equation.diffusion(step.middle, y, noise.dw)
    return equation.diffusion(step.times[:-1], y, noise.parts)


def total(kicks: Tensor) -> Tensor:
    return kicks.squeeze(0) if kicks.shape[0] == 1 else kicks.sum(0)


def euler_noise(equation: Equation, step: Step, noise: Noise, y: Tensor, kicks: Tensor | None = None) -> Tensor:
    """Weak order 1. For a Stratonovich SDE, Heun's average supplies the drift correction without derivatives."""
    kick = total(node_kicks(equation, step, noise, y) if kicks is None else kicks)
    if equation.stratonovich and equation.noise_type != "additive":
        return (kick + total(node_kicks(equation, step, noise, y + kick))) / 2
    return kick


def milstein_noise(equation: Equation, step: Step, noise: Noise, y: Tensor) -> Tensor:
    """Strong order 1 for scalar and commuting diagonal noise.

    If g_i depends on other components than y_i, the added term still has the right mean, so the limit is right.
    """
    if equation.noise_type == "additive" or noise.parts is not None:
        return euler_noise(equation, step, noise, y)
    dw = noise.dw
    kick = equation.diffusion(step.middle, y, dw)[0]
    if equation.stratonovich:
        direction, factor = kick, dw / 2
    else:
        direction, factor = equation.diffusion(step.middle, y, torch.ones_like(dw))[0], (dw * dw - step.h) / 2
    expansion = Expansion(_kick_at, equation, y, (step.middle, factor), kick.requires_grad)
    return kick + expansion.terms(direction).nan_to_num(0, 0, 0)  # g' is infinite at the edge of a domain, as sqrt(0)


def _kick_at(equation: Equation, y: Tensor, time: Tensor, v: Tensor) -> list[Tensor]:
    return [equation.diffusion(time, y, v)[0]]


def platen_noise(equation: Equation, step: Step, noise: Noise, centre: Tensor) -> Tensor:
    """Weak order 2 without derivatives, after Kloeden and Platen, section 15.1.

    `centre` is the mean over the step of the state as the drift alone moves it. With `noise.halves`, each channel
    gets its own pair of supporting values and a stand-in for the Lévy areas. Without, one pair serves all.
    """
    h, dw, root = step.h, noise.dw, step.h.sqrt()
    if equation.noise_type == "additive":
        return euler_noise(equation, step, noise, centre)
    if noise.halves is None:
        channels, iterated = torch.ones_like(dw)[None], (dw * dw - h)[None] / 2
    else:
        channels = unit_vectors(dw)
        early, late = noise.halves
        # Antisymmetric, uncorrelated with dw dw, and of variance h^2: all that weak order 2 asks of the areas.
        areas = math.sqrt(2) * (early.T[..., None] * late - late.T[..., None] * early)
        iterated = (dw.T[..., None] * dw - h * channels + areas) / 2

    if equation.stratonovich:
        correction = _ito_correction(equation, step, noise, centre, channels)
        start, centre = centre, centre + h / 2 * correction

    products = equation.diffusion(step.middle, centre, torch.cat((dw[None], channels)))
    kick, spread = products[0], root * products[1:]
    supports = torch.cat((centre + spread, centre - spread))
    factors = torch.cat((dw / 4 + iterated / (2 * root), dw / 4 - iterated / (2 * root)))
    spreading = (1 - len(channels) / 2) * kick + equation.diffusion(step.middle, supports, factors).sum(0)

    if equation.stratonovich:
        return spreading + h / 2 * (
            correction + _ito_correction(equation, step, noise, start + h * correction + kick, channels)
        )
    return spreading


def _ito_correction(equation: Equation, step: Step, noise: Noise, y: Tensor, channels: Tensor) -> Tensor:
    """sum_j g_j' g_j / 2, to O(h^2) by differences."""
    channels = channels * signs(noise.dw)
    reach = step.h.sqrt() / 4
    spread = reach * equation.diffusion(step.middle, y, channels)
    supports = torch.cat([y + multiple * spread for multiple in (1, -1, 2, -2)])
    values = equation.diffusion(step.middle, supports, channels.repeat(4, 1, 1))
    return combine(y.new_tensor([[8], [-8], [-1], [1]]), values.unflatten(0, (4, -1)).sum(1)) / (24 * reach)


def unit_vectors(dw: Tensor) -> Tensor:
    """One unit vector for each channel, repeated over the paths."""
    return torch.eye(dw.shape[1], dtype=dw.dtype, device=dw.device)[:, None].expand(-1, len(dw), -1)


def signs(dw: Tensor) -> Tensor:
    """Random signs. They leave a term that is quadratic in one channel of one path as it is, and give zero mean to
    the cross terms that arise if g couples channels or the SDE couples paths."""
    return torch.ones_like(dw).copysign(dw)
