"""`adaptive=True` with a named method: a pilot shapes the mesh, with step doubling for its local error.

The mesh does not depend on the solve's own noise, so the steps converge to the right limit at any strong order.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .. import _progress as progress
from .._engine.brownian import Tabulated
from .._engine.request import Request
from .._engine.short.stepper import Stretch
from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._planning.plan import Plan
from .._planning.planner import make_plan
from .._planning.problem import Problem
from .._report import Report
from .._rules.mesh import MAX_STEPS, ListedMesh
from .goal import Goal
from .marching import for_a_pilot, loop_over, stepping_of
from .mesh import Skeleton, split
from .shaping import FEWEST_STEPS, Trier, finished, shape

_PILOT_PATHS = 64


def adaptive_plan(request: Request, problem: Problem, report: Report, known: float) -> Plan:
    """The rule is made for the longest steps that shaping tries. The solve takes both halves of each that it keeps."""
    assert request.adaptive
    stepping = stepping_of(replace(request, dt=request.span.length / FEWEST_STEPS))
    plan = make_plan(problem, request.method, stepping, report, known)
    if plan.is_exact and plan.model.noise_degree <= 0:
        return plan
    progress.doing("shaping the mesh")
    y = torch.cat(request.state, 1).detach()
    y = y[:: -(-len(y) // _PILOT_PATHS)] if plan.model.separable else y
    shortest, goal = max(request.adaptive.dt_min, request.span.length / MAX_STEPS), Goal.of(request)
    anchors = plan.mesh.points
    is_noisy, undefined = plan.model.noise_degree >= 0, ~y.isfinite().all(1).cpu().numpy()
    order = plan.method.weak_order + (0.5 if is_noisy else 2 if plan.method.takes_panels else 1)
    trier = Trier(_Doubling(plan), order, is_noisy, shortest)
    with undisturbed(request.user.owner), untransformed(), np.errstate(all="ignore"):
        points = finished(shape(trier, Skeleton(anchors, np.diff(anchors)), y, undefined, goal, goal.tolerance)).points
    if np.diff(points)[~np.isin(points[1:], anchors)].min(initial=np.inf) <= shortest:
        report.add(
            "dt_min",
            "Hitting minimum allowed step size in adaptive time-stepping: the tolerances are not met. "
            "Lower `dt_min`, or raise `rtol` and `atol`.",
        )
    return replace(plan, mesh=ListedMesh(split(points).tolist()))


class _Doubling:
    """Takes each step whole and in two parts, and goes on from those. The parts of the state stand side by side."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def __call__(self, points: np.ndarray, seed: int, y: Tensor) -> Stretch:
        state, finer = y.chunk(self._plan.method.state_size, 1), split(points)
        plan, noise = (
            for_a_pilot(self._plan, state[0]),
            Tabulated(state[0], self._plan.model.user.channels, seed, finer),
        )
        whole, steps = loop_over(plan, points, noise), len(points) - 1
        halved = loop_over(plan, finer, noise).states(state, 0, 2 * steps, range(0, 2 * steps, 2))
        ends = torch.stack([torch.cat(halved[2 * n + 2], 1) for n in range(steps)])
        gaps = (
            torch.stack([torch.cat(whole.states(halved[2 * n], n, n + 1)[n + 1], 1) for n in range(steps)]) - ends
        ).abs()
        gaps = gaps.where(ends.isfinite(), 0).nan_to_num(torch.inf)
        return Stretch(ends, torch.stack((gaps.amax(1), gaps.mean(1)), 1))
