"""Watches a solve for what planning could not see, and has the plan enlarged when it falls short.

Each step samples the drift once more than it needs, off its grid, and records how far the rule missed that witness.
The records are read a block of steps at a time, so that a step never waits for the device. The diffusion gets its
witnesses then.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ._equation import combine
from ._extremes import Extremes
from ._mesh import Mesh
from ._planning.plan import Plan
from ._planning.planner import NO_PERIOD, WORTH_SAYING
from ._planning.probe import FEW_PATHS, Probe, to_numpy
from ._planning.resolution import ROUGH_TOLERANCE, SLOW_NODES
from ._report import Report
from ._rules import GaussRule, Rule, as_double, scattered
from ._step import State
from ._stepper import Stepper

Replan = Callable[[Plan, float, Tensor, np.ndarray], Plan]  # old plan, start of the step, state, rows at fault

_BLOCK_STEPS, _BLOCK_BYTES = 64, 2**26
_TIMES_A_CALL = 512


class Restart(Exception):
    def __init__(self, plan: Plan) -> None:
        self.plan = plan


class Audit:
    def __init__(self, stepper: Stepper, mesh: Mesh, probe: Probe, state: State, replan: Replan | None) -> None:
        self._stepper, self._mesh, self._subject, self._replan = stepper, mesh, probe.subject, replan
        self._scale = probe.scale[:2].copy()
        self._block = min(_BLOCK_STEPS, max(1, _BLOCK_BYTES // (state[0].numel() * state[0].element_size())))
        self._states, self._records = [state[0].detach()], list[Tensor]()
        self._allowed = 2 * stepper.plan.misfit
        self._examined = ROUGH_TOLERANCE  # a miss this small is not worth another look
        self._damage, self._worst = 0.0, (0.0, 0.0)
        self._lost_at: float | None = None
        self._noise_ignores_time = False
        self.extremes = Extremes()

    def watch(self, n: int, state: State, record: Tensor) -> None:
        """Take note of the step that reached mesh point n. May raise `Restart`."""
        self._states.append(state[0].detach())
        self._records.append(record)
        if len(self._records) == self._block or n == self._mesh.steps:
            with torch.no_grad():
                self._review(n - len(self._records))
            self._states, self._records = self._states[-1:], []

    @property
    def finite(self) -> bool:
        return self._lost_at is None

    def conclude(self, report: Report) -> None:
        if self._lost_at is not None:
            report.add(
                "finite",
                f"The state stopped being finite at t={self._lost_at:.6g}, on at least one path. Lower `dt`, or check "
                "that the solution does not blow up or leave the domain of `f` and `g`.",
            )
        elif self._damage > WORTH_SAYING:
            report.add(
                "audit",
                f"The SDE varies in t in a way that the steps do not resolve, most near t={self._worst[1]:.6g}. The "
                f"estimated error is {self._damage:.1g} of the drift's size for each unit of time. If `period` or "
                f"`harmonics` is given, check it. {NO_PERIOD}",
            )

    def _review(self, first: int) -> None:
        mesh, y = self._mesh, self._states[-1]
        if self.finite and not y.sum().isfinite():
            finite = [bool(state.isfinite().all()) for state in self._states]
            self._lost_at = None if all(finite) else mesh.time(first + finite.index(False))

        misses, sizes = np.nan_to_num(to_numpy(torch.stack(self._records, 1)), posinf=0)
        self._scale[0] = np.maximum(self._scale[0], sizes.max(0))
        if self.finite:
            self.extremes.note(first, self._states, sizes)
        last = first + len(misses) - 1
        noise_misses, noise_sizes = self._noise_records(first)
        self._scale[1] = np.maximum(self._scale[1], noise_sizes.max(0))

        floor = 8 * self._subject.rounding(self._scale, y)
        scale = np.where(self._scale > 0, self._scale, 1)
        excess = np.maximum(((misses - floor[0]) / scale[0]).max(1) - self._allowed, 0)
        noise_excess = np.maximum(((noise_misses - floor[1]) / scale[1]).max(1) - self._allowed, 0)
        steps = np.array([mesh.size(n) for n in range(first, last + 1)])
        # Gauss nodes integrate far better than they interpolate. A periodic rule's miss can pass whole into the mean.
        passed_on = 0.1 if isinstance(self._stepper.stencil(self._stepper.plan.step, y).rule, GaussRule) else 1.0
        self._damage += passed_on * steps @ (excess + noise_excess) / mesh.span.length

        noise_at_fault = bool(noise_excess.max() > excess.max())
        at = len(excess) - 1 - int(noise_excess[::-1].argmax()) if noise_at_fault else int(excess.argmax())
        worst = max(excess[at], noise_excess[at])
        self._worst = max(self._worst, (worst, mesh.time(first + at)))
        if worst > self._examined and self._replan and self.finite:
            self._examined = 4 * worst
            by_path = to_numpy(self._misses([first + at], [self._states[at]], noise_at_fault)[0, 0])
            rows = np.argsort(-(by_path / scale[int(noise_at_fault)]).max(1))[:FEW_PATHS]
            plan = self._replan(self._stepper.plan, mesh.time(first + at), self._states[at], rows)
            if plan.sampling != self._stepper.plan.sampling:
                raise Restart(plan)
            self._allowed = 2 * plan.misfit

    def _noise_records(self, first: int) -> np.ndarray:
        """The diffusion's largest misses and values, for each step of the block.

        The last step is checked on many paths. If g uses t, the others are too: on a few paths, or where a few cost as
        much as all, one step in four. A step that is skipped counts as the next that is checked.
        """
        separable, states = self._subject.separable, self._states[:-1]

        def check(steps: Sequence[int], paths: int) -> Tensor:
            stride = max(1, len(states[0]) // paths) if separable else 1
            return self._misses([first + i for i in steps], [states[i][::stride] for i in steps], noise=True).amax(2)

        last = len(states) - 1
        records = {last: check([last], 1024)[:, 0]}
        if not self._noise_ignores_time:
            cheap = (separable or len(states[0]) <= FEW_PATHS) and not self._stepper.equation.looped
            steps = range(0, last, 1 if cheap else 4)
            count = max(1, _TIMES_A_CALL // len(self._rule(self._stepper.plan.step, True).offsets)) if cheap else 1
            for some in (steps[i : i + count] for i in range(0, len(steps), count)):
                records |= zip(some, check(some, FEW_PATHS).unbind(1))
        checked = sorted(records)
        table = to_numpy(torch.stack([records[i] for i in checked], 1))
        return table[:, np.searchsorted(checked, np.arange(len(states)))]

    def _rule(self, h: float, noise: bool) -> Rule:
        if noise and not self._stepper.plan.fast_diffusion:
            return GaussRule(h, SLOW_NODES)
        return self._stepper.stencil(h, self._states[0]).rule

    def _misses(self, steps: Sequence[int], states: Sequence[Tensor], noise: bool) -> Tensor:
        """The miss and the value of the drift or the diffusion at a witness time: (2, steps, paths, d)."""
        equation, mesh, y = self._stepper.equation, self._mesh, states[0]
        times, weights = list[Tensor](), list[Tensor]()
        for h, group in itertools.groupby(steps, mesh.size):
            rule, numbers = self._rule(h, noise), list(group)
            witnesses = as_double(h * np.concatenate([scattered(1, n) for n in numbers]))
            offsets = torch.cat((rule.offsets.expand(len(numbers), -1), witnesses[:, None]), 1)
            times += (as_double([mesh.time(n) for n in numbers])[:, None] + offsets).unbind()
            weights += rule.cardinal(witnesses).to(y).unbind()
        counts = [len(own) for own in times]
        if len(states) > 1:
            y = torch.cat([state.expand(count, -1, -1) for state, count in zip(states, counts)])
        if noise:
            v = y.new_tensor(1 + scattered(equation.channels)).expand(len(states[0]), -1) / 2
            samples = equation.kick(torch.cat(times), y, v)
            self._noise_ignores_time = samples.stride(0) == 0  # vmap only repeats a result that did not use t
        else:
            samples = equation.drift(torch.cat(times), y)
        pairs = [torch.stack((s[-1] - combine(w, s[:-1]), s[-1])) for w, s in zip(weights, samples.split(counts))]
        return torch.stack(pairs, 1).abs().nan_to_num(0, 0, 0)
