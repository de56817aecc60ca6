"""Chooses the method and the step of `ua_auto`, by a best-first search over pilots.

Each candidate method has a latest trial, and from its error and order a prediction of the steps that it needs. The one
that promises the cheapest solve is tried next. The search ends when that one has met the tolerance.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from .._equation.tape import Tapes
from .._methods.high_order import Collocation
from .._methods.method import Method
from .._methods.rk2 import RK2
from .._methods.switched import Switched
from .._probing.time_traits import has_jumps
from .._rules.mesh import MAX_STEPS
from .pilot import Choice, Trial, try_choice
from .request import Request

DEFAULT_TOLERANCE = 1e-3
_FIRST_STEPS = 8
_FEWEST_STEPS = 2, 4  # without noise and with it, since the error is measured at the starts of the steps
_ACCEPTED, _AIM = 0.5, 0.25  # shares of the tolerance, since an estimate is no bound
_UNRESOLVED = 0.2  # an error from which no order can be read
_LEAP, _LEAST_GAIN = 6, 1.4  # factors by which the steps are multiplied: while unresolved, and at least
# Microseconds. For a solve below this, a second candidate cannot repay its pilots. A first pilot that would cost more
# waits until the other candidates promise no less.
_CHEAP = 6e5
_SAVING = 0.85  # the share of the cost, below which longer steps are worth a pilot
_ITERATIONS = 30  # of a training loop, over which its pilots are spread
_MOST_COST = 5e9  # microseconds
_PATIENCE = 4  # trials that lose the solution at the same time, after which it is taken to blow up there


@dataclass(eq=False)
class _Candidate:
    """The trials of one method, from long steps to short ones."""

    request: Request
    method: type[Method]
    order: int | None
    bid: float  # the cost that it promises before its first trial
    trials: list[Trial] = field(default_factory=list)
    put_off: float | None = None  # the steps of a first trial that was too costly to run at once

    def start(self, tolerance: float, steps: float) -> None:
        trial = self.tried(tolerance, self.put_off or steps, None, math.inf if self.put_off else _CHEAP)
        if math.isnan(trial.error):
            self.bid, self.put_off = trial.cost.expected(), steps
        else:
            self.trials.append(trial)

    def advance(self, tolerance: float) -> None:
        self.trials.append(self.tried(tolerance, self.next_steps(tolerance), self.trials[-1]))

    def tried(self, tolerance: float, steps: float, earlier: Trial | None, most: float = math.inf) -> Trial:
        dt = self.request.span.length / min(math.ceil(steps), MAX_STEPS)
        trial = try_choice(self.request, Choice(self.method, self.order, dt, tolerance), earlier, most)
        return trial._replace(length=self.request.span.length)

    def next_steps(self, tolerance: float) -> float:
        """A plan may have added steps to those that were asked for, and then a few more would change nothing."""
        latest = self.trials[-1]
        factor = min(self.factor(tolerance), _LEAP**2 if latest.error < _UNRESOLVED else _LEAP)
        return factor * max(self.request.span.length / latest.choice.dt, latest.steps / factor**0.5)

    def lengthened(self, tolerance: float, weight: float) -> Trial:
        """A first trial may be far more accurate than it need be. If so, try fewer steps while they save enough."""
        trial = self.trials[-1]
        while len(self.trials) == 1 and trial.error < _AIM * tolerance / 2:
            room = (_AIM * tolerance / max(trial.error, 1e-300)) ** (1 / (self.order or 3))
            steps = round(self.request.span.length / trial.choice.dt)
            fewer = max(steps // np.clip(room, 2, _LEAP), _FEWEST_STEPS[trial.is_noisy])
            if fewer >= steps or trial.own_cost > max(_CHEAP / 4, trial.cost.expected() * weight / 8):
                break
            longer = self.tried(tolerance, fewer, trial, _SAVING * trial.own_cost)
            if not (longer.error <= _ACCEPTED * tolerance and longer.cost.expected() < trial.cost.expected()):
                break
            trial = longer
        return trial._replace(choice=trial.choice._replace(tolerance=tolerance))

    def factor(self, tolerance: float) -> float:
        """By how much the steps must be multiplied: 1 if they are enough, and infinite if none would be."""
        latest = self.trials[-1]
        if latest.error <= _ACCEPTED * tolerance or (latest.error <= tolerance and self.is_rounding):
            return 1.0
        if self.is_rounding or self._blows_up:
            return math.inf
        if not latest.error < _UNRESOLVED:
            return _LEAP
        aim = max(_AIM * tolerance, latest.rounding)
        factors = (latest.drift_error / aim) ** (1 / self._order), (latest.weak_error / aim) ** (1 / latest.weak_order)
        return max(*factors, _LEAST_GAIN)

    def promise(self, tolerance: float) -> float:
        """The predicted cost of a solve that meets the tolerance; infinite if that is beyond the limits."""
        if not self.trials:
            return self.bid
        latest, factor = self.trials[-1], self.factor(tolerance)
        if factor > 1 and latest.steps * factor > MAX_STEPS:
            return math.inf
        cost = latest.cost.expected(factor)
        return cost if factor == 1 or cost <= _MOST_COST else math.inf

    @property
    def _order(self) -> float:
        """The method's own, unless the last trials show less, as they do at a jump that moves with the state."""
        order, sound = self.order or 2, [x for x in self.trials[-3:] if 0 < x.drift_error < _UNRESOLVED]
        if len(sound) < 2 or sound[0].steps >= sound[-1].steps:
            return order
        gain, refinement = sound[0].drift_error / sound[-1].drift_error, sound[-1].steps / sound[0].steps
        return float(np.clip(math.log(gain) / math.log(refinement), 1 if len(sound) > 2 else 2, order))

    @property
    def is_rounding(self) -> bool:
        """Whether the error is no more than the rounding of the steps can pile up to, and has stopped falling."""
        latest = self.trials[-1]
        has_stalled = len(self.trials) > 1 and latest.error > 0.7 * self.trials[-2].error
        return latest.error <= latest.rounding * (30 * latest.steps**0.5 if has_stalled else 2)

    @property
    def _blows_up(self) -> bool:
        lasted = [x.lasted for x in self.trials[-_PATIENCE:] if math.isinf(x.error)]
        return len(lasted) == _PATIENCE and max(lasted[1:]) <= 1.1 * min(lasted[1:])


def choose(request: Request) -> Trial:
    """Return the cheapest trial that met the tolerance, or the most accurate one if that is out of reach."""
    tolerance, tapes = _tolerance(request, None), request.problem().tapes
    is_trained = torch.is_grad_enabled() and any(x.requires_grad for x in tapes.drift.captured.values())
    weight = max(request.repeats, 1) * (_ITERATIONS if is_trained else 1)
    racing = _candidates(request, tapes, tolerance, weight)
    while True:
        best = min(racing, key=lambda x: x.promise(tolerance))
        started = [x for x in racing if x.trials]
        if math.isinf(best.promise(tolerance)) or any(x.is_rounding and x.factor(tolerance) > 1 for x in started):
            return min((trial for x in started for trial in x.trials), key=lambda x: (x.error, -x.lasted))
        if not best.trials:
            _start(best, racing, tolerance)
            continue
        if request.controller and best.trials[-1].error < _UNRESOLVED:
            tolerance = _tolerance(request, best.trials[-1].widest)
        if best.factor(tolerance) == 1:
            return best.lengthened(tolerance, weight)
        if best.promise(tolerance) < math.inf:
            best.advance(tolerance)


def _start(candidate: _Candidate, racing: list[_Candidate], tolerance: float) -> None:
    """A rival of lower order needs no fewer steps than the others have tried. One that cannot serve leaves the race."""
    steps = [x.trials[-1].steps for x in racing if x.trials]
    try:
        candidate.start(tolerance, min(steps, default=_FIRST_STEPS))
    except ValueError:
        racing.remove(candidate)
        if not racing:
            raise


def _candidates(request: Request, tapes: Tapes, tolerance: float, weight: float) -> list[_Candidate]:
    """The likeliest bids 0. At a jump that moves with the state the others have order 1, and their pilots are dear."""
    order = request.settings.order or (4 if tolerance > 3e-4 else 6 if tolerance > 3e-8 else 8)
    bids: list[tuple[type[Method], int | None, float]] = [(Collocation, order, 0), (RK2, None, 1)]
    if has_jumps(tapes):
        bids = [(Switched, 3, 0), (RK2, None, 8), (Collocation, order, 50)]
    return [_Candidate(request, method, order, bid * _CHEAP / weight) for method, order, bid in bids]


def _tolerance(request: Request, widest: float | None) -> float:
    """With `adaptive=True`, an error of atol + rtol * range is the least share of the range for the `widest` one."""
    if request.controller is None:
        return request.settings.tolerance or DEFAULT_TOLERANCE
    return min(request.controller.rtol + request.controller.atol / (widest or 1.0), 0.1)
