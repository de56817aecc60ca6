"""The monitor of the methods that integrate the drift over a step by a quadrature rule."""

from collections.abc import Callable

from torch import Tensor

from .._planning.plan import Plan
from .._planning.planner import for_peak, replan
from .._planning.schedule import Schedule
from .._report import Report
from .defect import DefectMonitor
from .step_log import StepLog


class StepMonitor:
    """Plans again where a rule's defect is too large."""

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
        peak = self._defects.peak
        if not self._defects.finite or peak is None:
            return None
        self._plan = for_peak(self._plan, self._schedule.mesh.time(peak.step), peak.y, peak.size, report)
        return self._changed_plan() if may_restart else None

    def conclude(self, report: Report) -> None:
        """Report on the defects that remain."""
        self._defects.conclude(report)

    def _changed_plan(self) -> Plan | None:
        return None if self._plan.takes_same_steps(self._schedule.plan) else self._plan
