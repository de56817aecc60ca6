"""Moves dY = (L Y + n) dt + g dW into the frame that rotates with exp(tL)."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._equation.frame import Frame
from .._report import Report
from .._rules.times import as_double, scattered
from .._settings import MAX_HARMONICS
from .model import Model
from .rounding import to_numpy
from .states import few_states, random_like

_CLOSE = 1e-6  # frequencies this close, relatively, count as equal or commensurate
_MAX_DENOMINATOR = 64


class FastPart(NamedTuple):
    matrix: Tensor  # L as the user gave it, with its gradient
    frequencies: np.ndarray  # distinct and not negative
    projectors: np.ndarray  # exp(tL) is the real part of sum_k exp(i t frequencies[k]) projectors[k]
    period: float

    @property
    def generator(self) -> np.ndarray:
        """L as the frame has it. The rounding between this and `matrix` stays in the remainder."""
        return -np.tensordot(self.frequencies, self.projectors.imag, 1)

    @property
    def reach(self) -> np.ndarray:
        """A bound on each entry of exp(tL)."""
        return np.abs(self.projectors).sum(0)


def analyse(fast_linear: Any, size: int, padding: int) -> FastPart | None:
    """Validate and diagonalise L, with `padding` zero rows and columns added. None if L is zero."""
    given = _matrix(fast_linear, size)
    with torch.enable_grad():
        matrix = torch.nn.functional.pad(given, (0, padding, 0, padding))
    values = matrix.detach().cpu().double().numpy()
    if not values.any():
        return None
    tolerance = 1e-11 if given.dtype == torch.float64 else 2e-6
    balanced, (scaling, _) = scipy.linalg.matrix_balance(values, permute=False, separate=True)
    norm = np.linalg.norm(balanced, 2)

    frequencies, vectors = [], []
    for cluster in _clusters(np.linalg.eigvals(balanced), _CLOSE * norm):
        eigenvalue = cluster.mean()
        if abs(eigenvalue.real) > tolerance * norm:
            raise ValueError(
                f"`fast_linear` has {'growth' if eigenvalue.real > 0 else 'damping'}: an eigenvalue has real part "
                f"{eigenvalue.real:.3g}, so exp(tL) is not periodic. Keep only the oscillation in `fast_linear`, and "
                "leave damping or growth in the remainder of `f`. If it is rounding, build the matrix in float64."
            )
        _, singular, right = np.linalg.svd(balanced - eigenvalue * np.eye(len(values)))
        if singular[-len(cluster)] > 10 * tolerance * norm:
            raise ValueError(
                f"`fast_linear` is defective: the eigenvalue {eigenvalue.imag:.6g}i lacks eigenvectors, so exp(tL) "
                "grows. Leave such blocks (a free particle's dq = p dt, say) in the remainder of `f`."
            )
        frequencies += [eigenvalue.imag if abs(eigenvalue.imag) > _CLOSE * norm else 0.0] * len(cluster)
        vectors.append(right[-len(cluster) :].conj().T)

    modes = np.hstack(vectors)
    duals = np.linalg.inv(modes) / scaling
    modes = scaling[:, None] * modes
    each = np.array(frequencies)
    distinct = np.unique(each[each >= 0])
    projectors = np.stack([(2 if w else 1) * modes[:, each == w] @ duals[each == w] for w in distinct])
    period = common_period(2 * np.pi / distinct[distinct > 0], tolerance / 10)
    if period is None:
        raise ValueError(
            f"`fast_linear` has incommensurate frequencies ({', '.join(f'{w:.6g}' for w in distinct[distinct > 0])}): "
            f"they are not multiples, up to {MAX_HARMONICS}, of one base frequency. Put the nearest commensurate "
            "frequencies in `fast_linear`, and leave a small difference or a slow mode in the remainder of `f`."
        )
    return FastPart(matrix, distinct, projectors, period)


def common_period(periods: np.ndarray, rounding: float = 0.0) -> float | None:
    """`rounding` is the error of each frequency, relative to the highest."""
    ratios = periods.max() / periods
    tolerance = max(_CLOSE, rounding * ratios.max())
    for multiple in range(1, _MAX_DENOMINATOR + 1):
        harmonics = np.round(multiple * ratios)
        if harmonics.max() <= MAX_HARMONICS and np.allclose(harmonics, multiple * ratios, rtol=tolerance, atol=0):
            return float(harmonics.max() * periods.min())
    return None


def frame_period(fast: FastPart, forcing: float | None, dt: float) -> float:
    """The period of the equation in the frame. Of two periods, one that is long against `dt` can be slow time."""
    if forcing is None:
        return fast.period
    shorter, longer = sorted((fast.period, forcing))
    common = common_period(np.array([shorter, longer]))
    if longer > 4 * dt and (common is None or shorter < dt):
        return shorter
    if common is None:
        raise ValueError(
            f"The declared `period` {forcing:.6g} and the period of `fast_linear`, {fast.period:.6g}, are "
            "incommensurate. Put the nearest commensurate frequency in `fast_linear` and leave the difference in the "
            f"remainder of `f`, or use dt < {longer / 4:.3g}. If a step holds at most about 30 cycles, you can "
            "also leave `period` out."
        )
    return common


def subtract(model: Model, fast: FastPart, dt: float, wants_gradient: bool, report: Report) -> Model:
    """The frame is a constant. A gradient in L travels through the remainder, where any change of L is allowed."""
    generator, f_slow = as_double(fast.generator.T), model.user.f_slow
    if f_slow is None:
        whole, correction = model.equation.f, -generator.to(model.y)
    else:
        with torch.set_grad_enabled(wants_gradient):
            whole, correction = f_slow, (fast.matrix.T.cpu().double() - generator).to(model.y)
    model = replace(
        model,
        equation=replace(model.equation, f=lambda t, y: whole(t, y) + y @ correction),
        rounding=replace(model.rounding, cancelled=None if f_slow else np.abs(fast.generator)),
    )
    _check_remainder(model, fast, dt, report)
    return model


def enter_frame(model: Model, fast: FastPart, dt: float) -> Model:
    span, old = model.span, model.rounding
    period = frame_period(fast, None if model.period is None else float(model.period.detach()), dt)
    phase_noise = 8 * math.ulp(span.magnitude) * fast.frequencies.max()
    if phase_noise > 0.01:
        raise ValueError(
            f"`fast_linear` turns too fast for float64 to hold its phase near t={span.magnitude:.3g}. "
            "Shift `ts` to start at 0, or shorten the span."
        )
    basis = np.concatenate((fast.projectors.real, -fast.projectors.imag)).transpose(0, 2, 1)
    frame = Frame(as_double(span.start), as_double(fast.frequencies), as_double(basis).to(model.y))
    rounding = replace(
        old,
        jitter=(old.jitter[0] + phase_noise, old.jitter[1] + phase_noise),
        reach=fast.reach,
        cancelled=None if old.cancelled is None else fast.reach @ old.cancelled @ fast.reach,
    )
    return replace(model, equation=replace(model.equation, frame=frame), period=as_double(period), rounding=rounding)


def _matrix(fast_linear: Any, size: int) -> Tensor:
    try:
        matrix = fast_linear if isinstance(fast_linear, Tensor) else torch.as_tensor(np.array(fast_linear))
    except (TypeError, ValueError, RuntimeError):
        matrix = torch.empty(0)
    if matrix.shape != (size, size):
        raise ValueError(
            f"`fast_linear` must be one matrix of shape ({size}, {size}), shared by all paths, but its shape is "
            f"{tuple(matrix.shape)}. Give the L for which f(t, y) = y @ L.T + remainder."
        )
    if matrix.is_complex() or not matrix.isfinite().all():
        raise ValueError("`fast_linear` must be real and finite. Split a complex state into real and imaginary parts.")
    return matrix if matrix.is_floating_point() else matrix.double()


def _clusters(eigenvalues: np.ndarray, radius: float) -> list[np.ndarray]:
    clusters = []
    while len(eigenvalues):
        near = np.abs(eigenvalues - eigenvalues[0]) <= radius
        clusters.append(eigenvalues[near])
        eigenvalues = eigenvalues[~near]
    return clusters


def _check_remainder(model: Model, fast: FastPart, dt: float, report: Report) -> None:
    """That L is the fast part of f, that `f_slow` is the rest, and that the rest survives rounding."""
    equation, precision, rate = model.equation, torch.finfo(model.y.dtype).eps, fast.frequencies.max()
    times, y = as_double(model.span.places(scattered(2))), few_states(model)
    generator, nudge = y.new_tensor(fast.generator.T), 0.01 * y * random_like(y, 7)
    remainder, linear = equation.drift(times, y), y @ generator

    if model.user.f_slow is not None:
        whole = replace(equation, f=model.user.f).drift(times, y)
        rounding = 64 * precision * (y.abs() @ generator.abs() + remainder.abs())
        if ((whole - linear - remainder).abs() > rounding + 1e-4 * remainder.abs().max()).any():
            raise ValueError(
                "`f_slow(t, y)` is not `f(t, y) - y @ fast_linear.T`. Make `f` the whole drift, and `f_slow` all "
                "of it but the fast linear part."
            )
    elif (lost := precision * rate * model.span.length) > 1e-4:
        report.add(
            "f_slow",
            f"Subtracting the fast linear part from `f` cancels digits in {y.dtype}: the estimated error is up to "
            f"{lost:.1g} of the state's size. Define `f_slow(t, y)`, the remainder of the drift, on the SDE.",
        )

    if model.user.padding:
        _check_logqp(model, times, y, remainder[..., -1], y.abs() @ generator.abs(), report)

    units = np.sqrt(fast.reach.sum(1) / fast.reach.sum(0))
    stiff, expected = to_numpy(equation.drift(times, y + nudge) - remainder), to_numpy(nudge @ generator)
    if rate * dt > 10 and np.abs(stiff / units).max() > 0.3 * np.abs(expected / units).max() > 0:
        raise ValueError(
            "`fast_linear` is not the fast part of `f`: the remainder is as stiff as the matrix itself. `f` must be "
            "the whole drift, y @ L.T + remainder; check L's sign, scale and transposition."
        )


def _check_logqp(model: Model, times: Tensor, y: Tensor, cost: Tensor, fast_drift: Tensor, report: Report) -> None:
    """The cost is |u|² / 2 with g u = f - h, and that difference cancels the fast part whatever `f_slow` is."""
    noise = model.equation.kick(times, y, random_like(y.new_empty(len(y), model.equation.channels), 0))
    blur = float(torch.finfo(y.dtype).eps * fast_drift.mean() / noise.abs().mean().clamp(min=1e-7))
    u = float((2 * cost).sqrt().mean())
    if blur > 0.01 * u and (lost := model.span.length * blur * (u + blur)) > 1e-6:
        report.add(
            "logqp",
            f"With `logqp`, f - h cancels the fast linear part's digits in {y.dtype}: the log-ratio can be off by "
            f"{lost:.1g}. Use float64.",
        )
