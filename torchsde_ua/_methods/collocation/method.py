"""The method `ua_collocation`, which joins the collocation scheme to its own planner and monitor."""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from ..._checks.monitor import Monitor
from ..._planning.plan import Plan, Stepping
from ..._planning.problem import Problem, wrap_equation
from ..._planning.schedule import Schedule
from ..._planning.step import Inside
from ..._report import Report
from ..method import Method
from .dense import dense_outputs
from .monitor import CollocationMonitor
from .plan import CollocationPlan
from .planner import make_collocation_plan
from .scheme import CollocationScheme


class Collocation(CollocationScheme, Method):
    """Collocation on the signal's own panels: high order, uniformly in the frequency.

    A step that resolves the signal is Gauss collocation, which damps nothing. A step of many periods resolves a few of
    them, and sums the rest as a polynomial in their number. `CollocationScheme` gives the step. Without noise it has
    the order of the option `order`. With noise it has weak order 2, or 1 if g oscillates. The orders are measured, not
    proved: docs/collocation.md derives the scheme.
    """

    has_inner_loops = True
    has_dense_output = True

    @classmethod
    def plan(cls, problem: Problem, stepping: Stepping, report: Report) -> Plan:
        model, fast = wrap_equation(problem, stepping.step, report, math.inf)
        return make_collocation_plan(model, fast, cls, problem.y0, problem.settings, stepping, report)

    @classmethod
    def monitor(cls, schedule: Schedule) -> Monitor:
        return CollocationMonitor(schedule)

    @classmethod
    def dense_outputs(cls, plan: Plan, wanted: Sequence[Inside]) -> Iterator[tuple[int, Tensor]]:
        assert isinstance(plan, CollocationPlan)
        return dense_outputs(plan, wanted)
