"""Finds and replaces the tensors that the user's functions close over: parameters, buffers, contexts.

An SDE need not be a module, so its tensors are known only by watching the torch calls that it makes.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


def _map(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([_map(function, item) for item in value])
    if type(value) is dict:
        return {key: _map(function, item) for key, item in value.items()}
    return value


class Hook(TorchFunctionMode):
    def call(self, function: Callable[..., Tensor], *args: Tensor) -> Tensor:
        with self:
            # The view shows the hook a tensor that the function returns untouched.
            return function(*args)[...]


class Swap(Hook):
    """Passes every tensor through `replace` before a torch call uses it."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.replace = replace

    @classmethod
    def of(cls, originals: Iterable[Tensor], replacements: Iterable[Tensor]) -> "Swap":
        pairs = {id(old): (old, new) for old, new in zip(originals, replacements)}  # holding `old` keeps its id unique
        return cls(lambda tensor: pairs[id(tensor)][1] if id(tensor) in pairs else tensor)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_map(self.replace, args), **_map(self.replace, kwargs or {}))


class Recorder(Hook):
    """Lists the tensors that a function uses but neither receives nor makes.

    By default it keeps those that require a gradient. With `transcribe` it keeps all, and writes down each call,
    so that two runs with equal transcripts are the same computation.
    """

    def __init__(self, transcribe: bool = False) -> None:
        super().__init__()
        self._transcribe = transcribe
        self._found: dict[int, Tensor] = {}
        self._local: dict[int, tuple[int, Tensor]] = {}
        self.transcript: list[Any] = []

    @property
    def tensors(self) -> list[Tensor]:
        return list(self._found.values())

    def call(self, function: Callable[..., Tensor], *args: Tensor) -> Tensor:
        _map(self._own, args)
        try:
            return super().call(function, *args)
        finally:
            self._local.clear()

    def _own(self, tensor: Tensor) -> None:
        if (self._transcribe or tensor.requires_grad) and id(tensor) not in self._found:
            self._local.setdefault(id(tensor), (len(self._local), tensor))

    def note(self, tensor: Tensor) -> Any:
        if id(tensor) in self._local:
            return self._local[id(tensor)][0], "local"
        if self._transcribe or tensor.requires_grad:
            self._found[id(tensor)] = tensor
        return (list(self._found).index(id(tensor)), "outer") if self._transcribe else None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        described = _map(self.note, (args, kwargs))
        if self._transcribe:
            self.transcript.append((func, repr(described)))
        result = func(*args, **(kwargs or {}))
        _map(self._own, result)
        return result


def graph_nodes(*roots: Any) -> Iterator[Any]:
    """These autograd nodes, and all that they lead back to."""
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            pending.extend(parent for parent, _ in node.next_functions)
