"""Watches a solve for variation in t that its quadrature rules do not resolve.

Each step samples the drift at one check node besides the rule's nodes, and records the defect of the rule's interpolant
there. The records are read a stretch of steps at a time, so that a step never waits for the device. The diffusion's
defects are measured at that point too.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import untransformed
from .._equation.finite import largest
from .._equation.isolation import undisturbed
from .._planning.gauss_nodes import ROUGH_TOLERANCE, WORTH_SAYING
from .._planning.schedule import Schedule
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS
from .._report import Report
from .check_node import defects, diffusion_records
from .step_log import StepLog

_ROUNDING_MARGIN = 8  # a defect sums several rounded samples, so it has up to this many times their rounding
_GAUSS_GAIN = 0.1  # the share of a Gauss rule's defect that reaches its integral; for other rules it is all of it
_WORSE = 4  # once a defect has been examined, only one that is this many times larger is examined again


class Fault(NamedTuple):
    """A step whose defect is large enough to plan again for."""

    step: int
    noise: bool  # whether the defect is the diffusion's, and not the drift's


class Peak(NamedTuple):
    """The step in which the drift was largest."""

    size: float
    step: int
    y: Tensor  # the sampled paths at its start


def report_not_finite(time: float, report: Report) -> None:
    """Warn that the state stopped being finite at this time."""
    report.add(
        "finite",
        f"The state stopped being finite at t={time:.6g}, on at least one path. Lower `dt`, or check "
        "that the solution does not blow up or leave the domain of `f` and `g`.",
    )


class DefectMonitor:
    """Accumulates the defects of one attempt at a solve, and notes when the state stops being finite.

    The estimate of the global error is the mean over time of the defects that exceed rounding and the plan's allowance,
    each relative to the largest value of its component.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._scale = schedule, schedule.plan.scale.copy()
        self.allowed = schedule.plan.quadrature.allowance
        self._examined = ROUGH_TOLERANCE
        self._global_error, self._worst = 0.0, (0.0, 0.0)
        self._lost_at: float | None = None
        self.peak: Peak | None = None
        model = schedule.plan.model
        if model.equation.baseline:  # planning, or an earlier attempt, may have left the SDE in another state
            with undisturbed(model.user.owner, model.y.device), untransformed():
                model.equation.baseline.check()

    @property
    def finite(self) -> bool:
        return self._lost_at is None

    @torch.no_grad()
    def review(self, log: StepLog) -> Fault | None:
        """Read a stretch of steps. Return the step with the worst defect, if that is worth planning again for."""
        plan, mesh, y = self._schedule.plan, self._schedule.mesh, log.states[log.last][0]
        records = to_numpy(log.records)
        # A record that is not finite measures no defect. It dates the loss of the state, which `conclude` reports.
        drift = np.where(finite := np.isfinite(records), records, 0).swapaxes(0, 1)
        if self.finite and not math.isfinite(y.sum().item()) and not y.isfinite().all():
            self._lost_at = mesh.time(log.first + int(np.append(finite.all((1, 2)), False).argmin()))
        largest_at = int(drift[1].max(1).argmax())
        if self.finite and (size := drift[1, largest_at].max()) > (self.peak.size if self.peak else 0):
            self.peak = Peak(float(size), log.first + largest_at, log.sampled_paths[0][largest_at])

        both = np.array((drift, diffusion_records(self._schedule, log)))
        defect, sizes = both.transpose(1, 2, 0, 3)  # [step, f or g, component]
        self._scale = np.maximum(self._scale, sizes.max(0))
        floor = _ROUNDING_MARGIN * plan.model.rounding(self._scale, y)
        excess = np.maximum(((defect - floor) / self._positive_scale).max(2) - self.allowed, 0)
        gain = _GAUSS_GAIN if plan.quadrature.is_gauss else 1.0
        self._global_error += gain * mesh.intervals(log.first, log.last)[1] @ excess.sum(1) / mesh.span.length

        noise = bool(excess[:, 1].max() > excess[:, 0].max())
        at = len(excess) - 1 - int(excess[::-1, 1].argmax()) if noise else int(excess[:, 0].argmax())
        worst = excess[at].max()
        self._worst = max(self._worst, (worst, mesh.time(log.first + at)))
        if worst <= self._examined or not self.finite:
            return None
        self._examined = _WORSE * worst
        return Fault(log.first + at, noise)

    @property
    def _positive_scale(self) -> np.ndarray:
        return np.where(self._scale > 0, self._scale, 1)

    @torch.no_grad()
    def rows_at_fault(self, fault: Fault, y: Tensor) -> np.ndarray:
        """Return the few paths with the largest relative defect in the faulty step, which starts from `y`."""
        by_path = to_numpy(defects(self._schedule, np.array([fault.step]), y[None], fault.noise)[0][0, 0])
        relative = torch.from_numpy(by_path / self._positive_scale[int(fault.noise)])
        return np.argsort(-largest(relative, 1).numpy())[:FEW_PATHS]

    def conclude(self, report: Report) -> None:
        """Warn if the state stopped being finite, or if the defects add up to a noticeable error."""
        if self._lost_at is not None:
            report_not_finite(self._lost_at, report)
        elif self._global_error > WORTH_SAYING:
            report.add(
                "audit",
                f"The SDE varies in t in a way that the steps do not resolve, most near t={self._worst[1]:.6g}. The "
                f"estimated error is {self._global_error:.1g} of the drift's size for each unit of time. If `period` "
                "or `harmonics` is given, check it. Otherwise lower `dt`, or list discontinuities in `jumps`.",
            )
