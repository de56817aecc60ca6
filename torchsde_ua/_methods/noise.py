"""The stochastic increment of a step, by the schemes of Euler-Maruyama, of Milstein and of Platen."""

import math

import torch
from torch import Tensor

from .._equation.derivatives import Expansion
from .._equation.equation import Equation, combine
from .corrections import add_where_defined
from .step import Noise, Step

_MIDPOINT_SWEEPS = 2  # the second gives the terms of third order in ΔW, on which the variance depends at order h²


def diffusion_terms(equation: Equation, step: Step, noise: Noise, y: Tensor) -> Tensor:
    """Return g ΔW as one term, or as a term g(t_j) ΔW_j for each node of the rule if g oscillates.

    The variance of ΔW_j is the weight of node j, so the sum of the terms has the covariance ∫ g gᵀ dt.
    """
    if noise.parts is None:
        return equation.diffusion(step.middle, y, noise.dw)
    return equation.diffusion(step.times[:-1], y, noise.parts)


def total(terms: Tensor) -> Tensor:
    """Sum the terms of the noise. A single term is returned as a view, which saves an operation."""
    return terms.squeeze(0) if terms.shape[0] == 1 else terms.sum(0)


def euler_noise(equation: Equation, step: Step, noise: Noise, y: Tensor, terms: Tensor | None = None) -> Tensor:
    """Return the increment of weak order 1: g(y) ΔW, or Heun's (g(y) + g(y + g ΔW)) ΔW / 2 for a Stratonovich SDE.

    `terms` is the result of `diffusion_terms` at y, if the caller has it already.
    """
    terms = diffusion_terms(equation, step, noise, y) if terms is None else terms
    if not equation.stratonovich or equation.is_additive:
        return total(terms)
    if noise.parts is not None:
        return total(ordered_terms(equation, step.times[:-1], y, noise.parts, terms))
    g_dw = total(terms)
    return (g_dw + total(diffusion_terms(equation, step, noise, y + g_dw))) / 2


def ordered_terms(equation: Equation, times: Tensor, y: Tensor, parts: Tensor, terms: Tensor) -> Tensor:
    """Return the terms T_j of an oscillating g, taken at one node after another, given those at the frozen state.

        T_j = g(t_j, y + sum_{i<j} T_i + θ T_j) ΔW_j,    with θ = 0 for an Itô SDE, and 1/2 for a Stratonovich one

    The nodes act as channels that do not commute. Heun's rule on their sum would drop the Lévy areas between them, and
    with those a share of the variance. The equations are solved by fixed-point iteration, for all nodes at once.
    """
    for _ in range(_MIDPOINT_SWEEPS):
        before = terms.cumsum(0) - (terms / 2 if equation.stratonovich else terms)
        terms = equation.diffusion(times, y + before, parts)
    return terms


def milstein_noise(equation: Equation, step: Step, noise: Noise, y: Tensor) -> Tensor:
    """Return Milstein's increment g ΔW + g' g (ΔW² - h) / 2, without the h for a Stratonovich SDE.

    It has strong order 1 for scalar and commuting diagonal noise. If g_i depends on other components than y_i, the
    added term still has the right mean, so the limit is right. An oscillating g gets Euler's increment.
    """
    if equation.is_additive or noise.parts is not None:
        return euler_noise(equation, step, noise, y)
    dw = noise.dw
    g_dw = equation.diffusion(step.middle, y, dw)[0]
    if equation.stratonovich:
        direction, factor = g_dw, dw / 2
    else:
        direction, factor = equation.diffusion(step.middle, y, torch.ones_like(dw))[0], (dw * dw - step.h) / 2
    expansion = Expansion(_g_prod, equation, y, (step.middle, factor), g_dw.requires_grad)
    return add_where_defined(g_dw, expansion.terms(direction))


def _g_prod(equation: Equation, y: Tensor, time: Tensor, v: Tensor) -> list[Tensor]:
    return [equation.diffusion(time, y, v)[0]]


def platen_noise(equation: Equation, step: Step, noise: Noise, centre: Tensor) -> Tensor:
    """Return the increment of Platen's explicit scheme of weak order 2 (Kloeden and Platen, section 15.1).

    For one channel, with y = `centre` and the supporting values y± = y ± g(y) √h, it is

        (g(y+) + g(y-) + 2 g(y)) ΔW / 4 + (g(y+) - g(y-)) (ΔW² - h) / (4 √h).

    `centre` is the mean over the step of the state as the drift alone moves it. With `noise.halves`, each channel gets
    its own supporting values and a stand-in for the Lévy areas. Without, one pair serves all channels. A Stratonovich
    SDE adds its Itô correction by Heun's rule.
    """
    h, dw, root = step.h, noise.dw, step.h.sqrt()
    if equation.is_additive:
        return euler_noise(equation, step, noise, centre)
    if noise.halves is None:
        channels, iterated = torch.ones_like(dw)[None], (dw * dw - h)[None] / 2
    else:
        channels = unit_vectors(dw)
        early, late = noise.halves
        # Weak order 2 only needs areas that are antisymmetric, uncorrelated with ΔW_i ΔW_j, and of variance h².
        areas = math.sqrt(2) * (early.T[..., None] * late - late.T[..., None] * early)
        iterated = (dw.T[..., None] * dw - h * channels + areas) / 2

    if equation.stratonovich:
        correction = _ito_correction(equation, step, noise, centre, channels)
        start, centre = centre, centre + h / 2 * correction

    products = equation.diffusion(step.middle, centre, torch.cat((dw[None], channels)))
    g_dw, spread = products[0], root * products[1:]
    supports = torch.cat((centre + spread, centre - spread))
    factors = torch.cat((dw / 4 + iterated / (2 * root), dw / 4 - iterated / (2 * root)))
    spreading = (1 - len(channels) / 2) * g_dw + equation.diffusion(step.middle, supports, factors).sum(0)

    if equation.stratonovich:
        return spreading + h / 2 * (
            correction + _ito_correction(equation, step, noise, start + h * correction + g_dw, channels)
        )
    return spreading


def _ito_correction(equation: Equation, step: Step, noise: Noise, y: Tensor, channels: Tensor) -> Tensor:
    """Return sum_j g_j' g_j / 2, by central differences of fourth order, whose error is O(h²)."""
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
    """Return the signs of the increments, as random factors for the channels.

    They leave a term that is quadratic in one channel of one path as it is. They give zero mean to the cross terms that
    arise if g couples channels or the SDE couples paths.
    """
    return torch.ones_like(dw).copysign(dw)
