"""Measures the local error of averaging: one step of the method against a reference that resolves the oscillation.

Both run without noise over a window of a few cycles. The reference is Gauss collocation, solved by Picard iteration.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import combine
from .._equation.finite import largest
from .._equation.tape import STATE
from .._planning.plan import Plan, row
from .._planning.step import Noise, State
from .._probing.rounding import to_numpy
from .._probing.states import random_noise
from .._rules.gauss import gauss_nodes, running_integrals
from .._rules.times import as_double, scattered

_NODES = 8  # the Gauss nodes of a panel; three panels a cycle resolve some five harmonics
_PANELS = 3.1  # panels in a cycle; not a whole number, so that the errors at the jumps of a square wave do not add up
_SWEEPS = 30  # the most Picard iterations; they suffice even if a cycle changes the drift by a factor of ten
_SETTLED = 1e-5  # the iteration has converged when its last change is this share of all that it has added
_MEAN_CYCLES, _MEAN_SAMPLES = 6, 47  # the length and the samples of the Hann window that averages the drift
_FORCE_SAMPLES = 6  # the samples in a cycle from which the size of the drift's oscillation is measured
# A second difference marks a pulse if it exceeds this share of the largest, plus the median over this share.
_BENT = 0.01
_ROWS_A_CALL = 2**16  # bounds the memory of a network's activations


class Window(NamedTuple):
    """What one comparison found. The errors have shape (rows, d), and are NaN for a path outside the SDE's domain."""

    error: np.ndarray  # the step's error, beyond what the averaged drift would cause; inf if the reference diverged
    noise_error: np.ndarray  # the error in the root mean square of the diffusion
    micromotion: np.ndarray  # the amplitude of the state's oscillation, for each component
    decay: float  # the rate at which the averaged drift damps the error


def compare(plan: Plan, start: float, length: float, cycle: float, state: State, width: float | None) -> Window:
    """Compare one step of the method from `start`, of this `length`, with the reference.

    The ordinary truncation error, which the method would make on the averaged drift too, is estimated from the next
    term of the Taylor series and deducted. `width` is that of the narrowest pulse, if the drift is a train of pulses.
    """
    equation, y, span = plan.model.equation.tolerant, state[0], plan.model.span
    added, integral = _method_step(plan, start, length, state)
    edges = np.linspace(0, 1, math.ceil(_PANELS * length / cycle) + 1)
    if width:
        edges = np.union1d(edges, _in_pulses(equation.drift, start, length, width, y))
    path, correction = _resolve(equation.drift, start, length, edges, y, integral)

    reach = min(_MEAN_CYCLES * cycle, span.length)
    phases = (np.arange(_MEAN_SAMPLES) + 0.5) / _MEAN_SAMPLES
    times = as_double(min(start, span.end - reach) + reach * phases)
    hann = y.new_tensor(np.sin(np.pi * phases) ** 2 * 2 / _MEAN_SAMPLES)[:, None]
    if width:  # equally spaced samples would fall between the pulses
        times, hann = path.times, 2 * path.weights * (math.pi * path.shares[:, 0]).sin() ** 2
    frozen = _in_pieces(equation.drift, times, y)

    def change(move: Tensor) -> Tensor:
        """Return how much the averaged drift changes when the state moves."""
        return combine(hann, _in_pieces(equation.drift, times, y + move) - frozen)

    trend = ordinary = length * combine(hann, frozen)
    for order in range(int(plan.method.weak_order)):
        ordinary = length * change(ordinary) / (order + 2)
    oscillation = path.states - y - trend * path.shares
    micromotion, error = largest(oscillation.amax(0) - oscillation.amin(0), 0) / 2, added - correction
    rounding = 4 * torch.finfo(y.dtype).eps * (y.abs() + micromotion * (1 + length / cycle))
    # Where the Taylor term left the SDE's domain, the ordinary error is unknown and nothing is deducted for it.
    excess = torch.where(ordinary.isfinite(), error.abs() - 2 * ordinary.abs(), error.abs())
    error = error.sign() * (excess - rounding).clamp(min=0)
    decay = _decay_rate(change, error, micromotion)
    return Window(to_numpy(error), _noise_error(plan, path, y, oscillation), to_numpy(micromotion), decay)


def _decay_rate(change: Callable[[Tensor], Tensor], error: Tensor, micromotion: Tensor) -> float:
    """Return the rate at which the averaged drift damps the error, or 0 if it does not.

    It is the Rayleigh quotient -<e, J e> / <e, e> of the Jacobian J, over the entries in which the error e is finite,
    with each component in units of its micromotion.
    """
    units = torch.where(micromotion > 0, micromotion, torch.inf)
    direction = torch.where(error.isfinite(), error / units, 0)
    direction = 0.1 * direction / direction.abs().max()
    products = change(direction * micromotion) / units * direction
    rate = float(-products[products.isfinite()].sum() / direction.square().sum())
    return rate if 0 < rate < math.inf else 0.0


def doubling_move(plan: Plan, start: float, cycle: float, y: Tensor, move: np.ndarray) -> np.ndarray:
    """Return the multiple of `move` over which the oscillating part of the drift doubles, for each component.

    It is 0 for a component whose oscillation does not depend on the state.
    """
    equation = plan.model.equation.tolerant
    times = as_double(min(start, plan.model.span.end - cycle) + cycle * scattered(_FORCE_SAMPLES))
    here, moved = (_in_pieces(equation.drift, times, x) for x in (y, y + y.new_tensor(move)))
    amplitude, change = (largest(x - x.mean(0), (0, 1)) for x in (here, moved - here))
    return move * to_numpy(torch.where(change > 0, amplitude / change, 0))


def _method_step(plan: Plan, start: float, length: float, state: State) -> tuple[Tensor, Tensor]:
    """Return what a step without noise adds to the integral of the drift at the frozen state, and that integral."""
    y, equation = state[0], plan.model.equation.tolerant
    quiet = replace(equation, g_prod=lambda t, y, v: torch.zeros_like(y), noise_type="additive")
    block = next(plan.blocks(np.array([start]), np.array([length])))
    step, dw = row(block.steps, 0), y.new_zeros(len(y), equation.channels)
    parts = None if block.shares is None else dw.expand(block.shares.shape[1], -1, -1)
    (end, *_), _ = plan.method.advance(quiet, step, Noise(dw, parts), state)
    integral = combine(step.weights, equation.drift(step.times, y))
    return end - y - integral, integral


def _in_pulses(drift: Callable[..., Tensor], start: float, length: float, width: float, y: Tensor) -> np.ndarray:
    """Return the edges of short panels wherever the drift has a pulse, as fractions of the window."""
    fine = np.linspace(0, 1, math.ceil(2 * length / width) + 2)
    values = _in_pieces(drift, as_double(start + length * fine), y)
    bends = to_numpy(largest(values.diff(2, 0), 1))
    bent = np.flatnonzero((bends > _BENT * bends.max(0) + np.median(bends, 0) / _BENT).any(1))
    return fine[bent[:, None] + np.arange(3)]


class _Path(NamedTuple):
    """The reference solution at its collocation nodes."""

    times: Tensor
    shares: Tensor  # the fraction of the window that has passed at each time
    weights: Tensor  # the quadrature weights for the mean over the window
    states: Tensor


def _resolve(
    drift: Callable[..., Tensor], start: float, length: float, edges: np.ndarray, y: Tensor, integral: Tensor
) -> tuple[_Path, Tensor]:
    """Return the reference path, and what it adds to the integral of the drift at the frozen state.

    Picard iteration solves Y(t) = y + ∫ f(s, Y(s)) ds on the Gauss nodes of all panels at once. The addition is inf
    where the iteration diverges. The frozen `integral` is taken from the method, whose rule the defect monitor has
    checked. So a strong force that does not depend on the state cancels, however roughly these nodes resolve it.
    """
    widths, (nodes, unit_weights, _) = np.diff(edges)[:, None], gauss_nodes(_NODES)
    shares = (edges[:-1, None] + widths * nodes).ravel()
    times, weights = as_double(start + length * shares), y.new_tensor(widths * unit_weights).view(-1, 1)
    inside = y.new_tensor(np.vstack((running_integrals(_NODES), unit_weights)) * length * widths[..., None])

    def accumulated(values: Tensor) -> tuple[Tensor, Tensor]:
        sums = torch.einsum("pij,pjrd->pird", inside, values.unflatten(0, (len(widths), -1)))
        ends = sums[:, -1:].cumsum(0)
        return (sums[:, :-1] + (ends - sums[:, -1:])).flatten(0, 1), ends[-1, 0]

    frozen, column = _in_pieces(drift, times, y), y.new_tensor(shares)[:, None, None]
    micromotion, total = accumulated(frozen)
    base = y + micromotion + (integral - total) * column
    added = torch.zeros_like(base)
    for _ in range(_SWEEPS):
        before, (added, correction) = added, accumulated(_in_pieces(drift, times, base + added) - frozen)
        gap, size = ((x.abs().amax(0)) for x in (added - before, added))
        unsettled = gap > _SETTLED * size + 8 * torch.finfo(y.dtype).eps * base.abs().amax(0)
        if not unsettled.any():
            break
    lost = (gap > 0.1 * size) & unsettled if correction.isfinite().any() else torch.ones_like(unsettled)
    states = torch.where(lost | added.isnan(), base, base + added)
    return _Path(times, column, weights, states), torch.where(lost, torch.inf, correction)


def _noise_error(plan: Plan, path: _Path, y: Tensor, oscillation: Tensor) -> np.ndarray:
    """Return the error in the root mean square of g that comes from taking it at one state and not along the path.

    That state is the first of the step, or the mean one for a method of order 2.
    """
    equation = plan.model.equation.tolerant
    if equation.tapes and not equation.tapes.diffusion.may_use(STATE):
        return np.zeros(y.shape)
    v = random_noise(y, equation.channels)
    taken = y + combine(path.weights, oscillation) if plan.method.weak_order > 1 else y
    true, used = (
        combine(path.weights, _in_pieces(lambda t, y: equation.diffusion(t, y, v), path.times, x).square()).sqrt()
        for x in (y + oscillation, taken)
    )
    return to_numpy(used - true)


def _in_pieces(sample: Callable[..., Tensor], times: Tensor, y: Tensor) -> Tensor:
    """Sample a function at many times, in calls of bounded size."""
    most = max(1, _ROWS_A_CALL // y.shape[-2])
    pieces = (slice(i, i + most) for i in range(0, len(times), most))
    return torch.cat([sample(times[some], y[some] if y.ndim == 3 else y) for some in pieces])
