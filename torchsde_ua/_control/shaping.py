"""Shapes a mesh by the embedded error of a pilot.

This is the usual control of the step size, taken a window of steps at a time, so that the compiled loop can run it.
The steps of a window are kept up to the first whose defect is far too large. The others are divided, and run again.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from .._engine.short.noise import Seeded
from .._engine.short.stepper import Stepper, Stretch
from .._methods.short.scheme import ShortScheme
from .._probing.rounding import to_numpy
from .goal import Extent, Goal
from .mesh import Skeleton, divided, on_ladder

_LOCAL, _NOISY_LOCAL = 0.05, 0.5  # the share of the tolerance that shaping allows a step
_LOOSEST = 1e-2  # tolerance for which it does so
FEWEST_STEPS = 4
_NARROWEST, _WIDEST, _WINDOW_ENTRIES = 8, 2048, 2**21  # the steps of a window, and the entries of its states
_AIM = 0.4  # of the local tolerance
_MILD = 8  # times the local tolerance: such a step is halved in the mesh, but not run again
_WILD = 0.1  # the share of the range from which a defect says nothing about the steps after it
_GROWTH, _CUT = 4, 10  # the most by which a step grows from one window to the next, and by which it shrinks
_LONGEST_WAIT = 10  # windows
_NEIGHBOURS = 41  # steps, in which a step that has failed is cut and grows back
_RANGE_PATHS = 32  # the range of a noisy solve is that of so many paths, so that it does not grow with the batch


class Shaped(NamedTuple):
    points: np.ndarray
    extent: Extent
    lost_at: float | None  # the time at which a path stopped being finite, at however short a step


class Pace(NamedTuple):
    """The steps so far, and those that the whole span should take."""

    taken: int
    expected: float


class Trier(NamedTuple):
    """Takes the steps of a window: between some points, with a seed, from some states."""

    run: Callable[[np.ndarray, int, Tensor], Stretch]
    order: float  # of the defect
    is_noisy: bool
    shortest: float = 0.0  # the step that is accepted whatever its defect

    @classmethod
    def of(cls, stepper: Stepper) -> "Trier":
        def run(points: np.ndarray, seed: int, y: Tensor) -> Stretch:
            return stepper.run(stepper.model.equation.tolerant, points, Seeded(seed), y, 0, range(1, len(points)))

        return cls(run, stepper.scheme.flow.defect_order, stepper.scheme.rows > 0)


class Watch(Protocol):
    """Takes the steps in the trier's place, for a caller that has an error of its own and may need no more."""

    width: int  # the numbers that it keeps for each path and step
    before: np.ndarray | None  # a mesh that has served up to the start, at whose pace the first window goes

    def run(self, points: np.ndarray, noise: Seeded, y: Tensor) -> tuple[Stretch, np.ndarray]:
        """Return the states after each step, and that error of each over what is allowed, at the defect's order."""

    def is_over(self, t: float, y: Tensor, taken: int) -> bool:
        """Whether the mesh may end at this time and these states, after so many steps."""


class _Ceiling:
    """Keeps the steps below one that has failed again and again, as at the edge of stability.

    Each such failure adds a window to the wait before a longer step is tried. The windows widen meanwhile.
    """

    def __init__(self) -> None:
        self._failed, self._passed, self._wait = math.inf, 0, 0

    @property
    def step(self) -> float:
        return self._failed / 2 if self._passed < self._wait else math.inf

    def fail(self, h: float) -> None:
        is_again = self._failed / 2 < h < 2 * self._failed
        self._wait = min(self._wait + (self._passed > 0), _LONGEST_WAIT) if is_again else 0
        self._failed, self._passed = h, 0

    def passed(self) -> None:
        self._passed += 1


def range_paths(paths: int, is_noisy: bool) -> slice:
    """The paths of a pilot over which the ranges are taken."""
    return slice(None, None, max(paths // _RANGE_PATHS, 1) if is_noisy else 1)


def local_error(goal: Goal, is_noisy: bool) -> float:
    """The error of one short step that shaping aims at."""
    return min(goal.tolerance, _LOOSEST) * (_NOISY_LOCAL if is_noisy else _LOCAL)


def allowed_defect(local: float, scheme: ShortScheme) -> float:
    """That of a step with this error. The defect of a pair of high order overstates the error."""
    return float(local ** min(scheme.flow.defect_order / scheme.flow.order, 1))


def shape(
    trier: Trier,
    skeleton: Skeleton,
    y: Tensor,
    undefined: np.ndarray,
    goal: Goal,
    local: float,
    watch: Watch | None = None,
) -> Generator[Pace, None, Shaped]:
    """Return a mesh on which each defect is below `local` times the range so far. It yields its pace as it goes."""
    start, end = skeleton.anchors[[0, -1]]
    rows, power = range_paths(len(y), trier.is_noisy), 1 / trier.order
    shortest = max(64 * math.ulp(max(abs(start), abs(end))), trier.shortest / 2)
    widest = min(_WIDEST, _WINDOW_ENTRIES // (len(y) * watch.width if watch else y.numel()))
    done, window, extent, lost_at = [np.array([start])], np.array([start]), Extent.of(to_numpy(y[rows])), None
    h, width, taken, growth, seed = (end - start) / FEWEST_STEPS, _NARROWEST, 0, _GROWTH, 0
    if watch and watch.before is not None:
        recent = watch.before[-min(len(watch.before) // 2, widest) - 2 :]
        h, width = min(h, float(np.median(np.diff(recent)))), max(len(recent) // 2, width)
    is_defined, ceiling = torch.as_tensor(~undefined, device=y.device), _Ceiling()

    while window[0] < end and not (watch and watch.is_over(window[0], y, taken)):
        seed, window = seed + 1, window[: width + 1]
        window = np.append(window, skeleton.ahead(window[-1], h, width + 1 - len(window)))
        lengths = np.diff(window)
        if watch:
            stretch, excess = watch.run(window, Seeded(seed), y)
        else:
            stretch, excess = trier.run(window, seed, y), np.zeros(len(lengths))
        states, defects = stretch.states, stretch.usual_defects(trier.is_noisy)
        lost = (~states.sum(2).isfinite() & is_defined).any(1).cpu().numpy() & (lost_at is None)
        extents = _running(extent, states[:, rows])
        ratios, good = _judged(defects, np.where(lost, np.inf, excess), extents, goal, local)

        while good < len(lengths) and lengths[good] <= 2 * shortest:  # no shorter step could do better
            if lost[good] and lost_at is None:  # the other paths go on at the pace so far
                lost_at, shortest = window[good], max((window[good] - start) / (taken + 1), shortest)
            ratios[good], good = 1, good + 1
        if good:
            done.append(divided(window[: good + 1], 1 + (ratios[:good] > 1))[1:])
            y, extent, taken = states[good - 1], Extent(*(x[good - 1] for x in extents)), taken + len(done[-1])

        wild = np.flatnonzero(ratios[good:] > max(_WILD / local, _MILD))
        known = good + wild[0] + 1 if len(wild) else len(lengths)
        factors = (ratios[:known].clip(1e-30) / _AIM) ** power
        if len(wild):  # a step that was unstable is approached more slowly from now on
            ideal, growth = lengths[known - 1] / min(factors[-1], _CUT), 2
            ceiling.fail(lengths[known - 1])
        else:
            ideal = min(_next_step(h, lengths[known // 2 :], factors[known // 2 :], growth), ceiling.step)
            ceiling.passed()
        is_growing, h = h < ideal / 1.9 and h < (end - start) / FEWEST_STEPS, on_ladder(max(ideal, 1.2 * shortest))
        h = min(h, (end - start) / FEWEST_STEPS)
        if good == len(lengths) and not is_growing:
            width = max(min(2 * width, widest), _NARROWEST)
        elif len(wild):
            width = max(min(width, 4 * good), _NARROWEST)

        counts = np.where(ratios[good:known] > 1, np.ceil(factors[good:].clip(1, _CUT)), 1)
        window = divided(
            window[good : known + 1], np.minimum(counts, lengths[good:known] // shortest).clip(1).astype(int)
        )
        if good:
            yield Pace(taken, taken + (end - window[0]) / max(h, (window[0] - start) / taken))
    return Shaped(np.concatenate(done), extent, lost_at)


def finished(shaping: Generator[Pace, None, Shaped]) -> Shaped:
    """Run it to its end, for a caller that does not heed the pace."""
    while True:
        try:
            next(shaping)
        except StopIteration as end:
            shaped: Shaped = end.value
            return shaped


def smoothed(points: np.ndarray, skeleton: Skeleton) -> np.ndarray:
    """Give each step the median length of those around it, since a noisy pilot's mesh fits that pilot's luck."""
    lengths, places = np.diff(points), np.searchsorted(points, skeleton.anchors)
    usual = scipy.ndimage.median_filter(lengths, min(_NEIGHBOURS, len(lengths)), mode="nearest")
    steps = np.append(0, (lengths / np.minimum(usual, np.repeat(skeleton.longest, np.diff(places)))).cumsum())
    counts = np.ceil(np.diff(steps[places]) - 1e-4).clip(1).astype(int)
    return np.interp(divided(steps[places], counts), steps, points)


def _running(before: Extent, states: Tensor) -> Extent:
    """The extent after each step."""
    lows, highs = (to_numpy(x) for x in states.aminmax(dim=1))
    if not np.isfinite(highs - lows).all():
        is_finite = states.isfinite()
        lows, highs = (
            to_numpy(states.where(is_finite, np.inf).amin(1)),
            to_numpy(states.where(is_finite, -np.inf).amax(1)),
        )
    return Extent(np.minimum.accumulate(lows), np.maximum.accumulate(highs)).joined(before)


def _judged(
    defects: np.ndarray, excess: np.ndarray, extents: Extent, goal: Goal, local: float
) -> tuple[np.ndarray, int]:
    """Return each defect over what is allowed, or the step's `excess` if that is more, and the number of steps to keep.

    Those are the most whose defects are all mild beside the range that they cover together. A component that starts
    from rest thus does not shorten the first steps. The rounding of the widest component is always allowed.
    """
    allowed = local * goal.sizes(extents) + 4 * goal.precision * (extents.magnitudes + extents.ranges.max(1)[:, None])
    is_mild = (np.maximum.accumulate(defects) <= min(_MILD, _WILD / local) * allowed).all(1)
    is_mild &= np.maximum.accumulate(excess) <= _MILD
    good = int(np.flatnonzero(is_mild).max(initial=-1)) + 1
    allowed[:good] = allowed[good - 1]
    return np.maximum(excess, np.nan_to_num(defects / allowed, nan=np.inf).max(1)), good


def _next_step(h: float, lengths: np.ndarray, factors: np.ndarray, growth: float) -> float:
    """A step that would have served in most of the time that these cover, given the factors by which each was long."""
    ideal = np.minimum(lengths / factors, growth * lengths.max())
    ideal = np.where(factors < 1 / growth, np.maximum(ideal, h), ideal)  # the skeleton may have kept these short
    order = ideal.argsort()
    return float(ideal[order[np.searchsorted(lengths[order].cumsum(), lengths.sum() / 4)]])
