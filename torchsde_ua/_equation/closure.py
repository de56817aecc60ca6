"""Replaces the tensors that the user's functions close over: parameters, buffers, contexts.

An SDE need not be a module, so its tensors can be reached only through the torch calls that it makes.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Apply the function to every tensor in nested lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([map_tensors(function, item) for item in value])
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    return value


class Hook(TorchFunctionMode):
    """A torch function mode that is active only during calls of the user's functions."""

    def call(self, function: Callable[..., Tensor], *args: Tensor) -> Tensor:
        with self:
            # Taking a view lets the hook see a tensor that the function returns without using it.
            return function(*args)[...]


class Swap(Hook):
    """A hook that passes every tensor through `replace` before a torch call uses it."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.replace = replace

    @classmethod
    def of(cls, originals: Iterable[Tensor], replacements: Iterable[Tensor]) -> "Swap":
        """Return the swap that puts each replacement in the place of its original."""
        pairs = {id(old): (old, new) for old, new in zip(originals, replacements)}  # holding `old` keeps its id unique
        return cls(lambda tensor: pairs[id(tensor)][1] if id(tensor) in pairs else tensor)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*map_tensors(self.replace, args), **map_tensors(self.replace, kwargs or {}))


def graph_nodes(*roots: Any) -> Iterator[Any]:
    """Yield the given autograd nodes and all of their ancestors, once each."""
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            pending.extend(parent for parent, _ in node.next_functions)
