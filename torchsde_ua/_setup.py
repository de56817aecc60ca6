"""Takes the user's SDE to an `Equation` that is ready to be planned for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _rotation
from ._closure import graph_nodes
from ._derivatives import kinks
from ._equation import Clock, Equation
from ._mesh import Span
from ._planning import habits
from ._planning.precision import choose_clock
from ._planning.probe import Probe, Subject, nearby, random_like, to_numpy, trained_tensors
from ._report import Report
from ._rules import as_double, scattered
from ._settings import Settings
from ._torchsde import Source


@dataclass(frozen=True)
class Setup:
    source: Source
    probe: Probe
    period: Tensor | None  # declared, or implied by the frame
    trained: tuple[Tensor, ...]  # the tensors of f and g that require a gradient, as far as probing saw
    origin: float  # where the first leg of the solve started

    @property
    def equation(self) -> Equation:
        return self.probe.subject.equation

    @property
    def span(self) -> Span:
        return self.probe.span

    @property
    def unrotated(self) -> Equation:
        return replace(self.equation, frame=None)

    @property
    def without_logqp(self) -> Equation:
        return replace(self.unrotated, f=self.source.inner_f) if self.source.padding else self.equation


def read_times(ts: Tensor, listed: Sequence[float] | None, y0: Tensor) -> tuple[list[float], Clock]:
    """The output times, and the clock that gives `t` as torchsde would."""
    times = list(listed) if listed is not None else [float(t) for t in ts.tolist()]
    if not all(map(math.isfinite, times)):
        raise ValueError(f"`ts` must be finite, but it runs from {times[0]} to {times[-1]}.")
    return times, Clock(ts.dtype if ts.is_floating_point() else y0.dtype, ts.device)


def set_up(
    sde: Any,
    source: Source,
    channels: int,
    settings: Settings,
    y0: Tensor,
    span: Span,
    clock: Clock,
    dt: float,
    wants_gradient: bool,
    report: Report,
    restore_buffers: Callable[[], None],
) -> Setup:
    """Call it inside `undisturbed`."""
    equation = Equation(source.f, source.g_prod, sde.noise_type, sde.sde_type == "stratonovich", channels, clock)
    y = nearby(equation, y0, span.start)
    fast, period = None, settings.period
    if settings.fast_linear is not None:
        fast = _rotation.analyse(settings.fast_linear, y0.shape[1] - source.padding, source.padding)

    subject = habits.inspect(equation, y, span, source.owner, restore_buffers)
    frame = None
    if fast is not None:
        equation = _rotation.rotate(equation, fast, source.f_slow, span.start, y0, wants_gradient)
        frame, equation = equation.frame, replace(equation, frame=None)
        cancelled = None if source.f_slow else np.abs(fast.generator)
        subject = replace(subject, equation=equation, cancelled=cancelled)
        _check_remainder(subject, source, fast, y, dt, report)

    if wants_gradient:
        few = Probe(subject, y).y
        parameters = trained_tensors(equation, few, span, source.owner)
        if parameters or y0.requires_grad:
            habits.loop_if_recomputed(equation, few, span)
        if fast is None and period is not None and period.requires_grad:
            # The weights follow these exactly, so their growing derivative need not be resolved as slow change.
            with torch.enable_grad():
                parameters = _not_behind([period.clone().grad_fn], parameters)
        subject = replace(subject, parameters=tuple(parameters))
    subject = choose_clock(subject, y, period, report)
    trained = subject.parameters
    if trained:
        subject = _without_kinked_parameters(subject, source, y)

    if fast is not None:
        period = as_double(_rotation.frame_period(fast, None if period is None else float(period.detach()), dt))
        phase_noise = 8 * math.ulp(span.magnitude) * fast.frequencies.max()
        if phase_noise > 0.01:
            raise ValueError(
                f"`fast_linear` turns too fast for float64 to hold its phase near t={span.magnitude:.3g}. "
                "Shift `ts` to start at 0, or shorten the span."
            )
        subject = replace(
            subject,
            equation=replace(subject.equation, frame=frame),
            jitter=(subject.jitter[0] + phase_noise, subject.jitter[1] + phase_noise),
            reach=fast.reach,
            cancelled=None if subject.cancelled is None else fast.reach @ subject.cancelled @ fast.reach,
        )
    return Setup(source, Probe(subject, y), period, trained, span.start)


def _not_behind(nodes: Sequence[Any], parameters: Sequence[Tensor]) -> list[Tensor]:
    behind = set(graph_nodes(*nodes))
    return [p for p in parameters if torch.autograd.graph.get_gradient_edge(p).node not in behind]


def _without_kinked_parameters(subject: Subject, source: Source, y: Tensor) -> Subject:
    """The derivative in a parameter that acts through a ReLU jumps in t, and no rule would resolve it."""
    equation, time, y = subject.equation, as_double([subject.span.start]), Probe(subject, y).y
    with torch.enable_grad():
        inner = replace(equation, f=source.inner_f) if source.padding else equation
        drift = inner.drift(time, y[:, : y.shape[1] - source.padding])
        kick = equation.kick(time, y, y.new_ones(len(y), equation.channels))
        smooth = _not_behind([*kinks(drift), *kinks(kick)], subject.parameters)
    return replace(subject, parameters=tuple(smooth), blind=len(smooth) < len(subject.parameters))


def _check_remainder(
    subject: Subject, source: Source, fast: _rotation.FastPart, y: Tensor, dt: float, report: Report
) -> None:
    """That L is the fast part of f, that `f_slow` is the rest, and that the rest survives rounding."""
    equation, precision, rate = subject.equation, torch.finfo(y.dtype).eps, fast.frequencies.max()
    times, y = as_double(subject.span.places(scattered(2))), Probe(subject, y).y
    generator, nudge = y.new_tensor(fast.generator.T), 0.01 * y * random_like(y, 7)
    remainder, linear = equation.drift(times, y), y @ generator

    if source.f_slow is not None:
        whole = replace(equation, f=source.f).drift(times, y)
        rounding = 64 * precision * (y.abs() @ generator.abs() + remainder.abs())
        if ((whole - linear - remainder).abs() > rounding + 1e-4 * remainder.abs().max()).any():
            raise ValueError(
                "`f_slow(t, y)` is not `f(t, y) - y @ fast_linear.T`. Make `f` the whole drift, and `f_slow` all "
                "of it but the fast linear part."
            )
    elif (lost := precision * rate * subject.span.length) > 1e-4:
        report.add(
            "f_slow",
            f"Subtracting the fast linear part from `f` cancels digits in {y.dtype}: the estimated error is up to "
            f"{lost:.1g} of the state's size. Define `f_slow(t, y)`, the remainder of the drift, on the SDE.",
        )

    if source.padding:
        _check_logqp(subject, times, y, remainder[..., -1], y.abs() @ generator.abs(), report)

    units = np.sqrt(fast.reach.sum(1) / fast.reach.sum(0))
    stiff, expected = to_numpy(equation.drift(times, y + nudge) - remainder), to_numpy(nudge @ generator)
    if rate * dt > 10 and np.abs(stiff / units).max() > 0.3 * np.abs(expected / units).max() > 0:
        raise ValueError(
            "`fast_linear` is not the fast part of `f`: the remainder is as stiff as the matrix itself. `f` must be "
            "the whole drift, y @ L.T + remainder; check L's sign, scale and transposition."
        )


def _check_logqp(subject: Subject, times: Tensor, y: Tensor, cost: Tensor, fast_drift: Tensor, report: Report) -> None:
    """The cost is |u|² / 2 with g u = f - h, and that difference cancels the fast part whatever `f_slow` is."""
    noise = subject.equation.kick(times, y, random_like(y.new_empty(len(y), subject.equation.channels), 0))
    blur = float(torch.finfo(y.dtype).eps * fast_drift.mean() / noise.abs().mean().clamp(min=1e-7))
    u = float((2 * cost).sqrt().mean())
    if blur > 0.01 * u and (lost := subject.span.length * blur * (u + blur)) > 1e-6:
        report.add(
            "logqp",
            f"With `logqp`, f - h cancels the fast linear part's digits in {y.dtype}: the log-ratio can be off by "
            f"{lost:.1g}. Use float64.",
        )
