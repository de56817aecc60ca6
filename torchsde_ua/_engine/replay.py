"""Gradients in little memory, by checkpointing and by the discrete adjoint.

The solve runs without a graph and keeps a few states. The backward pass recomputes the steps y_{n+1} = S_n(y_n, p)
between them, and applies the recursion

    a_n = (dS_n/dy)^T a_{n+1} + dL/dy_n,    dL/dp = sum_n (dS_n/dp)^T a_{n+1}.

This is the exact gradient of the steps taken, as with backpropagation. The option `checkpoint` replays sqrt(steps)
steps at a time. `sdeint_adjoint` replays one at a time, with recursive checkpoints in O(log steps) memory.
"""

import itertools
import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from .._equation.ambient import full_precision, transformed
from .._equation.binding import CHANGED, Binding
from .._equation.closure import Hook, Swap
from .._equation.finite import largest
from .._equation.isolation import undisturbed
from .._equation.mismatch import mismatch
from .._equation.watcher import Watcher
from .._methods.step import State
from .._probing.model import Model
from .._probing.states import few_states
from .._rules.times import as_double
from .request import Request

_BRANCHES = 32


class Replayable(Protocol):
    """The steps of one solve, which can be taken again between any two mesh points."""

    @property
    def model(self) -> Model: ...

    @property
    def tensors(self) -> list[Tensor]:
        """Those that the steps depend on, outside the user's functions."""

    @property
    def steps(self) -> int: ...

    @property
    def stops(self) -> Container[int]:
        """The mesh points from which outputs are computed."""

    def hooked(self, *hooks: Hook) -> "Replayable": ...

    def swapped(self, swap: Swap) -> "Replayable": ...

    def states(self, state: State, first: int, last: int, wanted: Container[int]) -> dict[int, State]:
        """Return the states at the mesh points `first` and `last`, and at the wanted points between them."""

    def outputs(self, states: Mapping[int, State]) -> dict[int, Tensor]:
        """Return, by index, the outputs that are computed from these mesh points."""


def is_wanted(request: Request) -> bool:
    """Return whether the gradient is to come from a replay. Forward mode needs none, and `torch.func` allows none."""
    asked = request.adjoint_parameters is not None or request.settings.checkpoint
    return asked and torch.is_grad_enabled() and not transformed()


def checkpoints(request: Request, steps: int, fewest: int = 1) -> list[int]:
    """The mesh points at which a solve keeps its states for a replay. They are at least `fewest` steps apart."""
    stride = math.sqrt(steps) if request.adjoint_parameters is None else steps / _BRANCHES
    return [*range(0, steps, max(math.ceil(stride), fewest)), steps]


def attached(
    request: Request, loop: Replayable, watcher: Watcher, ys: Tensor, states: Mapping[int, State], fewest: int = 1
) -> tuple[Tensor, State]:
    """Return the outputs and the final state of a solve that has run without a graph, with a replay as their graph."""
    chunk = math.ceil(math.sqrt(loop.steps)) if request.adjoint_parameters is None else 1
    replay = Replay(loop, {n: states[n] for n in checkpoints(request, loop.steps, fewest)}, max(chunk, fewest))
    inputs = _differentiable_inputs(loop, watcher, request.adjoint_parameters)
    ys, *final = replay.attach((ys, *states[loop.steps]), request.state, inputs)
    return ys, tuple(final)


@dataclass
class Replay:
    """The backward pass of one solve. It builds the graph of `chunk` steps at a time."""

    loop: Replayable
    kept: dict[int, State]  # the checkpoints, by mesh point; they include the first and the last
    chunk: int

    def attach(self, results: Sequence[Tensor], state: State, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Make (ys, *final state) differentiable in the initial state and in the SDE's tensors."""
        model = self.loop.model
        with undisturbed(model.user.owner):
            y = few_states(model, model.equation.to_original(as_double([model.span.start]), state[0].detach()[None])[0])
            self._binding = Binding(model.equation, model.span.start, y, tensors, self.loop.tensors)
        return _Attach.apply(self, list(results), *state, *tensors)

    def gradients(self, of_ys: Tensor, of_state: State) -> list[Tensor | None]:
        """Return the gradients in the initial state and the SDE's tensors, given those in ys and the final state."""
        with self._binding.again() as self._again:
            with torch.enable_grad():
                loop = self.loop.hooked(*self._again.watchers)
                self._loop = loop.swapped(self._again.swap) if self._again.swap else loop
            self._of_ys = of_ys
            return [*self._reverse(self.kept, of_state), *self._again.totals]

    def _reverse(self, kept: dict[int, State], of_state: State) -> State:
        """Carry the adjoint back across the checkpoints, and add finer ones where they are over `chunk` steps apart."""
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
        """Replay the steps from `first` to `last` with a graph, and return the adjoint at `first`."""
        loop = self._loop
        with torch.enable_grad():
            start = tuple(x.detach().requires_grad_() for x in kept[first])
            states = loop.states(start, first, last, loop.stops)
            state = states[last] if last == loop.steps else states.pop(last)
            outputs = loop.outputs(states)
        if last in self.kept:
            _check_replay(kept[first][0], state[0].detach(), kept[last][0])
        of_outputs = [*of_state, *(self._of_ys[index] for index in outputs)]
        return self._again.pull_back([*state, *outputs.values()], of_outputs, start)


def _check_replay(start: Tensor, again: Tensor, original: Tensor) -> None:
    """Raise if a replay from `start` did not reach the original state, which means that the SDE has changed."""
    precision = torch.finfo(original.dtype).eps
    allowed = precision**0.4 * largest(original - start) + precision**0.55 * largest(original)
    if mismatch(again, original, allowed).any():
        raise RuntimeError(CHANGED)


def _differentiable_inputs(loop: Replayable, watcher: Watcher, adjoint: Sequence[Tensor] | None) -> list[Tensor]:
    """Return the tensors, besides the state, that a replayed solve is differentiable in."""
    for tensor in (*loop.model.trained, *loop.tensors):
        watcher.note(tensor)
    watcher.read(*loop.model.equation.tapes or ())
    if adjoint is None:
        return watcher.tensors
    wanted = set(map(id, adjoint))
    return [tensor for tensor in watcher.tensors if id(tensor) in wanted or not tensor.is_leaf]


class _Attach(torch.autograd.Function):
    """Passes the results of a solve through unchanged, and runs the replay as their backward pass."""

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
        with undisturbed(ctx.replay.loop.model.user.owner), full_precision(of_ys.device):
            return None, None, *ctx.replay.gradients(of_ys, of_state)
