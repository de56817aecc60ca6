"""Outputs inside a step, from the interpolant of its slopes."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._planning.plan import side_by_side
from ..._planning.step import Inside, Noise
from ..._rules.gauss import gauss_nodes
from ..._rules.times import as_double, scattered
from .forcing import STAGES
from .plan import CollocationPlan
from .tableaux import integrals

_ENTRIES = 2**17  # the most entries in a tensor of one drift call; a larger one does not stay in the cache


def dense_outputs(plan: CollocationPlan, wanted: Sequence[Inside]) -> Iterator[tuple[int, Tensor]]:
    """Yield the index of each of these steps with its outputs, of shape (outputs, paths, d).

    The steps are taken again, many at once, since their slopes would take too much memory to keep.
    """
    starts, lengths = np.array([(step.start, step.length) for step in wanted]).T
    paths, nodes = len(plan.model.y), plan.resolution.nodes
    for index, grid in plan.layout.grids(starts, lengths, plan.resolution):
        block, weights = plan.block(index, grid, starts[index], lengths[index]), grid.weights(nodes)
        most = 1 if plan.settings.plain else max(1, _ENTRIES // (plan.model.y.numel() * weights[0].size))
        for first in range(0, len(index), most):
            part = block.part(slice(first, first + most))
            steps = [wanted[i] for i in part.numbers]
            y, parts = torch.cat([step.state[0] for step in steps]), None
            if part.shares is not None:
                parts = torch.cat([step.increment.parts(shares) for step, shares in zip(steps, part.shares)], 1)
            solved = plan.method.solve(plan.model.equation, side_by_side(part.steps, paths), Noise(y, parts), y, False)
            for k, step in enumerate(steps):
                rows, running = slice(k * paths, (k + 1) * paths), grid.running_weights(first + k, nodes, step.offsets)
                terms, extra = [(running, solved.slopes[:, rows])], None
                if solved.forcing and plan.method.noise_at_nodes:
                    smooth, rest = _at_nodes(step, running, weights[first + k])
                    terms += [(smooth, solved.forcing.terms[:, rows]), (rest, solved.forcing.rests[:, rows])]
                elif solved.forcing:
                    centre = torch.tensordot(
                        y.new_tensor(weights[first + k].ravel() / step.length), solved.calm[:, rows], 1
                    )
                    smooth, extra = _at_stages(plan, step, centre)
                    terms.append((smooth, solved.forcing.terms[:, rows]))
                factors, values = zip(*terms)
                ys = _weighted(np.hstack(factors), torch.cat(values), step.state[0])
                yield int(part.numbers[k]), ys if extra is None else ys + extra


def _weighted(weights: np.ndarray, values: Tensor, base: Tensor) -> Tensor:
    """Return `base` plus the weighted sums of the values, in one pass over the result."""
    return torch.addmm(base.flatten(-2), values.new_tensor(weights), values.flatten(1)).unflatten(1, values.shape[1:])


def _at_stages(plan: CollocationPlan, step: Inside, centre: Tensor) -> tuple[np.ndarray, Tensor]:
    """Return the weights of the noise's smooth path, and g times what the Brownian motion has beyond its own."""
    fractions, shares = step.offsets / step.length, gauss_nodes(STAGES)[1]
    smooth, halves = integrals(STAGES, fractions) / shares, shares.repeat(2) / 2
    beyond = _weighted(-smooth.repeat(2, 1), step.increment.parts(halves), step.increment.inside(halves, fractions))
    return smooth, plan.model.equation.diffusion(as_double([step.start + step.length / 2]), centre, beyond)


def _at_nodes(step: Inside, running: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the weights of the noise's smooth path, and of a rest that has the variance which it lacks.

    The rest sums those of the nearest window, or of the panel if there is one window, so it has the mean of g gᵀ. The
    sign of each term flips from time to time, at a rate that makes the sum as rough as a Brownian motion.
    """
    groups = weights[0] if len(weights) == 1 else weights.reshape(len(weights), -1)
    smooth = running / weights.ravel()
    lacking = (step.offsets - (smooth * running).sum(1)).clip(0)
    nearest = np.searchsorted(groups.sum(1).cumsum()[:-1], step.offsets)
    rest = np.zeros((len(nearest), *groups.shape))
    turns = step.offsets[:, None] / (8 * lacking.mean() or 1) + scattered(groups.shape[1])
    rest[range(len(rest)), nearest] = (
        np.where(turns % 1 < 0.5, 1, -1) * np.sqrt(lacking / groups.sum(1)[nearest])[:, None]
    )
    return smooth, rest.reshape(len(rest), -1)
