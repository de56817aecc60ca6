"""Measures the error of a fixed `dt`, by solving a few paths twice.

The twin is the same method on the split mesh. That cannot show the error of averaging, so where the steps pass over
cycles, collocation on the signal's panels takes its place.

If the budget does not pay for the whole span, the twins start from the solve's own states, in a few windows. A gap e
that has grown like t^k in a window of length w is taken to reach e (T / w)^k, where T is the span, or the time for
which the flow remembers an error if that is shorter.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.brownian import SeededSource, Tabulated
from .._engine.short.noise import SPLIT
from .._methods.step import State
from .._planning import references
from .._planning.plan import Plan
from .._planning.schedule import Schedule
from .._probing.rounding import to_numpy
from .._probing.states import distances_from_the_mean
from .._report import Estimate
from .._signal.budget import OverBudget
from . import chaos
from .allowance import Allowance, Declined
from .cost import CALL, SolveCost, sample_cost
from .goal import Extent, Goal
from .marching import Run, for_a_pilot, loop_over, solve_pilot
from .mesh import split
from .ranges import ranges_of
from .twins import RICHARDSON, Gap, Twins, gap_of_laws, path_errors

_MARKS = 32  # mesh points of a window at which the twins are compared, beside those at the outputs
_WINDOW_STEPS = 6  # that each of several windows must have
_FEWEST_PATHS, _MOST_PATHS = 3, 64
_FEWEST_NOISY, _MOST_NOISY, _CAREFUL_NOISY = 12, 256, 4096  # paths
_SMALL = 2**12  # entries of a batch
_CALLS, _NODES = 28, 4  # a step of collocation costs about as much as so many calls, with so many samples a panel
_PARTED = 0.1  # a gap below this is not that of chaos
_SHOWN = 1.5  # e-foldings, from which a growth or a decay is told from the swing of an oscillation
_FEW_PANELS = 24  # of a window that is a part of one step
_BESIDE_NOISE = 1e-5  # a smaller error is lost in that of sampling
_OUTLYING = 5  # standard deviations
_WILD = 10  # times the spread of its twin, from which that of a solve is wholly false
_SHORTER = 0.5, SPLIT  # shares at which steps are cut: as a user would, and with no resonance in common
_OVERRUN, _PATIENCE = 4, 2e6  # collocation may take so many times its forecast, and so many microseconds more
_TRUSTED = 0.2  # collocation serves if its own defects are below this share of the gap


class Window(NamedTuple):
    points: np.ndarray
    marks: np.ndarray  # the numbers of those at which the twins are compared
    state: State  # at the first


class Reference(NamedTuple):
    """The twin in one window: collocation, or the method on the split mesh."""

    states: Tensor  # at the marks
    noise: SeededSource
    gap: Gap  # of the method's own steps
    ratio: float = 0.0  # the share of their error that the order predicts for the twin


class Measurement(NamedTuple):
    estimate: Estimate  # with noise, of the error that sampling cannot explain
    likely: float  # with noise, the error as it was sampled
    is_whole: bool  # whether a larger budget would compare no more steps

    def with_averaging(self, averaging: float) -> "Measurement":
        return self._replace(estimate=replace(self.estimate, averaging=averaging))


_Summing = Callable[[list[Window], list[Gap]], Measurement]


class FixedSteps:
    """The steps of a finished solve. Errors below `negligible` need not be resolved."""

    def __init__(self, run: Run, outputs: Sequence[float], negligible: float) -> None:
        self._run, self._plan, self._outputs = run, run.loop.plan, np.array(outputs)
        dtype, course = torch.finfo(self._plan.model.y.dtype), run.course
        if self._plan.model.separable and _is_too_wide_for_laws(self._plan.model.y):
            self._plan = _without_noise(self._plan)
        self._is_noisy = self._plan.model.noise_degree >= 0
        self._goal = Goal(max(negligible, _BESIDE_NOISE * self._is_noisy), 0.0, dtype.eps, dtype.tiny / dtype.eps)
        self._extent = Extent(course.high - ranges_of(self._plan, course), course.high)

    @cached_property
    def passes_cycles(self) -> bool:
        """Whether a step covers a good part of a cycle of the signal, and the method freezes the state in it."""
        return not self._plan.method.takes_panels and self._demand[0] > math.pi / 2

    @property
    def rounding(self) -> float:
        """The error of adding moves to a far larger state. It need not fall with the step, so twins may share it."""
        course, sizes = self._run.course, self._goal.sizes(self._extent)
        steps = np.minimum((course.high - course.low) / course.moves.clip(1e-300), self._plan.mesh.steps)
        return float((self._goal.precision * self._extent.magnitudes / 4 * steps * (course.moves > 0) / sizes).max())

    def measured(self, budget: float, alarming: float, is_careful: bool) -> Measurement:
        """Spend about so many microseconds. Of an error above `alarming`, the part from averaging is measured too.

        If it `is_careful`, it also asks whether the flow forgets such an error: by decay, or by chaos.
        """
        paths = self._paths(budget, _CAREFUL_NOISY if is_careful else _MOST_NOISY)
        found = self._compared(budget, paths, alarming, is_careful)
        if not is_careful or found.estimate.error <= (_PARTED if found.is_whole else alarming):
            return found
        rate = self._growth_rate(budget, paths)
        if rate * self._plan.mesh.span.length > chaos.CHAOS:
            found = self._compared(budget, paths, alarming, True, 0.5 / rate, is_chaotic=True)
        elif rate < 0 and not found.is_whole:
            found = self._compared(budget / 2, paths, alarming, True, -1 / rate)
        return found

    def _compared(
        self,
        budget: float,
        paths: int,
        alarming: float,
        is_careful: bool,
        memory: float = math.inf,
        is_chaotic: bool = False,
    ) -> Measurement:
        """Under chaos no window is longer than the `memory`."""
        mesh, own, of_panels = self._plan.mesh, self._step_cost(paths), self._collocation_cost(paths)
        is_affordable = of_panels <= budget or self._demand[1] <= _FEW_PANELS
        by_panels = self.passes_cycles and is_affordable
        steps = budget / (own + (of_panels if by_panels else 2 * own))
        windows = self._windows(steps, paths, memory / mesh.span.length * mesh.steps if is_chaotic else math.inf)

        solved = self._references(windows) if by_panels else None
        twins = solved or list(map(self._on_the_split_mesh, windows))
        summed = partial(self._summed, memory=memory, is_chaotic=is_chaotic)
        found = summed(windows, [x.gap for x in twins])
        if self._plan.method.takes_panels:
            defects = float((self._run.course.defects / found.estimate.sizes).max())
            return found.with_averaging(min(found.likely, defects))
        if self.passes_cycles and not solved:
            return self._in_few_cycles(found, paths, summed)
        if found.estimate.error <= alarming:
            return found
        if is_careful and is_affordable:
            solved = solved or self._references(windows)
        return self._extrapolated(windows, solved or twins, summed)

    def _in_few_cycles(self, found: Measurement, paths: int, summed: _Summing) -> Measurement:
        """Where collocation cannot afford whole steps, a few cycles still show the error of averaging."""
        parts = [self._first_cycles(x) for x in self._windows(2 * _WINDOW_STEPS, paths, 1)]
        if not (solved := self._references(parts)):
            return found
        in_cycles = summed(parts, [x.gap for x in solved])
        return max(found, in_cycles, key=lambda x: x.estimate.error).with_averaging(in_cycles.estimate.error)

    def _extrapolated(self, windows: list[Window], solved: list[Reference], summed: _Summing) -> Measurement:
        """If the order predicts r e for shorter steps and they have e', the part (e' - r e) / (1 - r) stays.

        Such a part is erratic in the step, and one choice of shorter steps may escape it. A twin on the split mesh
        can judge only the halves.
        """
        found, stays = summed(windows, [x.gap for x in solved]), 0.0
        error, of_twin = found.estimate.error, solved[0].ratio
        for share in _SHORTER[:1] if of_twin else _SHORTER:
            gaps = [self._of_shorter_steps(window, reference, share) for window, reference in zip(windows, solved)]
            shorter, ratio = summed(windows, gaps).estimate.error, _ratio(share, self._plan.method.weak_order)
            stays = max(stays, min(error, shorter, (shorter - abs(ratio - of_twin) * error) / (1 - ratio)))
        return found.with_averaging(stays)

    def _summed(self, windows: list[Window], gaps: list[Gap], memory: float, is_chaotic: bool) -> Measurement:
        times, errors, error = self._along(windows, [x.certain.max(1) for x in gaps], memory, is_chaotic)
        likely = self._along(windows, [x.likely.max(1) for x in gaps], memory, is_chaotic)[2]
        estimate = Estimate(error, times, errors, self._goal.sizes(self._extent), is_chaotic)
        return Measurement(estimate, likely, self._is_whole(windows[0]))

    def _is_whole(self, window: Window) -> bool:
        return (window.points[0], window.points[-1]) == self._plan.mesh.span

    def _on_the_split_mesh(self, window: Window) -> Reference:
        finer, method = split(window.points), self._plan.method
        noise = self._noise(window, finer if method.takes_panels else np.union1d(finer, split(window.points, 0.5)))
        twin = self._states(references.finer(self._plan), finer, 2 * window.marks, window.state, noise)
        own = self._states(self._plan, window.points, window.marks, window.state, noise)
        ratio = _ratio(SPLIT, method.weak_order + (method.takes_panels and not self._is_noisy))
        return Reference(twin, noise, self._gap(own, twin, 1 / (1 - ratio)), ratio)

    def _references(self, windows: list[Window]) -> list[Reference] | None:
        """Solve the windows by collocation. None if that cannot vouch for a gap, or far overruns its forecast."""
        steps = sum(np.ptp(window.points) for window in windows) / self._plan.longest_step
        forecast = steps * self._collocation_cost(len(windows[0].state[0]))
        found, allowance = [], Allowance(_OVERRUN * forecast + _PATIENCE)
        with contextlib.suppress(Declined, OverBudget), allowance.metered(self._plan.model):
            for window in windows:
                if (reference := self._reference(window)) is None:
                    return None
                found.append(reference)
            return found
        return None

    def _reference(self, window: Window) -> Reference | None:
        y, times, sizes = window.state[0], window.points[window.marks].tolist(), self._goal.sizes(self._extent)
        plan = references.on_panels(for_a_pilot(self._plan, y), window.points, self._goal.tolerance)
        points = np.concatenate([plan.mesh.points, *(split(window.points, share) for share in _SHORTER)])
        noise = self._noise(window, np.unique(points))
        run = solve_pilot(Schedule(plan), (y,), times, noise)
        states = torch.stack([run.states[run.loop.mesh.locate(t)[0]][0] for t in times])
        gap = self._gap(self._states(self._plan, window.points, window.marks, window.state, noise), states, 1)
        defect = run.defect and run.defect * (ranges_of(plan, run.course) / sizes).max()
        allowed = max(_TRUSTED * min(gap.likely.max(), _TRUSTED), self._goal.tolerance)
        return Reference(states, noise, gap) if run.course.lost is None and defect <= allowed else None

    def _of_shorter_steps(self, window: Window, reference: Reference, share: float) -> Gap:
        """The gap of the method with each step cut at this share."""
        own = self._states(self._plan, split(window.points, share), 2 * window.marks, window.state, reference.noise)
        return self._gap(own, reference.states, 1)

    def _noise(self, window: Window, points: np.ndarray) -> SeededSource:
        y, channels = window.state[0], self._plan.model.user.channels
        return Tabulated(y, channels, 0, points) if self._is_noisy else SeededSource(y, channels, 0)

    def _states(self, plan: Plan, points: np.ndarray, marks: np.ndarray, state: State, noise: SeededSource) -> Tensor:
        states = loop_over(for_a_pilot(plan, state[0]), points, noise).states(
            state, 0, len(points) - 1, set(marks.tolist())
        )
        return torch.stack([states[n][0] for n in marks.tolist()])

    def _gap(self, own: Tensor, twin: Tensor, factor: float) -> Gap:
        twins = Twins(own, twin)
        if self._is_noisy:
            # The solve's own noise may have covered less than standard noise does, as a given `bm` can.
            extent = self._extent.joined(Extent.of(to_numpy(twin[:, :_FEWEST_NOISY])))
            gap = gap_of_laws(twins, np.ones(len(own)), extent, self._goal, len(self._plan.model.y))
            gap = _with_false_spread(gap, twins, self._goal.sizes(extent))
        else:
            is_lost_by_one = (own.sum(2).isfinite() != twin.sum(2).isfinite()).any(1).cpu().numpy()
            gap = Gap.exact(np.maximum(path_errors(twins, self._extent, self._goal).max(1), is_lost_by_one[:, None]))
        return Gap(*(x * factor / RICHARDSON for x in (gap.certain, gap.likely)))

    def _along(
        self, windows: list[Window], errors: list[np.ndarray], memory: float, is_typical: bool
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return times, the error at each, and the largest at the outputs. With `is_typical`, a usual window counts."""
        mesh = self._plan.mesh
        if self._is_whole(windows[0]):
            times = windows[0].points[windows[0].marks]
            before = np.searchsorted(times, self._outputs[1:] + mesh.margin) - 1
            after = np.searchsorted(times, self._outputs[1:] - mesh.margin)
            # At one time alone the twins may agree by chance.
            earlier, *around = (errors[0][x.clip(0, len(times) - 1)].max() for x in (before - 1, before, after))
            return times, errors[0], float(max(earlier / 2, *around))
        times, found = np.linspace(*mesh.span, _MARKS + 1)[1:], []
        for window, gaps in zip(windows, errors):
            lags = window.points[window.marks] - window.points[0]
            early, late = gaps[lags <= 0.51 * lags[-1]].max(initial=0), gaps[lags >= 0.75 * lags[-1]].max()
            power = np.clip(math.log2(late / early), 0, 1) if early and late and len(lags) > 3 else 1
            found.append(late * (np.minimum(times - mesh.span.start, memory) / lags[-1]).clip(1) ** power)
        along = np.median(found, 0) if is_typical else np.maximum(np.mean(found, 0), np.max(found, 0)[0])
        return times, along, float(along[-1])

    def _windows(self, steps: float, paths: int, longest: float) -> list[Window]:
        """The whole span if so many steps nearly cover it. Otherwise the fastest part, the end, and the start."""
        mesh, course = self._plan.mesh, self._run.course
        if min(1.3 * steps, longest) >= mesh.steps:
            starts, length = [0], mesh.steps
        else:
            count = int(np.clip(steps // min(_WINDOW_STEPS, max(longest, 1)), 1, 3))
            length = int(np.clip(min(steps / count, longest), 1, mesh.steps))
            last = max(n for n in course.trail if n <= mesh.steps - length)
            starts = list(dict.fromkeys([*[0] * len(self._outliers), min(course.fastest, last), last, 0]))[:count]
        return [self._window(first, length, paths) for first in sorted(starts)]

    def _window(self, first: int, length: int, paths: int) -> Window:
        mesh, state = self._plan.mesh, self._run.course.trail[first]
        points = np.append(mesh.intervals(first, first + length)[0], mesh.time(first + length))
        after = np.searchsorted(points, self._outputs[:: len(self._outputs) // (8 * _MARKS) + 1] - mesh.margin)
        marks = np.unique(np.concatenate((after, after - 1, np.linspace(1, length, _MARKS).round())).clip(1, length))
        rows = np.linspace(0, len(state[0]), paths, endpoint=False).astype(int).tolist()
        state = tuple(x[rows] for x in state)
        if first == 0 and self._outliers:
            state = tuple(torch.cat((x[1:], y.detach()[self._outliers])) for x, y in zip(state, self._run.states[0]))
        return Window(points, marks.astype(int), state)

    @cached_property
    def _outliers(self) -> list[int]:
        """The path that starts furthest out, if evenly spread paths would not stand for it."""
        distances = distances_from_the_mean(self._run.states[0][0])
        is_far = self._plan.model.separable and distances.max() > _OUTLYING
        return [int(distances.argmax())] if is_far else []

    def _first_cycles(self, window: Window) -> Window:
        start, end = window.points[:2]
        return Window(
            np.array([start, start + (end - start) * min(_FEW_PANELS / self._demand[1], 1)]),
            np.ones(1, int),
            window.state,
        )

    def _growth_rate(self, budget: float, paths: int) -> float:
        """The Lyapunov exponent of a usual path, or 0 if the steps that the budget pays for are too few to show it."""
        steps = min(budget / self._step_cost(paths) / 2, self._plan.mesh.steps)
        window = self._window(
            max(n for n in self._run.course.trail if n <= self._plan.mesh.steps - steps), max(int(steps), 1), paths
        )
        noise, marks = self._noise(window, window.points), window.marks[:: len(window.marks) // _MARKS + 1]
        loop = loop_over(for_a_pilot(self._plan, window.state[0]), window.points, noise)

        def advance(y: Tensor, first: int, last: int) -> Tensor:
            return torch.cat(loop.states(y.chunk(len(window.state), 1), first, last)[last], 1)

        growths = np.median(chaos.growths(advance, torch.cat(window.state, 1), marks, self._goal.precision), 1)
        growth, times = growths[-1] - growths[len(marks) // 4], window.points[marks]
        return float(growth / (times[-1] - times[len(marks) // 4])) if abs(growth) > _SHOWN else 0.0

    def _paths(self, budget: float, most_noisy: int) -> int:
        """As many as double the cost of a step, or more if the budget then still pays for all steps."""
        logged = len(self._run.course.trail[0][0])
        if not self._plan.model.separable:
            return logged
        alone, with_one = (self._step_cost(n) + self.passes_cycles * self._collocation_cost(n) for n in range(2))
        paths = max(alone, budget / self._plan.mesh.steps / 6) / (with_one - alone)
        if self._is_noisy:
            return int(np.clip(paths, _FEWEST_NOISY, most_noisy))
        return min(int(np.clip(paths, _FEWEST_PATHS, _MOST_PATHS)), logged)

    def _collocation_cost(self, paths: int) -> float:
        """That of one of the method's steps."""
        panels, model = self._demand[1], self._plan.model
        of_drift = CALL * math.ceil(panels / _FEW_PANELS) + _NODES * panels * sample_cost(model, paths)
        return _CALLS * of_drift * (2 if model.noise_degree > 0 else 1)

    def _step_cost(self, paths: int) -> float:
        return SolveCost.of(self._run.loop.schedule, paths).eager / self._plan.mesh.steps

    @cached_property
    def _demand(self) -> tuple[float, float]:
        return references.demand(self._plan, self._run.course.fastest)


def _is_too_wide_for_laws(y: Tensor) -> bool:
    """Whether the fewest paths that show a mean would hold far more than the solve itself does."""
    return _FEWEST_NOISY * y.shape[1] > max(y.numel(), _SMALL)


def _without_noise(plan: Plan) -> Plan:
    equation = replace(plan.model.equation, g_prod=lambda t, y, v: torch.zeros_like(y), noise_degree=-math.inf)
    return replace(plan, model=replace(plan.model, equation=equation))


def _with_false_spread(gap: Gap, twins: Twins, sizes: np.ndarray) -> Gap:
    """If the solve spreads n times as wide as its twin, its range and its standard errors are n times too large.

    Its error is then n times the gap. Past `_WILD`, or with most paths lost, it is the whole range.
    """
    own, twin = (np.nanstd(to_numpy(x), (0, 1)) for x in twins.scaled(sizes))
    inflation = np.nan_to_num(own / (twin + _BESIDE_NOISE), nan=np.inf).clip(1)
    is_wild = (inflation > _WILD) | bool(twins.is_finite[-1].float().mean() < 0.5)
    certain, likely = (np.where(is_wild, RICHARDSON, x * inflation) for x in (gap.certain, gap.likely))
    return Gap(certain, likely)


def _ratio(share: float, order: float) -> float:
    """The share r of the error that is left when each step is cut at this share."""
    return float(share ** (order + 1) + (1 - share) ** (order + 1))
