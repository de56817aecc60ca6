"""Probes a few paths of an SDE that has its batch built in, such as by a damping for each, if all share its signals."""

from dataclasses import replace

import torch
from torch import Tensor

from .._equation.closure import Swap
from .._equation.signals import timing_tensors
from .._rules.times import as_double, scattered
from .capabilities import agree
from .model import Model
from .states import FEW_PATHS, PROBE_PATHS, random_like, typical_rows

_FEWEST_PATHS = 4 * FEW_PATHS  # a smaller batch is cheap as it is, and its size is often that of another axis too


def thinned(model: Model) -> Model:
    """With a few rows of every tensor that has an axis of the batch's size, if that gives those rows of f and g."""
    paths, equation = len(model.y), model.equation
    tapes = [tape for tape in equation.tapes or () if tape]
    if model.separable or paths <= _FEWEST_PATHS or equation.looped or not tapes:
        return model
    if any(paths in x.shape for tape in tapes for x in timing_tensors(tape)):
        return model
    rows = torch.as_tensor(typical_rows(model.y, PROBE_PATHS), device=model.y.device)

    def some(x: Tensor) -> Tensor:
        return x.index_select(x.shape.index(paths), rows) if paths in x.shape else x

    thin = replace(equation.hooked(Swap(some)), looped=set())
    times, v = as_double(model.span.places(scattered(3))), random_like(model.y.new_empty(paths, equation.channels), 0)
    try:
        drift, kick = equation.drift(times, model.y), equation.diffusion(times, model.y, v)
        y = model.y[rows]
        same = agree(drift[:, rows], thin.drift(times, y)) and agree(kick[:, rows], thin.diffusion(times, y, v[rows]))
    except Exception:  # the batch's size is a number in the code, or its paths are coupled
        return model
    return replace(model, equation=thin, y=y) if same else model
