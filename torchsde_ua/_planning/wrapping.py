"""Takes the user's SDE to a `Model` that is ready to be planned for."""

from dataclasses import replace

import torch
from torch import Tensor

from .._equation.ambient import transformed
from .._equation.clock import Clock
from .._equation.isolation import undisturbed
from .._equation.user_sde import UserSDE
from .._report import Report
from .._rules.times import Span
from .._settings import Settings
from . import habits, jacobian_search, linear_part, remainder
from .model import Model
from .precision import choose_clock


def wrap_equation(
    user: UserSDE,
    settings: Settings,
    y0: Tensor,
    span: Span,
    clock: Clock,
    h: float,
    report: Report,
    order: float | None = None,
) -> Model:
    """With the `order` of a method whose steps of h need a slow drift, it looks for an undeclared linear part."""
    wants_gradient = torch.is_grad_enabled()
    declared = None if settings.fast_linear is None else linear_part.read(settings.fast_linear, user, y0)
    fast = None if declared is None else linear_part.analyse(declared, h)
    with undisturbed(user.owner, y0.device) as restore_buffers:
        model = habits.inspect(user, y0, span, clock, restore_buffers, wants_gradient, settings.plain)
        model = replace(model, period=settings.period, frequencies=settings.frequencies)
        if declared is None and order is not None:
            fast = jacobian_search.search(model, y0, h, order)
        if fast is not None:
            model = linear_part.subtract(model, fast, declared, wants_gradient)
            remainder.check(model, fast, declared is not None, h, report)
        if wants_gradient or transformed():
            model = habits.with_parameters(model, y0, model.period if fast is None else None)
        model = choose_clock(model, model.y, report)
        return model if fast is None else linear_part.enter_frame(model, fast, h)
