"""Warnings that follow from the defects, from the settings and from the side effects of the user's functions."""

import math
from collections.abc import Callable

import torch

from .._engine.brownian import GivenSource
from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._equation.statefulness import REMEDY
from .._planning.plan import Plan
from .._planning.references import demand
from .._probing.model import Model
from .._probing.precision import FLOAT64_REMEDY
from .._report import Report
from .marching import Run

_CANCELLATION_GAIN = 1 / 16  # measured: the relative error of a frequency's gradient, over rounding times radians
# The relative error of a gradient that is worth a warning; an optimiser hardly feels less.
_GRADIENT_WORTH_SAYING = 0.03
# The share of its range by which a solve is extended in the test for hysteresis, because a stage may have crossed a
# threshold that no step did.
_BEYOND = 0.1
_UNRESOLVED, _UNRESOLVED_IN_LEAPS = 6e-3, 0.05  # sums of defects, as shares of the range. The latter are bounds.
_FOREIGN_CYCLES = 0.1  # a step of torchsde's methods resolves about this much of a cycle


def judge_course(run: Run, report: Report) -> None:
    """Warn if the state stopped being finite, or if the defects that no finer rule lowered add up to much."""
    plan, mesh = run.loop.plan, run.loop.mesh
    size = f"The defects add up to {run.defect:.1g} of the range that the state covers."
    if run.course.lost is not None:
        report.add(
            "finite",
            f"The state stopped being finite at t={mesh.time(run.course.lost):.6g}, on at least one path. Lower `dt`, "
            "or check that the solution does not blow up or leave the domain of `f` and `g`.",
        )
    elif not plan.method.takes_panels and run.defect > _UNRESOLVED:
        report.add(
            "audit",
            f"The SDE varies in t in a way that the steps do not resolve, most near t={mesh.time(run.worst):.6g}. "
            f"{size} If `period` or `harmonics` is given, check it. Otherwise list discontinuities in `jumps`, or use "
            "`ua_auto`.",
        )
    elif plan.leaps and run.defect > _UNRESOLVED_IN_LEAPS:
        report.add(
            "resolution",
            f"The fast motion could not be resolved, least near t={mesh.time(run.worst):.6g}. {size} The likely causes "
            "are a kink or a jump of `f` in the state, jumps in t that move or differ between paths, or a cast to "
            "float32 inside `f`. Smooth the jumps and keep `f` in float64, or use `ua_auto`.",
        )


def judge_foreign_adjoint(plan: Plan, name: str, report: Report) -> None:
    """Warn if one of torchsde's own methods solves the adjoint equation at a step that does not resolve the drift."""
    is_cut = plan.mesh.steps > plan.stepping.mesh.steps
    if is_cut or plan.fast is not None or demand(plan, 0)[0] > 2 * math.pi * _FOREIGN_CYCLES:
        report_foreign_adjoint(name, report)


def report_foreign_adjoint(name: str, report: Report) -> None:
    report.add(
        "adjoint",
        f"adjoint_method={name!r} does not resolve the oscillation at this `dt`, so the gradient can be wholly "
        "wrong. Leave `adjoint_method` out.",
    )


def judge_frequency_gradient(plan: Plan, report: Report) -> None:
    """Warn if rounding spoils the gradient in a trained frequency ω.

    That gradient is what remains when terms ωT times as large cancel, so it feels rounding far sooner than y does.
    """
    model, found, dtype = plan.model, plan.rule, plan.model.equation.clock.dtype
    if plan.method.takes_panels or found.period is None or not torch.is_grad_enabled() or dtype == torch.float64:
        return
    # If undeclared, a frequency shows as a trained number whose effect grows with t, which takes more windows.
    learnable = found.period.requires_grad or (found.windows > 1 and any(x.numel() == 1 for x in model.trained))
    rounding = max(model.rounding.jitter) + 4 * torch.finfo(dtype).eps
    lost = _CANCELLATION_GAIN * rounding * 2 * math.pi * model.span.length / found.length
    if learnable and lost > _GRADIENT_WORTH_SAYING:
        report.add(
            "frequency",
            f"The SDE computes its phase in {dtype}, so the gradient in a trained frequency can be off by {lost:.1g} "
            f"of its size. Make the frequency a 0-d tensor and do not cast `t`. Or: {FLOAT64_REMEDY}",
        )


def _ends(visited: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a few of the visited states, and a state beyond each end of their range."""
    low, high = visited.aminmax(dim=0)
    margin = _BEYOND * (high - low)
    return visited[:: len(visited) // 4 + 1], torch.stack((low - margin, high + margin))


def judge_changed_state(model: Model, visited: Callable[[], torch.Tensor], report: Report) -> None:
    """Warn if f or g remembers its earlier calls, or writes into its argument y. `visited` gives solved states."""
    if baseline := model.equation.baseline:
        with undisturbed(model.user.owner), untransformed():
            baseline.check()
            if baseline.feeds_back():
                report.add(
                    "memory",
                    "A tensor that one call of `f` or `g` leaves behind enters the value of the next. They are called "
                    f"out of the order of time, so the result is right only if that does not matter. {REMEDY}",
                )
            elif model.equation.frame is None and len(states := visited()) and baseline.latches(*_ends(states)):
                report.add(
                    "memory",
                    "The value of `f` or `g` depends on the states of earlier calls, as with hysteresis. They are "
                    f"called out of the order of time, so the result cannot be trusted. {REMEDY}",
                )
    if any(tape and tape.arguments[1] in tape.written for tape in model.equation.tapes or ()):
        report.add(
            "in-place",
            "`f` or `g` changes its argument `y` in place. It was given a copy, so the state itself was not changed, "
            "as it would be with torchsde's methods. Use the form without the underscore, or `y = y.clone()` first.",
        )


def judge_bm(source: GivenSource, with_products: bool, report: Report) -> None:
    """For steps that rely on the variances of a standard Brownian motion, or `with_products`, on its covariances."""
    if not source.is_standard(with_products):
        report.add(
            "doubt",
            "The channels of `bm` are correlated, or their variance is not 1 in a unit of time. These steps may then "
            "give a wrong drift or a wrong spread. Pass a standard `bm`, and put the correlation into `g`, with "
            "noise_type='general'.",
        )
