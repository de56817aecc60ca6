"""Keeps the choices of earlier solves, under the operations of f and g and not under the SDE object.

A choice serves the very same solve again, which would make the same choice anew. It also serves the next iteration of
a training loop, and a solve that starts where the last one ended. Those must show that it still holds.
"""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engine.request import Request
from .._equation.ambient import transformed
from .._equation.memory import Memory
from .._equation.rerun import timing_tensors
from .._planning.problem import Problem, bare_model
from .._probing.model import Model
from .._signal.signal import Signal
from .case import Case
from .choice import Choice

_MOST_ENTRIES = 2**24  # of the tensors that are copied to be compared


@dataclass(frozen=True)
class Entry:
    """A choice, and the solve that it last served. It holds none of the user's objects."""

    choice: Choice
    messages: dict[str, str]  # what reading the SDE had to say
    model: Model | None  # with the signal, if that can be kept
    signal: Signal | None
    noise: tuple[float, float]  # its degree and its loudness when the choice was made
    is_slow: bool  # whether the signal made less than a cycle, with no breakpoints
    times: tuple[float, ...]
    tensors: list[Tensor] | None  # copies of y0 and of those that the SDE and the options held
    end: Tensor  # the last state
    length: float  # of the span for which the choice was made
    load: np.ndarray  # how hard the steps were when it was made
    age: int  # the other solves that it has served since

    def is_for(self, request: Request, problem: Problem) -> bool:
        """Whether the choice was made for this very solve."""
        if self.age or self.tensors is None or self.times != tuple(request.times) or not _is_pure(problem):
            return False
        return all(map(torch.equal, _tensors(problem), self.tensors))

    def has_signal_of(self, request: Request, problem: Problem) -> bool:
        """Whether the times are the same, and all tensors that shape the signal."""
        if not (self.signal and self.signal.is_exhaustive and self.tensors) or self.times != tuple(request.times):
            return False
        timing = {id(x) for tape in problem.tapes if tape for x in timing_tensors(tape)} | set(
            map(id, _options(problem))
        )
        return all(torch.equal(new, old) for new, old in zip(_tensors(problem), self.tensors) if id(new) in timing)

    def is_continued_by(self, request: Request) -> bool:
        y0, slack = request.state[0].detach(), request.precision * request.span.magnitude
        return abs(request.span.start - self.times[-1]) <= slack and torch.equal(y0, self.end)


_entries = Memory[Entry](32)


def key_of(request: Request, problem: Problem) -> Hashable:
    """All that a choice depends on, but for the times and the values of tensors. None if it is not to be kept."""
    settings, y0, user, controller = request.settings, request.state[0], request.user, request.controller
    is_plain = all(x.layout == torch.strided and type(x) in (Tensor, torch.nn.Parameter) for x in _tensors(problem))
    if transformed() or not is_plain or not isinstance(settings.fast_linear, Tensor | None):
        return None
    options = [getattr(settings, field.name) for field in fields(settings) if field.name != "progress"]
    flags = [(x.shape, x.dtype, x.requires_grad) if isinstance(x, Tensor) else x for x in options]
    first: dict[int, int] = {}
    aliases = [first.setdefault(id(x), i) for i, x in enumerate(_tensors(problem))]
    # The numbers that an impure function has read into Python stand on its tape, and differ from call to call.
    operations: list[Any] = [
        tape.fingerprint if tape.pure else (*(op.function for op in tape.ops), *(x.shape for x in tape.captured))
        for tape in problem.tapes
        if tape
    ]
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype(), y0.requires_grad
    kind = (
        user.noise_type,
        user.stratonovich,
        user.padding,
        user.paired,
        y0.shape,
        y0.dtype,
        y0.device,
        request.clock[:2],
    )
    asked = (
        controller and (controller.rtol, controller.atol),
        request.bm is None,
        request.repeats,
        request.prefers_long_steps,
        request.carried.period,
    )
    return *flags, *aliases, *operations, modes, kind, asked


def recall(key: Hashable) -> Entry | None:
    return None if key is None else _entries.get(_entries, key)


def forget(key: Hashable) -> None:
    _entries.forget(_entries, key)


def keep(
    key: Hashable,
    case: Case,
    choice: Choice,
    messages: dict[str, str],
    end: Tensor,
    load: np.ndarray,
    old: Entry | None,
) -> None:
    """`old` is the entry from which the choice was taken over, if it was."""
    if key is None:
        return
    request, problem, signal = case.request, case.problem, case.signal
    tensors, is_traced = _tensors(problem), _is_pure(problem) and np.isinf(signal.resolution)
    is_small = is_traced and sum(x.numel() for x in tensors) <= _MOST_ENTRIES
    holds_graph = case.model.period is not None and case.model.period.requires_grad
    is_copied = is_small and not holds_graph
    entry = Entry(
        choice,
        messages,
        bare_model(case.model) if is_copied else None,
        signal if is_copied else None,
        old.noise if old else (case.noise_degree, case.loudness),
        _is_slow(signal),
        tuple(request.times),
        [x.detach().clone() for x in tensors] if is_copied else None,
        end.detach().clone(),
        old.length if old else request.span.length,
        old.load if old else load,
        old.age + 1 if old else 0,
    )
    _entries.put(_entries, key, entry)


def _is_slow(signal: Signal) -> bool:
    """Whether it has no breakpoints, and makes less than a cycle in the span."""
    edges, rates, breakpoints = signal.profile()
    return not len(breakpoints) and not signal.period and bool(rates @ np.diff(edges) < 2 * np.pi)


def _is_pure(problem: Problem) -> bool:
    return all(tape.pure for tape in problem.tapes if tape)


def _options(problem: Problem) -> list[Tensor]:
    settings = problem.settings
    return [x for x in (settings.period, settings.frequencies, settings.fast_linear) if isinstance(x, Tensor)]


def _tensors(problem: Problem) -> list[Tensor]:
    return [problem.y0, *(x for tape in problem.tapes if tape for x in tape.captured.values()), *_options(problem)]
