"""The method `ua_collocation`, which joins the collocation scheme to its own planner and monitor."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from .._checks.monitor import FiniteMonitor, Monitor
from .._planning.plan import Plan, Stepping
from .._planning.problem import Problem, wrap_equation
from .._planning.schedule import Schedule
from .._planning.step import Inside
from .._report import Report
from .collocation.dense import dense_outputs
from .collocation.monitor import CollocationMonitor
from .collocation.plan import CollocationPlan
from .collocation.planner import laid_out_again, make_collocation_plan
from .collocation.scheme import CollocationScheme
from .linear.plan import is_scattered, make_linear_plan
from .method import Method


class Collocation(CollocationScheme, Method):
    """Collocation on the signal's own panels: high order, uniformly in the frequency.

    A step that resolves the signal is Gauss collocation, which damps nothing. A step of many periods resolves a few of
    them, and sums the rest as a polynomial in their number. `CollocationScheme` gives the step. Without noise it has
    the order of the option `order`. With noise it has weak order 2, or 1 if g oscillates. The orders are measured, not
    proved: docs/collocation.md derives the scheme.
    """

    has_inner_loops = True

    @classmethod
    def plan(cls, problem: Problem, stepping: Stepping, report: Report) -> Plan:
        """A linear SDE takes its exact flow, unless its noise oscillates and sweeps can follow that better."""
        if problem.settings.harmonics is not None:
            raise ValueError("`ua_collocation` chooses its own resolution, and takes no `harmonics`. Leave it out.")
        linear = make_linear_plan(problem, stepping, report)
        if linear and not is_scattered(linear):
            return linear
        model, fast = wrap_equation(problem, stepping.step, report, math.inf)
        plan = make_collocation_plan(model, fast, cls, problem.y0, problem.settings, stepping, report)
        return linear if linear and np.isinf(plan.expected).any() else plan

    @classmethod
    def refit(cls, plan: Plan, old: Plan, report: Report) -> Plan | None:
        return laid_out_again(plan, old, report) if isinstance(old, CollocationPlan) else None

    @classmethod
    def monitor(cls, schedule: Schedule) -> Monitor:
        return CollocationMonitor(schedule) if isinstance(schedule.plan, CollocationPlan) else FiniteMonitor(schedule)

    @classmethod
    def dense_outputs(cls, plan: Plan, wanted: Sequence[Inside]) -> Iterator[tuple[int, Tensor]]:
        assert isinstance(plan, CollocationPlan)
        return dense_outputs(plan, wanted)
