"""The period that `ua_stroboscopic` leaps by, to the precision and with the gradient that leaping needs."""

import math
import warnings

import torch
from torch import Tensor

from ..._equation.closure import Swap
from ..._rules.times import as_double, scattered
from .. import period_search
from ..probe import Probe

_SLIP = 0.1  # radians in a step by which a declared period may fall behind: that much passes for slow time
_POLISH = 1e-6  # relative: what a period that was computed in float32 may be off by
_SENSITIVE = 10  # radians by which a parameter must move the last phase to count as setting the frequency
_SLOPE_STEP = 1e-4  # of the period, for a central difference


def find_carrier(probe: Probe, h: float, declared: bool) -> Tensor | None:
    """The period that the model has is checked against the search, since a leap multiplies its error."""
    given = probe.model.period
    if given is not None and 2 * float(given.detach()) > probe.span.length:
        return given
    found = period_search.search(probe, [], h)  # a remembered one passes a test that is too coarse for leaping
    if found is None or found.steady < h:
        return given
    if given is None:
        return as_double(found.period)

    length = float(given.detach())
    multiple = max(round(length / found.period), 1) * found.period
    error = abs(length / multiple - 1)
    if error <= _POLISH or 2 * math.pi * error * max(h / found.period, 1) <= _SLIP:
        return given + (multiple - length) if found.steady == math.inf else given
    if declared and found.steady == math.inf:
        raise ValueError(
            f"The SDE does not repeat with the declared `period` {length:.10g}, but it does with {found.period:.10g}. "
            "Correct `period` (that of sin(t/eps) is 2*pi*eps), or leave it out."
        )
    return given


def with_gradient(probe: Probe, period: Tensor, start: float) -> Tensor:
    """The period as a function of the trained tensors that set it, whether or not it was declared so.

    The samples then keep their phases as the frequency changes. Otherwise the step's error would enter the gradient
    in the frequency, times the number of cycles.
    """
    model, length = probe.model, float(period.detach())
    if not (model.trained or period.requires_grad) or not torch.is_grad_enabled() or 3 * length > probe.span.length:
        return period
    times = min(start, probe.span.end - 2.1 * length) + length * (_SLOPE_STEP + as_double(scattered(16)))
    leaves = [tensor.detach().requires_grad_() for tensor in model.trained]
    equation, shift = model.equation.hooked(Swap.of(model.trained, leaves)), as_double(0.0).requires_grad_()
    ones = probe.y.new_ones(len(probe.y), equation.channels)

    def signal(times: Tensor) -> Tensor:
        return torch.cat((equation.drift(times, probe.y), equation.kick(times, probe.y, ones))).nan_to_num(0, 0, 0)

    with torch.no_grad():
        slope = (signal(times + _SLOPE_STEP * length) - signal(times - _SLOPE_STEP * length)) / (2 * _SLOPE_STEP)
    here = signal(times)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch remarks on float(t) for a t with a gradient
        lag = ((signal(times + length + shift) - here) * slope).sum() / slope.square().sum()  # in periods
    waves = here.detach().unflatten(0, (2, -1))
    if slope.norm() <= (waves - waves.mean(1, keepdim=True)).norm():
        return period  # a square wave has no slope by which to tell its phase
    if not lag.requires_grad:
        return period.detach()
    in_time, *in_leaves = torch.autograd.grad(lag, [shift, *leaves], materialize_grads=True)
    if abs(float(in_time) * length - 1) > 0.5:  # autograd does not see t, as in float(t): moved samples would mislead
        return period.detach()
    if period.requires_grad:
        return period
    radians = 2 * math.pi * probe.span.magnitude / length
    for tensor, gradient in zip(model.trained, in_leaves):
        if radians * (gradient.abs() * tensor.detach().abs().clamp(min=1)).max() > _SENSITIVE:
            period = period - length * (gradient * (tensor - tensor.detach())).sum().to(period)
    return period
