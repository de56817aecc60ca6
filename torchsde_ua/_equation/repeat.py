"""A loop of fixed length inside a step, which the native back end compiles once and not for every turn."""

from collections.abc import Callable
from contextvars import ContextVar

from torch import Tensor

Loop = Callable[[int, Callable[[Tensor], Tensor], Tensor], Tensor]

# A back end sets it while it records a step.
recorder: ContextVar[Loop | None] = ContextVar("recorder", default=None)


def repeat(count: int, body: Callable[[Tensor], Tensor], carry: Tensor) -> Tensor:
    """Apply `carry = body(carry)` so many times, and return the carry, which keeps its shape."""
    if count > 1 and (loop := recorder.get()):
        return loop(count, body, carry)
    for _ in range(count):
        carry = body(carry)
    return carry
