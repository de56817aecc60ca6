"""Chooses the method, the steps and the paths: it adds whichever the estimate lacks until the tolerance is met."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._plugin.solvers import SOLVERS
from .estimate import Estimate, estimate
from .levels import Level, Sampler
from .points import MOST_POINTS, REPLICATES
from .problem import STRONG, Scheme

LEVELS = 3  # the fewest: two changes, so that one can be small by chance
_FIRST_STEPS = 4  # fewer are seldom in the range where the error falls steadily
_FIRST_POINTS = 64  # about a thousand paths, which cost little more than a solve's overhead
_REFINEMENT = 1.4  # more steps than the last level took, at least: a mesh that is nearly the same shows no error
_STEP_SHARE = 0.5  # of the tolerance: a step error that is surely above it calls for a shorter step
_DOUBTFUL_SHARE = 0.75  # and one that may be sampling noise gets this much, while more paths settle it
_MOST_GROWTH = 16  # of a level in one round: a spread from few points is no ground for a longer leap
_NEGLIGIBLE = 1 / 8  # of an error that must stay: more paths are pointless once their error is this small
_RESOLVED = 8  # steps a period at which no method passes over one
_EVEN_RESOLUTION = 32  # steps up to which the method for strong drives may resolve a period equally finely
_STRONG_COST = 8  # a step of the method for strong drives, in usual steps
_USUAL = "ua_rk2"
_TOO_LONG = {"stiff", "macro", "long_leap"}  # the warnings that a shorter step ends


@dataclass(frozen=True)
class Goal:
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
    """Attributes:
    levels: From coarse to fine. Each has half the step of the one before, or less, and no more paths.
    out_of_paths: Whether `max_paths` cut a round short.
    """

    def __init__(self, sampler: Sampler, goal: Goal, first_step: float) -> None:
        self._sampler, self._problem, self._goal = sampler, sampler.problem, goal
        self._first_step, self._method, self._may_switch = first_step, goal.method or _USUAL, goal.method is None
        affordable = max(goal.max_paths // (REPLICATES * 2 * LEVELS), 1)
        self._first_count = min(_FIRST_POINTS, 1 << (affordable.bit_length() - 1))
        self.levels: list[Level] = []
        self.out_of_paths = False

    @property
    def order(self) -> float:
        return SOLVERS[self._method].method.weak_order

    def run(self) -> Estimate:
        self._add_level(self._first_step)
        while True:
            while len(self.levels) < LEVELS:
                self._add_level(self._next_step())
            found = estimate(self._problem, self.levels, self.order, self._goal.dt is not None)
            tolerance = torch.full_like(found.step, math.inf)
            tolerance[self._problem.shown] = self._goal.tolerance(found.mean[self._problem.shown])
            if (found.error <= tolerance).all() or not self._improve(found, tolerance):
                return found

    def may_refine(self, dt: float) -> bool:
        return self._goal.dt is None and self._problem.steps(dt) <= self._goal.max_steps

    def _next_step(self) -> float:
        dt = self.levels[-1].scheme.dt / 2
        while self._problem.steps(dt) < _REFINEMENT * self.levels[-1].steps:
            dt /= 2
        return dt

    def _improve(self, found: Estimate, tolerance: Tensor) -> bool:
        """Returns whether anything could be done."""
        finer, matters = self._next_step(), bool((found.hidden > _STEP_SHARE * tolerance).any())
        curable = found.hidden * (
            matters and (self._resolution_improves() if self._method == STRONG else self._may_resolve())
        )
        may_refine = self.may_refine(finer) and self._affords(self._first_count)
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
        # An entry needs no paths if it has no sampling error, or if its time is not an output and has no tolerance.
        ratios = [torch.where((error > 0) & allowed.isfinite(), error / allowed, 0) for error in sampling]
        wanted = _allot([level.count for level in self.levels], ratios)
        if len(wanted) > LEVELS and wanted[0] == wanted[1]:  # it would cancel from the mean
            del self.levels[0]
            return True
        wanted = [min(count, _MOST_GROWTH * level.count) for count, level in zip(wanted, self.levels)]
        while wanted[0] > MOST_POINTS or not self._affords(sum(wanted) - sum(level.count for level in self.levels)):
            wanted = [max(count // 2, level.count) for count, level in zip(wanted, self.levels)]
            if all(count == level.count for count, level in zip(wanted, self.levels)):
                return False
        for level, count in zip(list(self.levels), wanted):
            if count > level.count and not self._extend(level, count):
                break
        return True

    def _resolution_improves(self) -> bool:
        """Once rounding dominates the error of resolving a period, shorter steps only add to it."""
        before, last = (torch.as_tensor(level.hidden).max() for level in self.levels[-2:])
        return self.levels[-1].steps <= _EVEN_RESOLUTION or bool(last < before)

    def _may_resolve(self) -> bool:
        """Whether steps below the period are allowed, and cheaper than a change of method."""
        if self._problem.period is None or not self.may_refine(dt := self._problem.period / _RESOLVED):
            return False
        return not self._may_switch or _STRONG_COST * dt >= self.levels[-1].scheme.dt

    def _switch(self) -> bool:
        """Start again with the method for strong drives, if that is open to us. Returns whether it did."""
        if not self._may_switch:
            return False
        before = self._method, self.levels
        self._method, self.levels, self._may_switch = STRONG, [], False
        try:
            self._add_level(self._first_step)
        except ValueError:  # it refuses this SDE or these options
            self._method, self.levels = before
        return self._method == STRONG

    def _affords(self, points: int) -> bool:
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
        if (level.lost or _TOO_LONG & set(level.messages)) and self.may_refine(dt / 2**LEVELS):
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
    """The counts that bring the sampling errors, as in `Estimate`, down to 1, if they fall as 1 / paths.

    Each level may add an equal part of the variance, and what the finer ones leave of theirs.
    """
    wanted, excess = list[int](), torch.zeros_like(errors[0])
    for finer, (count, error) in enumerate(zip(counts[::-1], errors[::-1])):
        variance, budget = error.clamp(max=MOST_POINTS).square(), (finer + 1) / len(counts)
        doublings = math.ceil(math.log2(max(float((variance - excess).max()) / budget, 1)) / 2)
        excess = (variance - budget).clamp(min=0)
        wanted.insert(0, max([count << doublings, *wanted]))
    return wanted if wanted != counts else [2 * counts[0], *counts[1:]]
