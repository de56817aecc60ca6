"""Samples the SDE at the nodes of some steps and at one time off them, and measures how far the rule misses."""

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import combine
from .._planning.schedule import Schedule
from .._planning.gauss_nodes import SLOW_NODES
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS
from .._rules.gauss import GaussRule
from .._rules.times import as_double, scatter, scattered
from .step_log import StepLog

_TIMES_A_CALL = 512  # bounds the memory of one call
_MANY_PATHS = 1024  # as many as a call takes before its arithmetic outweighs its overhead
_SPARSE = 4  # where checking the diffusion costs as much as a step, one step in so many is checked


def misses(schedule: Schedule, steps: np.ndarray, states: Tensor, noise: bool) -> tuple[Tensor, bool]:
    """The miss and the value of the drift or the diffusion, (2, steps, paths, d), and whether they depend on t."""
    plan, mesh, equation = schedule.plan, schedule.mesh, schedule.plan.model.equation
    starts, lengths = np.array([(mesh.time(n), mesh.size(n)) for n in steps]).T
    slow = GaussRule(lengths, SLOW_NODES)
    witnesses, cardinal = slow.check_node(as_double(lengths * scatter(steps))[:, None])
    times = list(as_double(starts[:, None]) + torch.cat((slow.offsets, witnesses), 1))
    weights = list(cardinal[:, 0].to(states))
    if not noise or plan.quadrature.fast_diffusion or plan.quadrature.patches:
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
    return torch.stack(pairs, 1).abs().nan_to_num(0, 0, 0), varies


def diffusion_records(schedule: Schedule, trace: StepLog) -> np.ndarray:
    """The diffusion's largest misses and values for each step: (2, steps, d).

    The last step is checked on many paths. If g uses t, the others are too, on a few. A step that is skipped counts
    as the next that is checked.
    """
    model, last = schedule.plan.model, trace.last - 1
    if model.equation.frame is None and model.equation.tapes and not model.equation.tapes.diffusion.uses_time:
        return np.zeros((2, trace.last - trace.first, model.y.shape[1]))

    def thinned(states: Tensor, paths: int) -> Tensor:
        return states[:, :: max(1, states.shape[1] // paths)] if model.separable else states

    final = thinned(trace.states[trace.last][0][None], _MANY_PATHS)
    found, varies = misses(schedule, np.array([last]), final, True)
    steps, records = np.arange(0), [found.amax(2)]
    if varies:
        states = thinned(trace.sampled_paths[0], FEW_PATHS)
        cheap = states.shape[1] <= 2 * FEW_PATHS and not model.equation.looped
        steps = np.arange(trace.first, last, 1 if cheap else _SPARSE)
        nodes = max(len(schedule.step(last).times), SLOW_NODES)
        count = max(1, _TIMES_A_CALL // nodes) if cheap else 1
        groups = (steps[i : i + count] for i in range(0, len(steps), count))
        records[:0] = [misses(schedule, some, states[some - trace.first], True)[0].amax(2) for some in groups]
    return to_numpy(torch.cat(records, 1))[:, np.searchsorted(steps, np.arange(trace.first, trace.last))]
