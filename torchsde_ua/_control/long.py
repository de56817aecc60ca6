"""Tries long steps. They are judged by solving twice, checked against short steps, and may decline."""

import contextlib
import math
from dataclasses import replace
from functools import partial

import numpy as np

from .. import _progress as progress
from .._equation.degree import degree_in_state
from .._methods.collocation.scheme import Collocation
from .._methods.rk2 import RK2
from .._methods.stroboscopic.scheme import Stroboscopic
from .allowance import Allowance, Declined
from .case import Case
from .choice import Choice, Long
from .gradient import fit_for_gradient
from .long_pilot import LongPilot, Measured, Planned
from .twins import ACCEPTED, AIM
from .windows import Windows

_SAVING = 8  # the fewest short steps that a long one must replace
_LEAP = 32  # periods, below which a stroboscopic step saves too little
_FIRST_STEPS, _MOST_STEPS = 8, 1e6
_APART = 0.2  # an error from which no order can be read
_LEAST_GAIN, _MOST_GAIN = 1.5, 6  # factors by which a round multiplies the steps; the latter while the twins are apart
_BLURRED = 3  # times the bias that is allowed: if a pilot could hide more, all paths are solved twice
_ROUGH = 0.01  # the error in law that a single step may have, beside the tolerance
_PANEL = 50.0  # microseconds for the exact flow over one cycle, of a small matrix that all paths share
_QUICK = 1e6  # microseconds, up to which the exact flow comes first though it resolves every cycle
_TIGHT = 1e-4  # the tolerance below which high order comes first


class LongSearch:
    """Long steps in place of so many short ones. The pilots may cost `budget` microseconds, as may the solves."""

    def __init__(self, case: Case, short_steps: float, budget: float) -> None:
        self._case, self._short_steps, self._allowance = case, short_steps, Allowance(budget)
        self._most_steps = min(short_steps / _SAVING, _MOST_STEPS)
        self.fallback: Choice | None = None  # a route that came near the tolerance, and then stalled
        self.planned: Planned | None = None  # the chosen route's plan, if the solve can take it from the pilot
        self._windows = Windows(case, case.request.span.length / short_steps)

    def run(self) -> Choice | None:
        routes = self._routes()
        periods = self._case.request.span.length / (self._case.signal.period or math.inf)
        if periods > _LEAP * _FIRST_STEPS and self._case.is_noisy:  # only this takes strong noise along a strong drive
            routes.append(routes[0]._replace(method=Stroboscopic, order=None))
        for route in routes:
            progress.doing(f"trying long steps of {route.method.name}")
            with contextlib.suppress(Declined, ValueError), self._allowance.metered(self._case.model):
                return self._fitted(route)
        return None

    def _routes(self) -> list[Long]:
        """`ua_rk2` is the cheaper, but only for a weak drive. Collocation resolves each cycle that it cannot leap."""
        case, tolerance, signal = self._case, self._case.goal.tolerance, self._case.signal
        dt, (paths, size) = case.request.span.length / _FIRST_STEPS, case.y0.shape
        order = case.request.settings.order or (4 if tolerance > 3e-4 else 6 if tolerance > 3e-8 else 8)
        collocation, rk2 = Long(Collocation, order, dt, tolerance), Long(RK2, None, dt, tolerance)

        is_linear = degree_in_state(case.problem.tapes.drift) <= 1
        if is_linear and case.noise_degree > 0:  # the exact flow takes such noise at many stages of each step
            return [collocation, rk2] if tolerance < _TIGHT else [rk2, collocation]
        if is_linear and not (signal.repeats or signal.period):
            matrices = max(size / 4, 1) ** 2 * (1 if case.model.separable else paths)
            resolving = case.signal_steps / math.pi * _PANEL * matrices
            routes = [collocation, rk2] if resolving < _QUICK else [rk2, collocation]
            return routes if resolving < self._allowance.left else [rk2]
        if self._short_steps > _SAVING * case.signal_steps:  # the state's own motion keeps the steps short
            return [collocation, rk2]
        if not signal.period:
            return [rk2]
        return [collocation, rk2] if is_linear or tolerance < _TIGHT else [rk2, collocation]

    def _fitted(self, route: Long) -> Choice:
        case, errors = self._case, list[float]()
        while True:
            pilot = LongPilot(case, self._allowance)
            found = pilot.measured(route)
            if (error := self._error(pilot, route, found)) > ACCEPTED * case.goal.reachable(found.extent):
                if not errors and not self._is_worth_refining(route, found):
                    raise Declined
                errors.append(error)
                if len(errors) > 2 and 0.7 * errors[-3] < min(errors[-2:]) < _APART and not case.is_noisy:
                    self._keep_as_fallback(route, found, max(errors[-2:]))
                    raise Declined
                route = self._shortened(route, found.steps, self._refinement(route, errors))
            elif found.gap.possible_bias > _BLURRED and len(case.pilot) < len(case.y0):
                case = replace(case, pilot_share=1)
            else:
                break

        if not self._agrees_with_short_steps(case, route, found):
            raise Declined
        order = 1 if case.noise_degree > 0 else 2  # a g that depends on the state may oscillate along the paths
        caution = found.gap.caution(order)
        estimates = found.gap.estimates(case.goal.tolerance) / caution**order
        estimate = case.goal.estimate(found.times, estimates, found.weights, found.extent)
        route = self._shortened(route, found.steps, caution) if caution > 1 else route
        if case.needs_a_gradient and found.gap.possible_bias <= 2:
            route, gradient = self._fit_for_gradient(pilot, route, found)
            estimate = replace(estimate, gradient=gradient)
        if caution == 1 and not (case.is_training or case.model.trained):
            self.planned = found.planned
        return Choice(route, estimate, case.goal.rounding_limit)

    def _agrees_with_short_steps(self, case: Case, route: Long, found: Measured) -> bool:
        """The matrix exponential needs no such check: it has no signal to miss, and it averages nothing."""
        if found.is_exact and not case.signal.parts:
            return True
        states = found.states[:, np.flatnonzero(~case.undefined[case.pilot]).tolist()]
        with self._allowance.waived():  # to stop here would waste the pilots that have passed
            return self._windows.agree(route, found.times, states, found.extent, case.is_noisy and not found.is_exact)

    def _fit_for_gradient(self, pilot: LongPilot, route: Long, found: Measured) -> tuple[Long, float]:
        """The exact flow has an exact gradient. Past the limit on long steps, short ones take the solve."""
        if found.is_exact:
            return route, found.error
        error_of = partial(pilot.gradient_error, extent=found.extent)
        tolerance = self._case.goal.reachable(found.extent)
        return fit_for_gradient(route, error_of, lambda x, factor: self._shortened(x, found.steps, factor), tolerance)

    def _error(self, pilot: LongPilot, route: Long, found: Measured) -> float:
        """That of the twins, unless they have parted so far that their agreement in law may be one of two wrongs."""
        if found.gap.is_blind:
            return max(found.error, _APART)
        if found.error > ACCEPTED * self._case.goal.tolerance or not self._case.is_noisy or found.is_exact:
            return found.error
        local = pilot.local_error(route, found)
        return found.error if local <= _ROUGH + self._case.goal.tolerance else local

    def _refinement(self, route: Long, errors: list[float]) -> float:
        """The factor by which to multiply the steps, after rounds with these errors."""
        if errors[-1] >= _APART:
            return _MOST_GAIN
        order = 2 if self._case.is_noisy else route.order or 2
        factor = (errors[-1] / (AIM * self._case.goal.tolerance)) ** (1 / order)
        return float(np.clip(factor, _LEAST_GAIN, _MOST_GAIN * (1 if self._case.is_noisy else _MOST_GAIN)))

    def _keep_as_fallback(self, route: Long, found: Measured, error: float) -> None:
        """Rounding makes such an error erratic, so the larger of the last two is reported."""
        case = self._case
        relaxed = replace(case, request=replace(case.request, settings=replace(case.request.settings, tolerance=error)))
        windows = Windows(relaxed, case.request.span.length / self._short_steps)
        if error < _APART and windows.agree(route, found.times, found.states, found.extent, False):
            estimate = case.goal.estimate(found.times, np.full(len(found.times), error), found.weights, found.extent)
            self.fallback = Choice(route, estimate, case.goal.rounding_limit)

    def _is_worth_refining(self, route: Long, found: Measured) -> bool:
        """Make the checks that do not depend on the step, before any dearer round."""
        case = self._case
        if found.error > _ROUGH and not self._can_follow(route):
            return False
        start = case.y0[np.flatnonzero(~case.undefined).tolist()][None]
        return route.method is not RK2 or self._windows.agree(
            route, np.array([case.request.span.start]), start, found.extent, False
        )

    def _can_follow(self, route: Long) -> bool:
        """Whether the twins keep together over a few of the shortest steps that would be of any use."""
        case, start = self._case, self._case.request.span.start
        dt = min(case.request.span.length / self._most_steps, route.dt)
        part = Case.of(
            case.request.part(start, start + _FIRST_STEPS * dt, case.y0), case.problem, case.model, case.signal
        )
        return LongPilot(part, self._allowance).measured(route._replace(dt=dt)).error < _APART

    def _shortened(self, route: Long, steps: int, factor: float) -> Long:
        """A plan may have added `steps` to those that were asked for, and then a few more would change nothing."""
        length = self._case.request.span.length
        steps = math.ceil(factor * max(length / route.dt, steps / factor**0.5))
        if steps > self._most_steps:
            raise Declined
        return route._replace(dt=length / steps)
