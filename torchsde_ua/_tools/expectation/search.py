"""Chooses the method, the steps and the numbers of paths, adding levels or paths until the tolerance is met."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._plugin.solvers import SOLVERS
from .estimate import Estimate, estimate, fades
from .levels import Level, Sampler
from .points import MOST_POINTS, REPLICATES
from .problem import STRONG, Scheme

LEVELS = 3  # the fewest levels; they give two changes, in case one is small by chance
_FIRST_STEPS = 4  # steps of the coarsest level; with fewer, the error seldom falls steadily
_FIRST_POINTS = 64  # about a thousand paths, which cost little more than a solve's overhead
# A new level takes at least this many times the steps of the last, since a similar mesh shows no error.
_REFINEMENT = 1.4
_STEP_SHARE = 0.5  # a step error that is surely above this share of the tolerance calls for a shorter step
# The share of the tolerance allowed to a step error that may be sampling noise, while more paths settle it.
_DOUBTFUL_SHARE = 0.75
_MOST_GROWTH = 16  # the most that a level grows in one round, since a spread from few points is unreliable
_NEGLIGIBLE = 1 / 8  # more paths are pointless once the sampling error is this share of an error that cannot be reduced
_RESOLVED = 8  # with this many steps in a period, no method averages over it
# Up to this many steps, the stroboscopic method may resolve a period equally finely on every level.
_EVEN_RESOLUTION = 32
_STRONG_COST = 8  # the cost of a step of collocation, in steps of the usual method
_USUAL, _ACCURATE = "ua_rk2", "ua_collocation"
_COARSEST = 0.03  # the tolerance of the pilot, which chooses the coarsest level; the levels refine from there
_TOO_LONG = {"stiff", "macro", "long_leap"}  # the topics of the warnings that a shorter step cures


@dataclass(frozen=True)
class Goal:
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

    def __init__(self, sampler: Sampler, goal: Goal, first_step: float) -> None:
        self._sampler, self._problem, self._goal = sampler, sampler.problem, goal
        self._first_step, self._method, self._may_switch = first_step, goal.method or _USUAL, goal.method is None
        affordable = max(goal.max_paths // (REPLICATES * 2 * LEVELS), 1)
        self._first_count = min(_FIRST_POINTS, 1 << (affordable.bit_length() - 1))
        self.levels: list[Level] = []
        self.out_of_paths = self.short_of_time = False

    @property
    def order(self) -> float:
        return SOLVERS[self._method].method.weak_order

    def run(self) -> Estimate:
        """Improve the estimate until it meets the tolerance or a limit is reached, and return it."""
        if self._may_switch and self._goal.dt is None and self._problem.span.length:
            self._method, dt = self._sampler.agreed(self._problem.piloted(_COARSEST, range(self._first_count)))
            self._problem.repeats = LEVELS
            # The pilot starts from 8 steps, so it does not rule out half as many.
            while 2 * dt < self._first_step and self.may_refine(self._first_step / 2**LEVELS):
                self._first_step /= 2
        self._add_level(self._first_step)
        while True:
            while len(self.levels) < LEVELS:
                self._add_level(self._next_step())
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

    def _next_step(self) -> float:
        dt = self.levels[-1].scheme.dt / 2
        while self._problem.steps(dt) < _REFINEMENT * self.levels[-1].steps:
            dt /= 2
        return dt

    def _improve(self, found: Estimate, tolerance: Tensor) -> bool:
        """Add a finer level, add paths or change the method, whichever the error calls for.

        Return False if none can.
        """
        finer, matters = self._next_step(), bool((found.hidden > _STEP_SHARE * tolerance).any())
        curable = found.hidden * (
            matters
            and (self._resolution_improves() if self._method == STRONG else fades(self.levels) or self._may_resolve())
        )
        may_refine = self.may_refine(finer) and self._affords(self._first_count)
        may_refine = may_refine and self._has_time(2 * self._first_count * self.levels[-1].pace)
        floor, step = found.rounding + found.hidden - curable, found.step + curable
        room = torch.maximum(tolerance - floor, floor)
        if not (may_refine and (found.sure_step + curable > _STEP_SHARE * room).any()):
            if matters and self._switch():
                return True
            for_step = torch.minimum(step, _DOUBTFUL_SHARE * room) if may_refine else step
            allowed = torch.maximum(room - for_step, _NEGLIGIBLE * for_step)
            if (found.sampling[0] > allowed).any():
                return self._add_paths(found.sampling, allowed)
        if not may_refine or (step <= _STEP_SHARE * room).all():
            return False
        self._add_level(finer)
        return True

    def _add_paths(self, sampling: list[Tensor], allowed: Tensor) -> bool:
        """Grow the levels towards a sampling error of `allowed`, within `max_paths`.

        Return whether anything changed.
        """
        # An entry needs no paths if it has no sampling error, or if its time is not an output and has no tolerance.
        ratios = [torch.where((error > 0) & allowed.isfinite(), error / allowed, 0) for error in sampling]
        wanted = _allot([level.count for level in self.levels], ratios)
        # A coarsest level with no more paths than the next cancels from the mean.
        if len(wanted) > LEVELS and wanted[0] == wanted[1]:
            del self.levels[0]
            return True
        wanted = [min(count, _MOST_GROWTH * level.count) for count, level in zip(wanted, self.levels)]
        while not self._may_grow_to(wanted):
            wanted = [max(count // 2, level.count) for count, level in zip(wanted, self.levels)]
            if all(count == level.count for count, level in zip(wanted, self.levels)):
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

    def _resolution_improves(self) -> bool:
        """Return whether shorter steps may still resolve a period better. Once rounding dominates, they do not."""
        before, last = (torch.as_tensor(level.hidden).max() for level in self.levels[-2:])
        return self.levels[-1].steps <= _EVEN_RESOLUTION or bool(last < before)

    def _may_resolve(self) -> bool:
        """Return whether steps below the period are allowed, and cheaper than a change of method."""
        if self._method == _ACCURATE:  # it resolves a period more finely as its step shrinks
            return True
        if self._problem.period is None or not self.may_refine(dt := self._problem.period / _RESOLVED):
            return False
        return not self._may_switch or _STRONG_COST * dt >= self.levels[-1].scheme.dt

    def _switch(self) -> bool:
        """Start again with collocation, unless the method is fixed. Return whether that happened."""
        if not self._may_switch or self._method == _ACCURATE or self.out_of_time:
            return False
        before = self._method, self.levels
        self._method, self.levels, self._may_switch = _ACCURATE, [], False
        try:
            self._add_level(self._first_step)
        except ValueError:  # the method refuses this SDE or these options
            self._method, self.levels = before
        return self._method == _ACCURATE

    def _affords(self, points: int) -> bool:
        """Return whether this many more points fit within `max_paths`, and remember if they do not."""
        fits = self._sampler.paths + points * REPLICATES <= self._goal.max_paths
        self.out_of_paths |= not fits
        return fits

    def _add_level(self, dt: float) -> None:
        self.levels.append(Level(Scheme(self._method, dt)))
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
            if not self.levels:  # a solve that ends in NaN is far from stable
                self._add_level(dt / 4 if level.lost and self.may_refine(dt / 2 ** (LEVELS + 1)) else dt / 2)
        elif level.lost:
            raise ValueError(
                f"{level.lost}, at dt={dt:.3g}, so there is no mean. Check that the solution does not blow up or leave "
                "the domain of `f`, `g` and `fn`. If it only needs shorter steps, "
                + ("raise `max_steps`." if self._goal.dt is None else "lower `dt`, or leave it out.")
            )
        else:
            return True
        return False


def _allot(counts: list[int], errors: list[Tensor]) -> list[int]:
    """Return the number of points for each level that brings the sampling error down to 1.

    `errors` are those of `Estimate.sampling`, relative to what is allowed, and are assumed to fall as 1 / paths. Each
    level may add an equal part of the variance, plus what the finer levels leave unused.
    """
    wanted, excess = list[int](), torch.zeros_like(errors[0])
    for finer, (count, error) in enumerate(zip(counts[::-1], errors[::-1])):
        variance, budget = error.clamp(max=MOST_POINTS).square(), (finer + 1) / len(counts)
        doublings = math.ceil(math.log2(max(float((variance - excess).max()) / budget, 1)) / 2)
        excess = (variance - budget).clamp(min=0)
        wanted.insert(0, max([count << doublings, *wanted]))
    return wanted if wanted != counts else [2 * counts[0], *counts[1:]]
