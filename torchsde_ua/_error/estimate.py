"""Estimates the error of a solve at its outputs, as a share of the range that each component covers.

All steps are measured if the budget allows. Otherwise a few runs of steps are, and the error is extrapolated between.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks.statistics import SolveStats
from .._equation.tape import STATE
from .._methods.collocation.layout import Layout
from .._methods.collocation.plan import CollocationPlan
from .._planning.plan import Block, Plan
from .._planning.schedule import Schedule
from .._planning.step import State
from .._probing.facts import ProbedFacts
from .._probing.rounding import to_numpy
from .._probing.states import random_noise
from .._probing.time_traits import has_jumps, has_kinks
from .._report import Estimate
from .._rules.times import as_double, scattered
from .cost import CALL, sample_cost, samples_in_step, solve_cost
from .local import (
    Reference,
    Steps,
    advanced,
    errors_by_parts,
    flowed,
    moves,
    oscillating_share,
    reference,
    reference_plan,
    taylor_errors,
    truncated,
)
from .propagation import linearised

_PATHS = 8, 3, 1  # if the budget pays for all their steps, for a few, and for none
_RUNS = 4
_REFERENCE_SAMPLES = 100  # on a panel: about ten sweeps on ten nodes
_SAMPLED_PERIODS = 8  # by a reference that leaps
_FEW_PANELS = 32  # of a step whose whole reference the budget cannot pay for; about so many cycles are measured
_FAR_OFF = 0.02  # the sum of the local errors, from which the Jacobians of the method may be wrong too
_FORGOTTEN = 1.0  # the e-foldings over a run, from which a decay is told from the swing of an oscillation
_MIXED = 0.25  # a rotating component counts as at least this share of what the others could give it
_LIVELY = 0.4  # the share of a perturbation that a step changes, from which the error in law is measured
_A_CYCLE = 0.3  # about the `oscillating_share` of one cycle of a sinusoid
_ULPS = 2000  # a range counts as at least so many roundings of the state
_FIELD, _MINOR = 8, 0.03  # in a state of more components, each counts as at least this share of the widest


class Effort(NamedTuple):
    """How much a measurement may cost, and what it must resolve."""

    share: float  # of the solve's own cost
    least: float  # in microseconds
    most: float
    negligible: float  # an error that need not be resolved
    directions: int  # the most components of a state whose whole Jacobian is taken


QUICK = Effort(0.25, 1e4, 3e5, 5e-4, 8)  # for the warnings of a solve
CLOSE = Effort(1, 5e4, 1e6, 1e-8, 8)  # for the error bar of `expectation`
THOROUGH = Effort(4, 3e5, 3e6, 1e-14, 64)  # for `explain`


class LocalErrors(NamedTuple):
    errors: np.ndarray  # (steps, paths, d)
    trusted: np.ndarray  # (steps, paths): whether the reference vouches for them
    reference: Reference
    plan: CollocationPlan | None  # of the reference, if that took whole steps
    slow: np.ndarray  # the part of the errors that comes from the slow motion, where the reference could not show it


class Measurement:
    """The local errors of the steps that are measured, and all that follows from them."""

    def __init__(self, schedule: Schedule, stats: SolveStats, outputs: Sequence[float], effort: Effort) -> None:
        self.plan, self._schedule, self._outputs, self._effort = schedule.plan, schedule, outputs, effort
        self._stats = stats
        self._is_noisy = ProbedFacts(self.plan.model).noise_degree() >= 0
        self.numbers, self.runs, self.steps = self._choose(stats)
        self.sizes = self._floored(stats.high.max(0) - stats.low.min(0), stats.magnitude)
        self.local, self.trusted, self.reference, self._finer, self._slow = self.local_errors(self.steps, self.sizes)

        # Between the mesh points, and outside a frame, the state may cover more.
        seen = self.trusted.all(1)
        low, high = self.reference.low[seen].min(0, initial=np.inf), self.reference.high[seen].max(0, initial=-np.inf)
        if self.plan.model.equation.frame is None or not seen.any():
            low, high = np.minimum(low, stats.low.min(0)), np.maximum(high, stats.high.max(0))
        self.ranges = self._floored(high - low, np.maximum(high, -low), _MIXED)
        self.sizes = self.ranges if self.plan.model.equation.frame is None else np.maximum(self.sizes, self.ranges)
        local, blur = self._scaled(self.local), float((self._blur(self.steps) / self.sizes).max())
        self._flow = linearised(self._moves, self.steps.state, local, self.sizes, effort.directions, blur)
        self.ranges = self.ranges * self._inflation()

    def _blur(self, steps: Steps) -> np.ndarray:
        """The distance in each component over which the noise of a step smooths a jump of the drift in the state."""
        equation, y = self.plan.model.equation.tolerant, steps.state[0][-1]
        if not (self._is_noisy and has_jumps(self.plan.model.equation.tapes)):
            return np.zeros(y.shape[1])
        times = as_double(steps.starts[-1] + steps.lengths[-1] * scattered(4))
        noise = equation.diffusion(times, y, random_noise(y, equation.channels))
        return np.nan_to_num(to_numpy(noise.square().mean((0, 1))) * steps.lengths.max()) ** 0.5

    def _by_parts(self, steps: Steps) -> np.ndarray:
        """An error e at a jump that the noise blurs by b has no sign to speak of, and moves the law by e² / b."""
        errors, blur = np.nan_to_num(errors_by_parts(self.plan, steps)), self._blur(steps)
        return np.where(np.abs(errors) < blur, errors * np.abs(errors) / blur.clip(1e-300), errors)

    def _moves(self, state: State) -> np.ndarray:
        """The method's own steps show how errors spread, unless they are so far off that the reference must."""
        own = to_numpy(advanced(self.plan, self._blocks(), state)[0]) - to_numpy(state[0])
        is_cheap = len(state[0]) > len(self.sizes) and not self.plan.model.equation.looped
        if not self._finer or not is_cheap or np.abs(self._scaled(self.local)).max((1, 2)).sum() < _FAR_OFF:
            return own
        negligible = QUICK.negligible / len(self.local)
        return np.where(self.trusted[..., None], flowed(self._finer, self.steps, state[0], self.sizes, negligible), own)

    def _inflation(self) -> np.ndarray:
        """The share of each range that remains when the errors are taken out of the solution."""
        if len(self.runs) > 1 or self.plan.model.equation.frame is not None or (self._discounts < 1).any():
            return np.ones(1)
        ys = to_numpy(self.steps.state[0])
        errors = np.pad(self._flow.carried(self._scaled(self.local), self.runs[0])[:-1], ((1, 0), (0, 0), (0, 0)))
        ripple = np.nan_to_num(np.median(self.reference.high - self.reference.low, 0))
        true, seen = (np.ptp(x, axis=(0, 1)) + ripple for x in (ys - errors * self.sizes, ys))
        return np.where(seen > self.ranges / 2, true / seen, 1).clip(1e-3, 1)

    def local_errors(self, steps: Steps, sizes: np.ndarray) -> LocalErrors:
        """Compare the steps with the reference.

        Where that cannot vouch for an error, as in a step that is far too long, shorter steps stand in.
        So they do for the slow motion, if the budget pays only for the first cycles of each step.
        """
        plan, negligible = self.plan, self._effort.negligible * steps.lengths.max() / self.plan.model.span.length
        if plan.own_reference:
            errors = self._by_parts(steps)
            return LocalErrors(errors, np.zeros(errors.shape[:2], bool), Reference.unknown(errors.shape), None, errors)
        panels = self._panels(steps.starts, steps.lengths)
        cost = _REFERENCE_SAMPLES * panels.sum() * sample_cost(self.plan.model, steps.state[0].shape[1])
        is_whole = cost <= 2 * self._budget or panels.max() <= _FEW_PANELS
        shares = np.ones(len(panels)) if is_whole else (_FEW_PANELS / panels).clip(max=1)
        tried = steps._replace(lengths=steps.lengths * shares)
        finer = reference_plan(plan, self._layout(tried), max(negligible, 1e-12))
        if self._is_tabulated and not (is_whole and steps is self.steps):
            own = truncated(finer, tried, int(plan.method.weak_order))
        else:
            own = moves(plan, tried)
        order = plan.method.weak_order * (self._is_noisy and not plan.method.follows_ripple)
        found, finer = reference(finer, tried, own, sizes, negligible, order)
        trusted = found.is_trusted(own - found.moves, np.maximum(sizes, (found.high - found.low)[:, None]), negligible)
        local = np.where(trusted[..., None], own - found.moves, 0) / shares[:, None, None]
        slow = np.zeros_like(local)
        if len(index := np.flatnonzero(~trusted.all(1) | (shares < 1))):
            some = steps.some(index)
            errors = taylor_errors(plan, some) if self._is_tabulated else self._by_parts(some)
            slow[index] = np.nan_to_num(np.where((trusted & (shares == 1)[:, None])[index, :, None], 0, errors))
        return LocalErrors(np.nan_to_num(local) + slow, trusted, found, finer if is_whole else None, slow)

    @property
    def _is_tabulated(self) -> bool:
        """If so, a step off the mesh would need planning, so truncated sweeps stand in for the method there."""
        return bool(self.plan.quadrature.tables)

    def rule(self, steps: Steps) -> tuple[Tensor, Tensor]:
        """Return times and weights that integrate the drift over one step, or estimate that from its first cycles."""
        starts, lengths = steps.starts, steps.lengths * (_FEW_PANELS / self._panels(*steps[:2])).clip(max=1)
        finer = reference_plan(self.plan, self._layout(steps._replace(lengths=lengths)), QUICK.negligible)
        ((_, grid),), nodes = finer.layout.grids(starts, lengths, finer.resolution), finer.resolution.nodes
        weights = grid.weights(nodes).reshape(-1, 1) * steps.lengths / lengths
        return as_double(starts + grid.offsets(nodes).ravel()), self.plan.model.y.new_tensor(weights)

    @cached_property
    def estimate(self) -> Estimate:
        times, errors = self._along(self.local)
        error = max(self._at_outputs(times, errors), self.noise_error)
        if self._stats.is_lost:  # the range of a state that ran away is no scale for the errors on its way
            error = max(error, min(float(np.abs(self._scaled(self.local)).max()), 1.0))
        return Estimate(error, times, errors, self.ranges, bool((self._discounts < 1).any()))

    @property
    def acts_on_the_noise(self) -> bool:
        """Whether the drift does so much to the noise within a step, that the error in law may exceed that of paths."""
        plan, flow = self.plan, self._flow
        is_plain = (type(plan) is Plan or isinstance(plan, CollocationPlan)) and plan.method.state_size == 1
        if not (self._is_noisy and is_plain) or self._is_tabulated or self._stats.is_lost or plan.model.decay:
            return False
        return bool(np.median(np.abs((flow.images * flow.directions).sum(3) - 1).max(2)) >= _LIVELY)

    @cached_property
    def hidden(self) -> float:
        """The part of the error that stays when the step is halved, and so does not show in a change of `dt`.

        With errors e and e' at h and h / 2 it is (2^p e' - e) / (2^p - 1), by Richardson's extrapolation.
        Where the steps alias the state's own motion the error is erratic in h, and all of it counts.
        """
        if self._aliases_the_state:
            return self.estimate.error
        order = int(self.plan.method.weak_order)
        gain, change = 2**order, self._slow * (2**-order - 1)
        if not self._is_tabulated:
            change = moves(self.plan, self.steps, 2) - moves(self.plan, self.steps)
        elif self._finer:
            change = truncated(self._finer, self.steps, order, 2) - truncated(self._finer, self.steps, order)
        halved = self.local + np.nan_to_num(change)
        errors = (self._at_outputs(*self._along(x)) for x in (halved, (gain * halved - self.local) / (gain - 1)))
        return max(min(self.estimate.error, *errors), self.noise_error * self.passes_cycles)

    @property
    def memory(self) -> float:
        """The steps for which the flow remembers an error. A chaotic flow forgets it in its statistics."""
        return self._memory(self.estimate.is_chaotic)

    def _memory(self, is_chaotic: bool) -> float:
        generic = np.ones_like(self.local[0]) + scattered(self.local.shape[2])
        growth = float(np.mean([np.median(self._flow.growth(run, generic)[1]) for run in self.runs]))
        forgets = growth < -_FORGOTTEN or is_chaotic
        return min(1 + len(self.runs[0]) / abs(growth), self.plan.mesh.steps) if forgets else self.plan.mesh.steps

    @property
    def _aliases_the_state(self) -> bool:
        """Whether the drift is smooth and slow in t, and yet makes a cycle in a step as it follows the solution."""
        if self._finer is None or self.passes_cycles or has_kinks(self.plan.model, STATE) or self.trusted.mean() < 0.5:
            return False
        return oscillating_share(self._finer, self.steps, self.sizes) > _A_CYCLE

    @cached_property
    def passes_cycles(self) -> bool:
        """Whether a step covers a good part of a cycle of the signal."""
        return self._layout(self.steps).angle(self.plan.step) > math.pi / 2

    @cached_property
    def noise_error(self) -> float:
        """The error in the spread that comes from taking g at one state of each step, and not along the flow."""
        variances = np.stack((self.reference.variances, self.reference.frozen_variances))
        usable = self.trusted[..., None] & np.isfinite(variances).all(0)
        true, used = np.sqrt(np.where(usable, variances, 0).mean((1, 2)) * self.plan.mesh.steps)
        return float((np.abs(used - true) / np.maximum(self.sizes, 4 * true)).max())

    def _along(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return times, and the error there. Between two runs it grows as in them, for as long as it is remembered."""
        mesh, numbers, errors = self.plan.mesh, [0], [0.0]
        runs = [self._run(local, run, discount) for run, discount in zip(self.runs, self._discounts)]
        for i, (own, rate, memory) in enumerate(runs):
            points, before = self.numbers[self.runs[i]] + 1, errors[-1]
            numbers += points.tolist()
            errors += (own + before * np.exp(-np.arange(1, len(own) + 1) / memory)).tolist()
            if i + 1 < len(runs) and (gap := self.numbers[self.runs[i + 1][0]] - points[-1]):
                rate, memory = (rate + runs[i + 1][1]) / 2, min(memory, runs[i + 1][2])
                ahead, level = np.unique(np.linspace(1, gap, 16).astype(int)), own[len(own) * 3 // 4 :].max()
                numbers += (points[-1] + ahead).tolist()
                piled = level - rate * memory * np.expm1(-ahead / memory)
                errors += (piled + before * np.exp(-(ahead + len(own)) / memory)).tolist()
        return np.array([mesh.time(n) for n in numbers]), np.array(errors)

    def _run(self, local: np.ndarray, run: range, discount: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return the error after each step of a run, its growth in a step, and the steps for which it is remembered."""
        errors = self._flow.carried(self._scaled(local), run, discount)
        ends = as_double((self.steps.starts + self.steps.lengths)[run])
        turned = [
            to_numpy(self.plan.model.equation.to_original(ends, self.plan.model.y.new_tensor(x)))
            for x in (errors * self.sizes, 0 * errors)
        ]
        shares = np.abs((turned[0] - turned[1]) / self.ranges).max(2)
        own = shares.mean(1) if self._is_noisy else shares.max(1)
        if (discount < 1).any():  # a chaotic flow amplifies in bursts
            own = np.minimum(own, 2 * np.median(own))
        if len(self.runs) == 1:
            return own, 0.0, math.inf
        half = len(own) // 2
        decay = -np.median(self._flow.growth(run, errors[-1])[1] / len(run) + np.log(discount[:, 0, 0]))
        return own, max(own[half:].max() - own[:half].max(initial=0), 0) / (len(own) - half), 1 / max(decay, 1e-12)

    @cached_property
    def _discounts(self) -> np.ndarray:
        """For each run. A state that grows by itself does so from about its first moves to its whole range.

        Steps that are far off say nothing about the flow, so their errors are not discounted.
        """
        if np.abs(self._scaled(self.local)).max() > _FAR_OFF:
            return np.ones((len(self.runs), self.local.shape[1], 1, 1))
        first = np.abs(np.diff(to_numpy(self.steps.state[0][:2]), axis=0) / self.sizes).max((0, 2), initial=0)
        return np.stack([self._flow.discount(run, 1 / first.clip(1e-30, 1)) for run in self.runs])

    def _at_outputs(self, times: np.ndarray, errors: np.ndarray) -> float:
        """An output inside a step gets the larger error of its two ends. One after the state was lost gets the last."""
        outputs, margin = np.array(self._outputs), self.plan.mesh.margin
        before, after = np.searchsorted(times, outputs + margin) - 1, np.searchsorted(times, outputs - margin)
        return float(errors[np.append(before, after).clip(0, len(errors) - 1)].max())

    def _scaled(self, errors: np.ndarray) -> np.ndarray:
        return (errors / self.sizes).clip(-10, 10)

    def _floored(self, ranges: np.ndarray, magnitudes: np.ndarray, mixing: float = 1.0) -> np.ndarray:
        """A range that is tiny beside the rounding, or beside those of a field's other points, is no scale."""
        model = self.plan.model
        ranges = np.maximum(ranges, _ULPS * torch.finfo(model.y.dtype).eps * magnitudes)
        own = ranges[: len(ranges) - model.user.padding]
        if model.user.paired:
            own[:] = own.reshape(-1, 2).max(1).repeat(2)
        if len(own) > _FIELD:
            own[:] = np.maximum(own, _MINOR * own.max())
        if model.rounding.residue is not None:  # such a drift is the rounding of a zero
            ranges = np.where(model.rounding.residue[0] > 0, np.maximum(ranges, _MINOR * ranges.max()), ranges)
        ranges = np.maximum(ranges, mixing * model.rounding.mixed(ranges))
        return np.where(ranges > torch.finfo(model.y.dtype).tiny, ranges, ranges.max() or 1.0)

    def _choose(self, stats: SolveStats) -> tuple[np.ndarray, list[range], Steps]:
        """Return the numbers of the steps to measure, the places among them of each run, and the steps."""
        plan, (kept, state) = self.plan, stats.trail()
        wanted = _PATHS[(self._affordable(_PATHS[0]) < len(kept)) + (self._affordable(_PATHS[1]) < 1)]
        if plan.model.separable and (paths := state[0].shape[1]) > wanted:
            ys = to_numpy(state[0])
            bends = np.abs(np.diff(ys, 2, axis=0)).sum(0) / np.ptp(ys, axis=(0, 1)).clip(1e-300)
            rows = np.argsort(-bends.max(1))[np.linspace(0, paths - 1, wanted + 1).astype(int)[:-1]]
            state = tuple(x[:, rows] for x in state)
        count = self._affordable(state[0].shape[1])
        places = np.arange(len(kept))
        if count < len(kept):
            runs = int(np.clip(count // 16, 2, _RUNS))
            length = max(count // runs, 1)
            places = np.unique((np.linspace(0, len(kept) - length, runs).astype(int)[:, None] + range(length)).clip(0))
        numbers = kept[places]
        ends = [0, *(1 + np.flatnonzero(np.diff(numbers) > 1)).tolist(), len(numbers)]
        runs_ = [range(a, b) for a, b in itertools.pairwise(ends)]
        intervals = [plan.mesh.intervals(int(numbers[run[0]]), int(numbers[run[-1]]) + 1) for run in runs_]
        starts, lengths = map(np.concatenate, zip(*intervals))
        return numbers, runs_, Steps(starts, lengths, tuple(x[places] for x in state))

    @cached_property
    def _budget(self) -> float:
        solving, effort = sum(solve_cost(self._schedule, len(self.plan.model.y))), self._effort
        return float(np.clip(effort.share * solving, effort.least, effort.most))

    def _affordable(self, paths: int) -> int:
        """How many steps the budget pays for."""
        return int(self._budget / (self._samples_for_a_step * sample_cost(self.plan.model, paths) + CALL / 10))

    @cached_property
    def _samples_for_a_step(self) -> float:
        span, copies = self.plan.model.span, 2 + min(self.plan.model.y.shape[1], self._effort.directions)
        panels = self._panels(np.array([span.start]), np.array([span.length / self.plan.mesh.steps]))[0]
        return float(_REFERENCE_SAMPLES * panels + copies * samples_in_step(self._schedule))

    def _panels(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """About how many a reference takes in these steps."""
        layout = self._layout(Steps(starts, lengths, ()))
        periods = layout.leapt(starts, lengths, _SAMPLED_PERIODS // 2)
        return 1 + layout.panels_in(starts, lengths) * _SAMPLED_PERIODS / np.maximum(periods, _SAMPLED_PERIODS)

    def _layout(self, steps: Steps) -> Layout:
        if isinstance(self.plan, CollocationPlan):
            return self.plan.layout
        signal = self.plan.signal
        if self._is_tabulated and not signal.frequencies.size and signal.cycle.is_smooth:
            # A period that samples found, as they may in a chirp, did not serve the plan.
            signal = signal.with_period(None)
        return Layout.of(signal, self.plan.settings.jumps, np.stack((steps.starts, steps.starts + steps.lengths), 1))

    def _blocks(self) -> list[Block]:
        """Those of the measured steps, numbered by their places."""
        return [
            block._replace(numbers=block.numbers - self.numbers[run[0]] + run[0])
            for run in self.runs
            for block in self._schedule.blocks(int(self.numbers[run[0]]), int(self.numbers[run[-1]]) + 1)
        ]
