"""Takes the user's SDE to a `Model` that is ready to be planned for."""

from dataclasses import replace

import torch
from torch import Tensor

from .._equation.clock import Clock
from .._equation.isolation import undisturbed
from .._equation.user_sde import UserSDE
from .._report import Report
from .._rules.times import Span
from .._settings import Settings
from . import habits, linear_part
from .model import Model
from .precision import choose_clock


def wrap_equation(
    user: UserSDE, settings: Settings, y0: Tensor, span: Span, clock: Clock, h: float, report: Report
) -> Model:
    wants_gradient = torch.is_grad_enabled()
    with undisturbed(user.owner, y0.device) as restore_buffers:
        fast = None
        if settings.fast_linear is not None:
            fast = linear_part.analyse(settings.fast_linear, y0.shape[1] - user.padding, user.padding)
        model = replace(habits.inspect(user, y0, span, clock, restore_buffers), period=settings.period)
        if fast is not None:
            model = linear_part.subtract(model, fast, h, wants_gradient, report)
        if wants_gradient:
            model = habits.with_parameters(model, y0, model.period if fast is None else None)
        model = choose_clock(model, model.y, report)
        return model if fast is None else linear_part.enter_frame(model, fast, h)
