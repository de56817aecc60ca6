"""Chooses the `t` that the SDE receives, so that rounding does not lose the phase."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation import Clock
from .._report import Report
from .._rules import scattered
from .plan import Plan
from .probe import TANGENTS, VALUES, Probe, Subject

_NEGLIGIBLE, _NOTICEABLE, _HOPELESS = 1e-5, 1e-3, 0.05  # relative change of the SDE within the rounding of t
_REMEDY = "Use float64 for `y0`, `ts` and the SDE's tensors, and shift `ts` to start near 0."


def choose_clock(subject: Subject, y: Tensor, period: Tensor | None, report: Report) -> Subject:
    """By preference: `t` as torchsde passes it; in float64; folded into one period; as it is, with a warning."""
    clock, span = subject.equation.clock, subject.span
    grain = min(torch.finfo(clock.dtype).eps * span.magnitude, span.length / 4)
    if period is not None and (bound := 100 * grain / float(period.detach())) < 1e-9:
        return replace(subject, jitter=(bound, bound))
    times = span.places(scattered(12), grain)
    change = _change(subject, y, times, grain)
    if change.max() <= _NEGLIGIBLE:
        return _with(subject, clock, change)

    if clock.dtype != torch.float64:
        wide = _with(subject, clock._replace(dtype=torch.float64), 0 * change)
        if _keeps_digits(wide, y, times, grain, change):
            return _with(wide, wide.equation.clock, _change(wide, y, times, 2.3e-16 * span.magnitude))

    cause = "the drift changes"
    if change.max() > _NOTICEABLE and period is not None and 2 * (length := float(period.detach())) < span.length:
        base = min(max(0.0, span.start), span.end - 1.01 * length)
        near = base + 0.99 * length * scattered(12)
        folded_change = _change(subject, y, near, torch.finfo(clock.dtype).eps * (abs(base) + length))
        if folded_change.max() <= _NOTICEABLE:
            wandering = _wandering(_with(subject, clock, folded_change), y, base, length)
            if not wandering.any():
                return _with(subject, clock._replace(period=period, base=base), folded_change)
            if wandering[VALUES].any():
                cause = "the drift does not repeat with the declared `period` over the whole span, and it changes"
            elif wandering[TANGENTS].any():
                raise ValueError(
                    f"The gradient cannot be had with `t` in {clock.dtype}: a trained parameter sets the frequency or "
                    "a slow change. Declare `period` as a property computed from that parameter. Or: " + _REMEDY
                )

    message = (
        f"The precision of t ({clock.dtype}) loses the phase: near t={span.magnitude:.3g} {cause} by "
        f"{change.max():.1g} of its size within the rounding of t, and the result can be off by as much. "
        + ("Declare the `period` if the drift is periodic. Or: " if period is None else "")
        + _REMEDY
    )
    if change.max() > _HOPELESS:
        raise ValueError(message)
    if change.max() > _NOTICEABLE:
        report.add("precision", message)
    return _with(subject, clock, change)


def judge_frequency_gradient(subject: Subject, trained: Sequence[Tensor], plan: Plan, report: Report) -> None:
    """That gradient is what is left when terms ωT times as large cancel, so it feels rounding far sooner than y."""
    if plan.period is None or not torch.is_grad_enabled() or subject.equation.clock.dtype == torch.float64:
        return
    # If undeclared, a frequency shows as a trained number whose effect grows with t, which takes more windows.
    learnable = plan.period.requires_grad or (plan.windows > 1 and any(tensor.numel() == 1 for tensor in trained))
    rounding = max(subject.jitter) + 4 * torch.finfo(subject.equation.clock.dtype).eps
    lost = rounding * 2 * np.pi * subject.span.length / plan.length / 16  # the 16 is measured
    if learnable and lost > 0.03:
        report.add(
            "frequency",
            f"The SDE computes its phase in {subject.equation.clock.dtype}, so the gradient in a trained frequency can "
            f"be off by {lost:.1g} of its size. Make the frequency a 0-d tensor and do not cast `t`. Or: " + _REMEDY,
        )


def _with(subject: Subject, clock: Clock, change: np.ndarray) -> Subject:
    drift, diffusion = change.max(0)
    equation = (
        subject.equation
        if clock is subject.equation.clock
        else replace(subject.equation, clock=clock, looped=set(subject.equation.looped))
    )
    return replace(subject, equation=equation, jitter=(drift, diffusion))


def _change(subject: Subject, y: Tensor, times: np.ndarray, shift: float) -> np.ndarray:
    """How much f and g change when each time moves by `shift`."""
    probe = Probe(replace(subject, parameters=()), y)
    before, after = probe(np.stack((times, times + shift)))
    return probe.size(after - before)


def _keeps_digits(wide: Subject, y: Tensor, times: np.ndarray, grain: float, change: np.ndarray) -> bool:
    """Whether the SDE takes a float64 `t` and does not round it: if it did, it would be a staircase in t."""
    try:
        probe = Probe(replace(wide, parameters=()), y)
        before, after = probe(np.stack((times, times + grain / 32)))
    except Exception:
        return False
    finer = np.abs(probe.relative(after - before)).max((-2, -1))
    lost = (change > _NEGLIGIBLE) & (finer < change / 256)
    return bool((lost.sum(0) <= (change > _NEGLIGIBLE).sum(0) / 3).all())


def _wandering(subject: Subject, y: Tensor, base: float, period: float) -> np.ndarray:
    """For each group, whether it departs from its first period.

    Far from `base` the phase of a sample is unknown, but a periodic signal still covers the same range of values.
    """
    probe, span = Probe(subject, y), subject.span
    first = probe(base + period * scattered(1024))
    departure = 0.0
    for part in range(4):
        later = probe(span.places((part + scattered(1024, 1024 * part) ** 1.01) / 4))
        ends = np.stack((later.max(0) - first.max(0), later.min(0) - first.min(0)))
        departure = np.maximum(departure, probe.size(ends).max(0))
    turns = min(32, int(span.length / period) // 2 - 1)
    lag = turns * period * (1 if base + (turns + 1) * period < span.end else -1)
    slip = probe.size(probe(base + lag + period * scattered(32)) - first[:32]).max(0)
    return np.maximum(departure, slip) > 4e-3
