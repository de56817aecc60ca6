"""Takes some steps without noise, all at once, and sweeps until they converge. Their defects judge a resolution."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._equation.finite import largest
from ..._planning.plan import side_by_side
from ..._planning.step import Step
from ..._probing.model import Model
from ..._probing.rounding import to_numpy
from ..._probing.states import random_noise
from .forcing import STAGES
from .layout import Grid
from .plan import CollocationPlan
from .scheme import SWEEP, measure_defects, parts_of

MOST_SWEEPS = 48  # enough for a step of about ten radians of the state's own motion
_PATIENCE = 4  # sweeps without a new least change, after which the iteration has stalled or diverges
_TRIED_ENTRIES = 2**9
_LOOK_AHEAD = 16  # steps over which a component may gather its noise from the others


class Swept(NamedTuple):
    """Steps side by side, each with its own copy of the paths, after the last sweep."""

    stages: Tensor
    move: Tensor  # of the whole step; it is free of the rounding of y
    defects: Tensor  # as `CollocationScheme.solve` gives them
    changes: list[float]  # for each sweep, the most that it moved a stage, relative to `sizes`
    sizes: np.ndarray  # the range that each component may cover
    floor: np.ndarray  # the rounding in a step


def tried_paths(model: Model, y: Tensor) -> Tensor:
    """Return evenly spread rows of the states: the fewer, the wider the state is."""
    return y[:: math.ceil(y.numel() / _TRIED_ENTRIES)] if model.separable else y


def beyond_rounding(errors: np.ndarray, floor: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return ((errors - floor).clip(0) / np.where(sizes > 0, sizes, np.inf)).max(-1)


def rounding_of(model: Model, h: float, magnitudes: np.ndarray, drifts: np.ndarray) -> np.ndarray:
    """The rounding in the defects of a step of length h, for states and drifts of these sizes."""
    return 4 * torch.finfo(model.y.dtype).eps * magnitudes + h * model.rounding(np.stack((drifts, drifts)), model.y)[0]


@np.errstate(over="ignore", invalid="ignore")  # sweeps may diverge, and the defects then say so
def sweep_to_convergence(
    model: Model, step: Step, y: Tensor, tolerance: float, sizes: np.ndarray | None = None
) -> Swept:
    """Sweep until a sweep changes the stages by less than the `tolerance` times the `sizes`, or stops gaining.

    By default the size of a component is how far it could go over the span at the pace of this step.
    """
    equation, h, (integrate, _) = model.equation.tolerant, float(step.h.max()), parts_of(step)
    slopes = integrate.slopes(equation, step.times, y)
    result, changes, floor = integrate(y, slopes), [math.inf], np.zeros(0)
    while True:
        before, stages, slopes = slopes, result.stages, integrate.slopes(equation, step.times, result.stages)
        result = integrate(y, slopes)
        change = (result.stages - stages).abs().amax(0)
        if len(changes) <= _PATIENCE or changes[-1] > 0.01:  # later sweeps hardly change the sizes
            magnitudes, moves, drifts = (to_numpy(largest(x, (0, 1))) for x in (stages, result.stages - y, slopes))
            floor = rounding_of(model, h, magnitudes, drifts)
            ranges = model.rounding.mixed(np.minimum(magnitudes + moves, moves * model.span.length / h))
            ranges = ranges if sizes is None else np.maximum(sizes, moves)
        is_lost = not change.isfinite().all(1).any()
        changes.append(math.inf if is_lost else float(beyond_rounding(to_numpy(largest(change, 0)), floor, ranges)))
        stalled = len(changes) - np.argmin(changes) > _PATIENCE
        if changes[-1] <= tolerance or is_lost or stalled or len(changes) > MOST_SWEEPS:
            break
    leap_defect = torch.zeros_like(y) if result.leap_defect is None else result.leap_defect
    defects = torch.stack((*measure_defects(equation, integrate, y, before, slopes), leap_defect, change))
    return Swept(result.stages, integrate.move(y, slopes), defects, changes, ranges, floor)


class Trial(NamedTuple):
    """The worst that some steps show of a resolution: errors over the span, relative to the state's range."""

    defects: np.ndarray
    sweeps: int  # the fewest that meet the tolerance, or else that do about as well as any number
    last_change: float  # that the last of these sweeps makes


class Trials:
    """Some steps of a plan, each from the same few states."""

    def __init__(self, plan: CollocationPlan, numbers: np.ndarray, y: Tensor, sizes: np.ndarray | None = None) -> None:
        self._y, self._sizes = y.detach(), sizes
        self._starts, self._lengths = np.array([(plan.mesh.time(n), plan.mesh.size(n)) for n in numbers.tolist()]).T

    def _steps(self, plan: CollocationPlan) -> Iterator[tuple[np.ndarray, Grid, Step, Tensor]]:
        calm = replace(plan, method=replace(plan.method, is_noisy=False))
        for index, grid in plan.grids(self._starts, self._lengths):
            block = calm.block(index, grid, self._starts[index], self._lengths[index])
            yield index, grid, side_by_side(block.steps, len(self._y)), self._y.repeat(len(index), 1)

    @np.errstate(over="ignore", invalid="ignore")
    def measure(self, plan: CollocationPlan, fewest_sweeps: int) -> Trial:
        defects, histories = np.zeros(4), []
        for index, _, step, y in self._steps(plan):
            steps = plan.model.span.length / float(step.h.max())
            steps = min(steps, plan.mesh.steps)
            swept = sweep_to_convergence(plan.model, step, y, plan.tolerances[SWEEP] / steps, self._sizes)
            own = (to_numpy(largest(swept.defects.unflatten(1, (len(index), -1)), 2)) - swept.floor).clip(0)
            own = plan.with_feedback(own, swept.sizes, self._starts[index], self._lengths[index]).max(1)
            defects = np.maximum(defects, beyond_rounding(own, 0 * swept.floor, swept.sizes) * [steps, 1, steps, 0])
            histories.append(steps * np.pad(swept.changes, (0, MOST_SWEEPS + 1 - len(swept.changes)), "edge"))
        errors = np.max(histories, 0)  # of the result of so many sweeps: what the next would change
        sweeps = max(fewest_sweeps, int(np.argmax(errors <= max(plan.tolerances[SWEEP], 2 * errors.min()))))
        defects[SWEEP] = errors[sweeps]
        return Trial(defects, sweeps, float(errors[sweeps - 1]))

    def lost_variance(self, plan: CollocationPlan) -> float:
        """The share of the noise's variance that oscillates within a step, so that three stages would miss it.

        Both g along the solution and a small move along g, as the flow carries it, are fitted by cubics in time.
        """
        model, lost = plan.model, 0.0
        precision = torch.finfo(self._y.dtype).eps
        for _, grid, step, y in self._steps(plan):
            swept = sweep_to_convergence(model, step, y, precision**0.6)
            v = random_noise(y, model.equation.channels)
            noise = model.equation.tolerant.diffusion(step.times, swept.stages, v)
            push = torch.where(noise.isfinite().all(0), noise.square().mean(0).sqrt(), 0)
            sizes = to_numpy(largest(swept.stages, (0, 1)))
            excess = (to_numpy(push.amax(0)) / np.where(sizes > 0, sizes, np.inf)).max()
            push = push * (precision ** (1 / 4) / excess if excess else float(step.h.max()) ** 0.5)
            carried = sweep_to_convergence(model, step, y + push, precision**0.6).stages - swept.stages
            floors = np.zeros(y.shape[1]), swept.floor + precision**0.6 * swept.sizes
            lost = max(lost, *(_ripple(model, grid, plan.resolution.nodes, *x) for x in zip((noise, carried), floors)))
        return lost


def _ripple(model: Model, grid: Grid, nodes: int, values: Tensor, floor: np.ndarray) -> float:
    """The mean square of what a polynomial leaves of the values in a step, relative to that of the values."""
    steps = len(grid.starts)
    x, weights = (a.reshape(steps, -1, 1) for a in (grid.offsets(nodes), grid.weights(nodes)))
    roots = np.sqrt(weights / weights.sum(1, keepdims=True))
    basis = np.linalg.qr(roots * (x / x.max(1, keepdims=True)) ** np.arange(STAGES + 1))[0]
    samples = to_numpy(torch.where(values.isfinite().all(0), values, 0)).reshape(len(values), steps, -1).swapaxes(0, 1)
    left = roots * samples - basis @ (basis.swapaxes(1, 2) @ (roots * samples))
    trend = _LOOK_AHEAD * np.abs(basis[..., 1:2].swapaxes(1, 2) @ (roots * samples))[:, 0]
    sizes = np.maximum(np.linalg.norm(roots * samples, axis=1), trend)
    ripple, sizes = (a.reshape(-1, values.shape[-1]).max(0) for a in (np.linalg.norm(left, axis=1), sizes))
    return float(beyond_rounding(ripple, floor, model.rounding.mixed(sizes))) ** 2
