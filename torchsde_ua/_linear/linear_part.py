"""Lawson's transformation, which moves an SDE with a fast linear part into the frame that rotates with it.

With Y = exp(tL) X, the equation dY = (L Y + n(t, Y)) dt + g(t, Y) dW becomes

    dX = exp(-tL) n(t, exp(tL) X) dt + exp(-tL) g(t, exp(tL) X) dW.

Its coefficients oscillate fast in t but stay bounded, which is the form that the methods solve. Only the rotating modes
of L enter the frame. The function n is called the remainder.
"""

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
from .._probing.rounding import applied, peak_in_units, to_numpy
from .._rules.times import as_double
from .spectrum import SMALL_STATE, Spectrum, decompose, diagonal_map

RINGING = 3.0  # radians in a decay time, from which a damped mode is taken as a rotation
_SLOW_DAMPING = 1.0  # the largest damping rate times dt at which a step decays without changing sign
_STILL = 1e-2  # a mode below this many radians a step stays in the remainder, as it may be the rounding of a zero
_CLOSE = 1e-6  # frequencies that differ by less than this, relatively, may differ by rounding alone
_SAME = 1e-6  # frequencies that differ by fewer radians a step than this count as one
_FEW_MODES = 16  # a state with this many real components is a spectrum; separate oscillators seldom have more
_SPREADING = 16  # how much faster the remainder's modes may be than the state's; a cubic term triples the wave number
_PHASE_LOST = 0.01  # the rounding of the frame's phase, in radians, from which the solve is refused


class FastPart(NamedTuple):
    """The rotating modes of a linear part, as plain values without an autograd graph."""

    spectrum: Spectrum
    centre: np.ndarray | None = None  # the state that it turns about, if not 0

    @property
    def generator(self) -> np.ndarray:
        """The matrix L of the frame. Damping, slow modes and rounding stay in the remainder."""
        return self.spectrum.map(1j * self.spectrum.eigenvalues.imag)

    @property
    def frequencies(self) -> np.ndarray:
        return np.sort(np.abs(self.spectrum.eigenvalues.imag))


def read(fast_linear: Any, user: UserSDE, y0: Tensor) -> Tensor:
    """Validate the option `fast_linear`, and return it as a real map of the whole state that keeps its gradient."""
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


def analyse(linear: Tensor, dt: float, takes_decay: bool) -> FastPart | None:
    """Return the rotating modes of a declared L, or None if it has none. Refuse fast damping or growth.

    A method that `takes_decay` refuses nothing, and keeps the modes that die within a turn out of the frame.
    """
    values = to_numpy(linear)
    slowest = min(_STILL / dt, _CLOSE * np.abs(values).max())
    spectrum, eigenvalues = decompose(values, slowest, not takes_decay, RINGING * takes_decay)
    rates = eigenvalues.real if values.ndim == 2 else values[0, 0]
    if not takes_decay and abs(rate := rates[np.abs(rates).argmax()]) * dt > _SLOW_DAMPING:
        raise ValueError(
            f"`fast_linear` has {'growth' if rate > 0 else 'damping'} that is fast against the step: an eigenvalue has "
            f"real part {rate:.3g}. Use `ua_collocation`, which takes any spectrum, or lower `dt` to "
            f"{_SLOW_DAMPING / abs(rate):.3g} or less. If it is rounding, build the matrix in float64."
        )
    return FastPart(spectrum) if len(spectrum.eigenvalues) else None


def subtract(model: Model, fast: FastPart, declared: Tensor | None, wants_gradient: bool) -> Model:
    """Return the model with the remainder n(t, y) = f(t, y) - L y as its drift.

    The frame is a constant. A gradient in a declared L passes through the remainder, which allows any change of L.
    """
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
    """Return the coarsest dtype in which f computes with the state, as under autocast."""
    ops = model.equation.tapes.drift.ops if model.equation.tapes else []
    dtypes = {value.dtype.to_real() for op in ops if op.uses & STATE for value in op.results} | {model.y.dtype}
    return max((dtype for dtype in dtypes if dtype.is_floating_point), key=lambda dtype: torch.finfo(dtype).eps)


def enter_frame(model: Model, fast: FastPart, dt: float) -> Model:
    """Return the model in the rotating frame, with the period, the frequencies and the rounding that it has there."""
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
        turned, held = (peak_in_units(x, units).max() for x in (applied(np.abs(fast.generator), sizes), sizes))
        phase_noise *= min(1, _SPREADING * turned / (held or 1) / fast.frequencies[-1]) or 1
    jitter = old.jitter[0] + phase_noise, old.jitter[1] + phase_noise
    reach = fast.spectrum.reach
    if model.user.paired and reach.ndim == 2:  # a real and an imaginary part share a size, even if they stand still
        pairs = np.arange(len(reach)) // 2
        reach = np.maximum(reach, pairs == pairs[:, None])
    return replace(
        model,
        equation=replace(model.equation, frame=frame),
        period=None,
        frequencies=_with_drive(model, fast.frequencies, dt),
        rounding=replace(old, jitter=jitter, reach=reach, units=units),
    )


def _spectral_units(model: Model, fast: FastPart) -> np.ndarray | None:
    """Return the units of the components if the modes are so many that they form a spectrum, and otherwise None.

    The column that `logqp` adds gets the unit 0, which excludes it.
    """
    size = model.y.shape[1] - model.user.padding
    many = size >= _FEW_MODES if model.user.paired else size > SMALL_STATE
    return np.pad(fast.spectrum.units[:size], (0, model.user.padding)) if many else None


def _with_drive(model: Model, own: np.ndarray, dt: float) -> Tensor:
    """Return the frequencies of the equation in the frame: the frame's `own`, and those declared for the drive."""
    drive = model.frequencies
    if drive is None:
        drive = as_double([[]]) if model.period is None else 2 * math.pi / model.period.reshape(-1, 1)
    return torch.cat((as_double(_distinct(own, dt)).expand(len(drive), -1), drive.detach()), 1)


def _distinct(frequencies: np.ndarray, dt: float) -> np.ndarray:
    """Return the frequencies in rising order, without 0 and without repetitions."""
    ordered = np.sort(frequencies)
    return ordered[np.diff(ordered, prepend=0) * dt > np.minimum(_SAME, _CLOSE * ordered * dt)]
