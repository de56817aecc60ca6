"""Outputs inside a step, from the interpolant of its slopes."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._equation.equation import Equation
from ..._rules.gauss import gauss_nodes, integrals
from ..._rules.grid import PanelGrid
from ..._rules.times import as_double, scattered
from ..step import Block, Inside, Noise, side_by_side
from .forcing import STAGES
from .scheme import Collocation


def dense_outputs(
    method: Collocation, equation: Equation, block: Block, grid: PanelGrid, steps: Sequence[Inside]
) -> Iterator[Tensor]:
    """Yield the outputs of each step of the block, of shape (outputs, paths, d).

    The steps are taken again, side by side, since their slopes would take too much memory to keep.
    """
    paths, nodes = len(steps[0].state[0]), block.steps.weights.shape[2]
    y, parts, weights = torch.cat([step.state[0] for step in steps]), None, grid.weights(nodes)
    if block.shares is not None:
        parts = torch.cat([step.increment.parts(shares) for step, shares in zip(steps, block.shares)], 1)
    solved = method.solve(equation, side_by_side(block.steps, paths), Noise(y, parts), y, checked=False)
    for k, step in enumerate(steps):
        rows, running = slice(k * paths, (k + 1) * paths), grid.running_weights(k, nodes, step.offsets)
        terms, extra = [(running, solved.slopes[:, rows])], None
        if solved.forcing and method.noise_at_nodes:
            smooth, rest = _at_nodes(step, running, weights[k])
            terms += [(smooth, solved.forcing.terms[:, rows]), (rest, solved.forcing.rests[:, rows])]
        elif solved.forcing:
            centre = torch.tensordot(y.new_tensor(weights[k].ravel() / step.length), solved.noise_free[:, rows], 1)
            smooth, extra = _at_stages(equation, step, centre)
            terms.append((smooth, solved.forcing.terms[:, rows]))
        factors, values = zip(*terms)
        ys = _weighted(np.hstack(factors), torch.cat(values), step.state[0])
        yield ys if extra is None else ys + extra


def _weighted(weights: np.ndarray, values: Tensor, base: Tensor) -> Tensor:
    """Return `base` plus the weighted sums of the values, in one pass over the result."""
    return torch.addmm(base.flatten(-2), values.new_tensor(weights), values.flatten(1)).unflatten(1, values.shape[1:])


def _at_stages(equation: Equation, step: Inside, centre: Tensor) -> tuple[np.ndarray, Tensor]:
    """Return the weights of the noise's smooth path, and g times what the Brownian motion has beyond its own."""
    fractions, shares = step.offsets / step.length, gauss_nodes(STAGES)[1]
    smooth, halves = integrals(STAGES, fractions) / shares, shares.repeat(2) / 2
    beyond = _weighted(-smooth.repeat(2, 1), step.increment.parts(halves), step.increment.inside(halves, fractions))
    return smooth, equation.diffusion(as_double([step.start + step.length / 2]), centre, beyond)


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
