"""Chooses the method and the step of `ua_auto`, by a best-first search over pilots.

Each candidate method has a latest trial, and from its error and order a prediction of the steps that it needs. The one
that promises the cheapest solve is tried next. The search ends when that one has met the tolerance.
"""

import contextlib
import math
from dataclasses import dataclass, field

import numpy as np

from .._equation.isolation import undisturbed
from .._methods.high_order import Collocation
from .._methods.rk2 import RK2
from .._planning.plan import Stepping
from .._planning.planner import refusing, signal_of
from .._planning.problem import Problem, wrap_equation
from .._probing.probe import Probe
from .._probing.time_traits import has_moving_jumps
from .._report import Report
from .._rules.mesh import MAX_STEPS, Mesh
from .pilot import Choice, Trial, try_choice
from .request import Request

DEFAULT_TOLERANCE = 1e-3
_FIRST_STEPS = 8
_ACCEPTED, _AIM = 0.5, 0.25  # shares of the tolerance, since an estimate is no bound
_UNRESOLVED = 0.2  # an error from which no order can be read
_LEAP, _LEAST_GAIN = 6, 1.4  # factors by which the steps are multiplied: while unresolved, and at least
_CHEAP = 2e5  # microseconds: for a solve below this, a second candidate cannot repay its pilots
_ITERATIONS = 30  # of a training loop, over which its pilots are spread
_MOST_COST = 1e10  # microseconds, of an eager solve
_PATIENCE = 4  # trials that lose the solution at the same time, after which it is taken to blow up there


@dataclass
class _Candidate:
    """The trials of one method, from long steps to short ones."""

    first: Choice
    trials: list[Trial] = field(default_factory=list)

    def advance(self, request: Request, tolerance: float) -> Trial:
        latest = self.trials[-1] if self.trials else None
        choice = self.first._replace(tolerance=tolerance)
        if latest:
            factor = min(self.factor(tolerance), _LEAP**2 if latest.error < _UNRESOLVED else _LEAP)
            steps = math.ceil(factor * max(request.span.length / latest.choice.dt, latest.steps / factor**0.5))
            choice = choice._replace(dt=request.span.length / min(steps, MAX_STEPS))
        self.trials.append(try_choice(request, choice, latest))
        return self.trials[-1]

    def factor(self, tolerance: float) -> float:
        """By how much the steps must be multiplied: 1 if they are enough, and infinite if none would be."""
        latest = self.trials[-1]
        if latest.error <= _ACCEPTED * tolerance or (latest.error <= tolerance and self._is_rounding):
            return 1.0
        if self._is_rounding or self._blows_up:
            return math.inf
        if not latest.error < _UNRESOLVED:
            return _LEAP
        aim = max(_AIM * tolerance, latest.rounding)
        factors = (latest.drift_error / aim) ** (1 / self._order), (latest.weak_error / aim) ** (1 / 2)
        return max(*factors, _LEAST_GAIN)

    def promise(self, tolerance: float) -> float:
        """The predicted cost of a solve that meets the tolerance; infinite if that is beyond the limits."""
        latest, factor = self.trials[-1], self.factor(tolerance)
        is_in_reach = factor == 1 or (latest.steps * factor <= MAX_STEPS and latest.cost * factor <= _MOST_COST)
        return latest.cost * factor if is_in_reach else math.inf

    @property
    def _order(self) -> float:
        """The method's own, unless the last trials show less, as they do at a jump that moves with the state."""
        order, sound = self.first.order or 2, [x for x in self.trials[-3:] if 0 < x.drift_error < _UNRESOLVED]
        if len(sound) < 2 or sound[0].steps >= sound[-1].steps:
            return order
        gain, refinement = sound[0].drift_error / sound[-1].drift_error, sound[-1].steps / sound[0].steps
        return float(np.clip(math.log(gain) / math.log(refinement), 1 if len(sound) > 2 else 2, order))

    @property
    def _is_rounding(self) -> bool:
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
    tolerance, dt = _tolerance(request, None), request.span.length / _FIRST_STEPS
    order = request.settings.order or (4 if tolerance > 3e-4 else 6 if tolerance > 3e-8 else 8)
    waiting = [_Candidate(Choice(Collocation, order, dt, tolerance)), _Candidate(Choice(RK2, None, dt, tolerance))]
    if (short := _resolving_step(request)) < math.inf:
        waiting = [_Candidate(Choice(RK2, None, min(dt, short), tolerance))]
    racing: list[_Candidate] = []
    while not racing:
        try:
            (first := waiting.pop(0)).advance(request, tolerance)
            racing.append(first)
        except ValueError:  # collocation may have too many cycles to resolve; any other error comes again
            if not waiting:
                raise

    weight = max(request.repeats, 1) * (_ITERATIONS if racing[0].trials[0].is_trained else 1)
    while True:
        best = min(racing, key=lambda x: x.promise(tolerance))
        if best.trials[-1].error < _UNRESOLVED and request.controller:
            tolerance = _tolerance(request, best.trials[-1].widest)
        promise = best.promise(tolerance)
        if waiting and promise * weight > _CHEAP and best.trials[-1].error > best.trials[-1].rounding * 2:
            with contextlib.suppress(ValueError):
                (rival := waiting.pop()).advance(request, tolerance)
                racing.append(rival)
        elif math.isinf(promise):
            trials = [trial for candidate in racing for trial in candidate.trials]
            return min(trials, key=lambda x: (x.error, -x.lasted))
        elif best.factor(tolerance) == 1:
            trial = best.trials[-1]._replace(choice=best.trials[-1].choice._replace(tolerance=tolerance))
            return _lengthened(request, trial) if len(best.trials) == 1 and promise * weight > _CHEAP else trial
        else:
            best.advance(request, tolerance)


def _lengthened(request: Request, trial: Trial) -> Trial:
    """The first trial may be far more accurate than it need be. If so, try fewer steps."""
    room = (_AIM * trial.choice.tolerance / max(trial.error, 1e-300)) ** (1 / (trial.choice.order or 3))
    if room < 2:
        return trial
    dt = min(trial.choice.dt * 2 ** math.floor(math.log2(room)), request.span.length)
    longer = try_choice(request, trial.choice._replace(dt=dt), trial)
    return longer if longer.error <= _ACCEPTED * trial.choice.tolerance and longer.cost < trial.cost else trial


def _resolving_step(request: Request) -> float:
    """Where jumps move with the state, no rule serves a whole cycle, so the search starts from a part of one."""
    problem = Problem.recorded(request.user, request.settings, request.state[0], request.span, request.clock)
    if not has_moving_jumps(problem.tapes):
        return math.inf
    span, report = request.span, Report()
    model = wrap_equation(problem, span.length, report)[0]
    stepping = Stepping(Mesh(span, span.length, span.start, 0.0), (), request.carried, False)
    with undisturbed(request.user.owner, model.y.device), refusing(model, request.settings):
        fastest = signal_of(Probe(model), request.settings, stepping).frequencies.max(initial=0)
    return max(math.pi / 2 / fastest, span.length / MAX_STEPS) if fastest else math.inf


def _tolerance(request: Request, widest: float | None) -> float:
    """With `adaptive=True`, an error of atol + rtol * range is the least share of the range for the `widest` one."""
    if request.controller is None:
        return request.settings.tolerance or DEFAULT_TOLERANCE
    return min(request.controller.rtol + request.controller.atol / (widest or 1.0), 0.1)
