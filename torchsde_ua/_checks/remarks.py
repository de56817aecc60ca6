"""Warnings that follow from the plan, from the settings and from the side effects of the user's functions."""

import math
from collections.abc import Callable

import numpy as np
import torch

from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._equation.statefulness import REMEDY
from .._planning.plan import Plan
from .._probing.model import Model
from .._probing.precision import FLOAT64_REMEDY
from .._report import Report
from .statistics import SolveStats

_CANCELLATION_GAIN = 1 / 16  # measured: the relative error of a frequency's gradient, over rounding times radians
# The relative error of a gradient that is worth a warning; an optimiser hardly feels less.
_GRADIENT_WORTH_SAYING = 0.03
# The share of its range by which a solve is extended in the test for hysteresis, because a stage may have crossed a
# threshold that no step did.
_BEYOND = 0.1
_FOREIGN_CYCLES = 0.1  # a step of torchsde's methods resolves about this much of a cycle


def judge_adaptive_steps(plan: Plan, report: Report) -> None:
    """Warn if steps are adaptive where the strong order is below 1, so that they may converge to a wrong limit."""
    method, noise, fast = plan.method, plan.model.user.noise_type, plan.quadrature.fast_diffusion
    fast = fast or any(table.options.fast_diffusion for table in plan.quadrature.tables)
    strong = noise in method.first_order_noises
    if noise != "additive" and (not strong or fast or method.wants_halves):
        rk2_serves = not strong and noise != "general" and not fast
        report.add(
            "adaptive",
            "Numerical solution is not guaranteed to converge to the correct solution when using adaptive "
            f"time-stepping with `{method.name}` and this noise, where its strong order is below 1. Use a fixed "
            "`dt`" + (", or `ua_rk2`." if rk2_serves else "."),
        )


def judge_foreign_adjoint(plan: Plan, name: str, report: Report) -> None:
    """Warn if one of torchsde's own methods solves the adjoint equation at a step that does not resolve the drift."""
    found = plan.quadrature
    cycles = found.harmonics * found.step / found.length if found.length else (found.nodes - 4) / math.pi**2
    if cycles > _FOREIGN_CYCLES or found.tables or plan.model.equation.frame is not None:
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
    model, found, dtype = plan.model, plan.quadrature, plan.model.equation.clock.dtype
    if found.period is None or not torch.is_grad_enabled() or dtype == torch.float64:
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


def visited_by(stats: SolveStats) -> torch.Tensor:
    """Return states along one path of a solve, and the two corners of the range of all, one in each row."""
    if not stats.has_trail:
        return torch.zeros(0)
    path = stats.trail()[1][0][:, 0]
    return torch.cat((path, path.new_tensor(np.stack((stats.low.min(0), stats.high.max(0))))))


def _ends(visited: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a few of the visited states, and a state beyond each end of their range."""
    low, high = visited.aminmax(dim=0)
    margin = _BEYOND * (high - low)
    return visited[:: len(visited) // 4 + 1], torch.stack((low - margin, high + margin))


def judge_changed_state(model: Model, visited: Callable[[], torch.Tensor], report: Report) -> None:
    """Warn if f or g remembers its earlier calls, or writes into its argument y. `visited` gives solved states."""
    if baseline := model.equation.baseline:
        with undisturbed(model.user.owner, model.y.device), untransformed():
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
