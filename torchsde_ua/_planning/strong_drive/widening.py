"""Moves the steps of a float32 solve to float64, where a strong drive would bury the slow motion in rounding."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..._equation.closure import Hook
from ..._report import Report
from ..._rules.times import scattered
from ..model import Model
from ..precision import choose_clock
from ..probe import Probe

_HARMLESS = 1e-5  # of the state: the rounding of the drift, summed over the span
_SAME = 1e-2  # relative: widening may correct the phase, but it must not change the SDE


def widened(model: Model) -> Model:
    """With a float64 `y` if that is needed and the SDE takes it: as it is, or with its own tensors promoted."""
    if model.y.dtype == torch.float64:
        return model
    probe, times = Probe(replace(model, parameters=())), model.span.places(scattered(16))
    plain = probe(times)
    if torch.finfo(model.y.dtype).eps * model.span.length * probe.scale[0].max() <= _HARMLESS * model.y.abs().max():
        return model
    clock = model.equation.clock
    equation = replace(model.equation, clock=clock if clock.period is not None else clock._replace(dtype=torch.float64))
    for hooks in ((), (Promote(),)):
        try:
            wide = replace(model, equation=replace(equation.hooked(*hooks), looped=set(equation.looped)))
            wide = choose_clock(replace(wide, y=model.y.double()), model.y.double(), Report())
            if probe.size(Probe(replace(wide, parameters=()))(times) - plain).max() <= _SAME:
                return wide
        except Exception:  # a float32 layer, or a device without float64
            continue
    return model


class Promote(Hook):
    """Repeats in float64 the calls that refuse mixed dtypes. Promoting for every call would lose writes in place."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **(kwargs or {}))
        except RuntimeError:
            if getattr(func, "__name__", "").endswith("_") and "matmul" not in func.__name__:
                raise
            args, kwargs = tree_map_only(Tensor, lambda x: x.double() if x.is_floating_point() else x, (args, kwargs))
            return func(*args, **(kwargs or {}))
