"""The stages of a solve before its first step: wrap the equation and plan, or take both over from an earlier solve."""

from .._methods.stroboscopic import Stroboscopic
from .._planning.making import make_plan
from .._planning.plan import Plan
from .._planning.reuse import Memory
from .._planning.schedule import Schedule
from .._planning.strong_drive.start import near_start
from .._planning.strong_drive.strategy import make_leap_plan
from .._planning.wrapping import Subject, wrap_equation
from .._report import Report
from .._rules.mesh import Mesh
from .request import Request


def prepare(request: Request, report: Report) -> tuple[Schedule, Memory]:
    subject = Subject.recorded(request.user, request.settings, request.state[0], request.span, request.clock)
    user, adaptive = request.user, request.controller is not None
    kind = user.noise_type, user.stratonovich, user.padding, user.paired
    steps = request.dt, request.precision, tuple(request.times), request.carried, request.clock[:2], adaptive
    memory = Memory(subject, (request.method, kind, steps))
    if recalled := memory.recall():
        report.messages |= recalled[1]
        return recalled[0], memory

    _, settings, y0, span, *_ = subject
    mesh = Mesh(span, request.dt, request.carried.origin, request.precision)
    h = min(request.dt, span.length) if mesh.steps > 1 else mesh.size(0)
    leaps = request.method is Stroboscopic  # it resolves a fast linear part itself
    model, fast = wrap_equation(subject, h, report, None if leaps else request.method.weak_order)
    if leaps:
        model, mesh = near_start(model, y0, h), mesh.cut(settings.jumps)
        plan: Plan = make_leap_plan(model, settings, request.carried, mesh, h, adaptive, report)
    else:
        plan = make_plan(model, request.method, settings, request.carried, mesh, request.times, report)
    schedule = Schedule(plan)
    memory.keep(schedule, fast, report.messages, supple=not leaps)
    return schedule, memory
