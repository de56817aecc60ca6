"""The period that `ua_stroboscopic` leaps by, to the precision and with the gradient that leaping needs."""

import contextlib
import math
import warnings

import torch
from torch import Tensor

from .._equation import ambient
from .._equation.closure import Swap
from .._probing.probe import Probe
from .._rules.times import as_double, scattered
from .._signal import period_search
from .._signal.signal import Signal
from .regular import check_declared

_SLIP = 0.1  # radians in a step by which a declared period may fall behind: that much passes for slow time
_POLISH = 1e-6  # relative: what a period that was computed in float32 may be off by
_SENSITIVE = 10  # radians by which a parameter must move the last phase to count as setting the frequency
_SLOPE_STEP = 1e-4  # of the period, for a central difference


def leap_period(signal: Signal, probe: Probe, h: float, declared: bool) -> Tensor | None:
    """The signal's period, or the multiple of it that the model has. A leap multiplies the error of a declared one."""
    given, found = probe.model.period, signal.period
    if given is None:
        return None if found is None else as_double(found)
    length = float(given.detach())
    if found is None or 2 * length > probe.span.length:
        return given
    ratio = round(length / found) if length > 0.75 * found else 1 / round(found / length)
    error = abs(length / (ratio * found) - 1)
    if error > _POLISH and 2 * math.pi * error * max(h / found, 1) > _SLIP:
        if declared and signal.repeats:
            check_declared(length, found)
        return given
    if ratio < 1 and (
        not signal.cycle.is_smooth or period_search.gaps_over(probe, ratio * found)[0] > period_search.EXACT
    ):
        return as_double(found)  # a subharmonic, however weak, moves the state as much as the drive does
    return given + (ratio * found - length)


def with_gradient(probe: Probe, period: Tensor, start: float) -> Tensor:
    """The period as a function of the trained tensors that set it, whether or not it was declared so.

    The samples then keep their phases as the frequency changes. Otherwise the step's error would enter the gradient
    in the frequency, times the number of cycles.
    """
    model, length, varied = probe.model, float(period.detach()), ambient.is_varied(period)
    wanted = torch.is_grad_enabled() or ambient.transformed()
    if not wanted or not (model.trained or varied) or 3 * length > probe.span.length:
        return period
    with ambient.untransformed(), ambient.own_graph(), torch.enable_grad():
        lags = _lag_gradients(probe, length, start)
    if lags is None:
        return period
    in_time, *in_trained = lags
    if abs(float(in_time) * length - 1) > 0.5:  # autograd does not see t, as in float(t): moved samples would mislead
        return period.detach()
    if varied:
        return period
    radians = 2 * math.pi * probe.span.magnitude / length
    for tensor, gradient in zip(model.trained, in_trained):
        if radians * (gradient.abs() * tensor.detach().abs().clamp(min=1)).max() > _SENSITIVE:
            period = period - length * (gradient * (tensor - tensor.detach())).sum().cpu().to(period)
    return period


def _lag_gradients(probe: Probe, length: float, start: float) -> tuple[Tensor, ...] | None:
    """Of the share of a period by which the SDE leads itself one period on: in time, and in each trained tensor."""
    model, leaves, shift = probe.model, ambient.leaves_for(probe.model.trained), as_double(0.0).requires_grad_()
    times = min(start, probe.span.end - 2.1 * length) + length * (_SLOPE_STEP + as_double(scattered(16)))
    equation, y = model.equation.hooked(Swap.of(model.trained, leaves)), probe.y.detach()
    ones = y.new_ones(len(y), equation.channels)

    with torch.no_grad():  # the states that lie outside the SDE's domain are left out
        inside = (equation.drift(times, y) + equation.diffusion(times, y, ones)).isfinite().all(2).all(0)

    def signal(times: Tensor) -> Tensor:
        values = torch.cat((equation.drift(times, y), equation.diffusion(times, y, ones)))
        return values[:, inside]

    with torch.no_grad():
        slope = (signal(times + _SLOPE_STEP * length) - signal(times - _SLOPE_STEP * length)) / (2 * _SLOPE_STEP)
    here = signal(times)
    waves = here.detach().unflatten(0, (2, -1))
    if slope.norm() <= (waves - waves.mean(1, keepdim=True)).norm():
        return None  # a square wave has no slope by which to tell its phase
    with contextlib.ExitStack() as stack:
        if equation.looped:  # torch remarks on float(t) for a t with a gradient
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
        lag = ((signal(times + length + shift) - here) * slope).sum() / slope.square().sum()
    return torch.autograd.grad(lag.cpu() + 0 * shift, [shift, *leaves], materialize_grads=True)
