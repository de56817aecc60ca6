"""`torch.vmap` over a solve. A solve plans by the values that it sees, so the members are solved one after another.

An autograd function with a rule for vmap receives them as plain tensors. Each member keeps its own graph, and the
backward pass finds it by a number that is mapped with the results. So `grad` may stand inside vmap or outside.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._equation.ambient import is_varied
from .._equation.closure import Hook, Swap
from .._rules.times import as_double
from .._trace.graph import tensors_in
from .request import Request, Solution

Tensors = tuple[Tensor, ...]


def solve_members(request: Request, solve: Callable[[Request], Solution]) -> Solution:
    """Solve under vmap. The members share their noise or not, as its argument `randomness` says."""
    held = _held_tensors(request)
    count, varied = len(request.state), [is_varied(x) for x in (*request.state, *held)]
    graphs = list[tuple[Tensors, list[Tensor]]]()

    def forward(seed: Tensor, *inputs: Tensor) -> Tensors:
        leaves = [x.detach().requires_grad_(wanted) for x, wanted in zip(inputs, varied)]
        swap = Swap.of(held, leaves[count:])
        user = request.user.wrapped(lambda function: partial(swap.call, function))
        settings = replace(request.settings, fast_linear=swap.replace(request.settings.fast_linear))
        own = replace(request, user=user, state=tuple(leaves[:count]), settings=settings)
        with torch.set_grad_enabled(is_recording):
            solution = solve(replace(own, seed=int(seed), adjoint_parameters=None))
        graphs.append((results := (solution.ys, *solution.paths), leaves))
        return torch.tensor(len(graphs) - 1), *(x.detach() for x in results)

    def backward(number: Tensor, *cotangents: Tensor) -> Tensors:
        results, leaves = graphs[int(number)]
        outputs, vectors = zip(*((x, v) for x, v in zip(results, cotangents) if x.requires_grad))
        wanted = [x for x in leaves if x.requires_grad]
        pulled = iter(torch.autograd.grad(outputs, wanted, vectors, retain_graph=True, materialize_grads=True))
        return tuple(next(pulled) if x.requires_grad else torch.zeros_like(x) for x in leaves)

    is_recording = torch.is_grad_enabled()
    seed = torch.randint(2**62, (), device="cpu") if request.bm is None else torch.tensor(0)
    _, ys, *paths = _Members.apply(forward, backward, seed, *request.state, *held)
    return Solution(ys, request.carried, tuple(paths))


class _Members(torch.autograd.Function):
    """Calls a function of plain tensors, once for each member of every vmap around it."""

    @staticmethod
    def forward(function: Callable[..., Tensors], derivative: Any, *inputs: Tensor) -> Tensors:
        return function(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
        ctx.derivative = inputs[1]
        ctx.save_for_backward(output[0])

    @staticmethod
    def backward(ctx: Any, _: Tensor, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.derivative is None:
            raise RuntimeError("Under `torch.vmap` a solve has no second derivative. Loop over the members instead.")
        return None, None, None, *_Members.apply(ctx.derivative, None, *ctx.saved_tensors, *cotangents)

    @staticmethod
    def vmap(info: Any, dims: Sequence[int | None], *args: Any) -> tuple[Tensors, tuple[int, ...]]:
        members = [
            _Members.apply(*(x if dim is None else x.select(dim, i) for x, dim in zip(args, dims)))
            for i in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*members))), (0,) * len(members[0])


def _held_tensors(request: Request) -> list[Tensor]:
    """Those that the SDE's functions close over, at the start and the end of the span, and its linear part."""
    user, y0, finder = request.user, request.state[0], _Finder()
    for time in request.span:
        t, y, v = request.clock(as_double(time)), y0.clone(), y0.new_ones(len(y0), user.channels)
        finder.made |= {id(x): x for x in (t, y, v)}
        for function, args in (user.f, (t, y)), (user.f_slow, (t, y)), (user.g_prod, (t, y, v)):
            if function:
                finder.call(function, *args)
    return [*finder.held.values(), *tensors_in(request.settings.fast_linear)]


class _Finder(Hook):
    def __init__(self) -> None:
        super().__init__()
        self.held, self.made = dict[int, Tensor](), dict[int, Tensor]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.held |= {id(x): x for x in tensors_in((args, *(kwargs or {}).values())) if id(x) not in self.made}
        result = func(*args, **(kwargs or {}))
        self.made |= {id(x): x for x in tensors_in(result)}
        return result
