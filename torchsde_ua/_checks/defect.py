"""Watches a solve for variation in t that planning could not see.

Each step samples the drift once more than it needs, off its grid, and records how far the rule missed that witness.
The records are read a stretch of steps at a time, so that a step never waits for the device. The diffusion gets its
witnesses then.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._planning.schedule import Schedule
from .._planning.gauss_nodes import ROUGH_TOLERANCE, WORTH_SAYING
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS
from .._report import Report
from .check_node import diffusion_records, misses
from .step_log import StepLog
from .strain import Strain

_ROUNDING_MARGIN = 8  # a miss is a sum of several rounded samples
_GAUSS_GAIN = 0.1  # Gauss nodes integrate far better than they interpolate; another rule's miss can pass on whole
_WORSE = 4  # after a fruitless look at a miss, only one so many times larger gets another


class Fault(NamedTuple):
    step: int
    noise: bool  # whether it was the diffusion that the rule missed


class DefectMonitor:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._scale = schedule, schedule.plan.scale.copy()
        self.allowed = schedule.plan.quadrature.allowance
        self._examined = ROUGH_TOLERANCE
        self._damage, self._worst = 0.0, (0.0, 0.0)
        self._lost_at: float | None = None
        self.strain, model = Strain(), schedule.plan.model
        if model.equation.baseline:  # planning, or an earlier attempt, may have left the SDE in another state
            with undisturbed(model.user.owner, model.y.device), untransformed():
                model.equation.baseline.check()

    @property
    def finite(self) -> bool:
        return self._lost_at is None

    @torch.no_grad()
    def review(self, trace: StepLog) -> Fault | None:
        """Returns the step at which the plan fell short, if that is worth planning again for."""
        plan, mesh, y = self._schedule.plan, self._schedule.mesh, trace.states[trace.last][0]
        records = to_numpy(trace.records)
        drift = np.where(finite := np.isfinite(records), records, 0).swapaxes(0, 1)
        if self.finite and not math.isfinite(y.sum().item()) and not y.isfinite().all():
            self._lost_at = mesh.time(trace.first + int(np.append(finite.all((1, 2)), False).argmin()))
        if self.finite:
            self.strain = self.strain.after(trace, drift[1].max(1), plan.model.user.padding)

        both = np.array((drift, diffusion_records(self._schedule, trace)))
        missed, sizes = both.transpose(1, 2, 0, 3)  # [step, f or g, component]
        self._scale = np.maximum(self._scale, sizes.max(0))
        floor = _ROUNDING_MARGIN * plan.model.rounding(self._scale, y)
        excess = np.maximum(((missed - floor) / self._positive_scale).max(2) - self.allowed, 0)
        gain = _GAUSS_GAIN if plan.quadrature.is_gauss else 1.0
        self._damage += gain * mesh.intervals(trace.first, trace.last)[1] @ excess.sum(1) / mesh.span.length

        noise = bool(excess[:, 1].max() > excess[:, 0].max())
        at = len(excess) - 1 - int(excess[::-1, 1].argmax()) if noise else int(excess[:, 0].argmax())
        worst = excess[at].max()
        self._worst = max(self._worst, (worst, mesh.time(trace.first + at)))
        if worst <= self._examined or not self.finite:
            return None
        self._examined = _WORSE * worst
        return Fault(trace.first + at, noise)

    @property
    def _positive_scale(self) -> np.ndarray:
        return np.where(self._scale > 0, self._scale, 1)

    @torch.no_grad()
    def rows_at_fault(self, fault: Fault, y: Tensor) -> np.ndarray:
        by_path = to_numpy(misses(self._schedule, np.array([fault.step]), y[None], fault.noise)[0][0, 0])
        return np.argsort(-(by_path / self._positive_scale[int(fault.noise)]).max(1))[:FEW_PATHS]

    def conclude(self, report: Report) -> None:
        if self._lost_at is not None:
            report.add(
                "finite",
                f"The state stopped being finite at t={self._lost_at:.6g}, on at least one path. Lower `dt`, or check "
                "that the solution does not blow up or leave the domain of `f` and `g`.",
            )
        elif self._damage > WORTH_SAYING:
            report.add(
                "audit",
                f"The SDE varies in t in a way that the steps do not resolve, most near t={self._worst[1]:.6g}. The "
                f"estimated error is {self._damage:.1g} of the drift's size for each unit of time. If `period` or "
                f"`harmonics` is given, check it. Otherwise lower `dt`, or list discontinuities in `jumps`.",
            )
