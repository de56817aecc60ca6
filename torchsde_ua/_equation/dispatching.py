"""A mode of torch's dispatcher that is thread-safe and does not import `torch.compile`."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch

from . import private

_stance = threading.RLock()  # `torch.compiler.set_stance` acts on the whole process


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """Run functions made by `torch.compile` eagerly inside the block.

    If such a function met a dispatch mode or vmap, torch would never compile it again.
    """
    with contextlib.ExitStack() as stack:
        if private.COMPILER_MODULE in sys.modules:
            stack.enter_context(_stance)
            with contextlib.suppress(RuntimeError):  # the solve itself is being compiled
                stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


def untraced(function: Callable[..., Any]) -> Any:
    """A decorator that keeps `torch.compile` out of the function. Torch's own would import the compiler."""
    disabled = functools.cache(lambda: torch.compiler.disable(function))

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **named)
        return (disabled() if private.COMPILER_MODULE in sys.modules else function)(*args, **named)

    return call


def is_compiled(outermost: Callable[..., Any]) -> bool:
    """Return whether a function made by `torch.compile` is running inside the call of `outermost`."""
    frame = sys._getframe(1) if private.COMPILER_MODULE in sys.modules else None
    while frame and frame.f_code is not outermost.__code__:
        if frame.f_code.co_name == private.COMPILER_FRAME:
            return True
        frame = frame.f_back
    return False


class DispatchMode(private.TorchDispatchMode):
    """The base of the modes that watch ATen operations. Subclasses implement `dispatch`."""

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run the operation `func` and return its result."""
        raise NotImplementedError

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes seconds

    def __enter__(self) -> "DispatchMode":
        private.push_dispatch_mode(self)  # the base class also sets flags that all threads share
        return self

    def __exit__(self, *_: object) -> None:
        private.pop_dispatch_mode(None)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with private.DisableTorchFunction():
            return self.dispatch(func, args, kwargs or {})
