"""Adapts the last plan of an SDE to new output times, a new span, new data or new weights.

What is costly in planning is the probing of f and g. That is taken over. The signal is read and the mesh is cut anew,
and the old rule serves if the new signal asks no more of it. The defect monitor watches every step, as always.
"""

import contextlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import transformed
from .._equation.isolation import undisturbed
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

# Takes a copy of the old plan with the new model and steps, and the old plan. Gives None if its samples do not serve.
Refit = Callable[[Plan, Plan, Report], Plan | None]


class _Lesson(NamedTuple):
    plan: Plan  # without the user's objects
    spread: tuple[Tensor, Tensor]  # the standard deviation and the mean of the batch that was planned for
    tensors: list[Tensor] | None  # copies of the SDE's; None in training, where they change
    latest: float  # the size of t for which the clock was chosen
    verdicts: dict[str, Any]


_lock = threading.RLock()
_lessons: OrderedDict[tuple[Any, ...], _Lesson] = OrderedDict()


class Experience:
    """The place of what is known about one SDE. `question` is all that a plan depends on, besides problem and times."""

    def __init__(self, problem: Problem, question: Hashable) -> None:
        self._problem, tapes = problem, [tape for tape in problem.tapes if tape]
        self._tensors = [x for tape in tapes for x in tape.captured.values()]
        self._is_training = torch.is_grad_enabled() and any(x.requires_grad for x in self._tensors)
        self._adapted: _Lesson | None = None
        options = tuple(getattr(problem.settings, field.name) for field in fields(problem.settings))
        is_known = all(tape.pure or (tape.only_branches and self._is_training) for tape in tapes) and not transformed()
        self._key: tuple[Any, ...] = ()
        if is_known and problem.settings.fast_linear is None and problem.settings.frequencies is None:
            options = tuple((x.item(), x.requires_grad) if isinstance(x, Tensor) else x for x in options)
            # In training the operations identify the SDE, since the data may change in shape too.
            code = [tuple(op.function for op in x.ops) if self._is_training else x.fingerprint for x in tapes]
            trained = tuple(x.requires_grad for x in self._tensors), torch.is_grad_enabled()
            batch = problem.y0.shape, problem.y0.dtype, problem.y0.device, torch.is_inference_mode_enabled()
            self._key = id(problem.user.owner), question, options, trained, batch, *code

    def adapt(self, stepping: Stepping, refit: Refit, report: Report) -> tuple[Plan, dict[str, Any]] | None:
        """A plan for these steps, and the verdicts of earlier solves that may stand for this one."""
        problem, lesson = self._problem, _lessons.get(self._key)
        if lesson is None or not self._is_covered_by(lesson):
            return None
        old, own = lesson.plan, Report()
        model = replace(rewrap(problem, old.model, None), span=problem.span)
        with undisturbed(problem.user.owner, problem.y0.device):
            if self._is_training and spectral_radius(model, problem.y0, model.rate) > _ROOM * model.rate:
                return None  # a fast linear part may have grown
            if problem.span.magnitude > _ROOM * lesson.latest:
                model = choose_clock(model.with_clock(problem.clock), model.y, own)
                lesson = lesson._replace(latest=problem.span.magnitude)
            plan = refit(replace(old, model=model, settings=problem.settings, stepping=stepping), old, own)
        if own.messages or plan is None:
            return None
        self._adapted = lesson
        is_alike = self._is_training or plan.signal.repeats or not plan.signal.parts
        return plan, dict(lesson.verdicts if is_alike and not report.wants else {})

    def note(self, plan: Plan, verdicts: dict[str, Any]) -> None:
        """Keep the plan on which a solve has ended, if it can be adapted."""
        model, owner = plan.model, self._problem.user.owner
        is_plain = (
            plan.reusable
            and plan.fast is None
            and model.decay is None
            and plan.signal.is_exhaustive
            and not model.equation.caches
        )
        is_fixed = model.equation.clock.period is None and not any(x.requires_grad for x in plan.tensors)
        if not (self._key and is_plain and is_fixed) or sum(x.numel() for x in self._tensors) > _MOST_ENTRIES:
            return
        if (lesson := self._adapted) and plan.samples_as(lesson.plan):
            clocked = replace(lesson.plan.model.with_clock(model.equation.clock), rounding=model.rounding)
            lesson = lesson._replace(plan=replace(lesson.plan, model=clocked), verdicts=verdicts)
        else:
            copies = None if self._is_training else [x.detach().clone() for x in self._tensors]
            spread = torch.std_mean(self._problem.y0.detach(), 0, correction=0)
            lesson = _Lesson(bare(plan), spread, copies, model.span.magnitude, verdicts)
        with _lock:
            if not any(key[0] == id(owner) for key in _lessons):
                try:
                    weakref.finalize(owner, _forget, id(owner))
                except TypeError:  # the SDE takes no weak reference, so its id could pass to another
                    return
            _lessons[self._key] = lesson
            _lessons.move_to_end(self._key)
            if len(_lessons) > _MOST_KEPT:
                _lessons.popitem(last=False)

    def _is_covered_by(self, lesson: _Lesson) -> bool:
        """In training the states move with the weights. Otherwise the SDE and the spread of the batch must stay."""
        if lesson.tensors is None:
            return True
        (spread, mean), (old_spread, old_mean) = torch.std_mean(self._problem.y0, 0, correction=0), lesson.spread
        with contextlib.suppress(RuntimeError):  # tensors of some layouts cannot be compared
            if all(map(torch.equal, self._tensors, lesson.tensors)):
                return bool((spread + (mean - old_mean).abs() <= _ROOM * old_spread).all())
        return False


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
    if longest > (1 + 1e-6) * max(old_longest, found.step) or signal.period != before.period:
        return False
    if found.period is None and not found.tables:  # Gauss nodes serve any signal that is no faster
        is_no_faster = (signal.frequencies <= _STEEPER * before.frequencies).all()
        return bool(is_no_faster) and steepest <= _STEEPER * old_steepest < np.inf
    if not np.array_equal(signal.frequencies, before.frequencies) or signal.cycle.phases != before.cycle.phases:
        return False
    if found.tables:
        same = [(plan.mesh.points, old.mesh.points), *zip(signal.profile(), before.profile())]
        return all(table.composite for table in found.tables) and all(np.array_equal(*pair) for pair in same)
    if found.waveform or not signal.cycle.is_smooth:
        return signal.repeats and before.repeats and signal.cycle.pulses == before.cycle.pulses
    # A rule that samples one period of a step was measured where the envelope stood still.
    return (signal.repeats or found.windows != 1) and steepest <= _STEEPER * old_steepest < np.inf


def _demands(plan: Plan) -> tuple[float, float]:
    """The longest step, and the most radians that the envelope makes in a step."""
    starts, lengths = plan.mesh.intervals(0, plan.mesh.steps)
    return lengths.max(), plan.signal.profile(plan.slowest).angles(starts, lengths, plan.mesh.margin).max()


def _forget(owner: int) -> None:
    with _lock:
        for key in [key for key in _lessons if key[0] == owner]:
            del _lessons[key]
