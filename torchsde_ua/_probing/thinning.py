"""Lets a probe use a few paths of an SDE whose batch size is built in, such as by a damping for each path."""

from dataclasses import replace

import torch
from torch import Tensor

from .._equation.closure import Swap
from .._equation.rerun import timing_tensors
from .._equation.tape import Tape
from .._equation.user_errors import UserCodeError
from .._trace.analyses import MIXED, path_axes
from .capabilities import agree
from .model import Model
from .states import FEW_PATHS, PROBE_PATHS, random_noise, typical_rows

_FEWEST_PATHS = 4 * FEW_PATHS  # a smaller batch is cheap as it is, and its size is often that of another axis too


def thinned(model: Model) -> Model:
    """Return the model on a few rows of every tensor that has an axis of the batch's size.

    The length only suggests the axis. The model is returned unchanged unless the tapes carry that axis to the paths of
    the results, and those rows of f and g are reproduced. So it is, too, if the paths have different signals in t.
    """
    paths, equation = len(model.y), model.equation
    tapes = [tape for tape in equation.tapes or () if tape]
    if model.separable or paths <= _FEWEST_PATHS or equation.looped or not tapes:
        return model
    if any(paths in x.shape for tape in tapes for x in timing_tensors(tape)):
        return model
    if not all(_follows_the_paths(tape, paths) for tape in tapes):
        return model
    rows = torch.as_tensor(typical_rows(model.y, PROBE_PATHS), device=model.y.device)

    def some(x: Tensor) -> Tensor:
        return x.index_select(x.shape.index(paths), rows) if paths in x.shape else x

    thin = replace(equation.hooked(Swap(some)), looped=set())
    times, v = model.span.scattered_times(3), random_noise(model.y, equation.channels)
    try:
        whole, part, y = equation.guarded, thin.guarded, model.y[rows]
        drift, diffusion = whole.drift(times, model.y)[:, rows], whole.diffusion(times, model.y, v)[:, rows]
        same = agree(drift, part.drift(times, y)) and agree(diffusion, part.diffusion(times, y, v[rows]))
    except UserCodeError:  # the batch's size is a number in the code, or its paths are coupled
        return model
    return replace(model, equation=thin, y=y) if same else model


def _follows_the_paths(tape: Tape, paths: int) -> bool:
    held = {x: x.shape.index(paths) for x in (*tape.captured, *tape.literals) if paths in x.shape}
    return path_axes(tape.ops, held | dict.fromkeys(tape.arguments[1:], 0)).get(tape.result) != MIXED
