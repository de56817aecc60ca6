"""Moves dY = (L Y + n) dt + g dW into the frame that rotates with exp(tL)."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation.frame import multiply
from .._equation.tape import STATE
from .._equation.user_sde import UserSDE
from .._probing.model import Model
from .._probing.rounding import applied, largest, to_numpy
from .._rules.times import as_double
from .._settings import MAX_HARMONICS
from .spectrum import SMALL_STATE, Spectrum, decompose, diagonal_map

_SLOW_DAMPING = 1.0  # its rate times dt, up to which a step of the remainder decays without changing sign
_STILL = 1e-2  # radians a step: a slower mode is left to the remainder, as it may be only the rounding of a zero
_CLOSE = 1e-6  # frequencies this close, relatively, to whole multiples of one are commensurate
_SLIP = 0.05  # radians a step by which they may then drift apart: the rules take that as slow change
_SAME = 1e-6  # radians a step: frequencies this close count as one
_MAX_DENOMINATOR = 64
_FEW_MODES = 16  # real components: a model of separate oscillators, each in its own units, seldom has more
_SLOW_PERIOD = 4  # steps: a longer period is slow change
_SPREADING = 16  # how much faster than the state's modes those of its remainder may be: a cube triples k
_PHASE_LOST = 0.01  # radians


class FastPart(NamedTuple):
    """Plain values, with no graph."""

    spectrum: Spectrum
    centre: np.ndarray | None = None  # the state that it turns about, if not 0

    @property
    def generator(self) -> np.ndarray:
        """L as the frame has it. Damping, slow modes and rounding stay in the remainder."""
        return self.spectrum.map(1j * self.spectrum.eigenvalues.imag)

    @property
    def frequencies(self) -> np.ndarray:
        return np.sort(np.abs(self.spectrum.eigenvalues.imag))


def read(fast_linear: Any, user: UserSDE, y0: Tensor) -> Tensor:
    """The declared L as a real map of the whole state, with its gradient."""
    size = (y0.shape[1] - user.padding) // (2 if user.paired else 1)
    try:
        given = fast_linear if isinstance(fast_linear, Tensor) else torch.as_tensor(np.array(fast_linear))
    except (TypeError, ValueError, RuntimeError):
        given = torch.empty(0)
    if given.shape not in ((size, size), (size,)):
        raise ValueError(
            f"`fast_linear` must be one matrix of shape ({size}, {size}) or its diagonal of shape ({size},), shared by "
            f"all paths, but its shape is {tuple(given.shape)}. Give the L for which f(t, y) = y @ L.T + remainder."
        )
    given = given.to_dense().cpu().to(torch.complex128)
    if not given.isfinite().all():
        raise ValueError("`fast_linear` must be finite.")
    if not user.paired and given.imag.any():
        raise ValueError("`fast_linear` is complex, but `y0` is real. Pass a complex `y0`.")

    if given.ndim == 1 and y0.shape[1] > SMALL_STATE:
        pairs = diagonal_map(given) if user.paired else torch.stack((given.real, 0 * given.real))[:, None]
        return pad(pairs, (0, user.padding))
    matrix = given.diag() if given.ndim == 1 else given
    real, imaginary = matrix.real, matrix.imag
    if user.paired:
        real = torch.stack((torch.stack((real, -imaginary), 2), torch.stack((imaginary, real), 2)), 1)
    return pad(real.reshape(y0.shape[1] - user.padding, -1), (0, user.padding, 0, user.padding))


def analyse(linear: Tensor, dt: float) -> FastPart | None:
    """None if nothing in it rotates."""
    values = to_numpy(linear)
    spectrum, eigenvalues = decompose(values, min(_STILL / dt, _CLOSE * np.abs(values).max()), whole=True)
    rates = eigenvalues.real if values.ndim == 2 else values[0, 0]
    if abs(rate := rates[np.abs(rates).argmax()]) * dt > _SLOW_DAMPING:
        raise ValueError(
            f"`fast_linear` has {'growth' if rate > 0 else 'damping'} that is fast against the step: an eigenvalue has "
            f"real part {rate:.3g}. Only a rotation can be taken out of the drift. Lower `dt` to "
            f"{_SLOW_DAMPING / abs(rate):.3g} or less. If it is rounding, build the matrix in float64."
        )
    return FastPart(spectrum) if len(spectrum.eigenvalues) else None


def subtract(model: Model, fast: FastPart, declared: Tensor | None, wants_gradient: bool) -> Model:
    """The frame is a constant. A gradient in L travels through the remainder, where any change of L is allowed."""
    generator, f_slow = as_double(fast.generator), None if declared is None else model.user.f_slow
    if declared is None or f_slow is None:
        whole, correction = model.equation.f, -generator.to(model.y)
    else:
        with torch.set_grad_enabled(wants_gradient):
            whole, correction = f_slow, (declared - generator).to(model.y)
    centre = None if fast.centre is None else as_double(fast.centre).to(model.y)

    def remainder(t: Tensor, y: Tensor) -> Tensor:
        return whole(t, y) + multiply(correction, y if centre is None else y - centre)

    tapes = model.equation.tapes
    tapes = tapes._replace(slow=None) if tapes and f_slow is None else tapes
    coarser = torch.finfo(drift_dtype(model)).eps / torch.finfo(model.y.dtype).eps
    return replace(
        model,
        equation=replace(model.equation, f=remainder, tapes=tapes),
        rounding=replace(model.rounding, cancelled=None if f_slow else coarser * np.abs(fast.generator)),
    )


def drift_dtype(model: Model) -> torch.dtype:
    """The coarsest in which f computes with the state, as under autocast."""
    ops = model.equation.tapes.drift.ops if model.equation.tapes else []
    dtypes = {value.dtype.to_real() for op in ops if op.uses & STATE for value in op.results} | {model.y.dtype}
    return max((dtype for dtype in dtypes if dtype.is_floating_point), key=lambda dtype: torch.finfo(dtype).eps)


def enter_frame(model: Model, fast: FastPart, dt: float) -> Model:
    span, old, units = model.span, model.rounding, _spectral_units(model, fast)
    phase_noise = 8 * math.ulp(span.magnitude) * fast.frequencies[-1]
    if phase_noise > _PHASE_LOST:
        raise ValueError(
            f"The fast linear part turns too fast for float64 to hold its phase near t={span.magnitude:.3g}. "
            "Shift `ts` to start at 0, or shorten the span."
        )
    frame = fast.spectrum.frame(
        as_double(span.start), as_double([] if fast.centre is None else fast.centre).to(model.y)
    )
    if units is not None:  # the phase of a nearly empty mode matters to nothing
        sizes = to_numpy(model.y.abs().amax(0))
        turned, held = (largest(x, units).max() for x in (applied(np.abs(fast.generator), sizes), sizes))
        phase_noise *= min(1, _SPREADING * turned / (held or 1) / fast.frequencies[-1]) or 1
    jitter = old.jitter[0] + phase_noise, old.jitter[1] + phase_noise
    reach = fast.spectrum.reach
    if model.user.paired and reach.ndim == 2:  # a real and an imaginary part share a size, even if they stand still
        pairs = np.arange(len(reach)) // 2
        reach = np.maximum(reach, pairs == pairs[:, None])
    period, frequencies = _with_drive(model, fast.frequencies, dt)
    return replace(
        model,
        equation=replace(model.equation, frame=frame),
        period=None if period is None else as_double(period),
        frequencies=frequencies,
        rounding=replace(old, jitter=jitter, reach=reach, units=units),
    )


def _spectral_units(model: Model, fast: FastPart) -> np.ndarray | None:
    """If there are so many modes that they must be a spectrum. logqp's column is no part of it."""
    size = model.y.shape[1] - model.user.padding
    many = size >= _FEW_MODES if model.user.paired else size > SMALL_STATE
    return np.pad(fast.spectrum.units[:size], (0, model.user.padding)) if many else None


def _with_drive(model: Model, own: np.ndarray, dt: float) -> tuple[float | None, Tensor]:
    """The period of the equation in the frame, if it has one, and its frequencies."""
    drive = model.frequencies
    if drive is None:
        drive = as_double([[]]) if model.period is None else 2 * math.pi / model.period.reshape(-1, 1)
    drive = drive.detach()
    if len(drive) > 1:  # they differ among the paths
        return None, torch.cat((as_double(_distinct(own, dt)).expand(len(drive), -1), drive), 1)
    every = _distinct(np.append(own, drive.abs().numpy()), dt)
    period, quick = _common_period(every, dt), every[every * dt * _SLOW_PERIOD >= 2 * math.pi]
    if 0 < len(quick) < len(every) and (shorter := _common_period(quick, dt)) and (period is None or shorter < dt):
        period = shorter
    return period, as_double(every[None])


def _distinct(frequencies: np.ndarray, dt: float) -> np.ndarray:
    ordered = np.sort(frequencies)
    return ordered[np.diff(ordered, prepend=0) * dt > np.minimum(_SAME, _CLOSE * ordered * dt)]


def _common_period(frequencies: np.ndarray, dt: float) -> float | None:
    """Of rising frequencies."""
    highest = frequencies[-1]
    for multiple in range(1, _MAX_DENOMINATOR + 1):
        harmonics = np.round(multiple * frequencies / frequencies[0])
        # Of a spectrum, only the lower modes may be filled.
        if harmonics[:_FEW_MODES][-1] > MAX_HARMONICS:
            break
        if np.abs(harmonics * highest / harmonics[-1] - frequencies).max() <= min(
            _CLOSE * frequencies[:_FEW_MODES][-1], _SLIP / dt
        ):
            return float(2 * math.pi * harmonics[-1] / highest)
    return None
