"""Directional derivatives of the user's functions, computed with reverse mode alone.

The vector-Jacobian product u -> F'(y)^T u is linear in u, so differentiating it in u along v gives the Jacobian-vector
product F'(y) v. This is the double-backward trick. Nested forward mode costs ten times as much.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import private
from .ambient import own_graph, transformed, untransformed
from .closure import Swap
from .equation import Equation
from .finite import largest
from .recording import record
from .roughness import is_smooth_in_state
from .user_errors import UserCodeError, guarded


@contextlib.contextmanager
def _recording() -> Iterator[None]:
    """Let autograd record inside the block, whatever modes the caller has set."""
    with torch.inference_mode(False), torch.enable_grad(), own_graph():
        yield


def _ordinary(tensor: Tensor) -> Tensor:
    """Return a tensor that autograd can save: a copy if it was made in inference mode, and otherwise itself."""
    return tensor.clone() if tensor.is_inference() else tensor


def _pull(outputs: Sequence[Tensor | None], along: Sequence[Tensor], wrt: Tensor, graph: bool) -> Tensor | None:
    """Return the vector-Jacobian product of `outputs` with `along` in `wrt`, or None if no output depends on it."""
    live = [(out, _ordinary(v)) for out, v in zip(outputs, along) if out is not None and out.requires_grad]
    if not live:
        return None
    outs, vectors = zip(*live)
    return torch.autograd.grad(outs, wrt, vectors, create_graph=graph, retain_graph=True, allow_unused=True)[0]


class Expansion:
    """The Taylor expansion about y of F(y) = `function(equation, y, *args)[0]`, which has the shape of y.

    `values` holds everything that the function returned. The values and the result of `terms` stay in the caller's
    autograd graph only if `differentiable` is set, or inside a transform of `torch.func`.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        equation: Equation,
        y: Tensor,
        args: Sequence[Tensor],
        differentiable: bool,
    ) -> None:
        self._differentiable, self._transformed = differentiable, transformed()
        if self._transformed:  # `detach` would drop a tangent, and `torch.func` forbids new leaves
            self._point, self._function = y, lambda y: function(equation, y, *args)
            self.values = self.recorded = self._function(y)
            return
        if torch.is_inference_mode_enabled():
            with _recording():
                equation = equation.swapped(Swap(_ordinary))
        with _recording():
            if not (differentiable and y.requires_grad):
                y = _ordinary(y).detach().requires_grad_()
            # Two views of y, not new leaves: autograd then stops here and does not walk back over all earlier steps.
            self._point, self._dual = y.view_as(y), y.view_as(y)
            self.recorded = function(equation, self._point, *map(_ordinary, args))
        self.values = [value if differentiable else value.detach() for value in self.recorded]
        if not differentiable:
            _release_buffers(equation)

    def terms(self, step: Tensor, spreads: Sequence[Tensor] = ()) -> Tensor:
        """Return F'(y) step + (1/2) sum_a F''(y)(a, a), where a runs over `spreads`."""
        if self._transformed:
            found: Any = torch.func.vjp(partial(self._in_own_level, step, spreads), self._point, has_aux=True)
            return found[-1]
        with _recording():
            return _terms(self.recorded[0], self._point, self._dual, step, spreads, self._differentiable)

    def _in_own_level(self, step: Tensor, spreads: Sequence[Tensor], y: Tensor) -> tuple[Tensor, Tensor]:
        """Compute `terms` as the auxiliary output of `torch.func.vjp`, inside which autograd may track y."""
        point, dual = y.view_as(y), y.view_as(y)
        return y, _terms(self._function(point)[0], point, dual, step, spreads, True)


def _terms(value: Tensor, point: Tensor, dual: Tensor, step: Tensor, spreads: Sequence[Tensor], graph: bool) -> Tensor:
    """Compute the Taylor terms of `value`, a function of `point`, by the double-backward trick."""
    # The slope and its derivatives are linear in the dual vector, so the value of that vector does not matter.
    slope = _pull([value], [dual], point, True)
    bends = [_pull([slope], [a], point, True) for a in spreads]
    total = _pull([slope, *bends], [step, *(a / 2 for a in spreads)], dual, graph)
    return torch.zeros_like(step) if total is None else total


def _release_buffers(equation: Equation) -> None:
    """Detach the buffers that the function overwrote, which would tie all later results to the solver's graph."""
    for tape in filter(None, equation.tapes or ()):
        for value, tensor in () if tape.pure else tape.captured.items():
            if tensor.grad_fn is not None and value in tape.written and not private.is_view(tensor):
                tensor.detach_()


def autograd_follows(
    function: Callable[[Equation, Tensor], Tensor], equation: Equation, y: Tensor, reach: Tensor, order: int
) -> bool:
    """Return whether autograd gives the function's first `order` derivatives near y.

    The first derivative along `reach`, a typical move of the state, is compared with central differences. Autograd
    fails this test if the function goes through numpy or `detach`. At a kink, as of ReLU or abs, it gives the first
    derivative but not the second, so for order 2 the tape must show that there is none.
    """
    precision, equation = torch.finfo(y.dtype).eps, equation.guarded

    def matches(share: float) -> bool:
        step = (y + share * reach) - y
        ahead, behind = function(equation, y + step), function(equation, y - step)
        actual = (ahead - behind) / 2
        allowed = 0.02 * largest(actual, 0) + 32 * precision * largest(expansion.values[0])
        # Only finite entries can be compared. At the edge of a domain, as for sqrt(y) at 0, the true derivative is
        # infinite or the difference leaves the domain, and neither is a fault of autograd.
        defect = (terms(step) - actual).abs()
        wrong = defect.isfinite() & (defect > allowed)
        return bool(wrong.any(1).float().mean() < 0.5)  # a few paths may straddle a kink

    try:
        with untransformed():
            recorded = replace(equation, looped=set(equation.looped))  # what fails only under the recorder is not kept
            if order > 1 and not is_smooth_in_state(record(lambda _, y: function(recorded, y), y.new_zeros(()), y)[0]):
                return False
            expansion = Expansion(lambda equation, y: [function(equation, y)], equation, y.detach(), (), False)
            terms = guarded(expansion.terms)  # it runs the backward pass of the user's operations
            terms(reach, [reach] * (order - 1))
            # The shorter steps serve where the function bends sharply.
            return any(map(matches, (2**-5, 2**-9, 2**-13)))
    except UserCodeError:
        return False
