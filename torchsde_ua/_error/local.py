"""Local errors: steps of a method without noise, beside collocation on the signal's own panels.

The start of every step is known from the solve, so all steps are taken at once, side by side.
"""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import combine
from .._equation.finite import largest
from .._equation.tape import STATE
from .._methods.collocation.layout import Grid, Layout, Resolution
from .._methods.collocation.plan import CollocationPlan
from .._methods.collocation.planner import nodes_for
from .._methods.collocation.resolution import finer
from .._methods.collocation.scheme import LEAP, QUADRATURE, SWEEP, CollocationScheme, parts_of
from .._methods.collocation.trials import sweep_to_convergence
from .._methods.integral import Integral
from .._planning.plan import Block, Plan, each, side_by_side
from .._planning.step import Noise, State, Step
from .._probing.rounding import to_numpy
from .._probing.states import random_noise
from .._rules.gauss import gauss_nodes

_ENTRIES = 2**19  # of the samples in one call
_FEWEST_NODES, _WINDOWS = 5, 4
_REFINEMENTS, _PARTS = 4, 5
_UNLUCKY = 20  # the factor by which the feedback of a strong force exceeds its usual size at some phases
_TRUSTED = 0.2  # a reference serves if its own defect is below this share of the error that it shows


class Steps(NamedTuple):
    """Some steps, and a few paths at the start of each."""

    starts: np.ndarray
    lengths: np.ndarray
    state: State  # each (steps, paths, d)

    def some(self, index: np.ndarray) -> "Steps":
        return Steps(self.starts[index], self.lengths[index], tuple(x[index] for x in self.state))


def advanced(plan: Plan, blocks: Iterable[Block], state: State) -> State:
    """Take the blocks' steps without noise, from states of shape (copies, steps, paths, d)."""
    equation = replace(plan.model.equation.tolerant, g_prod=lambda t, y, v: torch.zeros_like(y), noise_type="additive")
    (copies, _, paths, size), ends = state[0].shape, tuple(map(torch.empty_like, state))
    for whole in blocks:
        most = max(1, _ENTRIES // (copies * paths * size * whole.steps.times.shape[1]))
        for block in (whole.part(slice(i, i + most)) for i in range(0, len(whole.numbers), most)):
            step = side_by_side(each(block.steps, lambda x: torch.cat([x] * copies)), paths)
            start = tuple(x[:, block.numbers].flatten(0, 2) for x in state)
            dw = start[0].new_zeros(len(start[0]), equation.channels)
            noise = Noise(dw, None if block.shares is None else dw.expand(block.shares.shape[1], -1, -1))
            for end, x in zip(ends, plan.method.advance(equation, step, noise, start)[0]):
                end[:, block.numbers] = x.view(copies, -1, paths, size)
    return ends


def moves(plan: Plan, steps: Steps, parts: int = 1) -> np.ndarray:
    """How far the method moves the state in each step, if it takes the step in so many equal parts."""
    state, length = tuple(x[None] for x in steps.state), steps.lengths / parts
    for part in range(parts):
        state = advanced(plan, plan.blocks(steps.starts + part * length, length), state)
    return to_numpy(state[0][0]) - to_numpy(steps.state[0])


def errors_by_parts(plan: Plan, steps: Steps) -> np.ndarray:
    """The local errors, as the same steps in several parts show them at order 1.

    Two halves would not do: at a jump of the drift they often make the very error of the whole step.
    """
    return (moves(plan, steps) - moves(plan.own_reference or plan, steps, _PARTS)) * _PARTS / (_PARTS - 1)


def taylor_errors(plan: Plan, steps: Steps) -> np.ndarray:
    """The first term of the Taylor series that the method lacks, from differences of the drift's integral D(y).

    The terms are T_1 = D(y) and T_k = (D(y + T_{k-1}) - D(y)) / k. They show the error of the slow motion alone.
    """
    frozen, blocks, y = replace(plan, method=Integral()), list(plan.blocks(*steps[:2])), steps.state[0][None]
    first = term = advanced(frozen, blocks, (y,))[0] - y
    for k in range(2, int(plan.method.weak_order) + 2):
        term = (advanced(frozen, blocks, (y + term,))[0] - (y + term) - first) / k
    return -to_numpy(term[0]) / plan.method.weak_order


def truncated(plan: CollocationPlan, steps: Steps, sweeps: int, parts: int = 1) -> np.ndarray:
    """The moves of so few Picard sweeps, in so many equal parts. They are those of a method of that order."""
    equation, y, length = plan.model.equation.tolerant, steps.state[0].clone(), steps.lengths / parts
    for part in range(parts):
        own = Steps(steps.starts + part * length, length, (y,))
        for index, _, step in _side_by_side(plan, own, np.arange(len(length))):
            integrate, stages = parts_of(step)[0], y[index].flatten(0, 1)
            for _ in range(sweeps):
                stages, end, _ = integrate(y[index].flatten(0, 1), equation.drift(step.times, stages))
            y[index] = end.view(-1, *y.shape[1:])
    return to_numpy(y) - to_numpy(steps.state[0])


class Reference(NamedTuple):
    """What the exact flow does in some steps. The first arrays have the shape (steps, paths, d)."""

    moves: np.ndarray
    doubts: np.ndarray  # its own defects; infinite or NaN where it failed
    variances: np.ndarray  # that the noise adds along the flow
    frozen_variances: np.ndarray  # that it adds at the one state at which the method takes g
    low: np.ndarray  # (steps, d): the least value of each component within the step, in the user's coordinates
    high: np.ndarray

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> "Reference":
        found = cls(*np.zeros((4, *shape)), *np.zeros((2, shape[0], shape[2])))
        return found._replace(doubts=np.full(shape, np.inf))

    def is_trusted(self, errors: np.ndarray, sizes: np.ndarray, negligible: float) -> np.ndarray:
        """For each step and path, whether the reference can vouch for these local errors."""
        allowed = np.maximum(_TRUSTED * np.abs(errors / sizes).max(2), negligible)
        return (self.doubts / sizes).max(2) <= np.minimum(allowed, _TRUSTED**2)


def reference_plan(plan: Plan, layout: Layout, tolerance: float) -> CollocationPlan:
    """A plan of collocation for the same equation, finer than the plan itself if that is one."""
    quiet = CollocationScheme(is_noisy=False)
    if isinstance(plan, CollocationPlan):
        nodes, windows, splits = plan.resolution
        return replace(plan, method=quiet, resolution=Resolution(nodes + 2, windows and windows + 2, splits))
    nodes = max(_FEWEST_NODES, nodes_for(1.5 * layout.angle(plan.step), tolerance))
    shared: dict[str, Any] = {x.name: getattr(plan, x.name) for x in fields(Plan)} | {"method": quiet}
    return CollocationPlan(**shared, layout=layout, resolution=Resolution(nodes, _WINDOWS), tolerances=np.zeros(4))


def reference(
    plan: CollocationPlan, steps: Steps, own: np.ndarray, sizes: np.ndarray, negligible: float, order: float
) -> tuple[Reference, CollocationPlan]:
    """Solve the steps by collocation, and refine those in which it cannot yet vouch for the error of the moves `own`.

    The finest plan that was used is returned too.
    `negligible` is a local error that need not be resolved, as a share of the `sizes`. `order` is that of the method.
    """
    shape = own.shape
    found = Reference.unknown(shape)
    pending, before = np.arange(len(own)), np.inf
    for _ in range(_REFINEMENTS + 1):
        defects = np.zeros((4, *shape))
        for index, grid, step in _side_by_side(plan, steps, pending):
            *columns, defects[:, index] = _solved(plan, grid, step, steps.some(index), sizes, negligible, order)
            for array, column in zip(found, columns):
                array[index] = column
        ranges = np.maximum(sizes, np.nanmax(found.high, 0, initial=-np.inf) - np.nanmin(found.low, 0, initial=np.inf))
        ranges = np.where(np.isfinite(ranges), ranges, sizes)
        doubted = ~found.is_trusted(own - found.moves, ranges, negligible) & np.isfinite(found.doubts).all(2)
        pending, shares = np.flatnonzero(doubted.any(1)), (defects / ranges).max(3)[:, doubted].max(1, initial=0)
        wanting = np.array([shares[QUADRATURE], shares[LEAP]]) >= max(shares[QUADRATURE], shares[LEAP]) / 4
        stalled = _TRUSTED * before < shares.max() < _TRUSTED**3 or shares[SWEEP] > 1 / _TRUSTED
        if stalled or not shares.any():
            break
        plan, before = replace(plan, resolution=finer(plan, wanting)), shares.max()
    return found, plan


def flowed(plan: CollocationPlan, steps: Steps, states: Tensor, sizes: np.ndarray, negligible: float) -> np.ndarray:
    """The reference's moves from states of shape (copies, steps, paths, d), without refinement."""
    copies, found = len(states), np.zeros(states.shape)
    for index, _, step in _side_by_side(plan, steps, np.arange(len(steps.starts)), copies):
        start = states[:, index].transpose(0, 1)
        move = sweep_to_convergence(plan.model, step, start.flatten(0, 2), negligible, sizes).move
        found[:, index] = to_numpy(move.view(start.shape).transpose(0, 1))
    return found


def oscillating_share(plan: CollocationPlan, steps: Steps, sizes: np.ndarray) -> float:
    """The share of the drift's variance along the solution that a parabola on each panel leaves out."""
    nodes, powers = plan.resolution.nodes, np.zeros(plan.resolution.nodes)
    for index, _, step in _side_by_side(plan, steps, np.arange(len(steps.starts))):
        stages = sweep_to_convergence(plan.model, step, steps.state[0][index].flatten(0, 1), 1e-4, sizes).stages
        slopes = to_numpy(plan.model.equation.tolerant.drift(step.times, stages)) / sizes
        series = gauss_nodes(nodes)[2] @ np.nan_to_num(slopes).reshape(-1, nodes, stages[0].numel())
        powers += np.square(series).sum((0, 2)) / (2 * np.arange(nodes) + 1)
    return float(powers[3:].sum() / (powers[1:].sum() or 1))


def _side_by_side(
    plan: CollocationPlan, steps: Steps, some: np.ndarray, copies: int = 1
) -> Iterator[tuple[np.ndarray, Grid, Step]]:
    """Groups of some steps, each as one step that holds so many copies of each."""
    _, paths, size = steps.state[0].shape
    for group, whole in plan.grids(steps.starts[some], steps.lengths[some]):
        most = max(1, _ENTRIES // (copies * paths * size * plan.resolution.nodes * whole.starts[0].size))
        for part in (slice(i, i + most) for i in range(0, len(group), most)):
            index, grid = some[group[part]], Grid(*(x[part] for x in whole))
            block = plan.block(index, grid, steps.starts[index], steps.lengths[index])
            yield index, grid, side_by_side(each(block.steps, lambda x: x.repeat_interleave(copies, 0)), paths)


def _solved(
    plan: CollocationPlan, grid: Grid, step: Step, steps: Steps, sizes: np.ndarray, negligible: float, order: float
) -> tuple[np.ndarray, ...]:
    """The fields of a `Reference` for steps side by side, and then their defects."""
    (y, *_) = steps.state
    equation, start = plan.model.equation.tolerant, y.flatten(0, 1)
    swept = sweep_to_convergence(plan.model, step, start, negligible, sizes)
    defects = (np.abs(to_numpy(swept.defects)) - swept.floor).clip(0).reshape(4, *y.shape)
    defects = plan.with_feedback(defects, swept.sizes / _UNLUCKY, steps.starts, steps.lengths)

    variances = [torch.zeros_like(start)] * 2
    if equation.tapes and equation.tapes.diffusion.may_use(STATE) and order:
        weights = start.new_tensor(grid.weights(plan.resolution.nodes).reshape(len(y), -1).T)
        taken = start if order < 2 else combine(weights / weights.sum(0), swept.stages)
        v = random_noise(y[0], equation.channels).repeat(len(y), 1)
        variances = [combine(weights, equation.diffusion(step.times, x, v).square()) for x in (swept.stages, taken)]

    visited = swept.stages.unflatten(1, (len(y), -1))
    visited = equation.to_original(step.times.flatten(), visited.flatten(0, 1)).view(visited.shape)
    arrays = [to_numpy(x).reshape(y.shape) for x in (swept.move, *variances)]
    # The move is free of the rounding of y, but not of that of a large drift.
    rounding = swept.floor - 8 * torch.finfo(y.dtype).eps * to_numpy(largest(swept.stages, (0, 1)))
    doubts = defects[[QUADRATURE, LEAP, SWEEP]].sum(0) + rounding.clip(0)
    return arrays[0], doubts, *arrays[1:], to_numpy(visited.amin((0, 2))), to_numpy(visited.amax((0, 2))), defects
