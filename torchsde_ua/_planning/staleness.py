"""Checks that a basis which was fitted to earlier weights still holds the drift's derivatives in the present ones.

The defects of a solve see the values alone. In a sin(w t + φ), fitted at a = 0, they stay in the basis as a grows,
while the derivative in φ does not.
"""

from functools import partial

import numpy as np
import torch

from .._equation import ambient
from .._equation.closure import Swap
from .._equation.equation import combine
from .._equation.isolation import undisturbed
from .._equation.user_errors import UserCodeError, guarded
from .._methods.step import Step
from .._probing.model import Model
from .._probing.states import few_states
from .._rules.times import scattered
from .schedule import Schedule

_STEPS = 3  # that are checked
_ALLOWED = 1e-2  # the derivative of their defects, over that of a sum of the same samples with random weights


def is_stale(schedule: Schedule) -> bool:
    """Whether the gradient in some trained tensor needs a new fit. That takes one call of f on a few paths."""
    rule, model = schedule.plan.rule, schedule.plan.model
    is_fitted = rule.waveform or not all(x.composite for x in rule.tables)
    if not (is_fitted and model.parameters and (torch.is_grad_enabled() or ambient.transformed())):
        return False
    numbers = (scattered(_STEPS) * schedule.mesh.steps).astype(int).tolist()
    steps = [next(schedule.blocks(n, n + 1)).steps for n in numbers]
    with undisturbed(model.user.owner), ambient.untransformed(), ambient.own_graph():
        try:
            return _misses_a_derivative(model, steps)
        except UserCodeError:
            return True


@torch.enable_grad()
def _misses_a_derivative(model: Model, steps: list[Step]) -> bool:
    leaves, y, generator = ambient.leaves_for(model.parameters), few_states(model).detach(), np.random.default_rng(0)
    equation = model.equation.guarded.hooked(Swap.of(model.parameters, leaves))
    samples = equation.drift(torch.cat([step.times[0] for step in steps]).detach(), y)
    if not samples.requires_grad:
        return False
    groups = max(step.check.shape[-1] for step in steps)
    check = torch.cat([step.check[0].expand(-1, groups) for step in steps]).detach()
    random = check.abs().mean() * y.new_tensor(generator.normal(size=check.shape))
    direction = y.new_tensor(generator.normal(size=y.shape))
    backward = guarded(partial(torch.autograd.grad, retain_graph=True, materialize_grads=True))
    defects, sizes = (backward(combine(weights, samples), leaves, direction) for weights in (check, random))
    return any(defect.norm() > _ALLOWED * size.norm() for defect, size in zip(defects, sizes))
