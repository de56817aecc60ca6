"""Says what fell short in a solve of `ua_auto`."""

import math

import numpy as np
from torch import Tensor

from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._probing.rounding import to_numpy
from .._report import Report
from .case import Case
from .choice import Choice
from .gradient import LENIENCE
from .running import Outcome


def lost_paths(case: Case, ys: Tensor) -> np.ndarray:
    """Those that were defined at the start, and are not finite at the end."""
    lost = ~np.isfinite(to_numpy(ys[-1].detach().sum(1)))
    if lost.any():
        with undisturbed(case.request.user.owner), untransformed():
            lost &= ~case.undefined
    return lost


def add_warnings(case: Case, choice: Choice, outcome: Outcome, report: Report) -> None:
    """Add the gravest of the faults to the report, if there is one."""
    ys = outcome.solution.ys.detach()
    if not ys[-1].isfinite().all():
        times = case.request.times
        when = (
            f"at t={choice.lost_at:.6g}"
            if choice.lost_at is not None
            else f"by t={times[int(ys.isfinite().flatten(1).all(1).int().argmin())]:.6g}"
        )
        if lost_paths(case, ys).any():
            report.add(
                "finite",
                f"The state stopped being finite {when}, on at least one path, and shorter steps did not help. Check "
                "that the solution does not blow up or leave the domain of `f` and `g`.",
            )
        else:
            culprit = "`f` or `g`" if case.y0.isfinite().all() else "`y0`"
            report.add(
                "finite",
                f"{culprit} is not finite at the start, t={times[0]:.6g}, on {case.undefined.sum():,} of "
                f"{len(case.y0):,} paths. Check the initial state and the SDE's parameters.",
            )
    elif (error := choice.estimate.error) > (tolerance := case.goal.tolerance):
        report.add(
            "tolerance",
            f"`ua_auto` cannot reach the tolerance of {tolerance:.1g}: the error is about {error:.2g} or more of the "
            f"range that the state covers. {choice.limit} Raise `tolerance` to accept that.",
        )
    elif outcome.worst > 1:
        report.add(
            "stiff",
            "At least one path took a step whose error exceeds the range that the state covers, as happens when noise "
            "throws it near a singular point of `f`. Look for outliers in the result, and bound `f` there.",
        )
    elif LENIENCE * tolerance < choice.estimate.gradient < math.inf:
        report.add(
            "tolerance",
            f"The gradient of this solve is off by about {choice.estimate.gradient:.1g} of its norm, and shorter steps "
            "do not mend that, as when `f` jumps or rounding hides the derivative. The values meet the tolerance.",
        )
