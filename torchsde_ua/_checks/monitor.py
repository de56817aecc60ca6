"""The interface through which the time loop lets a method watch its solve."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from .._planning.plan import Plan
from .._report import Report
from .step_log import StepLog


class Monitor(Protocol):
    """Watches one attempt at a solve. A plan that it returns makes the solve start again with that plan."""

    def review(self, log: StepLog, state_at: Callable[[int], Tensor], may_restart: bool, report: Report) -> Plan | None:
        """Read a stretch of steps. `state_at` computes all paths again at one of its mesh points."""

    def finish(self, may_restart: bool, report: Report) -> Plan | None:
        """Review the whole attempt, after its last step."""

    def conclude(self, report: Report) -> None:
        """Report on the attempt that stands."""
