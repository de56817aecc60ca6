"""The tensors of collocation steps, from their grid of panels."""

import functools

import numpy as np
import torch

from ..._probing.decay import Decay
from ..._probing.model import Model
from ..._rules.gauss import butcher, gauss_nodes, integrals
from ..._rules.grid import PanelGrid
from ..._signal.budget import meter
from ..step import Block, Step, in_dtype_of
from .damped import DampedNoise, DampedTables, in_parts
from .forcing import STAGES, AtNodes, AtStages
from .scheme import Collocation

_AN_ENTRY = 0.03  # microseconds, for an entry of the tables of a decay


def collocation_block(
    method: Collocation, model: Model, grid: PanelGrid, nodes: int, numbers: np.ndarray, t: np.ndarray, h: np.ndarray
) -> Block:
    """Return the steps that start at t and have this grid. With a decay, they must all have the same panels."""
    count, decay = len(t), model.decay
    times, finer_times = (t[:, None] + grid.offsets(n).reshape(count, -1) for n in (nodes, nodes + 1))
    if decay:
        tables = _damped(method, decay, grid, nodes, finer_times)
    else:
        tables = _undamped(grid, nodes, finer_times)
        if method.is_noisy:
            tables += (AtNodes if method.noise_at_nodes else AtStages).arrays(grid, nodes, t, h)
    shares = None
    if method.is_noisy:
        shares = np.tile(gauss_nodes(STAGES)[1], (count, 1))
        if decay or method.noise_at_nodes:
            shares = grid.weights(nodes).reshape(count, -1) / h[:, None]
        shares = shares.repeat(2, 1) / 2
    panels = (grid.periods + 1) * grid.starts.shape[2]
    check = np.stack((h / model.span.length, 2.0 * nodes * panels), 1)[..., None]
    plain = h, times, (t + h / 2)[:, None], butcher(nodes)[None, ..., None], check
    steps = Step._make((*map(_tensor, plain), tuple(map(_tensor, tables))))
    return Block(numbers, in_dtype_of(model.y, steps, count), shares)


def _undamped(grid: PanelGrid, nodes: int, finer_times: np.ndarray) -> list[np.ndarray]:
    shared = integrals(nodes, np.append(gauss_nodes(nodes + 1)[0], 1)), _comparison(nodes)
    return [grid.lengths[..., None], grid.leaps()[..., None], finer_times, *(x[None, ..., None] for x in shared)]


def _damped(
    method: Collocation, decay: Decay, grid: PanelGrid, nodes: int, finer_times: np.ndarray
) -> list[np.ndarray]:
    first = PanelGrid(*(x[:1] for x in grid))
    shared = [np.zeros((0, 0, 1)) if x is None else x[..., None] for x in (decay.basis, decay.duals)]
    shared += [in_parts(x, np.iscomplexobj(decay.rates)) for x in DampedTables.arrays(decay, first, nodes)]
    if pay := meter.get():
        pay(_AN_ENTRY * sum(x.size for x in shared))
    if method.is_noisy:
        shared += DampedNoise.arrays(decay, first, nodes, DampedTables(*map(_tensor, (finer_times[0], *shared))))
    return [finer_times, *(x[None] for x in shared)]


@functools.cache
def _comparison(count: int) -> np.ndarray:
    """Return what a rule with one node more adds to the integral over a panel, and to that up to its middle node.

    The two rows weigh the samples at the `count` nodes, followed by those at the finer rule's nodes.
    """
    ends = np.array([1, gauss_nodes(count)[0][count // 2]])
    return np.hstack((-integrals(count, ends), integrals(count + 1, ends)))


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(array))
