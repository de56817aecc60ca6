"""The monitor of the methods that integrate the drift over a step by a quadrature rule."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._planning.plan import Plan
from .._planning.planner import for_peak, replan
from .._planning.schedule import Schedule
from .._report import Report
from .averaged_path import judge_averaged_path
from .averaging_error import judge_averaging_error
from .defect import DefectMonitor
from .stability import judge_stiffness
from .statistics import SolveStats
from .step_log import StepLog

_ALIKE = 1.25  # the averaging error is measured again if the drift has grown, or the range shrunk, by this factor


class StepMonitor:
    """Plans again where a rule's defect is too large. Afterwards it checks stability and the error of averaging."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._plan = schedule, schedule.plan
        self._defects = DefectMonitor(schedule)

    def review(self, log: StepLog, state_at: Callable[[int], Tensor], may_restart: bool, report: Report) -> Plan | None:
        """Return a larger plan if a rule's defect was too large in this stretch, and a new plan has other steps."""
        fault = self._defects.review(log)
        if fault is None or not may_restart:
            return None
        at_end = fault.noise and fault.step == log.last - 1  # the last step's diffusion is checked at its end state
        y = state_at(fault.step + at_end)
        rows = self._defects.rows_at_fault(fault, y)
        self._plan = replan(self._plan, self._schedule.mesh.time(fault.step), y, rows, report)
        self._defects.allowed = self._plan.quadrature.allowance
        return self._changed_plan()

    def finish(self, may_restart: bool, report: Report) -> Plan | None:
        """Return a larger plan if the micromotion or the pulses need one, at the states where the drift was largest."""
        peak = self._defects.extremes.drift
        if not self._defects.finite or peak is None:
            return None
        self._plan = for_peak(self._plan, self._schedule.mesh.time(peak.step), peak.state[0], peak.size, report)
        return self._changed_plan() if may_restart else None

    def conclude(self, stats: SolveStats, verdicts: dict[str, Any], report: Report) -> None:
        """Report on stability, on the defects that remain, and on the error of averaging."""
        extremes, finite = self._defects.extremes, self._defects.finite
        judge_stiffness(self._schedule, extremes, finite, report)
        self._defects.conclude(report)
        if finite:
            self._judge_averaging(stats, verdicts, report)
        if extremes.gap:
            judge_averaged_path(self._schedule, extremes.gap, report)

    def _changed_plan(self) -> Plan | None:
        return None if self._plan.takes_same_steps(self._schedule.plan) else self._plan

    def _judge_averaging(self, stats: SolveStats, verdicts: dict[str, Any], report: Report) -> None:
        """Check the averaging error, unless a similar solve passed on the same plan: it can cost more than a solve."""
        sampling = self._plan.quadrature.sampling
        passed = verdicts.get("averaging")
        if passed and passed[0] == sampling:
            _, drift, extent, error = passed
            if (stats.drift <= _ALIKE * drift).all() and (extent <= _ALIKE * stats.extent).all():
                report.averaging_error = error
                return
        judge_averaging_error(self._schedule, stats, self._defects.extremes.drift, report)
        if "amplitude" not in report.messages:
            verdicts["averaging"] = sampling, stats.drift, stats.extent, report.averaging_error
