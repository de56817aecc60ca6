"""Chooses the `t` that the SDE receives, so that rounding does not lose the phase."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation.clock import Clock
from .._equation.devices import has_float64
from .._report import Report
from .._rules.times import scattered
from .model import Model
from .probe import TANGENTS, VALUES, Probe

# The relative change of the SDE within the rounding of t: below the error of a step; worth a warning; no result.
_NEGLIGIBLE, _NOTICEABLE, _HOPELESS = 1e-5, 1e-3, 0.05
_STEEPEST, _UNSEEN = 100, 1e-9  # a slope, in sizes a period, that covers 16 harmonics; a change that no check resolves
_FINER, _STAIR = 32, 256  # a shift so many times smaller changes a smooth SDE by more than a 256th, and a staircase not
_WANDERING = 4e-3  # what 1,024 samples can miss of a periodic signal's range
FLOAT64_REMEDY = "Use float64 for `y0`, `ts` and the SDE's tensors, and shift `ts` to start near 0."


def time_grain(model: Model) -> float:
    """The spacing of the times that the SDE can receive."""
    return min(torch.finfo(model.equation.clock.dtype).eps * model.span.magnitude, model.span.length / 4)


def choose_clock(model: Model, y: Tensor, report: Report) -> Model:
    """Return the model with a `t` that is precise enough for the SDE's phase.

    The choices, in order, are `t` as torchsde passes it, in float64, folded into one period, and as it is with a
    warning. The change of the SDE within one rounding of t is measured across the span.
    """
    clock, span, period = model.equation.clock, model.span, model.period
    grain = time_grain(model)
    if period is not None and (bound := _STEEPEST * grain / float(period.detach())) < _UNSEEN:
        return _with(model, clock, np.full((1, 2), bound))
    times = span.places(scattered(12), grain)
    change = _change(model, y, times, grain)
    change = np.minimum(change, np.sort(change, 0)[-2])  # one sample may fall on a jump
    if change.max() <= _NEGLIGIBLE:
        return _with(model, clock, change)

    if clock.dtype != torch.float64 and (has_float64(clock.device) or change.max() > _NOTICEABLE):
        wide = _with(model, clock.in_float64(), 0 * change)
        if _keeps_digits(wide, y, times, grain, change):
            return _with(
                wide, wide.equation.clock, _change(wide, y, times, torch.finfo(torch.float64).eps * span.magnitude)
            )

    cause = "the drift changes"
    if change.max() > _NOTICEABLE and period is not None and 2 * (length := float(period.detach())) < span.length:
        base = min(max(0.0, span.start), span.end - 1.01 * length)
        within = base + 0.99 * length * scattered(12)
        folded_change = _change(model, y, within, torch.finfo(clock.dtype).eps * (abs(base) + length))
        if folded_change.max() <= _NOTICEABLE:
            wandering = _wandering(_with(model, clock, folded_change), y, base, length)
            if not wandering.any():
                return _with(model, clock._replace(period=period, base=base), folded_change)
            if wandering[VALUES].any():
                cause = "the drift does not repeat with the declared `period` over the whole span, and it changes"
            elif wandering[TANGENTS].any():
                raise ValueError(
                    f"The gradient cannot be had with `t` in {clock.dtype}: a trained parameter sets the frequency or "
                    "a slow change. Declare `period` as a property computed from that parameter. Or: " + FLOAT64_REMEDY
                )

    _report_lost_phase(model, cause, change.max(), report)
    return _with(model, clock, change)


def _report_lost_phase(model: Model, cause: str, change: float, report: Report) -> None:
    message = (
        f"The precision of t ({model.equation.clock.dtype}) loses the phase: near t={model.span.magnitude:.3g} {cause} "
        f"by {change:.1g} of its size within the rounding of t, and the result can be off by as much. "
        + ("Declare the `period` if the drift is periodic. Or: " if model.period is None else "")
        + FLOAT64_REMEDY
    )
    if change > _HOPELESS:
        raise ValueError(message)
    if change > _NOTICEABLE:
        report.add("precision", message)


def finer_clock(model: Model, y: Tensor, report: Report) -> Model:
    """An oscillation that was absent at the states for which the clock was chosen may need a more precise `t`."""
    if model.equation.frame is not None or model.equation.clock.period is not None:
        return model
    finer = choose_clock(model, y, report)
    coarser = max(finer.rounding.jitter) > 2 * max(model.rounding.jitter)
    return finer if finer.equation.clock is not model.equation.clock or coarser else model


def _with(model: Model, clock: Clock, change: np.ndarray) -> Model:
    drift, diffusion = change.max(0)
    model = model if clock is model.equation.clock else model.with_clock(clock)
    return replace(model, rounding=replace(model.rounding, jitter=(drift, diffusion)))


def _change(model: Model, y: Tensor, times: np.ndarray, shift: float) -> np.ndarray:
    """How much f and g change when each time moves by `shift`."""
    probe = Probe(replace(model, parameters=()), y)
    before, after = probe(np.stack((times, times + shift)))
    return probe.size(after - before)


def _keeps_digits(wide: Model, y: Tensor, times: np.ndarray, grain: float, change: np.ndarray) -> bool:
    """Whether the SDE takes a float64 `t` and does not round it: if it did, it would be a staircase in t."""
    probe = Probe(replace(wide, parameters=()), y)
    if not probe.is_defined_at(times):
        return False
    before, after = probe(np.stack((times, times + grain / _FINER)))
    finer = np.abs(probe.relative(after - before)).max((-2, -1))
    lost = (change > _NEGLIGIBLE) & (finer < change / _STAIR)
    return bool((lost.sum(0) <= (change > _NEGLIGIBLE).sum(0) / 3).all())


def _wandering(model: Model, y: Tensor, base: float, period: float) -> np.ndarray:
    """For each group, whether it departs from its first period.

    Far from `base` the phase of a sample is unknown, but a periodic signal still covers the same range of values.
    """
    probe, span = Probe(model, y), model.span
    first = probe(base + period * scattered(1024))
    departure = 0.0
    for part in range(4):
        later = probe(span.places((part + scattered(1024, 1024 * part) ** 1.01) / 4))
        ends = np.stack((later.max(0) - first.max(0), later.min(0) - first.min(0)))
        departure = np.maximum(departure, probe.size(ends).max(0))
    turns = min(32, int(span.length / period) // 2 - 1)
    lag = turns * period * (1 if base + (turns + 1) * period < span.end else -1)
    slip = probe.size(probe(base + lag + period * scattered(32)) - first[:32]).max(0)
    return np.maximum(departure, slip) > _WANDERING
