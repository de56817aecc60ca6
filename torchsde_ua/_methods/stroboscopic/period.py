"""The period that `ua_stroboscopic` leaps by, to the precision and with the gradient that leaping needs."""

import contextlib
import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._equation import ambient
from ..._equation.closure import Swap
from ..._probing.probe import Probe
from ..._rules.times import Span, as_double, scattered
from ..._signal import period_search

_SLIP = 0.1  # radians in a step by which a declared period may fall behind: that much passes for slow time
_POLISH = 1e-6  # relative: what a period that was computed in float32 may be off by
_SENSITIVE = 10  # radians by which a parameter must move the last phase to count as setting the frequency
_SCAN, _GAP = 2048, 32  # samples of the span in which to look for a burst, and the quiet ones that end it
_MOST_SPIKES = 8  # in a period that the search found: with more it is a mere multiple
_SLOPE_STEP = 1e-4  # of the period, for a central difference


def find_carrier(probe: Probe, h: float, declared: bool) -> Tensor | None:
    """The period that the model has is checked against the search, since a leap multiplies its error."""
    given = probe.model.period
    if given is not None and 2 * float(given.detach()) > probe.span.length:
        return given
    found = period_search.search(probe, [], h)  # a remembered one passes a test that is too coarse for leaping
    if (train := probe.model.train) and train.period:  # the search may see only what lies between the spikes
        turns = found.period / train.period if found and found.steady >= h else 0.0
        if not 0 < round(turns) <= _MOST_SPIKES or abs(turns / round(turns) - 1) > _POLISH:
            found = period_search.Found(train.period, math.inf, train.centres[0])
    if found is None or found.steady < h:
        found = _search_in_burst(probe) if given is None else None
    if found is None:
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
            period = period - length * (gradient * (tensor - tensor.detach())).sum().to(period)
    return period


def _lag_gradients(probe: Probe, length: float, start: float) -> tuple[Tensor, ...] | None:
    """Of the share of a period by which the SDE leads itself one period on: in time, and in each trained tensor."""
    model, leaves, shift = probe.model, ambient.leaves_for(probe.model.trained), as_double(0.0).requires_grad_()
    times = min(start, probe.span.end - 2.1 * length) + length * (_SLOPE_STEP + as_double(scattered(16)))
    equation, y = model.equation.hooked(Swap.of(model.trained, leaves)), probe.y.detach()
    ones = y.new_ones(len(y), equation.channels)

    def signal(times: Tensor) -> Tensor:
        return torch.cat((equation.drift(times, y), equation.diffusion(times, y, ones))).nan_to_num(0, 0, 0)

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
    return torch.autograd.grad(lag + 0 * shift, [shift, *leaves], materialize_grads=True)


def with_strongest(probe: Probe, places: np.ndarray, piece: float) -> np.ndarray:
    """With a second place where the drift is strongest, if it is far weaker at all of them."""
    span = probe.span
    times = span.places(np.sort(scattered(_SCAN if probe.cheap else _SCAN // 16)), piece)
    everywhere = np.abs(probe(times)[:, ::2])
    here = np.abs(probe(np.minimum(places[:, None] + piece * scattered(8), span.end))[:, :, ::2]).max((0, 1, 3))
    strong = times[(everywhere.max(2) > np.maximum(2 * here, everywhere.max((0, 2)) / 2)).any((1, 2))]
    return np.insert(places, 1, strong[len(strong) // 2]) if len(strong) else places


def _search_in_burst(probe: Probe) -> period_search.Found | None:
    """For a drive that acts in a small part of the span: search only where it is strongest."""
    span = probe.span
    times = span.places(np.sort(scattered(_SCAN if probe.cheap else _SCAN // 16)))
    changes = probe.size(np.diff(probe(times), 2, axis=0)).max(1)
    active = times[1:-1][changes > changes.max() / 2]
    runs = np.split(active, 1 + np.flatnonzero(np.diff(active) > _GAP * span.length / len(times)))
    longest = max(runs, key=len)
    if len(longest) < 4 or longest[-1] - longest[0] > span.length / 2:
        return None
    within = Span(float(longest[1]), float(longest[-2]))
    found = period_search.search(Probe(replace(probe.model, span=within)), [], 0.0)
    return found if found and found.steady == math.inf else None
