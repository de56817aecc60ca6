"""Finds the trainable tensors of a function that may take another branch in each call, so that no tape shows all."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._trace.graph import tensors_in
from .closure import Hook
from .dispatching import DispatchMode, uncompiled
from .tape import Tape


class Watcher(Hook):
    """A hook that collects the tensors that require a gradient, and that a function uses but neither receives nor
    makes.
    """

    def __init__(self) -> None:
        super().__init__()
        self._found: dict[int, Tensor] = {}
        # Buffers that the function writes to; these require a gradient only as a result of an earlier call.
        self._overwritten: dict[int, Tensor] = {}

    @property
    def tensors(self) -> list[Tensor]:
        return [tensor for key, tensor in self._found.items() if key not in self._overwritten]

    def note(self, tensor: Tensor) -> None:
        if tensor.requires_grad:
            self._found[id(tensor)] = tensor

    def read(self, *tapes: Tape | None) -> None:
        """Collect the captured tensors of these tapes."""
        for tape in filter(None, tapes):
            for value, tensor in tape.captured.items():
                self.note(tensor)
                if value in tape.written:
                    self._overwritten[id(tensor)] = tensor

    def call(self, function: Callable[..., Tensor], *args: Tensor) -> Tensor:
        with uncompiled(), _Uses(self, args):
            return function(*args)[...]  # the view reveals a tensor that the function returns without using it


class _Uses(DispatchMode):
    """A dispatch mode that tells the watcher of every operand that comes from outside the call."""

    def __init__(self, watcher: Watcher, args: tuple[Tensor, ...]) -> None:
        super().__init__()
        self._watcher, self._local = watcher, {id(x): x for x in args}  # holding a tensor keeps its id unique

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        for tensor in tensors_in((args, *kwargs.values())):
            if id(tensor) not in self._local:
                self._watcher.note(tensor)
        result = func(*args, **kwargs)
        self._local.update((id(x), x) for x in tensors_in(result))
        return result
