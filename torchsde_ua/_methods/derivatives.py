"""Derivatives along vectors, from reverse passes alone: nested forward mode costs ten times as much."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._equation.closure import Swap, graph_nodes
from .._equation.equation import Equation

_KINKS = re.compile(
    r"(Abs|Clamp|Hard|LeakyRelu|Prelu|PreluKernel|Relu|Rrelu|Threshold|Softshrink|Selu|Where|MaskedFill|Sign|Sgn"
    r"|Floor|Ceil|Round|Remainder|Fmod|Max|Min|Amax|Amin|Fmax|Fmin|Sort|Topk|Median)"
)


@contextlib.contextmanager
def _recording() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _ordinary(tensor: Tensor) -> Tensor:
    """Autograd cannot save a tensor that was made in inference mode, but it can save a copy."""
    return tensor.clone() if tensor.is_inference() else tensor


def _pull(outputs: Sequence[Tensor | None], along: Sequence[Tensor], wrt: Tensor, graph: bool) -> Tensor | None:
    live = [(out, _ordinary(v)) for out, v in zip(outputs, along) if out is not None and out.requires_grad]
    if not live:
        return None
    outs, vectors = zip(*live)
    return torch.autograd.grad(outs, wrt, vectors, create_graph=graph, retain_graph=True, allow_unused=True)[0]


class Expansion:
    """The Taylor expansion about y of `function(equation, y, *args)[0]`, which has the shape of y.

    `values` holds all that the function returned. They and `terms` stay in the caller's autograd graph only
    if `differentiable`.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        equation: Equation,
        y: Tensor,
        args: Sequence[Tensor],
        differentiable: bool,
    ) -> None:
        self._differentiable = differentiable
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

    def terms(self, step: Tensor, spreads: Sequence[Tensor] = ()) -> Tensor:
        """F' step + sum F''(a, a) / 2 over the spreads a."""
        with _recording():
            # Both are linear in the dual vector, whose value is thus immaterial.
            slope = _pull(self.recorded[:1], [self._dual], self._point, True)
            bends = [_pull([slope], [a], self._point, True) for a in spreads]
            total = _pull([slope, *bends], [step, *(a / 2 for a in spreads)], self._dual, self._differentiable)
        return torch.zeros_like(step) if total is None else total


def autograd_follows(function: Callable[[Equation, Tensor], Tensor], equation: Equation, y: Tensor, order: int) -> bool:
    """Whether autograd gives the function's first `order` derivatives.

    It does not through numpy or `detach`. At a kink (ReLU, abs) it gives the first but misses the second.
    """
    precision = torch.finfo(y.dtype).eps
    step = precision ** (1 / 3) * torch.linspace(1.0, 2.0, y.shape[1], dtype=y.dtype, device=y.device) * y
    try:
        expansion = Expansion(lambda equation, y: [function(equation, y)], equation, y, (), False)
        predicted = expansion.terms(step, [step] * (order - 1))
    except (RuntimeError, TypeError):
        return False
    if order > 1 and kinks(expansion.recorded[0]):
        return False

    def matches(share: float) -> bool:
        actual = (function(equation, y + share * step) - function(equation, y - share * step)) / 2
        miss, change, size = (
            x.nan_to_num(0, 0, 0).abs() for x in (share * predicted - actual, actual, expansion.values[0])
        )
        wrong = miss > 0.02 * change.amax(0) + 32 * precision * size.max()
        return bool(wrong.any(1).float().mean() < 0.5)  # a few paths may straddle a kink

    return matches(1) or matches(1 / 16)  # the shorter step serves where the function bends sharply


def kinks(value: Tensor) -> list[Any]:
    """The nodes of the value's autograd graph whose derivative jumps."""
    return [node for node in graph_nodes(value.grad_fn) if _KINKS.match(node.name())]
