"""Keeps plans between solves. The tapes of f and g tell whether the SDE is still the one that was planned for.

A plan also serves after a step of training, if the tensors that shape the signal are as they were, and if f and g are
still near their old values at a few states and times. The defect monitor watches the rest.
"""

import math
from collections.abc import Hashable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import transformed
from .._equation.finite import largest
from .._equation.memory import Memory
from .._equation.rerun import timing_tensors
from .._linear.linear_part import FastPart
from .._probing.model import Model
from .._probing.states import few_states
from .._rules.times import as_double, scattered
from .experience import Experience
from .plan import Plan
from .problem import Problem, bare, rewrap
from .schedule import Schedule

_MOST_PLANS = 8
_MOST_ENTRIES = 2**24  # of the tensors that are copied to be compared: a plan for more is not kept
_NUDGE = 0.25  # the share of its size by which the drift, or the spread of the batch, may move under one plan
_FAINT = 1e-6  # the drift at one time is judged against at least this share of the largest
_PULSES = 4  # in which the drift is compared too

_kept = Memory["Kept"](_MOST_PLANS)


class Response(NamedTuple):
    """The drift at a few states and times."""

    times: Tensor
    y: Tensor
    values: Tensor

    @classmethod
    def of(cls, plan: Plan) -> "Response":
        pulses = [*plan.pulses, *plan.signal.cycle.pulses]
        peaks = [(pulse.start + pulse.end) / 2 for pulse in pulses[:: len(pulses) // _PULSES + 1]]
        times, y = as_double(np.append(plan.model.span.places(scattered(2)), peaks)), few_states(plan.model)
        return cls(times, y, cls._sample(plan.model, times, y))

    def holds_for(self, model: Model) -> bool:
        """Whether the drift has moved by little at each of the times."""
        change = self._sample(model, self.times, self.y) - self.values
        sizes = largest(self.values, (1, 2)).clamp(min=_FAINT * largest(self.values))
        return bool((largest(change, (1, 2)) <= _NUDGE * sizes).all())

    @staticmethod
    def _sample(model: Model, times: Tensor, y: Tensor) -> Tensor:
        with torch.no_grad():
            return model.equation.tolerant.drift(times, y)


class Kept(NamedTuple):
    """A plan in the cache, with what is needed to tell whether it serves a later solve."""

    schedule: Schedule  # its model holds none of the user's objects
    fast: FastPart | None
    messages: dict[str, str]  # what planning had to say
    y0: Tensor
    tensors: list[Tensor]  # copies of those that the SDE and the settings held
    reusable: bool  # whether it also serves after a step of training
    trained: tuple[list[int], list[int]] | None  # where the model's `trained` and `parameters` are among the tensors
    response: "Response | None"  # of the SDE when it was planned for, if any of its tensors is trained
    verdicts: dict[str, Any]  # what the checks of earlier solves found


class PlanCache:
    """The place of one solve's plan. `question` is all that the plan depends on, besides the problem."""

    def __init__(self, problem: Problem, question: Hashable) -> None:
        owner, settings, y0 = problem.user.owner, problem.settings, problem.y0
        self._owner, self._tapes, self._y0 = owner, [tape for tape in problem.tapes if tape], y0.detach()
        options = [getattr(settings, field.name) for field in fields(settings) if field.name != "progress"]
        self._problem = problem
        self._tensors = [x for tape in self._tapes for x in tape.captured.values()]
        self._tensors += [x for x in options if isinstance(x, Tensor)]
        self.inexact_hit = False  # whether the plan that was recalled had been made for other values
        self.verdicts: dict[str, Any] = {}
        self.experience: Experience | None = None  # if the plan was not recalled
        self._key = (question, *self._description(options)) if self._is_comparable() else ()

    def _is_comparable(self) -> bool:
        """Whether the tapes and the tensors say all about the SDE, so that a later one can be compared with it."""
        plain = all(x.layout == torch.strided and type(x) in (Tensor, torch.nn.Parameter) for x in self._tensors)
        known = isinstance(self._problem.settings.fast_linear, Tensor | None) and not transformed()
        return plain and known and all(tape.pure for tape in self._tapes)

    def _description(self, options: list[Any]) -> tuple[Any, ...]:
        """The problem without the values of its tensors: options, autograd modes, aliases and operations."""
        flags = [(x.shape, x.dtype, x.requires_grad) if isinstance(x, Tensor) else x for x in options]
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), self._problem.y0.requires_grad
        first: dict[int, int] = {}
        aliases = [first.setdefault(id(x), i) for i, x in enumerate(self._tensors)]
        return *flags, modes, *aliases, *(tape.fingerprint for tape in self._tapes)

    def recall(self) -> tuple[Schedule, dict[str, str]] | None:
        """An earlier plan around this solve's functions and tensors, and what its planning had to say."""
        if (kept := self._find()) is None:
            return None
        old, self.verdicts = kept.schedule.plan, kept.verdicts
        with torch.set_grad_enabled(torch.is_grad_enabled() and kept.trained is None):  # or it looks for them again
            model = rewrap(self._problem, old.model, kept.fast)
        if kept.trained:
            trained, parameters = (tuple(self._tensors[i] for i in some) for some in kept.trained)
            model = replace(model, trained=trained, parameters=parameters)
        if self.inexact_hit and kept.response and not kept.response.holds_for(model):
            self.verdicts = {}
            return None
        return kept.schedule.shared_with(replace(old, model=model, settings=self._problem.settings)), kept.messages

    def _find(self) -> Kept | None:
        if (kept := _kept.get(self._owner, self._key)) is None:
            return None
        changed = [(new, old) for new, old in zip(self._tensors, kept.tensors) if not torch.equal(new, old)]
        same_start = torch.equal(self._y0, kept.y0)
        if not changed and same_start:
            return kept
        self.inexact_hit = True
        if not kept.reusable or not (same_start or _is_alike(self._y0, kept.y0)):
            return None
        fixed = self._timing_tensors() if changed else set()
        trained = all(new.requires_grad and id(new) not in fixed for new, _ in changed) and torch.is_grad_enabled()
        return kept if not changed or trained else None

    def keep(self, schedule: Schedule, messages: dict[str, str]) -> None:
        """Store the plan without the user's objects, if it can serve again."""
        plan, fast = schedule.plan, schedule.plan.fast
        if not self._may_keep(plan):
            return
        reusable = plan.reusable and fast is None and plan.signal.is_exhaustive
        shared = schedule.shared_with(bare(plan))
        trained = self._places_of_trained(plan.model) if fast is None else None
        copies = [x.detach().clone() for x in self._tensors]
        response = Response.of(plan) if reusable and any(x.requires_grad for x in self._tensors) else None
        kept = Kept(shared, fast, dict(messages), self._y0.clone(), copies, reusable, trained, response, self.verdicts)
        _kept.put(self._owner, self._key, kept)

    def note(self, plan: Plan) -> None:
        """Let later solves adapt the plan on which this one has ended."""
        if self.experience:
            self.experience.note(plan, self.verdicts)

    def _may_keep(self, plan: Plan) -> bool:
        """A sampled signal holds the user's functions, and a trained period holds a graph, so neither is kept."""
        holds_graph = any(x is not None and x.requires_grad for x in (*plan.tensors, plan.model.period))
        is_small = sum(x.numel() for x in (self._y0, *self._tensors)) <= _MOST_ENTRIES
        return bool(self._key) and math.isinf(plan.signal.resolution) and not holds_graph and is_small

    def _places_of_trained(self, model: Model) -> tuple[list[int], list[int]] | None:
        places = {id(x): i for i, x in enumerate(self._tensors)}
        if any(id(x) not in places for x in model.trained):
            return None
        return [places[id(x)] for x in model.trained], [places[id(x)] for x in model.parameters]

    def forget(self) -> None:
        _kept.forget(self._owner, self._key)

    def _timing_tensors(self) -> set[int]:
        """The ids of the tensors that shape the SDE's signals, and of those in the settings."""
        ids = {id(x) for x in self._tensors[sum(len(tape.captured) for tape in self._tapes) :]}
        return ids | {id(x) for tape in self._tapes for x in timing_tensors(tape)}


def _is_alike(new: Tensor, old: Tensor) -> bool:
    """Whether two batches are spread over the same states, as two minibatches are."""
    if len(old) < 2:
        return False
    (spread, mean), (old_spread, old_mean) = torch.std_mean(new, 0), torch.std_mean(old, 0)
    return bool((torch.maximum((mean - old_mean).abs(), (spread - old_spread).abs()) <= 2 * _NUDGE * old_spread).all())
