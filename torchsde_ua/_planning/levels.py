"""Refines the panels of a plan until the defects of a few steps, taken without noise, meet a tolerance.

The nodes, the splits, the windows and the sweeps each have a ladder of values. All climb together until the tolerance
is met. Then each steps down as far as it can.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._equation.finite import largest
from .._equation.user_errors import UserCodeError
from .._methods.collocation.scheme import Collocation
from .._methods.step import Noise, side_by_side
from .._methods.stroboscopic.scheme import Stroboscopic
from .._probing.rounding import to_numpy
from .._rules.times import as_double, scattered
from .blocks import blocks
from .plan import Plan

MOST_NODES, MOST_WINDOWS = 16, 13
_MOST_SWEEPS = 48  # enough for a step of about ten radians of the state's own motion
_SPLITS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_STROBOSCOPIC_NODES, _STROBOSCOPIC_SWEEPS = 7, 12  # its sweeps cross one panel, so shorter panels serve beyond these
_MOST_SAMPLES = 2**14  # in a step, past which its panels are not split any further
_CLIMB = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # the shares of each ladder that are tried
_ROUGH = 1e-4  # below this error, a refinement must pay, which it does not at a kink or in rounding
_PAYS = 8  # the least factor by which it must then lower the error
_DIVERGED = 0.1  # the defect of one step, as a share of the range, at which the sweeps have not converged
_AIM = 0.1  # of the tolerance, for the few states of a trial
_SLACK = 3  # times what was planned for, that a solve may have: its defects are the worst of all paths
_KEPT_ROUNDING = 1 / 8  # the share of the bound on a sample's rounding that survives in an integral


class Trial:
    """Some steps of a plan, each from the same few states. `sizes` are the ranges of the components, if known."""

    def __init__(self, plan: Plan, numbers: np.ndarray, y: Tensor, sizes: np.ndarray | None = None) -> None:
        self.y, self._sizes, model = y.detach().to(dtype=plan.rule.dtype), sizes, plan.model
        self.starts, self.lengths = np.array([(plan.mesh.time(n), plan.mesh.size(n)) for n in numbers.tolist()]).T
        times = as_double((self.starts[:, None] + self.lengths[:, None] * scattered(4)).ravel())
        self._drift = to_numpy(largest(model.equation.tolerant.drift(times, self.y), (0, 1)))
        self._magnitudes = to_numpy(largest(self.y, 0))
        self.floor = _KEPT_ROUNDING * model.rounding(self._drift[None], self.y)[0]
        self._rounding = 4 * torch.finfo(self.y.dtype).eps * self._magnitudes

    @np.errstate(all="ignore")
    def error(self, plan: Plan) -> float:
        """The sum over the span of defects like the worst of these, as a share of the range."""
        assert isinstance(plan.method, Collocation | Stroboscopic)
        method, worst = replace(plan.method, is_noisy=False), 0.0
        for block in blocks(replace(plan, method=method), self.starts, self.lengths):
            y, h = self.y.repeat(len(block.numbers), 1), float(self.lengths[block.numbers].max())
            try:
                step = side_by_side(block.steps, len(self.y))
                (end,), defect = method.advance(plan.model.equation.guarded, step, Noise(y), (y,))
            except UserCodeError:  # an iterate left the SDE's domain
                return math.inf
            if end.isfinite().all(1).float().mean() <= 0.5:
                return math.inf
            steps = min(plan.model.span.length / h, plan.mesh.steps)
            excess = (to_numpy(largest(defect, 0)) - h * self.floor - self._rounding).clip(0)
            sizes = self._ranges(plan, to_numpy(largest(end - y, 0)), h, steps)
            worst = max(worst, steps * float((excess / np.where(sizes > 0, sizes, np.inf)).max()))
        return worst

    def _ranges(self, plan: Plan, moves: np.ndarray, h: float, steps: float) -> np.ndarray:
        """How far each component could go over the span at the pace of this step, with its ripple."""
        ripple = self._drift * h / max(h * plan.signal.frequencies.max(initial=0), 1)
        if self._sizes is not None:
            return np.maximum(self._sizes, np.maximum(ripple, moves))
        return plan.model.rounding.mixed(np.minimum(self._magnitudes + moves, steps * moves) + ripple)


def with_level(plan: Plan, trial: Trial, tolerance: float) -> tuple[Plan, float]:
    """Return the coarsest plan, from this one on, that meets the tolerance or gains no more, and its error.

    If the sweeps converge at no level, the plan is returned as it is, with an infinite error.
    """
    ladders, allowed, tolerance = _ladders(plan), tolerance, _AIM * tolerance

    @cache
    def error(rungs: tuple[int, ...]) -> float:
        return trial.error(_at(plan, [ladder[i] for ladder, i in zip(ladders, rungs)]))

    best = rungs = (0,) * len(ladders)
    for share in _CLIMB:
        if error(best) <= tolerance:
            break
        rungs = tuple(round(share * (len(ladder) - 1)) for ladder in ladders)
        if error(rungs) < error(best) / (2 if error(best) > _ROUGH else _PAYS) or error(rungs) <= tolerance:
            best = rungs
        elif error(best) <= _ROUGH and min(rungs) > 0:
            break
    if not error(best) <= _DIVERGED * plan.mesh.steps:
        return replace(plan, floor=trial.floor, allowed=math.inf), math.inf
    target = max(tolerance, 1.5 * error(best))
    for k in range(len(ladders)):
        lower = [(*best[:k], i, *best[k + 1 :]) for i in range(best[k])]
        best = [*lower, best][bisect.bisect_left(lower, True, key=lambda rungs: error(rungs) <= target)]
    plan = _at(plan, [ladder[i] for ladder, i in zip(ladders, best)])
    floor, allowed = np.maximum(plan.floor, trial.floor), _SLACK * max(allowed, error(best))
    return replace(plan, floor=floor, allowed=allowed), error(best)


def _ladders(plan: Plan) -> list[Sequence[int]]:
    """The values from the plan's own on, of the splits, the nodes, the windows and the sweeps: the dearest first."""
    assert isinstance(plan.method, Collocation | Stroboscopic)
    nodes, windows, splits, sweeps = plan.rule.nodes, plan.rule.windows, plan.rule.splits, plan.method.sweeps
    if isinstance(plan.method, Stroboscopic):
        most, most_splits = (_STROBOSCOPIC_NODES, windows, _STROBOSCOPIC_SWEEPS), math.inf
    else:
        panels, leaps = plan.layout.panels_in(*plan.mesh.intervals()).mean() + 1, plan.leaps
        most = MOST_NODES, MOST_WINDOWS if leaps else windows, _MOST_SWEEPS
        most_splits = min(_SPLITS[-3], math.inf if leaps else _MOST_SAMPLES / MOST_NODES / panels)
    others = (range(own, max(top, own) + 1) for own, top in zip((nodes, windows, sweeps), most))
    return [[splits, *(n for n in _SPLITS if splits < n <= most_splits)], *others]


def _at(plan: Plan, level: Sequence[int]) -> Plan:
    assert isinstance(plan.method, Collocation | Stroboscopic)
    splits, nodes, windows, sweeps = level
    rule = replace(plan.rule, nodes=nodes, windows=windows, splits=splits)
    return replace(plan, method=replace(plan.method, sweeps=sweeps), rule=rule)
