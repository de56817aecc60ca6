"""One step of the method, without noise, against a solve of the same stretch that resolves the oscillation."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._equation.equation import combine
from .._equation.tape import STATE
from .._planning.plan import Plan, row
from .._planning.step import Noise, State
from .._probing.rounding import to_numpy
from .._probing.states import random_like
from .._rules.times import as_double, scattered

_NODES, _WEIGHTS = legendre.leggauss(8)  # of a panel; with three panels a cycle they resolve some five harmonics
_PANELS = 3.1  # a cycle; no whole number, so that the misses at the jumps of a square wave do not add up
_SWEEPS = 30  # of Picard's iteration: it converges in so many if a cycle changes the drift by a factor of ten
_SETTLED = 1e-5  # the last sweep's change, relative to all that the sweeps added
_MEAN_CYCLES, _MEAN_SAMPLES = 6, 47  # of the smooth window that gives the averaged drift
_FORCE_SAMPLES = 6  # of a cycle: enough for the size of the oscillation
_BENT = 0.01  # of the largest bend, and the usual one over that: a bend beyond both is part of a pulse
_ROWS_A_CALL = 2**16  # bounds the memory of a network's activations


class Window(NamedTuple):
    """Arrays of (rows, d), or of (d,)."""

    error: np.ndarray  # of the step, beyond what the averaged drift would cause; inf if no solve could be had
    noise_error: np.ndarray  # in the size of the diffusion
    swing: np.ndarray  # the amplitude of the state's oscillation
    decay: float  # the rate at which the averaged drift damps the error


def compare(plan: Plan, start: float, length: float, cycle: float, state: State, width: float | None) -> Window:
    """`width` is that of the narrowest pulse, if the drift is a train of them."""
    equation, y, span = plan.model.equation.tolerant, state[0], plan.model.span
    added, integral = _own_step(plan, start, length, state)
    edges = np.linspace(0, 1, math.ceil(_PANELS * length / cycle) + 1)
    if width:
        edges = np.union1d(edges, _in_pulses(equation.drift, start, length, width, y))
    path, correction = _resolve(equation.drift, start, length, edges, y, integral)

    reach = min(_MEAN_CYCLES * cycle, span.length)
    phases = (np.arange(_MEAN_SAMPLES) + 0.5) / _MEAN_SAMPLES
    times = as_double(min(start, span.end - reach) + reach * phases)
    hann = y.new_tensor(np.sin(np.pi * phases) ** 2 * 2 / _MEAN_SAMPLES)[:, None]
    if width:  # even samples would miss the pulses
        times, hann = path.times, 2 * path.weights * (math.pi * path.shares[:, 0]).sin() ** 2
    frozen = _in_pieces(equation.drift, times, y)

    def change(move: Tensor) -> Tensor:
        return (_in_pieces(equation.drift, times, y + move) - frozen).nan_to_num(0, 0, 0)

    trend = ordinary = length * combine(hann, frozen)
    for order in range(int(plan.method.weak_order)):
        ordinary = length * combine(hann, change(ordinary)) / (order + 2)
    wobble = (path.states - y - trend * path.shares).nan_to_num(0, 0, 0)
    swing, error = (wobble.amax(0) - wobble.amin(0)).amax(0) / 2, added - correction
    rounding = 4 * torch.finfo(y.dtype).eps * (y.abs() + swing * (1 + length / cycle))
    error = error.sign() * (error.abs() - 2 * ordinary.abs() - rounding).clamp(min=0)

    units = torch.where(swing > 0, swing, torch.inf)
    direction = (error / units).nan_to_num(0, 0, 0)
    direction = 0.1 * direction / direction.abs().max()
    decay = -(combine(hann, change(direction * swing)) / units * direction).sum() / direction.square().sum()

    return Window(
        to_numpy(error),
        _noise_error(plan, path, y, wobble),
        to_numpy(swing),
        max(float(decay.nan_to_num(0, 0, 0)), 0.0),
    )


def doubling_move(plan: Plan, start: float, cycle: float, y: Tensor, move: np.ndarray) -> np.ndarray:
    """For each component, how far it would go if the state moved in this direction until its oscillation doubled."""
    equation = plan.model.equation.tolerant
    times = as_double(min(start, plan.model.span.end - cycle) + cycle * scattered(_FORCE_SAMPLES))
    here, moved = (_in_pieces(equation.drift, times, x) for x in (y, y + y.new_tensor(move)))
    wave, change = ((x - x.mean(0)).nan_to_num(0, 0, 0).abs().amax((0, 1)) for x in (here, moved - here))
    return move * to_numpy((wave / change).nan_to_num(0, 0, 0))


def _own_step(plan: Plan, start: float, length: float, state: State) -> tuple[Tensor, Tensor]:
    """What the method adds to the integral of the drift at the frozen state, and that integral."""
    y, equation = state[0], plan.model.equation.tolerant
    quiet = replace(equation, g_prod=lambda t, y, v: torch.zeros_like(y), noise_type="additive")
    block = next(plan.blocks(np.array([start]), np.array([length])))
    step, dw = row(block.steps, 0), y.new_zeros(len(y), equation.channels)
    parts = None if block.shares is None else dw.expand(block.shares.shape[1], -1, -1)
    (end, *_), _ = plan.method.advance(quiet, step, Noise(dw, parts), state)
    integral = combine(step.weights, equation.drift(step.times, y))
    return end - y - integral, integral


def _in_pulses(drift: Callable[..., Tensor], start: float, length: float, width: float, y: Tensor) -> np.ndarray:
    """The edges of short panels wherever a pulse bends the drift, as shares of the window."""
    fine = np.linspace(0, 1, math.ceil(2 * length / width) + 2)
    values = _in_pieces(drift, as_double(start + length * fine), y).nan_to_num(0, 0, 0)
    bends = to_numpy(values.diff(2, 0).abs().amax(1))
    bent = np.flatnonzero((bends > _BENT * bends.max(0) + np.median(bends, 0) / _BENT).any(1))
    return fine[bent[:, None] + np.arange(3)]


class _Path(NamedTuple):
    times: Tensor
    shares: Tensor  # of the window that has passed at each time
    weights: Tensor  # for the mean
    states: Tensor


def _resolve(
    drift: Callable[..., Tensor], start: float, length: float, edges: np.ndarray, y: Tensor, integral: Tensor
) -> tuple[_Path, Tensor]:
    """Gauss collocation by Picard's iteration. Returns the path, and what it adds to the frozen integral.

    That integral is taken from the method, which the audit has checked. So a strong force that does not depend on the
    state cancels, however roughly these nodes resolve it.
    """
    halves = np.diff(edges)[:, None] / 2
    shares = (edges[:-1, None] + halves * (_NODES + 1)).ravel()
    times, weights = as_double(start + length * shares), y.new_tensor(halves * _WEIGHTS).view(-1, 1)
    partial = legendre.legval(_NODES, legendre.legint(np.linalg.inv(legendre.legvander(_NODES, 7)), lbnd=-1)).T
    inside = y.new_tensor(np.vstack((partial, _WEIGHTS)) * length * halves[..., None])

    def accumulated(values: Tensor) -> tuple[Tensor, Tensor]:
        sums = torch.einsum("pij,pjrd->pird", inside, values.unflatten(0, (len(halves), -1)))
        ends = sums[:, -1:].cumsum(0)
        return (sums[:, :-1] + (ends - sums[:, -1:])).flatten(0, 1), ends[-1, 0]

    frozen, column = _in_pieces(drift, times, y), y.new_tensor(shares)[:, None, None]
    swing, total = accumulated(frozen)
    base = y + swing + (integral - total) * column
    added = torch.zeros_like(base)
    for _ in range(_SWEEPS):
        before, (added, correction) = added, accumulated(_in_pieces(drift, times, base + added) - frozen)
        gap, size = ((x.abs().amax(0)) for x in (added - before, added))
        unsettled = gap > _SETTLED * size + 8 * torch.finfo(y.dtype).eps * base.abs().amax(0)
        if not unsettled.any():
            break
    lost = (gap > 0.1 * size) & unsettled if correction.isfinite().any() else torch.ones_like(unsettled)
    states = torch.where(lost | added.isnan(), base, base + added)
    return _Path(times, column, weights, states), torch.where(lost, torch.inf, correction.nan_to_num(torch.nan))


def _noise_error(plan: Plan, path: _Path, y: Tensor, wobble: Tensor) -> np.ndarray:
    """The methods take g at one state: the first, or with order 2 the mean one."""
    equation = plan.model.equation.tolerant
    if equation.tapes and not equation.tapes.diffusion.may_use(STATE):
        return np.zeros(y.shape)
    v = random_like(y.new_empty(len(y), equation.channels), 0)
    taken = y + combine(path.weights, wobble) if plan.method.weak_order > 1 else y
    true, used = (
        combine(path.weights, _in_pieces(lambda t, y: equation.diffusion(t, y, v), path.times, x).square()).sqrt()
        for x in (y + wobble, taken)
    )
    return to_numpy((used - true).nan_to_num(0, 0, 0))


def _in_pieces(sample: Callable[..., Tensor], times: Tensor, y: Tensor) -> Tensor:
    most = max(1, _ROWS_A_CALL // y.shape[-2])
    pieces = (slice(i, i + most) for i in range(0, len(times), most))
    return torch.cat([sample(times[some], y[some] if y.ndim == 3 else y) for some in pieces])
