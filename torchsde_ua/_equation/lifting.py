"""Keeps two common uses of t in torch that would otherwise force a call of the SDE for each sample.

They are a tensor filled with t, as in `torch.full_like(y, t)`, and a Python condition on t, as in `min(i, n - 1)`.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .ambient import unwrapped
from .closure import Hook
from .recording import record
from .user_errors import UserCodeError, guarded
from .user_sde import Function, UserSDE
from .vmap import vmap

_FILLS = torch.full, torch.full_like, Tensor.new_full
_MOST_ROUTES = 8  # through the conditions of one function

Routes = dict[tuple[bool, ...], bool]  # the answers to a function's conditions, and whether vmap may take that route


def with_tensor_fills(user: UserSDE) -> UserSDE:
    """Return the same SDE, in which filling a tensor with another does not read the latter into Python."""
    return user.wrapped(lambda function: lambda *args: _TensorFills().call(function, *args))


class _TensorFills(Hook):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _FILLS:
            return func(*args, **kwargs)
        named = dict(kwargs)
        *leading, value = (*args, named.pop("fill_value")) if "fill_value" in named else args
        if not (isinstance(value, Tensor) and value.ndim == 0 and value.is_floating_point()):
            return func(*args, **kwargs)
        zeros = func(*leading, 0.0, **named)
        return zeros + value.detach().to(zeros)


class _Stop(Exception):
    """Ends a call at a condition that vmap cannot answer."""


class _Conditions(Hook):
    """Answers the conditions on which all samples agree, as long as they follow one of the `routes`."""

    def __init__(self, routes: Routes | None) -> None:
        super().__init__()
        self._routes, self.route = routes, tuple[bool, ...]()
        self.dissent: Tensor | None = None  # the answers of the samples, if they differ
        self.is_new = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__bool__ or args[0].numel() != 1:
            return func(*args, **(kwargs or {}))
        if self._routes is None:
            self.route += (answer := func(*args),)
            return answer
        answers = (unwrapped(args[0]) != 0).flatten().cpu()
        if answers.any() != answers.all():
            self.dissent = answers
            raise _Stop
        self.route += (bool(answers[0]),)
        known = [is_safe for route, is_safe in self._routes.items() if route[: len(self.route)] == self.route]
        if not any(known):
            self.is_new = not known
            raise _Stop
        return self.route[-1]


def by_routes(
    function: Function,
    hooked: Callable[[Function], Function],
    args: tuple[Tensor, ...],
    dims: tuple[int | None, ...],
    routes: Routes,
) -> Tensor | None:
    """Map a function that branches on t, by one vmap for each route that its samples take. None if that is unsafe.

    A route is recorded before vmap first takes it, since its code may have side effects.
    """
    conditions = _Conditions(routes)
    with contextlib.suppress(UserCodeError):
        return guarded(vmap)(hooked(partial(conditions.call, function)), args, dims)

    if (answers := conditions.dissent) is not None and len(answers) == len(args[dims.index(0)]):
        groups, parts = [answers.nonzero()[:, 0], (~answers).nonzero()[:, 0]], []
        for rows in groups:
            some = tuple(x if dim is None else x[rows] for x, dim in zip(args, dims))
            if (part := by_routes(function, hooked, some, dims, routes)) is None:
                return None
            parts.append(part)
        return torch.cat(parts)[torch.cat(groups).argsort()]

    if conditions.is_new and len(routes) < _MOST_ROUTES:
        listener, first = _Conditions(None), [x if dim is None else x[0] for x, dim in zip(args, dims)]
        with contextlib.suppress(UserCodeError), torch.no_grad():
            tape, _ = record(guarded(hooked(partial(listener.call, function))), *first)
            if listener.route not in routes:
                routes[listener.route] = tape.only_branches
                return by_routes(function, hooked, args, dims, routes)
    return None
