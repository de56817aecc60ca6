"""Chooses the back end."""

from .._planning.plan import Plan
from .._report import Report
from .backend import Backend
from .eager import Eager
from .inductor import compiled_kernel


def choose_backend(plan: Plan, adaptive: bool, report: Report) -> Backend:
    if not plan.settings.compile:
        return Eager(plan)
    if adaptive:
        report.add("compile", "Adaptive steps cannot be compiled, so they ran eagerly. Use a fixed `dt`.")
        return Eager(plan)
    return Eager(plan, compiled_kernel(plan, report))
