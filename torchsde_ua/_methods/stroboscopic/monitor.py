"""Watches a solve of `ua_stroboscopic`: whether its periods are resolved, and whether its macro-steps are accurate.

Each step records three indicators, the largest over all paths. The defect is what a finer collocation rule would add to
the step. The gap is the macro-step's difference from the embedded one of order 2. The third is the macro-step's
increment.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._checks.defect import report_not_finite
from ..._checks.step_log import StepLog
from ..._equation.finite import largest
from ..._equation.isolation import undisturbed
from ..._planning.schedule import Schedule
from ..._probing.rounding import to_numpy
from ..._report import Report
from .plan import StroboscopicPlan
from .planner import FAR_FROM_IDENTITY, FAR_REMEDY, is_far, trials_at
from .resolution import HOPELESS, WORTH_SAYING, Refined, doubled, refine, refine_noise, tolerance

_SLACK = 10  # a restart pays from this many tolerances, since the records sum the worst case of all paths
_MOST_DOUBLED_PANELS = 32  # a defect that the trials cannot reproduce doubles the panels, up to this many
_LONG_LEAP = 0.15  # the gap over the increment, (h λ)² / 6, of a step as long as the slow motion's time scale
_SMALL_GAP = 0.02  # a gap below this share of the state is harmless, as it is an order larger than the error
_SEEN_PATHS = 16  # about how many paths the trials take
_TOO_LONG = (
    "The slow motion, or the drive's envelope or phase, changes too much in one step. Lower `dt`. If the drive has a "
    "second fast frequency, declare the `period` that both share."
)


class MacroStepMonitor:
    """The `Monitor` of `ua_stroboscopic`. It asks for a finer micro grid if the paths reach states that need one."""

    def __init__(self, schedule: Schedule) -> None:
        assert isinstance(schedule.plan, StroboscopicPlan)
        self._plan, self._mesh = schedule.plan, schedule.mesh
        self._sums = np.zeros(3)  # the three indicators, summed over the steps, relative to the state
        self._sizes, self._defects = schedule.plan.sizes, np.zeros_like(schedule.plan.sizes)
        self._worst_defect, self._worst_gap = (0.0, 0), (0.0, 0, schedule.plan.model.y)
        self._lost_at: float | None = None
        self._next_look = 0

    @property
    def finite(self) -> bool:
        return self._lost_at is None

    @torch.no_grad()
    def review(
        self, log: StepLog, state_at: Callable[[int], Tensor], may_restart: bool, report: Report
    ) -> StroboscopicPlan | None:
        """Read a stretch of steps. Return a plan with which to start again, if that is worth it."""
        if not self.finite:
            return None
        plan, mesh, states = self._plan, self._mesh, log.sampled_paths[0]
        records, reached = to_numpy(log.records), to_numpy(largest(states, 1))
        records = np.where(np.isnan(records), np.inf, records)  # an error that cannot be measured is unbounded
        if not log.states[log.last][0].isfinite().all():
            records = records[: 1 + int(np.append(np.isfinite(records[:-1]).all((1, 2)), False).argmin())]
            self._lost_at = mesh.time(log.first + len(records) - 1)
        # The sums are relative to the largest sizes so far, since a component may start from 0. The worst step is
        # located by the sizes at its own time.
        sizes = np.maximum(self._sizes, np.maximum.accumulate(reached)[1 : 1 + len(records)])
        self._sizes, relative = sizes[-1], (records / sizes[:, None]).max(2)
        self._sums += (records / self._sizes).max(2).sum(0)
        self._defects += records[:, 0].sum(0)
        at, far_at = (int(np.minimum(relative[:, row], HOPELESS).argmax()) for row in (0, 1))
        self._worst_defect = max(self._worst_defect, (relative[at, 0], log.first + at))
        if min(relative[far_at, 1], HOPELESS) > self._worst_gap[0]:
            self._worst_gap = relative[far_at, 1], log.first + far_at, states[far_at]
        leaps_failed_first = relative[:at, 1].max(initial=0) > HOPELESS and relative[at, 0] >= HOPELESS
        if not may_restart or plan.shortfall >= HOPELESS or leaps_failed_first:
            return None

        with undisturbed(plan.model.user.owner, states.device):
            resolution, shortfall, unseen = self._finer(log, at)
        self._plan = replace(plan, shortfall=shortfall, unseen=unseen or plan.unseen)
        return None if resolution == plan.resolution else self._plan.refined(resolution)

    def _finer(self, log: StepLog, at: int) -> Refined:
        """Return the resolution that the solve needs so far. `at` is the step of the log with the largest defect.

        Trials are costly, so unless the defects are large, they run only each time that the number of steps doubles.
        """
        plan, mesh, states = self._plan, self._mesh, log.sampled_paths[0]
        resolution, rounding = plan.resolution, self._rounding(mesh.time(log.last) - mesh.span.start)
        allowed = _SLACK * (tolerance(plan.step, mesh.span) + plan.shortfall) * log.last / mesh.steps + rounding
        if log.last < self._next_look and self._sums[0] <= max(allowed, WORTH_SAYING):
            return Refined(resolution, plan.shortfall)
        self._next_look = min(2 * log.last, mesh.steps)
        if self._sums[0] > allowed:
            trials = trials_at(
                replace(plan, sizes=self._sizes), log.first + at, self._trial_states(states[at : at + 2])
            )
            resolution, shortfall, unseen = refine(trials, resolution)
            if shortfall >= HOPELESS:
                return Refined(plan.resolution, shortfall)
            if resolution != plan.resolution or shortfall:
                return Refined(resolution, shortfall, unseen)
            if self._sums[0] > WORTH_SAYING:
                affordable = max(resolution.panels, resolution.noise_stages) < _MOST_DOUBLED_PANELS
                return Refined(doubled(resolution)) if affordable else Refined(resolution, math.inf)
        if self.finite:
            trials = trials_at(replace(plan, sizes=self._sizes), log.last - 1, self._trial_states(states[-1:]))
            if refine_noise(trials, resolution, _SLACK)[0] != resolution:
                resolution, unseen = refine_noise(trials, resolution, 1)
                return Refined(resolution, plan.shortfall, unseen)
        return Refined(resolution, plan.shortfall)

    def _trial_states(self, states: Tensor) -> Tensor:
        """Return the outermost of the sampled paths at some steps, and a few others."""
        if not self._plan.model.separable:
            return states[0]
        y = states.flatten(0, 1)
        y = y[y.isfinite().all(1)] if y.isfinite().all(1).any() else self._plan.model.y
        outermost = (y.abs() / y.new_tensor(self._plan.sizes)).amax(1).argsort(descending=True)[: _SEEN_PATHS // 4]
        return torch.cat((y[outermost], y[:: max(1, len(y) // _SEEN_PATHS)]))

    def _rounding(self, length: float) -> float:
        return length * float((self._plan.floor / self._plan.sizes).max())

    def finish(self, may_restart: bool, report: Report) -> None:
        """Ask for no restart, since `review` has seen every step."""

    def conclude(self, report: Report) -> None:
        """Warn if the state stopped being finite, if the macro-steps failed, or if the periods were not resolved."""
        plan, mesh, (defect, gap, leaps) = self._plan, self._mesh, self._sums
        report.hidden = float((self._defects / self._sizes).max()) + plan.unseen
        if self._lost_at is not None:
            report_not_finite(self._lost_at, report)
        with undisturbed(plan.model.user.owner, plan.model.y.device):
            _, step, y = self._worst_gap
            if failed := plan.layout.leaps and (gap == math.inf or gap > max(_LONG_LEAP * leaps, _SMALL_GAP)):
                self._judge_leaps(step, y, report)
        if self.finite and not failed and defect > max(WORTH_SAYING, _SLACK * tolerance(plan.step, mesh.span)):
            cause = (
                "The likely causes are a kink or a jump of `f` in the state, jumps in t that move or differ between "
                "paths, a cast to float32 inside `f`, or a drive that acts too rarely for its period to be found. "
                "Smooth the jumps, keep `f` in float64, and declare `period`."
            )
            if defect < _SLACK * self._rounding(mesh.span.length):
                cause = (
                    f"The cause is rounding, in t or in {plan.dtype}, which the leaps multiply. Use float64 throughout "
                    "the SDE and shift `ts` to start near 0; past about 1e6 periods, solve the averaged equation."
                )
            report.add(
                "resolution",
                f"The fast motion could not be resolved, least near t={mesh.time(self._worst_defect[1]):.6g}. The "
                f"estimated error of the worst path is {defect:.1g} of the state's size. {cause}",
            )

    def _judge_leaps(self, step: int, y: Tensor, report: Report) -> None:
        """Warn of failed macro-steps, and say whether the step is too long or the period map far from the identity."""
        plan, time = self._plan, self._mesh.time(step)
        topic, cause = "long_leap", _TOO_LONG
        if is_far(trials_at(plan, step, self._trial_states(y[None])), plan.resolution):
            topic, cause = "leap", f"{FAR_FROM_IDENTITY.format(period=plan.layout.length)} {FAR_REMEDY}"
        report.add(topic, f"The leaps over periods fail near t={time:.6g}, so the result cannot be trusted. {cause}")
