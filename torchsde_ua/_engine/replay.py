"""Gradients in little memory: solve without a graph, keep a few states, and replay the steps between them backward.

The gradient is that of the steps taken, as with backpropagation. Checkpointing replays sqrt(steps) at a time. The
adjoint replays one at a time, from a tree of kept states that takes O(log steps) memory.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from .._equation.closure import Recorder, Swap, graph_nodes
from .._equation.isolation import undisturbed
from .._methods.method import State
from .._planning.plan import Plan
from .._planning.states import few_states
from .._rules.times import as_double
from .loop import Loop

_BRANCHES = 32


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
        return _Attach.apply(self, list(results), *state, *tensors)

    def gradients(self, tensors: Sequence[Tensor], of_ys: Tensor, of_state: State) -> list[Tensor | None]:
        # A tensor with a history gets a stand-in, or the gradient would follow that history twice.
        derived = [tensor for tensor in tensors if not tensor.is_leaf]
        stand_ins = [tensor.detach().requires_grad_() for tensor in derived]
        swap = Swap.of(derived, stand_ins)
        self._targets, self._of_ys = [*tensors, *stand_ins], of_ys
        self._totals: list[Tensor | None] = [None] * len(self._targets)
        with torch.enable_grad():
            self._loop = self.loop.swapped(swap) if derived else self.loop.hooked()
        with contextlib.ExitStack() as stack:
            for tensor in derived:
                stack.enter_context(_cut_history(tensor))
            of_state = self._reverse(self.kept, of_state)

        totals, of_stand_ins = self._totals[: len(tensors)], iter(self._totals[len(tensors) :])
        return [
            *of_state,
            *(_add(total, None if x.is_leaf else next(of_stand_ins)) for x, total in zip(tensors, totals)),
        ]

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
            _check_replay(state[0].detach(), kept[last][0])
        gradients = torch.autograd.grad(
            [*state, *outputs.values()],
            [*start, *self._targets],
            [*of_state, *(self._of_ys[index] for index in outputs)],
            retain_graph=True,  # the weights' own graph serves every chunk
            allow_unused=True,
        )
        self._totals = list(map(_add, self._totals, gradients[len(start) :]))
        return tuple(torch.zeros_like(x) if g is None else g for x, g in zip(start, gradients))


def _cut_history(tensor: Tensor) -> RemovableHandle:
    """Stop gradients at the tensor, for the uses that no stand-in reaches: TorchScript and `Function.apply`."""

    def cut(gradients: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        return tuple(None if i == tensor.output_nr else gradient for i, gradient in enumerate(gradients))

    assert tensor.grad_fn is not None
    return tensor.grad_fn.register_prehook(cut)


def _add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a + b


def _check_replay(again: Tensor, original: Tensor) -> None:
    gap, size = ((x.nan_to_num(0, 0, 0)).abs().max() for x in (again - original, original))
    if gap > torch.finfo(gap.dtype).eps ** 0.4 * size:
        raise RuntimeError(
            "The backward pass could not replay the solve: the SDE or the Brownian motion has changed since. Call "
            "`backward` before changing them (a new context, say), or use `sdeint` without `checkpoint`."
        )


def differentiable_inputs(plan: Plan, recorder: Recorder, adjoint: Sequence[Tensor] | None) -> list[Tensor]:
    """The tensors, besides the state, that a replayed solve is differentiable in."""
    model, y = plan.model, few_states(plan.model)
    for tensor in (*model.trained, *plan.tensors):
        recorder.note(tensor)
    with undisturbed(model.user.owner, y.device), torch.enable_grad():
        cut = model.equation.swapped(Swap.of(recorder.tensors, [tensor.detach() for tensor in recorder.tensors]))
        time = as_double([model.span.start])
        for tensor in _unwatched_leaves((cut.drift(time, y), cut.kick(time, y, y.new_ones(len(y), cut.channels)))):
            recorder.note(tensor)
    if adjoint is None:
        return recorder.tensors
    wanted = set(map(id, adjoint))
    return [tensor for tensor in recorder.tensors if id(tensor) in wanted or not tensor.is_leaf]


def _unwatched_leaves(values: Sequence[Tensor]) -> list[Tensor]:
    """The leaves that the graphs of these values reach. TorchScript uses tensors out of a hook's sight."""
    return [node.variable for value in values for node in graph_nodes(value.grad_fn) if hasattr(node, "variable")]


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, replay: Replay, results: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.replay = replay
        ctx.tensors = inputs[len(results) - 1 :]
        ctx.save_for_backward(*ctx.tensors)
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(ctx: Any, of_ys: Tensor, *of_state: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "Second derivatives (`create_graph=True`) need plain backpropagation: `sdeint` without `checkpoint`."
            )
        _ = ctx.saved_tensors  # raises if a parameter was changed in place
        with undisturbed(ctx.replay.loop.plan.model.user.owner, of_ys.device):
            return None, None, *ctx.replay.gradients(ctx.tensors, of_ys, of_state)
