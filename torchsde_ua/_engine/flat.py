"""A step as a function of a flat list of tensors, for the back ends that compile it.

Every tensor that the SDE closes over is among them, and compiled steps are kept under the fingerprint of its tapes.
New parameter values thus reuse a step, while a changed Python constant or operation does not.
"""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from .._equation.ambient import own_graph
from .._equation.closure import Swap, graph_nodes
from .._equation.equation import Equation
from .._equation.finite import largest
from .._equation.mismatch import mismatch
from .._equation.recording import record
from .._equation.tape import HIDDEN, STEERS, Tape
from .._equation.user_errors import UserCodeError
from .._equation.user_sde import Function
from .._probing.model import Model
from .._rules.times import as_double

Flat = Callable[..., Sequence[Tensor]]
T = TypeVar("T")

_MOST_KEPT = 128
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_building = threading.RLock()  # tracing is not safe in two threads at once


class Uncompilable(RuntimeError):
    """No back end can safely compile the step, so it must run eagerly. The message says why."""


class Closure:
    """The tensors that the model's equation closes over, and a key that identifies the arithmetic done on them."""

    def __init__(self, model: Model, method: Hashable) -> None:
        self._method = method
        self.equation, self._start, self._y = model.equation, model.span.start, model.y
        assert self.equation.tapes is not None
        drift = self.equation.tapes.drift if self.equation.f is model.user.f else self._record(self.equation.f)
        self.precision = torch.finfo(model.y.dtype).eps
        self._steered = STEERS in drift.side_effects | self.equation.tapes.diffusion.side_effects
        self.tensors, self.key = self._read(drift, self.equation.tapes.diffusion)
        self.used = self.tensors  # the tensors that the SDE now holds in those places; `refresh` updates them

    def _record(self, function: Function, *more: Tensor) -> Tape:
        return record(function, self.equation.clock(as_double(self._start)), self._y, *more)[0]

    def _read(self, drift: Tape, diffusion: Tape) -> tuple[list[Tensor], Any]:
        """Return the distinct captured tensors and the key, given the tapes of f and g_prod."""
        if (drift.side_effects | diffusion.side_effects) - {STEERS, HIDDEN}:
            raise Uncompilable("the SDE branches on t or y, leaves torch, or keeps or changes a tensor")
        equation = self.equation
        found = [*drift.captured.values(), *diffusion.captured.values(), *equation.tensors]
        tensors = list({id(x): x for x in found}.values())
        places = {id(x): i for i, x in enumerate(tensors)}
        plain = [None if isinstance(x, Tensor) else x for x in (*equation.clock, *(equation.frame or ()))]
        key = (
            self._method,
            equation.noise_type,
            equation.stratonovich,
            type(equation.frame),
            self._y.dtype,
            torch.get_default_dtype(),
        )
        return tensors, (
            *key,
            *plain,
            drift.fingerprint,
            diffusion.fingerprint,
            *((places[id(x)], x.stride()) for x in found),
        )

    def refresh(self) -> None:
        """Update `used`, since by the time of a backward pass the SDE may hold other tensors than in the solve."""
        ones = self._y.new_ones(len(self._y), self.equation.channels)
        with torch.no_grad(), own_graph():
            used, key = self._read(self._record(self.equation.f), self._record(self.equation.g_prod, ones))
        alike = [(x.shape, x.dtype) for x in used] == [(x.shape, x.dtype) for x in self.tensors]
        if not alike or key != remembered((self.key, len(self._y), "when first traced"), lambda: key):
            raise Uncompilable("the SDE has changed since the solve began")
        self.used = used

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """Return a context for tracing a step, apart from the graph that the caller is building."""
        with torch.inference_mode(False), torch.no_grad(), own_graph():
            self.refresh()
            yield

    def held(self, equation: Equation) -> list[Tensor]:
        """Return the tensors after the swaps of this copy of the equation.

        A compiled step never calls f, so the equation's hooks cannot make the swaps themselves.
        """
        held = self.tensors
        for hook in reversed(equation.hooks[len(self.equation.hooks) :]):
            if isinstance(hook, Swap):
                held = list(map(hook.replace, held))
        return held

    def over(self, tensors: Sequence[Tensor]) -> Equation:
        """Return the equation with these tensors in the places of the captured ones."""
        return replace(self.equation, looped=set(self.equation.looped)).swapped(Swap.of(self.used, tensors))

    def check_gradient(self, outputs: Sequence[Tensor]) -> None:
        """Raise `Uncompilable` if a compiled gradient of the outputs could be wrong.

        A tape shows neither autograd hooks nor a `backward` written in Python, and a swap does not reach into
        TorchScript.
        """
        if self._steered:
            raise Uncompilable("a gradient is wanted, and the SDE uses `torch.autograd` itself")
        originals = {x.grad_fn or x for x in self.used}
        for node in graph_nodes(*(x.grad_fn for x in outputs)):
            if getattr(node, "variable", node) in originals or isinstance(node, BackwardCFunction):
                raise Uncompilable("the gradient passes through TorchScript or a custom `autograd.Function`")


def remembered(key: Hashable, build: Callable[[], T]) -> T:
    """Return the value under the key in a least-recently-used cache, and build it if it is missing."""
    with _building:
        found = _kept.pop(key, None)
        _kept[key] = built = build() if found is None else found
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return built


def pull_back(
    function: Flat,
    inputs: Sequence[Tensor],
    wanted: Sequence[bool],
    seeds: Sequence[Tensor],
    closure: Closure | None = None,
) -> list[Tensor]:
    """Return the vector-Jacobian product of the function's first outputs with `seeds`, in the `wanted` inputs.

    The product has a graph if gradients are on. Pass the SDE's closure if the product is to be compiled.
    """
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [x.view_as(x) if again else x.detach().requires_grad_(want) for x, want in zip(inputs, wanted)]
        live = [(out, seed) for out, seed in zip(function(*inputs), seeds) if out.requires_grad]
    if closure:
        closure.check_gradient([out for out, _ in live])
    targets = [x for x, want in zip(inputs, wanted) if want]
    if not live:
        return [torch.zeros_like(x) for x in targets]
    outputs, vectors = zip(*live)
    return list(torch.autograd.grad(outputs, targets, vectors, create_graph=again, materialize_grads=True))


def agree(compiled: Sequence[Tensor], eager: Sequence[Tensor], precision: float = 0.0) -> bool:
    """Return whether compiled results match the eager ones, and are finite in the same entries.

    The tolerance is far above rounding, because this only guards against a fault in a compiler. `precision` is
    the machine epsilon of the SDE, if that is coarser than the results'.
    """
    precision = max(precision, *(torch.finfo(x.dtype).eps for x in eager))
    sizes = [float(largest(x)) for x in eager]
    allowed = (precision**0.4 * size + 100 * precision * max(sizes) for size in sizes)
    return not any(mismatch(a, b, limit).any() for a, b, limit in zip(compiled, eager, allowed, strict=True))


def cause_of(error: Exception) -> BaseException:
    """Return the exception that was first raised, from under the `UserCodeError` that may wrap it."""
    return error.__cause__ if isinstance(error, UserCodeError) and error.__cause__ else error


def summary(error: Exception) -> str:
    """Return the first line of the message, for use in a warning."""
    return str(cause_of(error)).strip().partition("\n")[0]
