"""Checks the remainder n(t, y) = f(t, y) - L y of Lawson's transformation: that it is slow, and survives rounding."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation.frame import multiply
from .._probing.model import Model
from .._probing.rounding import to_numpy
from .._probing.states import few_states, random_like, random_noise
from .._report import Report
from .linear_part import FastPart, drift_dtype

_AS_STIFF = 0.3  # a remainder that changes by this share of what L does shows that L is wrong
_STIFF_STEP = 3  # a remainder below this many radians a step is left to the check of stability
_LONG_STEP = 10  # a wrong L is refused from this many radians a step; below that, the solve warns
_SMALL = 0.1  # the state is also tried at this scale, where a wrong L still shows and a strong nonlinearity does not
_CANCELLATION_GAIN = 1 / 4  # measured: the state's relative error at worst, over rounding times radians
_WORTH_SAYING = 1e-3  # the error that is worth a warning, relative to the state


def is_fast_part(
    model: Model, fast: FastPart, y: Tensor, nudge: Tensor, dt: float, linear: Tensor | None = None
) -> bool:
    """Return whether the remainder is slow, or at least changes much less with y than the rotation does.

    If the model's drift still contains the linear part, that part is given as `linear` and subtracted here.
    """
    equation, times, spectrum = model.equation.tolerant, model.span.scattered_times(2), fast.spectrum
    # Perturb only the rotating modes. If they are empty, what the other modes pass to them would outweigh their own
    # motion.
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
    """Refuse a declared L or `f_slow` that does not match f, and warn if subtracting L y cancels too many digits."""
    equation, dtype, rate = model.equation.tolerant, drift_dtype(model), fast.frequencies[-1]
    times, y, precision = model.span.scattered_times(2), few_states(model), torch.finfo(dtype).eps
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
    states = (y, _SMALL * y)
    if declared and rate * dt > _LONG_STEP and not any(is_fast_part(model, fast, x, nudge, dt) for x in states):
        raise ValueError(
            "`fast_linear` is not the fast part of `f`: the remainder is as stiff as the matrix itself. `f` must be "
            "the whole drift, y @ L.T + remainder; check L's sign, scale and transposition."
        )


def _check_logqp(model: Model, times: Tensor, y: Tensor, fast_drift: Tensor, report: Report) -> None:
    """Warn if rounding spoils the log-ratio of `logqp`.

    Its rate is |u|² / 2 with g u = f - h. The fast part cancels in that difference, even if `f_slow` is given.
    """
    noise = model.equation.diffusion(times, y, random_noise(y, model.equation.channels))
    blur = float(torch.finfo(y.dtype).eps * fast_drift.mean() / noise.abs().mean().clamp(min=1e-7))
    u = float((2 * model.equation.drift(times, y)[..., -1]).sqrt().mean())
    if blur > 0.01 * u and (lost := model.span.length * blur * (u + blur)) > 1e-6:
        report.add(
            "logqp",
            f"With `logqp`, f - h cancels the fast linear part's digits in {y.dtype}: the log-ratio can be off by "
            f"{lost:.1g}. Use float64.",
        )
