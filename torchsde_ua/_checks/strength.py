"""Checks what the theory assumes: that one period of the drift moves the state only a little."""

import numpy as np
from torch import Tensor

from .._planning.plan import Plan
from .._planning.rounding import to_numpy
from .._report import Report

_LARGE_ERROR = 0.1  # of the state's size: the estimates are bounds, often ten times the error
_SEEN_PATHS = 256
_NEGLIGIBLE_COMPONENT = 1e-3  # of the largest: an error in a smaller one is judged against this


def worth_warning(damage: float, h: float, span: float) -> bool:
    """Whether an error is large, and more than a solve with so few steps must expect."""
    return damage > max(_LARGE_ERROR, 2 * h / span)


def judge_strength(plan: Plan, ys: Tensor, report: Report) -> None:
    """After the solve, when the sizes of its components are known."""
    if not plan.swings:
        return
    seen = ys.detach()[:, :: max(1, ys.shape[1] // _SEEN_PATHS)]
    reached, damage = to_numpy(seen.nan_to_num(0, 0, 0).abs().amax((0, 1))), 0.0
    for swing in plan.swings.values():
        size = plan.model.rounding.mixed(np.maximum(swing.size, reached))
        damage = max(damage, (swing.error / np.maximum(size, _NEGLIGIBLE_COMPONENT * size.max() + 1e-300)).max())
    if worth_warning(damage, plan.step, plan.model.span.length):
        report.add(
            "amplitude",
            "The oscillation is too strong for this step: one period moves the state enough to change the drift. "
            f"The estimated error is up to {damage:.1g} of the state's size. "
            + ("Use `ua_rk2`; or m" if plan.method.weak_order < 2 else "M")
            + "ove a large linear part to `fast_linear`; or lower `dt` well below the period, "
            f"{plan.quadrature.length:.3g}.",
        )
