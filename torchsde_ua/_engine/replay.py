"""Gradients in little memory: solve without a graph, keep a few states, and replay the steps between them backward.

The gradient is that of the steps taken, as with backpropagation. Checkpointing replays sqrt(steps) at a time. The
adjoint replays one at a time, from a tree of kept states that takes O(log steps) memory.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._equation.ambient import full_precision, transformed
from .._equation.binding import CHANGED, Binding
from .._equation.finite import largest
from .._equation.isolation import undisturbed
from .._equation.mismatch import mismatch
from .._equation.watcher import Watcher
from .._planning.plan import Plan
from .._planning.step import State
from .._probing.states import few_states
from .._rules.times import as_double
from .loop import Loop
from .request import Request

_BRANCHES = 32


def is_wanted(request: Request) -> bool:
    """Forward mode needs no replay to save memory, and `torch.func` allows none."""
    asked = request.adjoint_parameters is not None or request.settings.checkpoint
    return asked and torch.is_grad_enabled() and not transformed()


def strides(steps: int, adjoint: bool) -> tuple[int, int]:
    """The steps between the states that the forward pass keeps, and the steps whose graph is built at once."""
    if adjoint:
        return math.ceil(steps / _BRANCHES), 1
    return (math.ceil(math.sqrt(steps)),) * 2


@dataclass
class Replay:
    loop: Loop
    kept: dict[int, State]  # at the first mesh point, the last, and every stride between
    chunk: int

    def attach(self, results: Sequence[Tensor], state: State, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Make (ys, *final state) differentiable in the initial state and in the SDE's tensors."""
        model = self.loop.plan.model
        with undisturbed(model.user.owner, model.y.device):
            y = few_states(model, model.equation.to_original(as_double([model.span.start]), state[0].detach()[None])[0])
            self._binding = Binding(model.equation, model.span.start, y, tensors, self.loop.plan.tensors)
        return _Attach.apply(self, list(results), *state, *tensors)

    def gradients(self, of_ys: Tensor, of_state: State) -> list[Tensor | None]:
        with self._binding.again() as self._again:
            with torch.enable_grad():
                loop = self.loop.hooked(*self._again.watchers)
                self._loop = loop.swapped(self._again.swap) if self._again.swap else loop
            self._of_ys = of_ys
            return [*self._reverse(self.kept, of_state), *self._again.totals]

    def _reverse(self, kept: dict[int, State], of_state: State) -> State:
        points = sorted(kept)
        for first, last in reversed(list(itertools.pairwise(points))):
            if last - first <= self.chunk:
                of_state = self._pull_back(first, last, kept, of_state)
                continue
            stride = math.ceil((last - first) / _BRANCHES)
            points_inside = range(first, last, stride)
            inner = self._loop.states(kept[first], first, points_inside[-1], points_inside)
            of_state = self._reverse({**inner, last: kept[last]}, of_state)
        return of_state

    def _pull_back(self, first: int, last: int, kept: dict[int, State], of_state: State) -> State:
        loop = self._loop
        with torch.enable_grad():
            start = tuple(x.detach().requires_grad_() for x in kept[first])
            states = loop.states(start, first, last, loop.stops)
            state = states[last] if last == loop.mesh.steps else states.pop(last)
            outputs = loop.outputs(states)
        if last in self.kept:
            _check_replay(kept[first][0], state[0].detach(), kept[last][0])
        of_outputs = [*of_state, *(self._of_ys[index] for index in outputs)]
        return self._again.pull_back([*state, *outputs.values()], of_outputs, start)


def _check_replay(start: Tensor, again: Tensor, original: Tensor) -> None:
    precision = torch.finfo(original.dtype).eps
    allowed = precision**0.4 * largest(original - start) + precision**0.55 * largest(original)
    if mismatch(again, original, allowed).any():
        raise RuntimeError(CHANGED)


def differentiable_inputs(plan: Plan, watcher: Watcher, adjoint: Sequence[Tensor] | None) -> list[Tensor]:
    """The tensors, besides the state, that a replayed solve is differentiable in."""
    for tensor in (*plan.model.trained, *plan.tensors):
        watcher.note(tensor)
    watcher.read(*plan.model.equation.tapes or ())
    if adjoint is None:
        return watcher.tensors
    wanted = set(map(id, adjoint))
    return [tensor for tensor in watcher.tensors if id(tensor) in wanted or not tensor.is_leaf]


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, replay: Replay, results: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.replay = replay
        ctx.save_for_backward(*inputs[len(results) - 1 :])
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(ctx: Any, of_ys: Tensor, *of_state: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "Second derivatives (`create_graph=True`) need plain backpropagation: `sdeint` without `checkpoint`."
            )
        _ = ctx.saved_tensors  # raises if a parameter was changed in place
        with undisturbed(ctx.replay.loop.plan.model.user.owner, of_ys.device), full_precision(of_ys.device):
            return None, None, *ctx.replay.gradients(of_ys, of_state)
