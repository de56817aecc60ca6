"""Adapts the last plan of an SDE to new output times, a new span, new data or new weights.

What is costly in planning is the probing of f and g. That is taken over. The signal is read and the mesh is cut anew,
and the old rule serves if the new signal asks no more of it. The defect monitor watches every step, as always.

The states and the SDE's values may move in training, and from one leg of time to the next, as in a filter or a control
loop. Otherwise they must be as they were.
"""

import contextlib
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import transformed
from .._equation.isolation import undisturbed
from .._equation.memory import Memory
from .._linear.jacobian_search import spectral_radius
from .._probing.precision import choose_clock
from .._probing.probe import Probe
from .._probing.thinning import thinned
from .._report import Report
from .plan import Plan, Stepping
from .planner import with_mesh
from .problem import Problem, bare, rewrap

_MOST_KEPT = 8
_MOST_ENTRIES = 2**24  # of the tensors that are copied to be compared
_ROOM = 2  # the factor by which the spread of the batch, the size of t or the stiffness may grow under one plan
_STEEPER = 1.1  # and that for the radians that the signal makes in a step
_LONGER = 1.02  # and that for a step under a slow signal, which rounding in `ts` may lengthen
_SHORT_LEG = 4  # steps
_LEGS_A_LOOK, _LEGS_A_VERDICT = 8, 64  # after so many legs, the stiffness and the error are measured again

# Takes a copy of the old plan with the new model and steps, and the old plan. Gives None if its samples do not serve.
Refit = Callable[[Plan, Plan, Report], Plan | None]


class _Lesson(NamedTuple):
    plan: Plan  # without the user's objects
    spread: tuple[Tensor, Tensor]  # the standard deviation and the mean of the batch that was planned for
    values: tuple[Hashable, list[Tensor]] | None  # the SDE's constants and copies of its tensors; None once they move
    latest: float  # the size of t for which the clock was chosen
    verdicts: dict[str, Any]
    end: float  # of the last solve
    legs: int = 0  # that have followed one another


_lessons = Memory[_Lesson](_MOST_KEPT)


class Experience:
    """The place of what is known about one SDE. `question` is all that a plan depends on, besides problem and times.

    Attributes:
        is_next_leg: Whether a plan was adapted from a solve that ended where this one starts.
    """

    def __init__(self, problem: Problem, question: Hashable) -> None:
        self._problem, self._tapes = problem, [tape for tape in problem.tapes if tape]
        self._tensors = [x for tape in self._tapes for x in tape.captured.values()]
        self._is_training = torch.is_grad_enabled() and any(x.requires_grad for x in self._tensors)
        self._key = (question, *self._identity) if self._can_be_known else ()
        self._adapted: _Lesson | None = None
        self.is_next_leg = False

    def adapt(self, stepping: Stepping, refit: Refit, report: Report) -> tuple[Plan, dict[str, Any]] | None:
        """A plan for these steps, and the verdicts of earlier solves that may stand for this one."""
        problem, span = self._problem, self._problem.span
        if (lesson := _lessons.get(problem.user.owner, self._key)) is None:
            return None
        is_next_leg = abs(span.start - lesson.end) <= stepping.mesh.margin
        old, own, may_move = lesson.plan, Report(), self._is_training or is_next_leg
        is_unscanned = is_next_leg and _needs_no_scan(stepping, old)
        if not (may_move or self._is_covered_by(lesson)) or not (is_unscanned or self._shows_signal_of(old)):
            return None

        model = replace(rewrap(problem, old.model, None), span=span)
        is_due = not is_next_leg or lesson.legs % _LEGS_A_LOOK == _LEGS_A_LOOK - 1
        with undisturbed(problem.user.owner, problem.y0.device):
            if may_move and is_due and spectral_radius(model, problem.y0, model.rate) > _ROOM * model.rate:
                return None  # a fast linear part may have grown
            if span.magnitude > _ROOM * lesson.latest:
                model = choose_clock(model.with_clock(problem.clock), model.y, own)
                lesson = lesson._replace(latest=span.magnitude)
            moved = replace(old, model=model, settings=problem.settings, stepping=stepping)
            plan = moved.unscanned() if is_unscanned else refit(moved, old, own)
        if own.messages or plan is None:
            return None

        self._adapted = lesson._replace(
            legs=(lesson.legs + 1) * is_next_leg, values=None if may_move else lesson.values
        )
        self.is_next_leg = is_next_leg
        return plan, {} if report.wants else self._standing_verdicts(self._adapted, plan)

    def note(self, plan: Plan, verdicts: dict[str, Any]) -> None:
        """Keep the plan on which a solve has ended, if it can be adapted."""
        problem, model, lesson = self._problem, plan.model, self._adapted
        if not (self._key and _can_be_adapted(plan)) or sum(x.numel() for x in self._tensors) > _MOST_ENTRIES:
            return
        if lesson and plan.samples_as(lesson.plan):
            clocked = replace(lesson.plan.model.with_clock(model.equation.clock), rounding=model.rounding)
            lesson = lesson._replace(plan=replace(lesson.plan, model=clocked), verdicts=verdicts, end=problem.span.end)
        else:
            values = None if self._is_training else (self._constants, [x.detach().clone() for x in self._tensors])
            spread = torch.std_mean(problem.y0.detach(), 0, correction=0)
            kept = bare(_without_samples(plan))
            lesson = _Lesson(kept, spread, values, model.span.magnitude, verdicts, problem.span.end)
        _lessons.put(problem.user.owner, self._key, lesson)

    @property
    def _can_be_known(self) -> bool:
        settings = self._problem.settings
        is_taped = all(tape.pure or tape.only_reads_time for tape in self._tapes) and not transformed()
        return is_taped and settings.fast_linear is None and settings.frequencies is None

    @property
    def _identity(self) -> tuple[Any, ...]:
        """The operations identify the SDE, since its data may change in shape too."""
        settings, y0 = self._problem.settings, self._problem.y0
        options = [(x.item(), x.requires_grad) if isinstance(x, Tensor) else x for x in vars(settings).values()]
        code = [tuple(op.function for op in tape.ops) for tape in self._tapes]
        trained = tuple(x.requires_grad for x in self._tensors), torch.is_grad_enabled()
        batch = y0.shape, y0.dtype, y0.device, torch.is_inference_mode_enabled()
        return *options, trained, batch, *code

    def _shows_signal_of(self, old: Plan) -> bool:
        """Whether the tapes give the whole signal, so that it can be read anew without a scan."""
        is_traced = all(x.pure or (x.only_branches and self._is_training) for x in self._tapes)
        return is_traced and old.signal.is_exhaustive

    def _standing_verdicts(self, lesson: _Lesson, plan: Plan) -> dict[str, Any]:
        if self.is_next_leg:
            is_alike = lesson.legs % _LEGS_A_VERDICT > 0
        else:
            is_alike = self._is_training or plan.signal.repeats or not plan.signal.parts
        return dict(lesson.verdicts) if is_alike else {}

    @property
    def _constants(self) -> Hashable:
        return tuple(tape.fingerprint for tape in self._tapes)

    def _is_covered_by(self, lesson: _Lesson) -> bool:
        """Whether the SDE is as it was, and the batch within about twice its spread."""
        if lesson.values is None or lesson.values[0] != self._constants:
            return False
        (spread, mean), (old_spread, old_mean) = torch.std_mean(self._problem.y0, 0, correction=0), lesson.spread
        with contextlib.suppress(RuntimeError):  # tensors of some layouts cannot be compared
            if all(map(torch.equal, self._tensors, lesson.values[1])):
                return bool((spread + (mean - old_mean).abs() <= _ROOM * old_spread).all())
        return False


def _can_be_adapted(plan: Plan) -> bool:
    model = plan.model
    is_plain = plan.reusable and plan.fast is None and model.decay is None and not model.equation.caches
    is_fixed = model.equation.clock.period is None and not any(x.requires_grad for x in plan.tensors)
    return is_plain and is_fixed and (plan.signal.is_exhaustive or plan.is_slow)


def _without_samples(plan: Plan) -> Plan:
    """The sampled parts of a signal hold the user's functions, which must not be kept alive."""
    if plan.signal.is_exhaustive:
        return plan
    traced = [part for part in plan.signal.parts if math.isinf(part.resolution)]
    unscanned = plan.unscanned()
    return replace(unscanned, signal=replace(unscanned.signal, parts=traced))


def _needs_no_scan(stepping: Stepping, old: Plan) -> bool:
    """Reading a slow signal again would cost far more than a short leg does, so that is left to the leg's defects.

    A tape that has functions of t in which a pulse could hide is always read.
    """
    is_short = stepping.mesh.steps <= _SHORT_LEG and stepping.step <= _LONGER * old.step
    return is_short and old.is_slow and not any(part.may_hide_pulses for part in old.signal.parts)


def refitted(plan: Plan, old: Plan, report: Report) -> Plan | None:
    """The `Refit` of a method that takes a quadrature rule."""
    plan = with_mesh(plan, Probe(thinned(plan.model)), report)[0]
    return plan if _asks_no_more(plan, old) else None


def _asks_no_more(plan: Plan, old: Plan) -> bool:
    """Whether the old plan's rule serves the new signal on the new mesh."""
    found, (signal, before) = old.quadrature, (plan.signal, old.signal)
    (longest, steepest), (old_longest, old_steepest) = _demands(plan), _demands(old)
    if not signal.is_exhaustive or signal.frequencies.shape != before.frequencies.shape or plan.pulses or old.pulses:
        return False
    allowed = (_LONGER if old.is_slow else 1 + 1e-6) * max(old_longest, found.step)
    if longest > allowed or signal.period != before.period:
        return False
    is_no_steeper = steepest <= _STEEPER * old_steepest < np.inf
    if found.period is None and not found.tables:  # Gauss nodes serve any signal that is no faster
        return is_no_steeper and bool((signal.frequencies <= _STEEPER * before.frequencies).all())
    return _serves_by_phase(plan, old, is_no_steeper)


def _serves_by_phase(plan: Plan, old: Plan, is_no_steeper: bool) -> bool:
    """`_asks_no_more` for a rule that was made for the frequencies and the cycle of the old signal."""
    found, signal, before = old.quadrature, plan.signal, old.signal
    if not np.array_equal(signal.frequencies, before.frequencies) or signal.cycle.phases != before.cycle.phases:
        return False
    if found.tables:
        same = [(plan.mesh.points, old.mesh.points), *zip(signal.profile(), before.profile())]
        return all(table.composite for table in found.tables) and all(np.array_equal(*pair) for pair in same)
    if found.waveform or not signal.cycle.is_smooth:
        return signal.repeats and before.repeats and signal.cycle.pulses == before.cycle.pulses
    # A rule that samples one period of a step was measured where the envelope stood still.
    return (signal.repeats or found.windows != 1) and is_no_steeper


def _demands(plan: Plan) -> tuple[float, float]:
    """The longest step, and the most radians that the envelope makes in a step."""
    starts, lengths = plan.mesh.intervals(0, plan.mesh.steps)
    return lengths.max(), plan.signal.profile(plan.slowest).angles(starts, lengths, plan.mesh.margin).max()
