"""`ua_stroboscopic` as the engine sees it."""

from ..._checks.monitor import Monitor
from ..._planning.plan import Plan, Stepping
from ..._planning.problem import Problem, wrap_equation
from ..._planning.schedule import Schedule
from ..._report import Report
from ..method import Method
from .monitor import MacroStepMonitor
from .planner import make_stroboscopic_plan
from .scheme import StroboscopicScheme
from .start import near_start


class Stroboscopic(StroboscopicScheme, Method):
    """For drives that move the state by order one in every period. Uniform weak order 2; paths are right in law.

    It resolves a few periods in each step, and leaps over the rest by extrapolating the map over one period, which
    must be near the identity. Its orders are measured, not proved: docs/strong-drives.md derives it.
    """

    has_inner_loops = True

    @classmethod
    def plan(cls, problem: Problem, stepping: Stepping, report: Report) -> Plan:
        """It resolves a fast linear part like any other motion, so it takes a frame only if one is declared."""
        model, fast = wrap_equation(problem, stepping.step, report)
        model = near_start(model, problem.y0, stepping.step)
        return make_stroboscopic_plan(model, fast, cls, problem.settings, stepping, report)

    @classmethod
    def monitor(cls, schedule: Schedule) -> Monitor:
        return MacroStepMonitor(schedule)
