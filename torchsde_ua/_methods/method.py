"""The base class of the methods: a scheme, together with the way in which it is planned and monitored."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from .._checks.monitor import Monitor
from .._checks.step_monitor import StepMonitor
from .._planning.experience import refitted
from .._planning.plan import Plan, Stepping
from .._planning.planner import make_plan
from .._planning.problem import Problem, wrap_equation
from .._planning.schedule import Schedule
from .._planning.step import Inside, Scheme
from .._report import Report


class Method(Scheme):
    """A scheme with its planner and its monitor.

    By default a step integrates the drift by a quadrature rule, in the frame of a fast linear part if there is one. A
    method that works otherwise overrides `plan` and `monitor`. The engine knows no more of it than this class.
    """

    has_inner_loops: ClassVar[bool] = False  # torch.compile would unroll them, which takes minutes

    @classmethod
    def plan(cls, problem: Problem, stepping: Stepping, report: Report) -> Plan:
        """Return everything about the steps that is known before the first is taken."""
        model, fast = wrap_equation(problem, stepping.step, report, cls.weak_order)
        return replace(make_plan(model, cls, problem.settings, stepping, report), fast=fast)

    @classmethod
    def refit(cls, plan: Plan, old: Plan, report: Report) -> Plan | None:
        """Fit a copy of an `old` plan to its new model and steps, without probing. None if that cannot be done."""
        return refitted(plan, old, report) if type(old) is Plan else None

    @classmethod
    def monitor(cls, schedule: Schedule) -> Monitor:
        """Return the object that watches one attempt at the solve and reports on it."""
        return StepMonitor(schedule)

    @classmethod
    def dense_outputs(cls, plan: Plan, wanted: Sequence[Inside]) -> Iterator[tuple[int, Tensor]]:
        """Yield the index of each of these steps with the outputs inside it, if the plan has dense output."""
        raise NotImplementedError
