"""The interface through which the time loop lets a method watch its solve."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from .._planning.plan import Plan
from .._planning.schedule import Schedule
from .._report import Report
from .defect import report_not_finite
from .step_log import StepLog


class Monitor(Protocol):
    """Watches one attempt at a solve. A plan that it returns makes the solve start again with that plan."""

    def review(self, log: StepLog, state_at: Callable[[int], Tensor], may_restart: bool, report: Report) -> Plan | None:
        """Read a stretch of steps. `state_at` computes all paths again at one of its mesh points."""

    def finish(self, may_restart: bool, report: Report) -> Plan | None:
        """Review the whole attempt, after its last step."""

    def conclude(self, report: Report) -> None:
        """Report on the attempt that stands."""


class FiniteMonitor:
    """The `Monitor` of steps that have no defect. It only notes when the state stops being finite."""

    def __init__(self, schedule: Schedule) -> None:
        self._mesh = schedule.mesh
        self._lost_at: float | None = None

    def review(self, log: StepLog, state_at: Callable[[int], Tensor], may_restart: bool, report: Report) -> None:
        if self._lost_at is None and not log.states[log.last][0].isfinite().all():
            self._lost_at = self._mesh.time(log.first + 1 + int(log.records.isfinite().all(2).all(1).int().argmin()))

    def finish(self, may_restart: bool, report: Report) -> None:
        """Ask for no restart."""

    def conclude(self, report: Report) -> None:
        if self._lost_at is not None:
            report_not_finite(self._lost_at, report)
