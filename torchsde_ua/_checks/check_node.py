"""Measures the defect of a quadrature rule: the error of its interpolant at a check node, a time off its own nodes.

defect = f(t*, y) - sum_j l_j(t*) f(t_j, y)
"""

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import combine
from .._equation.finite import largest
from .._planning.gauss_nodes import SLOW_NODES
from .._planning.schedule import Schedule
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS
from .._rules.gauss import GaussRule
from .._rules.times import as_double, scatter, scattered
from .step_log import StepLog

_TIMES_A_CALL = 512  # bounds the memory of one call
_MANY_PATHS = 1024  # the paths that a call can take before its arithmetic outweighs its overhead
_SPARSE = 4  # where checking the diffusion costs as much as a step, one step in so many is checked


def defects(schedule: Schedule, steps: np.ndarray, states: Tensor, noise: bool) -> tuple[Tensor, bool]:
    """Return the defect and the value at the check node of some steps, and whether the function depends on t.

    The function is the diffusion if `noise`, and otherwise the drift. The tensor has shape (2, steps, paths, d). It
    keeps its signs, and is not finite where the function is not.
    """
    plan, mesh, equation = schedule.plan, schedule.mesh, schedule.plan.model.equation
    starts, lengths = np.array([(mesh.time(n), mesh.size(n)) for n in steps]).T
    slow = GaussRule(lengths, SLOW_NODES)
    check_nodes, cardinal = slow.check_node(as_double(lengths * scatter(steps))[:, None])
    times = list(as_double(starts[:, None]) + torch.cat((slow.offsets, check_nodes), 1))
    weights = list(cardinal[:, 0].to(states))
    if not noise or plan.quadrature.fast_diffusion or plan.quadrature.tables:
        for i, n in enumerate(steps):
            block = next(schedule.blocks(n, n + 1))
            if not noise or block.shares is not None:
                times[i], weights[i] = block.steps.times[0], -block.steps.check[0, 0, :-1]
    counts = [len(own) for own in times]
    y = states[0] if len(states) == 1 else states.repeat_interleave(torch.tensor(counts, device=states.device), 0)
    if noise:
        v = y.new_tensor(1 + scattered(equation.channels)).expand(states.shape[1], -1) / 2
        samples = equation.diffusion(torch.cat(times), y, v)
    else:
        samples = equation.drift(torch.cat(times), y)
    pairs = [torch.stack((s[-1] - combine(w, s[:-1]), s[-1])) for w, s in zip(weights, samples.split(counts))]
    varies = samples.stride(0) != 0  # vmap only repeats a result that did not use t
    return torch.stack(pairs, 1), varies


def diffusion_records(schedule: Schedule, log: StepLog) -> np.ndarray:
    """Return the diffusion's largest defect and value in each step of the log, with shape (2, steps, d).

    The last step is checked on many paths. If g depends on t, the other steps are checked too, on a few paths. A step
    that is skipped takes the record of the next step that is checked.
    """
    model, last = schedule.plan.model, log.last - 1
    if model.equation.frame is None and model.equation.tapes and not model.equation.tapes.diffusion.uses_time:
        return np.zeros((2, log.last - log.first, model.y.shape[1]))

    def thinned(states: Tensor, paths: int) -> Tensor:
        return states[:, :: max(1, states.shape[1] // paths)] if model.separable else states

    final = thinned(log.states[log.last][0][None], _MANY_PATHS)
    found, varies = defects(schedule, np.array([last]), final, True)
    steps, records = np.arange(0), [largest(found, 2)]
    if varies:
        states = thinned(log.sampled_paths[0], FEW_PATHS)
        cheap = states.shape[1] <= 2 * FEW_PATHS and not model.equation.looped
        steps = np.arange(log.first, last, 1 if cheap else _SPARSE)
        nodes = max(len(schedule.step(last).times), SLOW_NODES)
        count = max(1, _TIMES_A_CALL // nodes) if cheap else 1
        groups = (steps[i : i + count] for i in range(0, len(steps), count))
        records[:0] = [largest(defects(schedule, some, states[some - log.first], True)[0], 2) for some in groups]
    return to_numpy(torch.cat(records, 1))[:, np.searchsorted(steps, np.arange(log.first, log.last))]
