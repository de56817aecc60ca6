"""Lets vmap take `table[i]` for a 0-d tensor i. Older releases of torch read i into Python, which vmap refuses."""

from typing import Any

import torch
from torch import Tensor

from . import private
from .closure import Hook

VMAP_TAKES_INDICES = torch.__version__ >= "2.13"  # known to fail up to 2.10; the code below is right for any release


class LookUps(Hook):
    """A hook that sends all indexing through `look_up`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return look_up(*args) if func is Tensor.__getitem__ else func(*args, **(kwargs or {}))


def look_up(table: Tensor, index: Any) -> Tensor:
    """Return `table[index]`, by first taking out each axis whose index is a mapped number."""
    parts = list(index) if type(index) is tuple else [index]
    places = [i for i, part in enumerate(parts) if _is_mapped_number(part)]
    if VMAP_TAKES_INDICES or not places:
        return table[index]
    for i in reversed(places):
        if any(part is ... for part in parts[:i]):
            axis = table.ndim - sum(map(_axes_taken, parts[i:]))
        else:
            axis = sum(map(_axes_taken, parts[:i]))
        table = torch.ops.aten.index.Tensor(table, [None] * axis + [parts.pop(i)])
    return table[tuple(parts)] if parts else table


def _is_mapped_number(part: Any) -> bool:
    return isinstance(part, Tensor) and part.ndim == 0 and part.dtype != torch.bool and private.is_wrapped(part)


def _axes_taken(part: Any) -> int:
    """Return how many axes of the table this part of an index stands for."""
    if part is None or part is ... or isinstance(part, bool):
        return 0
    if isinstance(part, slice | int):
        return 1
    part = part if isinstance(part, Tensor) else torch.as_tensor(part, device="cpu")
    return part.ndim if part.dtype == torch.bool else 1
