"""Moves the steps of a float32 solve to float64, where a strong drive would bury the slow motion in rounding."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._equation.closure import Swap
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
    for hooks in ((), (Swap(_promoted),)):
        try:
            wide = replace(model, equation=replace(equation.hooked(*hooks), looped=set(equation.looped)))
            wide = choose_clock(replace(wide, y=model.y.double()), model.y.double(), Report())
            if probe.size(Probe(replace(wide, parameters=()))(times) - plain).max() <= _SAME:
                return wide
        except Exception:  # a float32 layer, or a device without float64
            continue
    return model


def _promoted(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor
