"""The method `ua_stroboscopic`, which joins the stroboscopic scheme to its own planner and monitor."""

from ..._checks.monitor import Monitor
from ..._planning.plan import Plan, Stepping
from ..._planning.problem import Problem, wrap_equation
from ..._planning.schedule import Schedule
from ..._probing.start import near_start
from ..._report import Report
from ..method import Method
from .monitor import MacroStepMonitor
from .planner import make_stroboscopic_plan
from .scheme import StroboscopicScheme


class Stroboscopic(StroboscopicScheme, Method):
    """Stroboscopic averaging, for drives that move the state by order one in every period.

    It resolves a few periods in each step, and leaps over the rest by extrapolating the map over one period, which must
    be near the identity. `StroboscopicScheme` gives the step. It has uniform weak order 2, and its paths are right in
    law. The orders are measured, not proved: docs/strong-drives.md derives the scheme.
    """

    has_inner_loops = True

    @classmethod
    def plan(cls, problem: Problem, stepping: Stepping, report: Report) -> Plan:
        """Plan the steps. They resolve a fast linear part like other motion, so only a declared one gets a frame."""
        model, fast = wrap_equation(problem, stepping.step, report)
        model = near_start(model, problem.y0, stepping.step)
        return make_stroboscopic_plan(model, fast, cls, problem.settings, stepping, report)

    @classmethod
    def monitor(cls, schedule: Schedule) -> Monitor:
        return MacroStepMonitor(schedule)
