"""Moves the steps of a float32 solve to float64, where a strong drive would bury the slow motion in rounding."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.clock import Clock
from .._equation.closure import Hook
from .._equation.devices import has_float64
from .._equation.recording import record
from .._equation.tape import STATE
from .._equation.user_errors import UserCodeError, guarded
from .._report import Report
from .._rules.times import as_double, scattered
from .model import Model
from .precision import choose_clock
from .probe import Probe

_NEGLIGIBLE = 1e-5  # float32 suffices if the drift's rounding, summed over the span, is below this share of the state
_SAME = 0.1  # the relative change of f and g that float64 may bring: it may correct the phase, but not the SDE
_PRECISE = 3e-8  # a relative eighth difference below this shows float64; that of float32 is at least ten times more


def widened(model: Model, report: Report) -> Model:
    """Return the model with `y` and `t` in float64, if that is needed and the SDE then computes in float64.

    The SDE is tried as it is, and then with its float32 tensors promoted. A trial in which it raises does not reproduce
    the float32 samples, and so is rejected.
    """
    if model.y.dtype == torch.float64 or not has_float64(model.y.device):
        return model
    probe, span = Probe(replace(model, parameters=())), model.span
    grain = torch.finfo(torch.float32).eps * span.magnitude
    times = span.places(scattered(16), 8 * grain)
    plain = probe(times)
    if torch.finfo(model.y.dtype).eps * span.length * probe.scale[0].max() <= _NEGLIGIBLE * model.y.abs().max():
        return model
    equation = replace(model.equation, clock=Clock(torch.float64, model.equation.clock.device))
    y = model.y.double()
    for hooks in ((), (Promote(),)):
        wide = replace(model, equation=replace(equation.hooked(*hooks), looped=set(equation.looped)), y=y)
        samples = Probe(replace(wide, parameters=()))(times + 0.7 * grain * np.arange(9)[:, None])
        roughness = np.median(np.abs(probe.relative(np.diff(samples, 8, axis=0)[0])), 0).max()
        if roughness <= _PRECISE and np.median(probe.size(samples[0] - plain), 0).max() <= _SAME:
            report.messages.pop("precision", None)  # that warning was about the float32 `t`
            return choose_clock(wide, y, report)
    return model


def drift_in_float64(model: Model, y: Tensor) -> Model:
    """Return the model at the states y, in float64 if its tape then shows that f takes the state through no less."""
    if y.dtype != torch.float64 and has_float64(y.device):
        equation, t = model.equation.hooked(Promote()), model.equation.clock(as_double(model.span.start))
        with contextlib.suppress(UserCodeError), torch.no_grad():
            tape, _ = record(guarded(equation.plain("f")), t, y.double())
            if all(x.is_whole or _is_wide(x.dtype) for op in tape.ops if op.uses & STATE for x in op.results):
                return replace(model, equation=equation, y=y.double())
    return replace(model, y=y)


def _is_wide(dtype: torch.dtype) -> bool:
    return dtype in (torch.float64, torch.complex128)


class Promote(Hook):
    """Casts all tensors of a torch call to float64 if one of them is, unless the call writes into an argument."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        in_place = name.startswith(("__i", "__set")) or (name.endswith("_") and not name.endswith("__"))
        if not in_place and "out" not in kwargs and any(map(_is_double, (*args, *kwargs.values()))):
            args, kwargs = tuple(map(_doubled, args)), {key: _doubled(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)


def _is_double(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_is_double, value))
    return isinstance(value, Tensor) and _is_wide(value.dtype)


def _doubled(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_doubled, value))
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        return value.to(torch.complex128 if value.is_complex() else torch.float64)
    return value
