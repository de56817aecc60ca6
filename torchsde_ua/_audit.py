"""Watches a solve for what planning could not see, and has the plan enlarged when it falls short.

Each step samples the drift once more than it needs, off its grid, and records how far the rule missed that witness.
The records are read a block of steps at a time, so that a step never waits for the device.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._equation import combine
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

    def watch(self, n: int, state: State, record: Tensor) -> None:
        """Take note of the step that reached mesh point n. May raise `Restart`."""
        self._states.append(state[0].detach())
        self._records.append(record)
        if len(self._records) == self._block or n == self._mesh.steps:
            with torch.no_grad():
                self._review(n - len(self._records))
            self._states, self._records = self._states[-1:], []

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
        if self._lost_at is None and not y.sum().isfinite():
            finite = [bool(state.isfinite().all()) for state in self._states]
            self._lost_at = None if all(finite) else mesh.time(first + finite.index(False))

        misses, sizes = np.nan_to_num(to_numpy(torch.stack(self._records, 1)), posinf=0)
        self._scale[0] = np.maximum(self._scale[0], sizes.max(0))
        last = first + len(misses) - 1
        stride = max(1, len(y) // 1024) if self._subject.separable else 1
        noise_miss, noise_size = to_numpy(self._misses(last, self._states[-2][::stride], noise=True).amax(1))
        self._scale[1] = np.maximum(self._scale[1], noise_size)

        floor = 8 * self._subject.rounding(self._scale, y)
        scale = np.where(self._scale > 0, self._scale, 1)
        excess = np.maximum(((misses - floor[0]) / scale[0]).max(1) - self._allowed, 0)
        noise_excess = max(((noise_miss - floor[1]) / scale[1]).max() - self._allowed, 0)
        steps = np.array([mesh.size(n) for n in range(first, last + 1)])
        # Gauss nodes integrate far better than they interpolate. A periodic rule's miss can pass whole into the mean.
        passed_on = 0.1 if isinstance(self._stepper.stencil(self._stepper.plan.step, y).rule, GaussRule) else 1.0
        self._damage += passed_on * steps @ (excess + noise_excess) / mesh.span.length

        noise_at_fault = bool(noise_excess > excess.max())
        at = len(excess) - 1 if noise_at_fault else int(excess.argmax())
        worst = max(excess[at], noise_excess)
        self._worst = max(self._worst, (worst, mesh.time(first + at)))
        if worst > self._examined and self._replan and self._lost_at is None:
            self._examined = 4 * worst
            by_path = (
                to_numpy(self._misses(first + at, self._states[at], noise_at_fault)[0]) / scale[int(noise_at_fault)]
            )
            rows = np.argsort(-by_path.max(1))[:FEW_PATHS]
            plan = self._replan(self._stepper.plan, mesh.time(first + at), self._states[at], rows)
            if plan.sampling != self._stepper.plan.sampling:
                raise Restart(plan)
            self._allowed = 2 * plan.misfit

    def _misses(self, n: int, y: Tensor, noise: bool) -> Tensor:
        """The miss and the value at a witness time of step n, for each path, of the drift or of the diffusion."""
        equation, h = self._stepper.equation, self._mesh.size(n)
        rule: Rule = self._stepper.stencil(h, y).rule
        if noise and not self._stepper.plan.fast_diffusion:
            rule = GaussRule(h, SLOW_NODES)
        witness = as_double(h * scattered(1, n))
        times = self._mesh.time(n) + torch.cat((rule.offsets, witness))
        if noise:
            samples = equation.kick(times, y, y.new_tensor(1 + scattered(equation.channels)).expand(len(y), -1) / 2)
        else:
            samples = equation.drift(times, y)
        miss = samples[-1] - combine(rule.cardinal(witness)[0].to(y), samples[:-1])
        return torch.stack((miss, samples[-1])).abs().nan_to_num(0, 0, 0)
