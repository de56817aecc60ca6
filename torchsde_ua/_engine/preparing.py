"""Makes the plan of a solve before its first step, or takes it over from an earlier solve."""

from .._planning.cache import PlanCache
from .._planning.experience import Experience
from .._planning.plan import Stepping
from .._planning.schedule import Schedule
from .._report import Report
from .._rules.mesh import Mesh
from .request import Request


def prepare(request: Request, report: Report, afresh: bool = False) -> tuple[Schedule, PlanCache]:
    """Return the schedule of the solve, and the cache entry that holds its plan. A cached plan repeats its warnings.

    With `afresh`, the plan is the one that a first solve would get, whatever was solved before.
    """
    problem = request.problem()
    user, adaptive = request.user, request.controller is not None
    kind = user.noise_type, user.stratonovich, user.padding, user.paired
    steps = request.dt, request.precision, tuple(request.times), request.carried, request.clock[:2], adaptive
    cache = PlanCache(problem, (request.method, kind, steps, request.bm is None, afresh))
    if (recalled := cache.recall()) and not (afresh and cache.inexact_hit):
        report.messages |= recalled[1]
        return recalled[0], cache

    mesh = Mesh(request.span, request.dt, request.carried.origin, request.precision)
    stepping = Stepping(mesh, request.times, request.carried, adaptive, request.bm is not None)
    cache.experience = Experience(problem, (request.method, kind, request.dt, request.clock[:2], adaptive))
    if adapted := not afresh and cache.experience.adapt(stepping, request.method.refit, report):
        plan, cache.verdicts = adapted
    else:
        plan = request.method.plan(problem, stepping, report)
    if report.messages:  # an adapted plan would not repeat them
        cache.experience = None
    schedule = Schedule(plan)
    if not (adapted and cache.experience and cache.experience.is_next_leg):
        cache.keep(schedule, report.messages)
    return schedule, cache
