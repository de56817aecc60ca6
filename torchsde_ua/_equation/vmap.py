"""torch.vmap for flat tensor arguments and one result.

On a small SDE, the public function spends a fifth of a step on nested arguments that we never pass. So this calls the
primitives under it where torch has them, and the public function where it does not.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .private import add_batch_dim, enter_vmap, leave_vmap, load_vmap_decompositions, remove_batch_dim

_HAS_PRIMITIVES = all((add_batch_dim, enter_vmap, leave_vmap, load_vmap_decompositions, remove_batch_dim))
# The user wrote no vmap, so torch's warnings that it falls back to a loop or copies a batch would only confuse.
_IGNORE_FALLBACK = ("ignore", re.compile("There is a performance drop|.* lower the performance"), UserWarning, None, 0)


def vmap(function: Callable[..., Tensor], args: Sequence[Tensor], dims: tuple[int | None, ...]) -> Tensor:
    """Return `torch.vmap(function, in_dims=dims)(*args)`, where each of `dims` is 0 or None."""
    return _quietly(_by_primitives if _HAS_PRIMITIVES else _by_public_function, function, args, dims)


def vmap_of_graph(function: Callable[..., Tensor], args: Sequence[Tensor], dims: tuple[int | None, ...]) -> Tensor:
    """The same for a function that calls `torch.ops`, whose warnings would bypass Python's filters and go to stderr.

    Torch hands its warnings to Python while a method of a tensor runs, and `apply_` is a method that calls back. The
    caller's torch function modes are off meanwhile.
    """
    results = []

    def call(entry: float) -> float:
        results.append(vmap(function, args, dims))
        return entry

    _quietly(torch.zeros(1, device="cpu").apply_, call)
    return results[0]


def _quietly(function: Callable[..., Tensor], *args: Any) -> Tensor:
    # Torch's own switch for the warning cannot be read, so it could not be put back. `catch_warnings` is not
    # thread-safe, and would make Python show again the warnings that it has already shown.
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE_FALLBACK)
    try:
        return function(*args)
    finally:
        if _IGNORE_FALLBACK in filters:  # the function may have reset them
            filters.remove(_IGNORE_FALLBACK)


def _by_public_function(function: Callable[..., Tensor], args: Sequence[Tensor], dims: Any) -> Tensor:
    return torch.vmap(function, in_dims=dims)(*args)


def _by_primitives(function: Callable[..., Tensor], args: Sequence[Tensor], dims: tuple[int | None, ...]) -> Tensor:
    load_vmap_decompositions()
    count = args[dims.index(0)].shape[0]
    level = enter_vmap(count, "error")
    try:
        result = function(*[arg if dim is None else add_batch_dim(arg, 0, level) for arg, dim in zip(args, dims)])
        return remove_batch_dim(result, level, count, 0)
    finally:
        leave_vmap()
