"""The one cache. It keeps what earlier solves settled, under the operations of f and g, the method and the options.

An entry serves the very same solve again, which would settle the same anew. It may also serve a related one, such as
the next iteration of a training loop. That solve must then show that the entry `holds`.
"""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.request import Request
from .._equation.ambient import transformed
from .._equation.clock import Clock
from .._equation.rerun import timing_tensors
from .._planning.problem import Problem, bare_model
from .._planning.schedule import Schedule
from .._probing.model import Model
from .._rules.times import Span
from .._signal.signal import Signal
from .advice import LARGE, NOTICEABLE
from .case import Case, is_training
from .choice import Choice, Short

LIGHT = 1 / 30  # of the tolerance: a sum of embedded errors that any short steps may have
_HEAVY = 0.25  # the square of a move, as a share of the range
_MOST = 32  # entries
_MOST_ENTRIES = 2**24  # of the tensors that are copied to be compared
_ROOM = 3  # times the span that a choice was made for, which a later solve may have
_OLDEST = 64  # the other solves that a choice serves before it is measured again


class Setup(NamedTuple):
    """All that is settled before the steps of a solve are taken."""

    case: Case
    choice: Choice
    schedule: Schedule | None  # of long steps
    messages: dict[str, str]  # what reading the SDE and planning had to say


@dataclass(frozen=True, eq=False)
class Entry:
    """A setup, and the solve that it last served. It holds none of the user's objects."""

    key: Hashable
    choice: Choice
    messages: dict[str, str]
    model: Model | None  # the next three are None if they cannot be had without those objects
    signal: Signal | None
    schedule: Schedule | None
    wider: tuple[Clock, Hashable] | None  # the clock, if it is wider than the user's, and the operations under it
    period: float
    is_slow: bool  # whether the signal made less than a cycle, with no breakpoints
    noise_degree: float
    times: tuple[object, ...]
    constants: tuple[Hashable, ...] | None
    tensors: list[Tensor] | None  # copies of y0 and of those that the SDE and the options held
    end: tuple[float, Tensor]  # the last time and the last state
    span: Span  # for which the choice was made
    latest: float  # the size of t for which the clock was chosen
    load: np.ndarray  # numbers that rise with the error, as they were then
    age: int  # the other solves that it has served since

    def is_for(self, request: Request, problem: Problem) -> bool:
        """Whether it was made for this very solve."""
        if self.age or self.tensors is None or not self.has_times_of(request) or not self.has_values_of(problem):
            return False
        return torch.equal(problem.y0, self.tensors[0])

    def may_serve(self, request: Request, problem: Problem) -> bool:
        """A fixed `dt` takes the same steps from any states, so it needs only the same SDE and the same span."""
        if self.age >= _OLDEST or self.choice.lost_at is not None or problem.noise_degree != self.noise_degree:
            return False
        if request.span.length > _ROOM * self.span.length:
            return False
        if is_training(problem) or self.is_continued_by(request):
            return True
        return not request.is_automatic and request.span == self.span and self.has_values_of(problem)

    def holds(self, case: Case, load: np.ndarray) -> bool:
        """Whether it has served a solve that had this load. The error is taken to rise and fall as the load does."""
        is_automatic, error = case.request.is_automatic, max(self.choice.estimate.error, 1e-300)
        of_drift = NOTICEABLE if case.signal.parts else LARGE
        tolerance = case.goal.tolerance if is_automatic else np.array([LARGE, LARGE, of_drift])
        allowed = np.clip(tolerance / error, 2, 8 if is_automatic else 64) * self.load
        if isinstance(self.choice.route, Short):
            allowed[0] = max(allowed[0], LIGHT * case.goal.tolerance)
        else:  # a move is never more than the range, however unstable the step
            allowed[0] = min(allowed[0], max(_HEAVY, 1.2 * self.load[0]))
        return bool((load <= allowed).all() and not (self.choice.warning and (2 * load < self.load).any()))

    def has_times_of(self, request: Request) -> bool:
        return self.times == _times(request)

    def _has_steps_of(self, request: Request) -> bool:
        """A fixed `dt` leaves the outputs no say in the mesh, and only a table holds rules for them."""
        if self.has_times_of(request):
            return True
        if self.schedule is None or request.is_automatic or request.adaptive:
            return False
        plan = self.schedule.plan
        return not plan.rule.tables and plan.model.span == request.span and self.times[1:] == _times(request)[1:]

    def has_values_of(self, problem: Problem, some: set[int] | None = None) -> bool:
        """Whether the SDE and the options hold the same numbers: in all tensors, or in those with `some` ids."""
        if self.tensors is None or self.constants != _constants(problem):
            return False
        pairs = zip(_tensors(problem)[1:], self.tensors[1:])
        return all(torch.equal(new, old) for new, old in pairs if some is None or id(new) in some)

    def has_signal_of(self, request: Request, problem: Problem) -> bool:
        """Whether the steps are the same, and all tensors that shape the signal."""
        if not (self.signal and self.signal.is_exhaustive and self._has_steps_of(request)):
            return False
        timing = [x for tape in problem.tapes.present for x in timing_tensors(tape)]
        return self.has_values_of(problem, set(map(id, timing + _options(problem))))

    def has_options_of(self, problem: Problem) -> bool:
        options = _options(problem)
        return not options or (
            self.tensors is not None and all(map(torch.equal, options, self.tensors[-len(options) :]))
        )

    def has_shapes_of(self, problem: Problem) -> bool:
        return self.tensors is None or [x.shape for x in self.tensors] == [x.shape for x in _tensors(problem)]

    def is_continued_by(self, request: Request) -> bool:
        time, slack = self.end[0], request.precision * request.span.magnitude
        if abs(request.span.start - time) > slack:
            return False
        if not request.is_automatic:
            return True
        low, high = self.end[1].aminmax(dim=0)  # as after the resampling of a particle filter
        y0 = request.state[0].detach()
        return bool(((low <= y0) & (y0 <= high)).all())


_entries: list[Entry] = []  # the latest first
_lock = threading.Lock()


def key_of(request: Request, problem: Problem, wants: str | None) -> Hashable:
    """All that a setup depends on, but for the times and the numbers in the SDE. None if it is not to be kept."""
    settings, y0, user, tensors = request.settings, request.state[0], request.user, _tensors(problem)
    is_plain = all(x.layout == torch.strided and type(x) in (Tensor, torch.nn.Parameter) for x in tensors)
    if transformed() or not is_plain or not isinstance(settings.fast_linear, Tensor | None):
        return None
    options = [getattr(settings, field.name) for field in fields(settings) if field.name != "progress"]
    flags = [x.shape if isinstance(x, Tensor) else x for x in options]
    first: dict[int, int] = {}
    held = [(first.setdefault(id(x), i), x.dtype, x.device, x.requires_grad) for i, x in enumerate(tensors)]
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    kind = user.noise_type, user.stratonovich, user.padding, user.paired, user.channels, y0.shape, request.clock[:2]
    steps = None if request.is_automatic else (request.dt, None if wants == "error" else wants)
    asked = request.method, steps, request.adaptive, request.bm is None, request.repeats
    return asked, kind, modes, *flags, *held, problem.operations()


def recall(key: Hashable, request: Request, problem: Problem) -> tuple[Entry | None, bool]:
    """Return the entry of this very solve and True, or else the latest with this key, if there is one."""
    with _lock:
        alike = [entry for entry in _entries if entry.key == key]
    operations = cache(problem.operations)
    alike = [x for x in alike if x.wider is None or x.wider[1] == operations(x.wider[0])]
    if found := next((entry for entry in alike if entry.is_for(request, problem)), None):
        _put(found, found)
    return found or next(iter(alike), None), found is not None


def keep(key: Hashable, setup: Setup, end: Tensor, load: np.ndarray, old: Entry | None) -> None:
    """Keep a new choice. The `old` entry with this key stays only if its very solve may come again."""
    if key is not None:
        is_spent = old and (old.age or not old.tensors or setup.case.is_training)
        _put(_entry(key, setup, end, load), old if is_spent else None)


def keep_serving(old: Entry, setup: Setup, end: Tensor) -> None:
    """The old choice has held for another solve. It is still judged against the solve that it was made for."""
    new = replace(_entry(old.key, setup, end, old.load), span=old.span, age=old.age + 1)
    has_same_clock = old.model and old.model.equation.clock is setup.case.model.equation.clock
    _put(replace(new, latest=old.latest) if has_same_clock else new, old)


def _entry(key: Hashable, setup: Setup, end: Tensor, load: np.ndarray) -> Entry:
    request, problem, signal = setup.case.request, setup.case.problem, setup.case.signal
    tensors, is_pure = _tensors(problem), problem.tapes.pure
    is_traced = is_pure and np.isinf(signal.resolution) and sum(x.numel() for x in tensors) <= _MOST_ENTRIES
    is_slow, wide = _is_slow(signal), problem.clock.in_float64()
    is_wider = setup.case.model.equation.clock.dtype != problem.clock.dtype
    return Entry(
        key,
        setup.choice,
        setup.messages,
        *_without_the_user(setup, is_traced),
        wider=(wide, problem.operations(wide)) if is_wider else None,
        period=signal.period or 0.0,
        is_slow=is_slow,
        noise_degree=setup.case.noise_degree,
        times=_times(request),
        constants=_constants(problem) if is_traced else (),
        tensors=[x.detach().clone() for x in tensors] if is_traced else None,
        end=(request.span.end, end.detach().clone()),
        span=request.span,
        latest=request.span.magnitude,
        load=load,
        age=0,
    )


def _without_the_user(setup: Setup, is_traced: bool) -> tuple[Model | None, Signal | None, Schedule | None]:
    """The model, the signal and the schedule, as far as they hold neither the user's objects nor a graph."""
    case, schedule = setup.case, setup.schedule
    tensors = case.model.period, *(schedule.plan.tensors if schedule else ())
    only_reads_time = all(tape.pure or tape.only_reads_time for tape in case.problem.tapes.present)
    if any(x is not None and x.requires_grad for x in tensors) or not only_reads_time:
        return None, None, None
    model, signal = bare_model(case.model), case.signal
    if not is_traced:  # it is read anew in each solve, and a sampled one holds the user's functions
        signal = replace(signal if np.isinf(signal.resolution) else Signal.constant(signal.span), is_exhaustive=False)
    if schedule is None:
        return model, signal, None
    return model, signal, schedule.shared_with(replace(schedule.plan, model=model).with_signal(signal))


def forget(entry: Entry) -> None:
    with _lock:
        _entries[:] = [x for x in _entries if x is not entry]


def _put(entry: Entry, in_place_of: Entry | None) -> None:
    with _lock:
        _entries[:] = [entry, *(x for x in _entries if x is not in_place_of)][:_MOST]


def _is_slow(signal: Signal) -> bool:
    """Whether it has no breakpoints, and makes less than a cycle in the span."""
    if signal.period or signal.frequencies.max(initial=0) * signal.span.length > 2 * np.pi:
        return False
    edges, rates, breakpoints = signal.profile()
    return not len(breakpoints) and bool(rates @ np.diff(edges) < 2 * np.pi)


def _times(request: Request) -> tuple[object, ...]:
    return tuple(request.times), request.carried, request.precision


def _constants(problem: Problem) -> tuple[Hashable, ...] | None:
    """The numbers that an impure function has read into Python differ from call to call."""
    return tuple(tape.fingerprint for tape in problem.tapes.present) if problem.tapes.pure else None


def _options(problem: Problem) -> list[Tensor]:
    settings = problem.settings
    return [x for x in (settings.period, settings.frequencies, settings.fast_linear) if isinstance(x, Tensor)]


def _tensors(problem: Problem) -> list[Tensor]:
    return [problem.y0, *problem.tapes.captured, *_options(problem)]
