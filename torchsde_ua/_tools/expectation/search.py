"""Adds levels or paths until the tolerance is met. The controller chooses the route and the coarsest mesh."""

import contextlib
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .allotting import allot, previous_count
from .estimate import MeanEstimate, estimate, fades
from .levels import Level, Sampler
from .points import MOST_POINTS, REPLICATES
from .problem import STRONG, Discretisation
from .routes import NamedSteps, ShortSteps

LEVELS = 3  # the fewest levels; they give two changes, in case one is small by chance
_FIRST_STEPS = 4  # steps of the coarsest level; with fewer, the error seldom falls steadily
_FIRST_POINTS = 64  # about a thousand paths, which cost little more than a solve's overhead
# A new level takes at least this many times the steps of the last, since a similar mesh shows no error.
_REFINEMENT = 1.4
_STEP_SHARE = 0.5  # a step error that is surely above this share of the tolerance calls for a shorter step
_NEGLIGIBLE = 1 / 8  # more paths are pointless once the sampling error is this share of an error that cannot be reduced
_PARTED = 0.9  # spreads by which most components of a path differ on two levels; independent ones differ by 1.4
_RESOLVED = 8  # with this many steps in a period, no method averages over it
# Up to this many steps, the stroboscopic method may resolve a period equally finely on every level.
_EVEN_RESOLUTION = 32
# The controller's tolerances. The first gives the coarsest level, from which the levels refine. The others are tried if
# its long steps have an error that halving them does not lower.
_TOLERANCES = 0.03, 1e-3, 1e-5, 1e-7
_TOO_LONG = {"stiff", "macro", "long_leap"}  # the topics of the warnings that a shorter step cures


@dataclass(frozen=True)
class Target:
    """The tolerances, choices and limits that the user gave to `expectation`."""

    atol: float
    rtol: float
    method: str | None
    dt: float | None
    max_paths: int
    max_steps: int

    def first_step(self, length: float) -> float:
        length = length or 1.0  # a single time takes no step
        return min(self.dt, length) if self.dt else length / min(_FIRST_STEPS, self.max_steps >> (LEVELS - 1))

    def tolerance(self, mean: Tensor) -> Tensor:
        return self.atol + self.rtol * mean.abs()


class Search:
    """The adaptive loop of multilevel Monte Carlo.

    Attributes:
        levels: From coarse to fine. Each has at most half the step of the one before, and no more paths.
        out_of_paths: Whether `max_paths` cut a round short.
        short_of_time: Whether `max_seconds` did.
    """

    def __init__(self, sampler: Sampler, goal: Target, first_step: float) -> None:
        self._sampler, self._problem, self._goal = sampler, sampler.problem, goal
        self._first_step, self._tolerances = first_step, iter(() if goal.method else _TOLERANCES)
        affordable = max(goal.max_paths // (REPLICATES * 2 * LEVELS), 1)
        self._first_count = min(_FIRST_POINTS, 1 << (affordable.bit_length() - 1))
        self.levels: list[Level] = []
        self.out_of_paths = self.short_of_time = self._have_parted = False

    @property
    def order(self) -> float:
        return self._route.order

    def run(self) -> MeanEstimate:
        """Improve the estimate until it meets the tolerance or a limit is reached, and return it."""
        if self._goal.method or not self._problem.span.length:
            self._start(Discretisation(NamedSteps(self._goal.method or "ua_auto", {}), self._first_step))
        else:
            self._start(self._piloted(next(self._tolerances)))
        while True:
            while len(self.levels) < LEVELS and not self._have_parted:
                self._add_level(self._next_step())
            self._have_parted = self._have_parted or self._part()
            if self._have_parted:
                del self.levels[1:-1]
            found = estimate(self._problem, self.levels, self.order, self._goal.dt is not None)
            tolerance = torch.full_like(found.step, math.inf)
            tolerance[self._problem.shown] = self._goal.tolerance(found.mean[self._problem.shown])
            if (found.error <= tolerance).all() or self.out_of_time or not self._improve(found, tolerance):
                return found

    @property
    def out_of_time(self) -> bool:
        return self._sampler.seconds_left() <= 0

    def may_refine(self, dt: float) -> bool:
        return self._goal.dt is None and self._problem.steps(dt) <= self._goal.max_steps

    def _piloted(self, tolerance: float) -> Discretisation:
        """The controller's route, with the step of the coarsest level."""
        route, dt = self._sampler.agreed(self._problem.piloted(tolerance, range(self._first_count)))
        if isinstance(route, ShortSteps):
            if not self.may_refine(dt / 2 ** (LEVELS - 1)):
                fewest = self._goal.max_steps >> (LEVELS - 1)
                route = route.evened(self._goal.dt or self._problem.span.length / fewest)
            return Discretisation(route, route.dt)
        first = self._first_step
        while 2 * dt < first and self.may_refine(first / 2**LEVELS):  # the pilot does not rule out half of its steps
            first /= 2
        return Discretisation(route, first)

    def _start(self, scheme: Discretisation) -> None:
        self._route, self.levels, self._have_parted = scheme.route, [], False
        self._add_level(scheme.dt)

    def _part(self) -> bool:
        """Return whether the paths of the two finest levels are nearly independent, though their steps are accurate.

        The flow is then sensitive, and the change from one level to the next has as much noise as the mean. Only the
        outermost levels are kept, whose change is the largest beside that noise.
        """
        if not (isinstance(self._route, ShortSteps) and self._route.is_shaped) or self._problem.functions.switches:
            return False
        paths = min(len(level.ends) for level in self.levels)
        coarse, fine = (level.ends[:paths] for level in self.levels[-2:])
        gaps, spreads = (coarse - fine).std(0), torch.maximum(coarse.std(0), fine.std(0))
        return bool(2 * (gaps > _PARTED * spreads).sum() > (spreads > 0).sum())

    def _next_step(self) -> float:
        dt = self.levels[-1].scheme.dt / 2
        while self._problem.steps(dt) < _REFINEMENT * self.levels[-1].steps:
            dt /= 2
        return dt

    def _improve(self, found: MeanEstimate, tolerance: Tensor) -> bool:
        """Add a finer level, add paths or change the method, whichever the error calls for.

        Return False if none can.
        """
        finer, matters = self._next_step(), bool((found.averaging > _STEP_SHARE * tolerance).any())
        if matters and not fades(self.levels) and self._switch():
            return True
        curable = found.averaging * (matters and self._averaging_error_falls())
        may_refine = self.may_refine(finer) and self._affords(self._first_count)
        may_refine = may_refine and self._has_time(2 * self._first_count * self.levels[-1].pace)
        floor, step = found.rounding + found.averaging - curable, found.step + curable
        room = torch.maximum(tolerance - floor, floor)
        sure = found.sure_step + curable
        if not (may_refine and (sure > _STEP_SHARE * room).any()):
            allowed, noise = torch.maximum(room - sure, _NEGLIGIBLE * sure), found.step - found.sure_step
            if (found.sampling[0] + noise > allowed).any():
                return self._add_paths(found.sampling, noise, allowed)
        if not may_refine or (step <= _STEP_SHARE * room).all():
            return False
        self._add_level(finer)
        return True

    def _add_paths(self, sampling: list[Tensor], noise: Tensor, allowed: Tensor) -> bool:
        """Grow the levels towards a sampling error of `allowed`, within `max_paths`. Return whether any has changed."""
        # An entry needs no paths if it has no sampling error, or if its time is not an output and has no tolerance.
        noise, *tails = (torch.where((x > 0) & allowed.isfinite(), x / allowed, 0) for x in (noise, *sampling))
        counts = [level.count for level in self.levels]
        wanted = allot(counts, [level.steps + 1 for level in self.levels], tails, noise)
        if self._have_parted:  # then more paths on the coarse level alone add noise
            wanted = [wanted[0]] * len(wanted)
        # A coarsest level with no more paths than the next cancels from the mean.
        if len(wanted) > LEVELS and wanted[0] == wanted[1]:
            del self.levels[0]
            return True
        while not self._may_grow_to(wanted):
            wanted = [max(previous_count(new), old) for new, old in zip(wanted, counts)]
            if wanted == counts:
                return False
        for level, count in zip(list(self.levels), wanted):
            if count > level.count and not self._extend(level, count):
                break
        return True

    def _may_grow_to(self, counts: list[int]) -> bool:
        more = [count - level.count for count, level in zip(counts, self.levels)]
        seconds = sum(points * level.pace for points, level in zip(more, self.levels))
        return counts[0] <= MOST_POINTS and self._affords(sum(more)) and self._has_time(seconds)

    def _has_time(self, seconds: float) -> bool:
        """Return whether this much more work fits within `max_seconds`, and remember if it does not."""
        fits = seconds <= self._sampler.seconds_left()
        self.short_of_time |= not fits
        return fits

    def _averaging_error_falls(self) -> bool:
        """Return whether shorter steps can lower the error that halving the step does not show."""
        if self._route.method == STRONG:  # they resolve a period better, until rounding dominates
            before, last = (torch.as_tensor(level.averaging).max() for level in self.levels[-2:])
            return self.levels[-1].steps <= _EVEN_RESOLUTION or bool(last < before)
        if fades(self.levels) or self._route.method == "ua_collocation":
            return True
        return self._problem.period is not None and self.may_refine(self._problem.period / _RESOLVED)

    def _switch(self) -> bool:
        """Start again if the controller takes another method at a tighter tolerance. Return whether it does."""
        for tolerance in () if self.out_of_time else self._tolerances:
            with contextlib.suppress(ValueError):  # it finds no route
                route, dt = self._piloted(tolerance)
                if route.method != self._route.method:
                    self._start(Discretisation(route, dt if isinstance(route, ShortSteps) else self._first_step))
                    return True
        return False

    def _affords(self, points: int) -> bool:
        """Return whether this many more points fit within `max_paths`, and remember if they do not."""
        fits = self._sampler.paths + points * REPLICATES <= self._goal.max_paths
        self.out_of_paths |= not fits
        return fits

    def _add_level(self, dt: float) -> None:
        self.levels.append(Level(Discretisation(self._route, dt)))
        self._extend(self.levels[-1], self._first_count)

    def _extend(self, level: Level, count: int) -> bool:
        """Add paths, and act on what their solves say. Returns whether the level is still in use."""
        self._sampler.extend(level, count)
        dt = level.scheme.dt
        if "amplitude" in level.messages and self._switch():
            return False
        is_too_long = _TOO_LONG & set(level.messages) and not self.out_of_time
        if (level.lost or is_too_long) and self.may_refine(dt / 2**LEVELS):
            self.levels = [other for other in self.levels if other.scheme.dt < dt]
            self._have_parted = False
            if not self.levels:  # a named method that ends in NaN is far from stable
                is_far = level.lost and isinstance(self._route, NamedSteps) and self.may_refine(dt / 2 ** (LEVELS + 1))
                self._add_level(dt / 4 if is_far else dt / 2)
        elif level.lost:
            raise ValueError(
                f"{level.lost}, at dt={dt:.3g}, so there is no mean. Check that the solution does not blow up or leave "
                "the domain of `f`, `g` and `fn`. If it only needs shorter steps, "
                + ("raise `max_steps`." if self._goal.dt is None else "lower `dt`, or leave it out.")
            )
        else:
            return True
        return False
