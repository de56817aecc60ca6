"""Watches the defects of a solve of `ua_collocation`, and refines it if the paths reach states that need that."""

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
from .plan import CollocationPlan
from .planner import DEFAULT_ORDER
from .resolution import refined
from .scheme import INTERPOLATION
from .trials import Trials, beyond_rounding, rounding_of, tried_paths

_SLACK = 10  # times what was planned for: a restart pays from here, since the records hold the worst of all paths
_MARGIN = 4  # a restart aims so many times below the tolerances, so that it is the last
_MOST_ENTRIES = 2**12  # of the states that a trial takes; of a larger batch it takes some of the logged paths


class CollocationMonitor:
    """The `Monitor` of `ua_collocation`."""

    def __init__(self, schedule: Schedule) -> None:
        assert isinstance(schedule.plan, CollocationPlan)
        self._plan = schedule.plan
        self._allowed = _SLACK * np.maximum(self._plan.tolerances, self._plan.expected)
        self._sums, self._reach = np.zeros((4, self._plan.model.y.shape[1])), np.zeros(self._plan.model.y.shape[1])
        self._lost_at: float | None = None

    @torch.no_grad()
    @np.errstate(all="ignore")
    def review(
        self, log: StepLog, state_at: Callable[[int], Tensor], may_restart: bool, report: Report
    ) -> CollocationPlan | None:
        """Add up the defects of a stretch of steps. Return a finer plan if they are too large, and one does better."""
        plan, mesh, states = self._plan, self._plan.mesh, log.sampled_paths[0]
        if self._lost_at is not None:
            return None
        records = np.nan_to_num(to_numpy(log.records), nan=np.inf, posinf=np.inf)
        if not log.states[log.last][0].isfinite().all():
            records = records[: 1 + int(np.append(np.isfinite(records[:-1]).all((1, 2)), False).argmin())]
            self._lost_at = mesh.time(log.first + len(records) - 1)
        states, lengths = states[: len(records) + 1], mesh.intervals(log.first, log.last)[1][: len(records), None, None]
        magnitudes, moves, reach = (
            to_numpy(largest(x, (0, 1))) for x in (states, states.diff(dim=0), states - states[0])
        )
        self._reach = np.maximum(self._reach, np.minimum(magnitudes + reach, reach * mesh.steps / len(records)))
        sizes = plan.model.rounding.mixed(self._reach)
        records = (records - rounding_of(plan.model, lengths.max(), magnitudes, moves / lengths.max())).clip(0)
        starts = mesh.intervals(log.first, log.last)[0][: len(records)]
        records = plan.with_feedback(records.swapaxes(0, 1), sizes, starts, lengths.ravel()).swapaxes(0, 1)
        records[:, INTERPOLATION] /= mesh.steps  # it does not pile up
        self._sums += records.sum(0)
        totals = beyond_rounding(self._sums, 0 * sizes, sizes)
        excess = np.nan_to_num(totals / self._allowed * (mesh.steps / log.last) ** 0.5)
        by_step = beyond_rounding(records[:, excess.argmax()], 0 * sizes, sizes)
        if not may_restart or excess.max() <= 1:
            return None

        at = int(np.nan_to_num(by_step).clip(max=1).argmax())
        is_small = plan.model.y.numel() <= _MOST_ENTRIES
        y = state_at(log.first + at) if is_small else tried_paths(plan.model, states[at])
        with undisturbed(plan.model.user.owner, y.device):
            trials = Trials(plan, np.array([log.first + at]), y, sizes)
            stricter = replace(plan, tolerances=plan.tolerances / _MARGIN)
            finer = refined(stricter, trials, max(plan.method.sweeps, plan.settings.order or DEFAULT_ORDER))
        self._allowed = np.maximum(self._allowed, _SLACK * totals * (mesh.steps / log.last) ** 0.5)
        if finer.takes_same_steps(plan):
            return None
        return replace(finer, tolerances=plan.tolerances, expected=np.maximum(plan.expected, finer.expected))

    def finish(self, may_restart: bool, report: Report) -> None:
        """Ask for no restart, since `review` has seen every step."""

    def conclude(self, report: Report) -> None:
        if self._lost_at is not None:
            report_not_finite(self._lost_at, report)
