"""Checks long steps against short ones on the user's own f and g, in a few windows of some cycles.

Halving a step cannot show an error that does not depend on it, such as that of averaging or of a false linear part.
"""

import contextlib
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._engine.request import Request
from .._engine.short.noise import Seeded
from .._engine.short.stepper import Stepper
from .._equation.clock import Clock
from .._equation.closure import Swap
from .._equation.devices import has_float64
from .._equation.finite import largest
from .._equation.user_errors import UserCodeError, guarded
from .._equation.user_sde import UserSDE
from .._methods.rk2 import RK2
from .._methods.short.runge_kutta import DORMAND_PRINCE_5, DORMAND_PRINCE_8
from .._methods.short.scheme import ShortScheme
from .._probing.rounding import to_numpy
from .._probing.states import PROBE_PATHS, typical_rows
from .._rules.times import as_double, scattered
from .case import Case
from .choice import Long
from .goal import Extent
from .marching import fresh_schedule, solve_pilot
from .mesh import Skeleton, split
from .schemes import usual_scheme
from .twins import ACCEPTED, Twins, window_error

_STEPS = 32  # short ones in a window
_HALVINGS = 4  # of those, until they agree among themselves
_SAMPLES = 64  # times at which the drift is looked at, to find where it is strongest
_NOISY_PATHS = 2**11  # to which a small batch is enlarged to compare spreads
_NOISY_ENTRIES = 2**14  # the most that its states then hold


class Windows:
    """`h` is about the length of a short step."""

    def __init__(self, case: Case, h: float) -> None:
        self._case, self._h = case, h

    def agree(self, route: Long, times: np.ndarray, states: Tensor, extent: Extent, has_noise: bool) -> bool:
        """Compare where the drift is strongest, and late in the span. The pilot has `states` at the `times`.

        `ua_rk2` averages the drive, so an error in one window may pile up over all the others. With `has_noise`, the
        spreads are compared too.
        """
        case, span = self._case, self._case.request.span
        for start in self._strongest(self._few(states[len(states) // 2])), span.start + 0.93 * span.length:
            window, y = self._window(route, start), states[int(np.abs(times - start).argmin())]
            repeats = span.length / (window[1] - window[0]) if route.method is RK2 else 1
            share = ACCEPTED * case.goal.tolerance / repeats
            gap, own, points = self._compared(route, window, self._few(y), share * case.goal.sizes(extent))
            if not (gap <= share * case.goal.sizes(extent.joined(own))).all():
                return False
            if has_noise and not self._spreads_agree(route, points, y, extent):
                return False
            has_noise = has_noise and case.problem.tapes.diffusion.uses_time
        return True

    def _few(self, y: Tensor) -> Tensor:
        return y[typical_rows(y, PROBE_PATHS).tolist()] if self._case.model.separable else y

    def _window(self, route: Long, start: float) -> np.ndarray:
        span, length = self._case.request.span, min(_STEPS * self._h, route.dt)
        start = max(min(start, span.end - length), span.start)
        return np.array([start, start + length])

    def _strongest(self, y: Tensor) -> float:
        """A time at which some component of the drift is near its largest."""
        times = np.append(
            self._case.request.span.places(scattered(_SAMPLES)), [x.peak for x in self._case.signal.pulses()[:_SAMPLES]]
        )
        sizes = to_numpy(largest(self._case.model.equation.tolerant.drift(as_double(times), y), 1))
        return float(times[(sizes / sizes.mean(0).clip(1e-300)).max(1).argmax()]) - _STEPS * self._h / 2

    @cached_property
    def _noise_free(self) -> tuple[UserSDE, Clock, torch.dtype]:
        """The SDE without its noise, in float64 if it allows that: the bias of one window may be below float32."""
        case, clock = self._case, self._case.model.equation.clock
        user = case.request.user._replace(g_prod=lambda t, y, v: torch.zeros_like(y))
        if case.y0.dtype != torch.float64 and has_float64(case.y0.device):
            held = [x for x in case.problem.tapes.captured if x.dtype == case.y0.dtype]
            swap = Swap.of(held, [x.detach().double() for x in held])
            wide = user.wrapped(lambda function: partial(swap.call, function))
            with contextlib.suppress(UserCodeError):
                guarded(wide.f)(clock.in_float64()(as_double(case.request.span.start)), case.y0.double())
                return wide, clock.in_float64(), torch.float64
        return user, clock, case.y0.dtype

    def _compared(
        self, route: Long, window: np.ndarray, y: Tensor, allowed: np.ndarray
    ) -> tuple[np.ndarray, Extent, np.ndarray]:
        """Without noise: how far the long step misses the short ones, beyond rounding, and their extent and mesh."""
        case, (user, clock, dtype) = self._case, self._noise_free
        y, flow = y.to(dtype), usual_scheme(case).flow
        long = _one_step(route, replace(case.request, user=user, clock=clock), window, y)

        equation = replace(case.model.equation, f=user.f, clock=clock).tolerant
        stepper = Stepper(
            replace(case.model, y=y), ShortScheme(DORMAND_PRINCE_8 if flow is DORMAND_PRINCE_5 else flow, None)
        )
        points, ends = Skeleton.of(case, window).mesh(self._h), list[np.ndarray]()
        for _ in range(_HALVINGS):
            states = to_numpy(stepper.run(equation, points, Seeded(0), y, 0, range(1, len(points))).states)
            ends.append(states[-1])
            extent, gap = Extent.of(states), np.abs(to_numpy(long) - states[-1]).max(0)
            rounding = 16 * torch.finfo(dtype).eps * (extent.magnitudes + 1e-3 * extent.magnitudes.max())
            own = np.abs(ends[-1] - ends[-2]).max(0) if len(ends) > 1 else np.inf
            if (gap <= allowed + rounding).all() or (gap > allowed + rounding + own).any():
                break
            points = split(points)
        return gap - rounding, extent, points

    def _spreads_agree(self, route: Long, points: np.ndarray, y: Tensor, extent: Extent) -> bool:
        """Whether the noise spreads the paths as far in one long step as in short ones between these points."""
        case, span, window = self._case, self._case.request.span, points[[0, -1]]
        if case.model.separable:
            paths = max(len(case.y0), min(_NOISY_PATHS, _NOISY_ENTRIES // y.shape[1]), PROBE_PATHS)
            y = self._few(y)[-1:].expand(paths, -1).clone()
        long = _one_step(route, case.request, window, y)
        stepper = Stepper(replace(case.model, y=y), usual_scheme(case))
        equation = case.model.equation.tolerant
        short = stepper.run(equation, points, Seeded(0), y, 0, [len(points) - 1]).states

        # Unlike paths would hide the spread of the noise among their own, so each is taken from its noise-free end.
        noise_free = Stepper(stepper.model, stepper.scheme._replace(splitting=None))
        centre = (
            0 if case.model.separable else noise_free.run(equation, points, Seeded(0), y, 0, [len(points) - 1]).states
        )
        moves = Twins(*(x - centre - (x - centre).mean(1, keepdim=True) for x in (long[None], short)))
        return window_error(moves, extent, np.ptp(window) / span.length, case.goal) <= case.goal.tolerance


def _one_step(route: Long, request: Request, window: np.ndarray, y: Tensor) -> Tensor:
    """The state after one long step over the window."""
    start, end = window.tolist()
    request = route._replace(dt=end - start).applied_to(request.part(start, end, y))
    return solve_pilot(fresh_schedule(request), (y,), request.times).outputs(y)[-1]
