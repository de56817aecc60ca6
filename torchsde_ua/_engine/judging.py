"""The checks that follow a run."""

from typing import Any

from .._checks import remarks
from .._checks.averaged_path import judge_averaged_path
from .._checks.stability import judge_stiffness
from .._checks.strength import judge_strength
from .._methods.stroboscopic import Stroboscopic
from .._report import Report
from .request import Request
from .run import Run

_ALIKE = 1.25  # a drift so many times larger, or a range so many times smaller, has its strength judged again


def judge(request: Request, result: Run, verdicts: dict[str, Any], report: Report) -> None:
    """`verdicts` holds what earlier solves on the same plan found."""
    report.steps = result.loop.mesh.steps
    plan, schedule, strain = result.plan, result.loop.schedule, result.audit.strain
    judge_stiffness(schedule, strain, result.audit.finite, report)
    result.audit.conclude(report)
    if request.controller:
        remarks.judge_adaptive_steps(plan, report)
    if request.foreign_adjoint:
        remarks.judge_foreign_adjoint(plan, request.foreign_adjoint, report)
    remarks.judge_changed_state(plan, result.course, report)
    remarks.judge_frequency_gradient(plan, report)
    if result.audit.finite and request.method is not Stroboscopic:
        _judge_strength_anew(result, verdicts if request.bm is None else {}, report)
    if strain.farthest:
        judge_averaged_path(schedule, strain.farthest, report)


def _judge_strength_anew(result: Run, verdicts: dict[str, Any], report: Report) -> None:
    """Measuring can cost more than a solve. So it is left out where a solve like this one, on the same plan, passed."""
    course, sampling = result.course, result.plan.quadrature.sampling
    if (passed := verdicts.get("strength")) and passed[0] == sampling:
        _, drift, extent, error = passed
        if (course.drift <= _ALIKE * drift).all() and (extent <= _ALIKE * course.extent).all():
            report.swing_error = error
            return
    judge_strength(result.loop.schedule, course, result.audit.strain.strongest, report)
    if "amplitude" not in report.messages:
        verdicts["strength"] = sampling, course.drift, course.extent, report.swing_error
