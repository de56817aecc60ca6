"""Checks what is left of the drift when its fast linear part is taken out."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation.frame import multiply
from .._probing.model import Model
from .._probing.rounding import to_numpy
from .._probing.states import few_states, random_like
from .._report import Report
from .._rules.times import as_double, scattered
from .linear_part import FastPart, drift_dtype

_AS_STIFF = 0.3  # a remainder this share of the linear part shows that L is wrong, not that the rest is lively
_STIFF_STEP = 3  # radians a step: a slower remainder is for the check of stability to judge
_LONG_STEP = 10  # radians a step: in a shorter one, a wrong L gets a warning and is not refused
_QUIET = 0.1  # of the state: a wrong L shows there too, and a strong nonlinearity does not
_CANCELLATION_GAIN = 1 / 4  # the measured share of rounding times radians that reaches the state, at worst
_WORTH_SAYING = 1e-3  # of the state's size


def is_fast_part(
    model: Model, fast: FastPart, y: Tensor, nudge: Tensor, dt: float, linear: Tensor | None = None
) -> bool:
    """Whether the drift, less a `linear` map that it still holds, is slow, or changes much less than the rotation."""
    equation, times, spectrum = model.equation.tolerant, _times(model), fast.spectrum
    # Along the rotating modes alone: if they are empty, what the others pass to them would outweigh their own motion.
    nudge = multiply(y.new_tensor(spectrum.map(np.ones(len(spectrum.eigenvalues)))), nudge * random_like(y, 7))
    change = equation.drift(times, y + nudge) - equation.drift(times, y)
    change = change if linear is None else change - multiply(linear, nudge)
    expected = multiply(y.new_tensor(fast.generator), nudge)
    left, turned, moved = (
        np.abs(to_numpy(x) / spectrum.units)[..., to_numpy(expected).any(0)].max(initial=0)
        for x in (change, expected, nudge)
    )
    return not left > max(_AS_STIFF * turned, _STIFF_STEP / dt * moved)


def check(model: Model, fast: FastPart, declared: bool, dt: float, report: Report) -> None:
    """That a declared L is the fast part of f, that `f_slow` is the rest, and that the rest survives rounding."""
    equation, dtype, rate = model.equation.tolerant, drift_dtype(model), fast.frequencies[-1]
    times, y, precision = _times(model), few_states(model), torch.finfo(dtype).eps
    generator = y.new_tensor(fast.generator)
    fast_drift = multiply(generator.abs(), y.abs())

    if declared and model.user.f_slow is not None:
        remainder, whole = equation.drift(times, y), replace(equation, f=model.user.f).drift(times, y)
        rounding = max(64 * torch.finfo(y.dtype).eps, 4 * precision) * (fast_drift + remainder.abs())
        if ((whole - multiply(generator, y) - remainder).abs() > rounding + 1e-4 * remainder.abs().max()).any():
            raise ValueError(
                "`f_slow(t, y)` is not `f(t, y) - y @ fast_linear.T`. Make `f` the whole drift, and `f_slow` all "
                "of it but the fast linear part."
            )
    elif (lost := _CANCELLATION_GAIN * precision * rate * model.span.length) > _WORTH_SAYING:
        report.add(
            "f_slow",
            f"Subtracting the fast linear part from `f` cancels digits in {dtype}: the estimated error is up to "
            f"{lost:.1g} of the state's size. {'D' if declared else 'Declare it as `fast_linear`, and d'}efine "
            "`f_slow(t, y)`, the remainder of the drift, on the SDE.",
        )

    if model.user.padding:
        _check_logqp(model, times, y, fast_drift, report)

    nudge = max(0.01, 32 * precision) * y
    states = (y, _QUIET * y)
    if declared and rate * dt > _LONG_STEP and not any(is_fast_part(model, fast, x, nudge, dt) for x in states):
        raise ValueError(
            "`fast_linear` is not the fast part of `f`: the remainder is as stiff as the matrix itself. `f` must be "
            "the whole drift, y @ L.T + remainder; check L's sign, scale and transposition."
        )


def _times(model: Model) -> Tensor:
    return as_double(model.span.places(scattered(2)))


def _check_logqp(model: Model, times: Tensor, y: Tensor, fast_drift: Tensor, report: Report) -> None:
    """The cost is |u|² / 2 with g u = f - h, and that difference cancels the fast part whatever `f_slow` is."""
    noise = model.equation.diffusion(times, y, random_like(y.new_empty(len(y), model.equation.channels), 0))
    blur = float(torch.finfo(y.dtype).eps * fast_drift.mean() / noise.abs().mean().clamp(min=1e-7))
    u = float((2 * model.equation.drift(times, y)[..., -1]).sqrt().mean())
    if blur > 0.01 * u and (lost := model.span.length * blur * (u + blur)) > 1e-6:
        report.add(
            "logqp",
            f"With `logqp`, f - h cancels the fast linear part's digits in {y.dtype}: the log-ratio can be off by "
            f"{lost:.1g}. Use float64.",
        )
