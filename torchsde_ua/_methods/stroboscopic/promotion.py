"""Moves the steps of a float32 solve to float64, where a strong drive would bury the slow motion in rounding."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._equation.clock import Clock
from ..._equation.closure import Hook
from ..._probing.model import Model
from ..._probing.precision import choose_clock
from ..._probing.probe import Probe
from ..._report import Report
from ..._rules.times import scattered

_HARMLESS = 1e-5  # of the state: the rounding of the drift, summed over the span
_SAME = 0.1  # relative: widening may correct the phase, but it must not change the SDE
_PRECISE = 3e-8  # an eighth difference of float32 samples is at least ten times this


def widened(model: Model, report: Report) -> Model:
    """With a float64 `y` and `t` if that is needed, and if the SDE then computes in float64: as it is, or promoted."""
    if model.y.dtype == torch.float64:
        return model
    probe, span = Probe(replace(model, parameters=())), model.span
    grain = torch.finfo(torch.float32).eps * span.magnitude
    times = span.places(scattered(16), 8 * grain)
    plain = probe(times)
    if torch.finfo(model.y.dtype).eps * span.length * probe.scale[0].max() <= _HARMLESS * model.y.abs().max():
        return model
    equation = replace(model.equation, clock=Clock(torch.float64, model.equation.clock.device))
    for hooks in ((), (Promote(),)):
        try:
            y = model.y.double()
            wide = replace(model, equation=replace(equation.hooked(*hooks), looped=set(equation.looped)), y=y)
            samples = Probe(replace(wide, parameters=()))(times + 0.7 * grain * np.arange(9)[:, None])
        except Exception:  # a float32 layer, or a device without float64
            continue
        roughness = np.median(np.abs(probe.relative(np.diff(samples, 8, axis=0)[0])), 0).max()
        if roughness <= _PRECISE and np.median(probe.size(samples[0] - plain), 0).max() <= _SAME:
            report.messages.pop("precision", None)  # it spoke of the float32 `t`
            return choose_clock(wide, y, report)
    return model


class Promote(Hook):
    """A call with one float64 tensor gets all in float64, unless it writes into one."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        in_place = name.startswith(("__i", "__set")) or (name.endswith("_") and not name.endswith("__"))
        if not in_place and "out" not in kwargs and any(map(_is_double, (*args, *kwargs.values()))):
            args, kwargs = tuple(map(_doubled, args)), {key: _doubled(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)


def _is_double(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_is_double, value))
    return isinstance(value, Tensor) and value.dtype in (torch.float64, torch.complex128)


def _doubled(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_doubled, value))
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        return value.to(torch.complex128 if value.is_complex() else torch.float64)
    return value
