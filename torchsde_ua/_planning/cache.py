"""Keeps plans between solves. The tapes of f and g tell whether the SDE is still the one that was planned for."""

import contextlib
import threading
import weakref
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._equation.ambient import transformed
from .._equation.signals import timing_tensors
from .._equation.tape import STATE, TIME
from .._linear.linear_part import FastPart
from .._probing.time_traits import is_tame
from .problem import Problem, rewrap
from .schedule import Schedule

_MOST_PLANS = 8
_MOST_ENTRIES = 2**24  # of the tensors that are copied to be compared: a plan for more is not kept
_NETWORK = 64  # trained entries, from which they are weights whose single sizes mean nothing
_NUDGE = 0.25  # of its size, by which a trained tensor or the batch may move before the SDE is planned for again

_lock = threading.RLock()
_kept: OrderedDict[tuple[Any, ...], "Kept"] = OrderedDict()


class Kept(NamedTuple):
    schedule: Schedule  # its model holds none of the user's objects
    fast: FastPart | None
    messages: dict[str, str]  # what planning had to say
    y0: Tensor
    tensors: list[Tensor]  # copies of those that the SDE and the settings held
    reusable: bool  # whether it also serves after a step of training
    trained: tuple[list[int], list[int]] | None  # where the model's `trained` and `parameters` are among the tensors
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
        self._key: tuple[Any, ...] = ()
        plain = all(x.layout == torch.strided and type(x) in (Tensor, torch.nn.Parameter) for x in self._tensors)
        known = isinstance(settings.fast_linear, Tensor | None) and not transformed()
        if plain and known and all(tape.pure for tape in self._tapes):
            flags = [(x.shape, x.dtype, x.requires_grad) if isinstance(x, Tensor) else x for x in options]
            modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), y0.requires_grad
            first: dict[int, int] = {}
            shared = [first.setdefault(id(x), i) for i, x in enumerate(self._tensors)]
            self._key = id(owner), question, *flags, modes, *shared, *(tape.fingerprint for tape in self._tapes)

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
        return kept.schedule.shared_with(replace(old, model=model, settings=self._problem.settings)), kept.messages

    def _find(self) -> Kept | None:
        with _lock:
            if (kept := _kept.get(self._key)) is None:
                return None
            _kept.move_to_end(self._key)
        changed = [(new, old) for new, old in zip(self._tensors, kept.tensors) if not torch.equal(new, old)]
        same_start = torch.equal(self._y0, kept.y0)
        if not changed and same_start:
            return kept
        self.inexact_hit = True
        if not kept.reusable or not (same_start or _is_alike(self._y0, kept.y0)):
            return None
        fixed = self._timing_tensors() if changed else set()
        trained = all(new.requires_grad and id(new) not in fixed for new, _ in changed) and torch.is_grad_enabled()
        return kept if not changed or (trained and _are_nudged(changed)) else None

    def keep(self, schedule: Schedule, messages: dict[str, str]) -> None:
        plan, fast = schedule.plan, schedule.plan.fast
        if not self._key or any(x is not None and x.requires_grad for x in (*plan.tensors, plan.model.period)):
            return
        if sum(x.numel() for x in (self._y0, *self._tensors)) > _MOST_ENTRIES:
            return
        reusable = plan.reusable and fast is None
        if plan.quadrature.patches or plan.jumps:  # a narrow feature could move where no audit would see it
            both = TIME | STATE
            reusable &= all(is_tame(op) for tape in self._tapes for op in tape.ops if op.uses & both == both)
        nothing: Any = None
        equation = replace(plan.model.equation, f=nothing, g_prod=nothing, tapes=None)
        model = replace(plan.model, user=nothing, equation=equation, trained=(), parameters=())
        bare = schedule.shared_with(replace(plan, model=model, settings=nothing))
        places, trained = {id(x): i for i, x in enumerate(self._tensors)}, None
        if fast is None and all(id(x) in places for x in plan.model.trained):
            trained = [places[id(x)] for x in plan.model.trained], [places[id(x)] for x in plan.model.parameters]
        copies = [x.detach().clone() for x in self._tensors]
        kept = Kept(bare, fast, dict(messages), self._y0.clone(), copies, reusable, trained, self.verdicts)
        with _lock:
            if not any(key[0] == id(self._owner) for key in _kept):
                with contextlib.suppress(TypeError):
                    weakref.finalize(self._owner, _forget_owner, id(self._owner))
            _kept[self._key] = kept
            if len(_kept) > _MOST_PLANS:
                _kept.popitem(last=False)

    def forget(self) -> None:
        with _lock:
            _kept.pop(self._key, None)

    def _timing_tensors(self) -> set[int]:
        """The ids of the tensors that shape the SDE's signals, and of those in the settings."""
        ids = {id(x) for x in self._tensors[sum(len(tape.captured) for tape in self._tapes) :]}
        return ids | {id(x) for tape in self._tapes for x in timing_tensors(tape)}


def _forget_owner(owner: int) -> None:
    with _lock:
        for key in [key for key in _kept if key[0] == owner]:
            _kept.pop(key, None)


def _are_nudged(changed: list[tuple[Tensor, Tensor]]) -> bool:
    """Pairs of new and old values. An entry that leaves zero can switch on a whole term."""
    if sum(old.numel() for _, old in changed) > _NETWORK:
        new, old = (torch.cat([x.detach().flatten() for x in side]) for side in zip(*changed))
        changed = [(new, old)]
    return all((new - old).norm() <= _NUDGE * old.norm() and torch.equal(new == 0, old == 0) for new, old in changed)


def _is_alike(new: Tensor, old: Tensor) -> bool:
    """Whether two batches are spread over the same states, as two minibatches are."""
    if len(old) < 2:
        return False
    (spread, mean), (old_spread, old_mean) = torch.std_mean(new, 0), torch.std_mean(old, 0)
    return bool((torch.maximum((mean - old_mean).abs(), (spread - old_spread).abs()) <= 2 * _NUDGE * old_spread).all())
