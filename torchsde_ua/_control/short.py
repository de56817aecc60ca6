"""Finds short steps that meet the tolerance: shape a mesh, solve twice, and refine until the twins agree."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._methods.short.switched import Switched
from .._rules.mesh import MAX_STEPS
from .case import Case
from .choice import Choice, Short
from .gradient import LENIENCE, fit_for_gradient
from .mesh import Skeleton
from .pilot import APART, Pilot, Round
from .schemes import better_scheme, cheap_scheme, may_jump, usual_scheme, weak_order
from .shaping import FEWEST_STEPS, Shaped, local_error
from .twins import ACCEPTED, Gap

_AT_A_JUMP = 100  # the factor by which an embedded error may understate that of a step across a jump
_STRAYED = 1e3  # the factor by which the error of a step is lowered if the twins are apart
_EARLY, _SETTLED = 64, 2000  # steps of a pilot, after which its pace is heeded, and after which it is believed
_LEAST_GAIN, _MOST_GAIN = 1.5, 6  # factors by which one round multiplies the steps
_PATIENCE = 2  # rounds that may lose a path, or leave the error as it was
_DENSE = 16  # steps of the skeleton from which the cheap scheme is worth a trial
_CHEAP, _MOST_COST = 1e6, 1e10  # microseconds: below which the scheme is kept, and past which no round is begun


class Forecast(NamedTuple):
    steps: float
    is_firm: bool  # whether it rests on enough to refuse the solve


class ShortSearch:
    def __init__(self, case: Case) -> None:
        self._case, self._goal = case, case.goal
        self.pilot = Pilot(case, usual_scheme(case))

    def run(self) -> Generator[Forecast, None, Choice]:
        """Yield a forecast of the steps before each piece of work, so that the caller may turn to long steps."""
        case, length = self._case, self._case.request.span.length
        yield Forecast(case.signal_steps, True)
        self._skeleton = Skeleton.of(case, np.array(case.request.times))
        self._fewest = int(self._skeleton.counts(length / FEWEST_STEPS).sum())
        yield Forecast(self._fewest, True)
        if self._suits_the_cheap_scheme(self._fewest) and (cheap := self._cheap_round()):
            return self._accepted([cheap], None)

        local = local_error(self._goal, case.is_noisy)
        if not case.is_noisy and not self._has_switches and may_jump(case):
            local /= _AT_A_JUMP
        shaped = yield from self._shaped(local)
        points, rounds = shaped.points, list[Round]()
        while True:
            yield Forecast(len(points), False)
            rounds.append(latest := self.pilot.measured(points, shaped.extent if shaped.lost_at is None else None))
            if (factor := self._refinement(rounds, shaped)) == 1:
                return self._accepted(rounds, shaped.lost_at)
            if limit := self._limit(rounds, min(factor, _MOST_GAIN)):
                return self._fallen_short(rounds, limit, shaped.lost_at)

            scheme = better_scheme(case, latest.scheme, factor)
            if scheme != latest.scheme and self.pilot.cost(factor * len(points)) > _CHEAP:
                self.pilot, factor = Pilot(case, scheme), _LEAST_GAIN
            if latest.error > APART and not case.is_noisy and shaped.lost_at is None and len(rounds) <= _PATIENCE:
                # The pilot strayed from the solution, so its shortest steps may lie in the wrong places.
                local = max(local / _STRAYED, self._goal.precision)
                shaped = yield from self._shaped(local)
                points, factor = shaped.points, _MOST_GAIN / 2 * len(points) / len(shaped.points)
            points = self._skeleton.refined(points, float(np.clip(factor, 1, _MOST_GAIN)))

    def _suits_the_cheap_scheme(self, steps: float) -> bool:
        """Whether the outputs or the signal ask for so many steps, and those are dear beside compiling."""
        eager, compiled = self.pilot.costs(steps)
        return steps >= _DENSE and not self._has_switches and eager > _CHEAP and compiled > min(eager / 4, 3 * _CHEAP)

    @property
    def _has_switches(self) -> bool:
        return isinstance(self.pilot.stepper.scheme.flow, Switched)

    def _cheap_round(self) -> Round | None:
        """The cheap scheme on little more than those steps, if it meets the tolerance."""
        case = self._case
        pilot, points = Pilot(case, cheap_scheme(case)), self._skeleton.mesh(case.request.span.length / _DENSE)
        for _ in range(_PATIENCE):
            found = pilot.measured(points, None)
            factor = max(found.error / (ACCEPTED * self._goal.tolerance), found.gap.possible_bias) ** 0.5
            if found.is_lost or not factor <= _MOST_GAIN / 2:
                break
            if factor <= 1:
                self.pilot = pilot
                return found
            points = self._skeleton.refined(points, math.ceil(factor))
        return None

    def _shaped(self, local: float) -> Generator[Forecast, None, Shaped]:
        shaping = self.pilot.shaping(self._skeleton, local)
        while True:
            try:
                taken, expected = next(shaping)
            except StopIteration as finished:
                shaped: Shaped = finished.value
                return shaped
            steps = max(self._fewest, expected if taken >= _EARLY else taken)
            yield Forecast(steps, taken >= _SETTLED)
            self.pilot.compiles(steps)

    def _refinement(self, rounds: list[Round], shaped: Shaped) -> float:
        """The factor by which the steps should be multiplied, or 1 if they are enough."""
        latest = rounds[-1]
        tolerance = self._goal.reachable(latest.extent)
        if latest.is_lost and shaped.lost_at is None and sum(x.is_lost for x in rounds) <= _PATIENCE:
            return _MOST_GAIN / 2
        if latest.error <= tolerance:
            return _MOST_GAIN / 2 if latest.gap.is_blind else self._caution(rounds)
        if self._error_above_rounding(latest) <= tolerance:
            return 2

        order = min(latest.scheme.flow.order, 3.0 if self._case.is_noisy else 6.0)
        if len(rounds) > 1 and (earlier := rounds[-2]).scheme == latest.scheme and 0 < earlier.error < APART:
            seen = math.log(earlier.error / latest.error) / math.log(len(latest.points) / len(earlier.points))
            order = min(max(seen, 1), order)
        return float(
            max((min(latest.bias, 3 * latest.error, 1e30) / (ACCEPTED * tolerance)) ** (1 / order), _LEAST_GAIN)
        )

    def _caution(self, rounds: list[Round]) -> float:
        """The factor that leaves no room for a bias which sampling hides, or 1.

        Twins that a sensitive flow has parted hide as much on any mesh. So once refining has not brought them
        closer, the order of the scheme is trusted.
        """
        latest, order = rounds[-1], self._weak_order(rounds)
        factor, patience = latest.gap.caution(order), 1 if latest.gap.has_parted else _PATIENCE + 1
        if (
            len(rounds) > patience
            and latest.gap.possible_bias > 0.7 * (earlier := rounds[-1 - patience]).gap.possible_bias
        ):
            factor = earlier.gap.caution(order) * len(earlier.points) / len(latest.points)
        return max(factor, 2) if factor > _LEAST_GAIN else 1

    def _weak_order(self, rounds: list[Round]) -> int:
        """That of the scheme, or 1 if the bias has fallen more nearly so, as it does where g is not smooth."""
        shown = [x for x in rounds if x.scheme == rounds[-1].scheme and not x.gap.has_parted and 0 < x.error < APART]
        if self._case.is_noisy and len(shown) > 1:
            earlier, later = shown[-2:]
            refinement = (len(later.points) - 1) / (len(earlier.points) - 1)
            if earlier.bias < later.bias * refinement**1.5:
                return 1
        return weak_order(self._case, rounds[-1].scheme)

    def _error_above_rounding(self, found: Round) -> float:
        """The error, less the gaps that the rounding of the widest component can have left in far smaller ones."""
        sizes, widest = self._goal.sizes(found.extent), found.extent.magnitudes.max()
        rounding = 8 * self._goal.precision * len(found.points) ** 0.5 * widest / sizes
        is_residue = (found.gap.certain <= rounding) & (sizes < 1e-6 * widest)
        return Gap.exact(np.where(is_residue, 0, found.gap.certain)).error(found.weights)

    def _limit(self, rounds: list[Round], factor: float) -> str:
        """Why no further round is to be run, if none is."""
        latest, steps = rounds[-1], len(rounds[-1].points) * factor
        if self._is_beyond_limits(steps):
            return "Shorter steps would pass the limit on their number or their cost."
        if latest.error <= self._goal.tolerance and not latest.gap.is_blind and not latest.is_lost:
            return ""
        errors = [max(x.error, x.gap.is_blind) for x in rounds if not x.is_lost or latest.is_lost]
        piled_up = 30 * steps**0.5 * self._goal.rounding(latest.extent)
        is_rounding = not latest.gap.is_blind and self._error_above_rounding(latest) <= min(piled_up, APART)
        patience = 1 if is_rounding else _PATIENCE + (errors[-1] > APART)
        if len(errors) <= patience or min(errors[-patience:]) <= 0.7 * min(errors[:-patience]):
            return ""
        if is_rounding:
            return self._goal.rounding_limit
        return "Shorter steps do not lower it, as when the SDE is singular or very sensitive."

    def _accepted(self, rounds: list[Round], lost_at: float | None) -> Choice:
        """The steps are still multiplied, so that half of the tolerance would be met even at order 1."""
        found, order = rounds[-1], self._weak_order(rounds)
        factor = max(
            min(found.gap.caution(order), _LEAST_GAIN), found.error / (ACCEPTED * self._goal.reachable(found.extent))
        )
        points = self._skeleton.refined(found.points, factor)
        errors, gradient = found.gap.estimates(self._goal.tolerance) / factor**order, math.nan
        if self._case.needs_a_gradient and lost_at is None and not found.is_chaotic and found.gap.possible_bias <= 2:
            points, gradient = self._fit_for_gradient(found, points)
            if may_jump(self._case) and not self._has_switches and gradient <= LENIENCE * self._goal.tolerance:
                gradient = math.nan  # both twins leave out the movement of the jumps
        choice = self._choice(found, points, errors, self._goal.rounding_limit, lost_at)
        return choice._replace(estimate=replace(choice.estimate, gradient=gradient))

    def _fit_for_gradient(self, found: Round, points: np.ndarray) -> tuple[np.ndarray, float]:
        def refined(points: np.ndarray, factor: float) -> np.ndarray | None:
            return None if self._is_beyond_limits(factor * len(points)) else self._skeleton.refined(points, factor)

        error_of = partial(self.pilot.gradient_error, extent=found.extent)
        return fit_for_gradient(points, error_of, refined, self._goal.reachable(found.extent))

    def _is_beyond_limits(self, steps: float) -> bool:
        return steps > MAX_STEPS or self.pilot.cost(steps) > _MOST_COST

    def _fallen_short(self, rounds: list[Round], limit: str, lost_at: float | None) -> Choice:
        best = min(reversed(rounds), key=lambda x: (x.is_lost, x.gap.is_blind, self._error_above_rounding(x)))
        errors = (best.gap.likely if best.gap.is_blind else best.gap.certain).max(1)
        if (error := self._error_above_rounding(best)) < best.error:
            errors = errors.clip(max=error)
        self.pilot = self.pilot if best.scheme == rounds[-1].scheme else Pilot(self._case, best.scheme)
        return self._choice(best, best.points, errors, limit, lost_at)

    def _choice(
        self, found: Round, points: np.ndarray, errors: np.ndarray, limit: str, lost_at: float | None
    ) -> Choice:
        estimate = self._goal.estimate(found.points[found.marks], errors, found.weights, found.extent, found.is_chaotic)
        route = Short(found.scheme, self._skeleton, points, self.pilot.compiles(len(points)))
        return Choice(route, estimate, limit, lost_at, float((found.defects / estimate.sizes).max()))
