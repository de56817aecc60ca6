"""Finds a fast linear part that was not declared: the part of the drift's Jacobian that all states and times share.

The Jacobian is taken by finite differences. Any matrix near it serves, since the difference stays in the remainder.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation.frame import multiply
from .._equation.user_errors import UserCodeError
from .._probing.model import Model
from .._probing.power_iteration import evened, small_nudge, stiffness
from .._probing.rounding import applied, to_numpy
from .._probing.states import PROBE_PATHS, few_states, random_like, typical_rows
from .._rules.times import as_double, irregular, scattered
from .linear_part import RINGING, FastPart
from .remainder import is_fast_part
from .spectrum import Defective, decompose, diagonal_map

_SLOW = 0.25  # a mode that turns by fewer radians than this in a step may be left in the remainder
_UNSTABLE = 2.0  # the radians in a step from which every method blows up
_NEGLIGIBLE_ERROR, _FEWEST_RADIANS = (
    1e-6,
    12,
)  # a rotation stays in the drift if it causes less error, or turns less, in all
_NEAR = 1.0  # an entry of the Jacobian at 0 is preferred if it differs from the mean by fewer radians a step than this
_NEGLIGIBLE = 1e-3  # an entry below this many radians a step is dropped: it would couple modes that are better apart
# The most columns of a dense Jacobian, each of which costs a sample of the drift. Of a larger complex state only the
# diagonal is measured.
_MAX_COLUMNS = 512
_WINDOW = 64  # the samples, a radian apart, of the Hann window that averages a drive; it leaves 3e-4 of the drive
_DISTANT = 12  # times besides those
_ENTRIES_A_CALL = 2**20  # bounds the memory
_KRYLOV = 8  # directions that tell whether a large Jacobian has a fast mode
_OFF_CENTRE = 0.5  # a constant force is fast if it moves a mode by this share of its amplitude in a step


def spectral_radius(model: Model, y0: Tensor, slow: float) -> float:
    """That of the drift's Jacobian at the start, by power iteration. Up to the rate `slow` it costs two calls."""
    y, time = few_states(model, y0), model.span.scattered_times(1)
    with contextlib.suppress(UserCodeError):  # a perturbed state left the SDE's domain
        return stiffness(
            lambda y: model.equation.guarded.drift(time, y)[0], y, small_nudge(_sizes(model, y)), slow
        ).rate
    return 0.0


def search(model: Model, y0: Tensor, dt: float, order: float) -> tuple[np.ndarray | None, FastPart | None]:
    """Return the linear part, unless a method of this order can do without, and its fast rotation if it has one."""
    model = replace(model, equation=model.equation.guarded)
    y, time = few_states(model, y0), model.span.scattered_times(1)
    too_fast = too_fast_for(model.span.length / dt, order) / dt
    try:
        # A velocity that is now small gets the size that it will reach.
        sizes = torch.maximum(_sizes(model, y), model.equation.drift(time, y)[0].abs().amax(0) / model.rate)
        return _steady_part(model, y, sizes, model.rate, dt, too_fast, math.isinf(order))
    except (UserCodeError, Defective, np.linalg.LinAlgError):
        # A perturbed state left the SDE's domain, or the matrix has no eigenbasis. The error is still measured.
        return None, None


def _sizes(model: Model, y: Tensor) -> Tensor:
    sizes = y.abs().amax(0)
    sizes = sizes if sizes.all() else torch.where(sizes > 0, sizes, model.y.abs().amax(0))
    return evened(sizes) if model.user.paired else sizes


def too_fast_for(steps: float, order: float) -> float:
    """Return the radians per step θ from which a frame helps a method of order p over so many steps.

    Without one the error is steps * θ^(p + 1) / (p + 1)!. A shorter step drops the frame only once that is negligible.
    A method of infinite order resolves any rotation that leaves it stable.
    """
    if math.isinf(order):
        return _UNSTABLE / 2
    harmful = (_NEGLIGIBLE_ERROR * math.gamma(order + 2) / steps) ** (1 / (order + 1))
    return min(max(harmful, _FEWEST_RADIANS / steps), _UNSTABLE)


def _steady_part(
    model: Model, y: Tensor, sizes: Tensor, rate: float, dt: float, too_fast: float, takes_decay: bool
) -> tuple[np.ndarray | None, FastPart | None]:
    """Return the mean Jacobian, and its rotating modes if they are too fast for the step and leave a slow remainder.

    If a constant force moves the centre of the rotation noticeably away from 0, the centre is returned with them.
    """
    size, padding = y.shape[1], model.user.padding
    is_stable = rate * dt < _UNSTABLE / 2
    # A short step is judged as one that spans a turn, so that it keeps the frame which that would get.
    dt, slowest = max(dt, 3 * _UNSTABLE / rate), min(_SLOW / dt, too_fast)
    ringing = RINGING * takes_decay
    dense = size - padding <= _MAX_COLUMNS
    if not dense and not model.user.paired:
        return None, None
    nudge = small_nudge(sizes if dense else sizes.max().expand(size))
    times, weights = _window(model, y, min(rate, _WINDOW / dt) if takes_decay else rate)
    if size > 2 * _KRYLOV and not _has_fast_modes(model, y, nudge, times, weights, too_fast, takes_decay):
        return None, None
    linear, largest = _jacobian(model, y, nudge, times, weights, dense)
    linear = torch.where(linear.abs() > largest / 2, linear, 0)  # keep the entries that hardly vary with state and time
    units = y.new_tensor(decompose(to_numpy(linear), slowest, False, ringing)[0].units)
    per_step = dt * (units / units[:, None] if dense else 1)
    with contextlib.suppress(UserCodeError):  # 0 may be outside the SDE's domain
        # At 0 the nonlinear terms mostly vanish, so that equal frequencies come out equal.
        exact, _ = _jacobian(model, torch.zeros_like(y[:1] if model.separable else y), nudge, times, weights, dense)
        linear = torch.where(((exact - linear).abs() * per_step < _NEAR) & (linear != 0), exact, linear)
    linear = torch.where(linear.abs() * per_step > _NEGLIGIBLE, linear, 0)

    spectrum, _ = decompose(to_numpy(linear), slowest, False, ringing)
    fast = FastPart(spectrum)
    if not (fast.frequencies > too_fast).any() or not is_fast_part(model, fast, y, nudge, dt, linear):
        return to_numpy(linear), None
    rows = typical_rows(y, PROBE_PATHS)
    force = torch.tensordot(weights, _samples(model, y[None], rows, times)[:, 0], 1) - multiply(linear, y[rows])
    centre = -applied(spectrum.map(1 / spectrum.eigenvalues), to_numpy(force).mean(0))
    if is_stable:
        # Then a frame is a gain only if the same matrix holds around the orbit, as half a turn later.
        swing = applied(spectrum.map(np.ones(len(spectrum.eigenvalues))), to_numpy(y) - centre)
        with contextlib.suppress(UserCodeError):
            if not is_fast_part(model, fast, y - 2 * y.new_tensor(swing), nudge, math.inf, linear):
                return to_numpy(linear), None
    amplitude = applied(spectrum.reach, np.abs(to_numpy(y) - centre).max(0))
    off_centre = np.abs(applied(fast.generator, centre)) * dt > _OFF_CENTRE * amplitude
    return to_numpy(linear), FastPart(spectrum, centre) if off_centre.any() else fast


def _has_fast_modes(
    model: Model, y: Tensor, nudge: Tensor, times: Tensor, weights: Tensor, too_fast: float, takes_decay: bool
) -> bool:
    """Whether the mean Jacobian of a large state is worth its columns, by the Ritz values of Arnoldi's iteration."""
    rows, hessenberg = typical_rows(y, PROBE_PATHS), np.zeros((_KRYLOV + 1, _KRYLOV))
    base, basis = _samples(model, y[None], rows, times), [to_numpy(4 * random_like(nudge, 11) - 3) / len(nudge) ** 0.5]
    basis[0] /= np.linalg.norm(basis[0])
    for k in range(_KRYLOV):
        stretch = 1 / np.abs(basis[k]).max()
        change = _samples(model, (y + nudge * y.new_tensor(stretch * basis[k]))[None], rows, times) - base
        image = to_numpy(weights @ change[:, 0].mean(1) / nudge) / stretch
        for _ in range(2):  # twice keeps the basis orthogonal
            hessenberg[: k + 1, k] += (along := np.array(basis) @ image)
            image = image - along @ np.array(basis)
        hessenberg[k + 1, k] = np.linalg.norm(image)
        if not hessenberg[k + 1, k] > 0:
            break
        basis.append(image / hessenberg[k + 1, k])
    values = np.linalg.eigvals(hessenberg[:-1])
    return bool(np.abs(values if takes_decay else values.imag).max() > too_fast / 2)


def _window(model: Model, y: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """Return times, and the weights of a Hann window that averages a fast drive out.

    A few distant times with weight 0 are added, so that slow change shows in the largest entries.
    """
    span, far = model.span, model.span.places(irregular(_DISTANT))
    values = model.equation.tolerant.drift(as_double(far), few_states(model))  # a drive may vanish at y itself
    if (values == values[0]).all():
        return as_double(far[:1]), y.new_ones(1)
    length, fractions = min(_WINDOW / rate, span.length), (np.arange(_WINDOW) + 0.5) / _WINDOW
    times = np.append(span.places(scattered(1), length) + length * fractions, far)
    return as_double(times), y.new_tensor(np.append(np.sin(np.pi * fractions) ** 2 * 2 / _WINDOW, 0 * far))


def _jacobian(
    model: Model, y: Tensor, nudge: Tensor, times: Tensor, weights: Tensor, dense: bool
) -> tuple[Tensor, Tensor]:
    """Return the Jacobian's mean over times and states, and the largest magnitude of each entry.

    The row and the column that `logqp` adds are 0. Unless `dense`, only the complex diagonal is measured.
    """
    size, padding = y.shape[1] - model.user.padding, model.user.padding
    moves = nudge.diag()[:size] if dense else (nudge * (torch.arange(len(nudge), device=y.device) % 2 == 0))[None]
    rows = typical_rows(y, PROBE_PATHS)
    base, means, largest = _samples(model, y[None], rows, times), [], []
    for some in moves.split(max(1, _ENTRIES_A_CALL // (y.numel() * len(times)))):
        change = _samples(model, y + some[:, None], rows, times) - base
        means.append(torch.tensordot(weights, change[..., :size].mean(2), 1))
        # A window may meet a drive at one phase. Its entry then changes sign at a distant time, and counts as large.
        departures = change[..., :size] - means[-1][:, None]
        largest.append(torch.maximum(change[..., :size].abs(), 2 * departures.abs()).amax((0, 2)))
    mean, most = (torch.cat(x) / nudge[: len(moves), None] for x in (means, largest))
    if dense:
        return pad(mean.T, (0, padding, 0, padding)), pad(most.T, (0, padding, 0, padding))
    mean, most = (pad(diagonal_map(torch.complex(x[0, 0::2], x[0, 1::2])), (0, padding)) for x in (mean, most))
    return mean, most.abs()


def _samples(model: Model, states: Tensor, rows: np.ndarray, times: Tensor) -> Tensor:
    """Return the drift of these rows at each time and batch of states, with shape (times, batches, rows, d)."""
    pairs = torch.cartesian_prod(torch.arange(len(times), device="cpu"), torch.arange(len(states), device="cpu"))
    chunks = pairs.split(max(1, _ENTRIES_A_CALL // states[0].numel()))
    values = [model.equation.drift(times[chunk[:, 0]], states[chunk[:, 1]])[:, rows] for chunk in chunks]
    return torch.cat(values).unflatten(0, (len(times), -1))
