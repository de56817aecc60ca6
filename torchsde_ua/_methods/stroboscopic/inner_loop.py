"""A loop inside a step, written so that a back end can keep it a loop instead of unrolling it."""

from collections.abc import Callable

from torch import Tensor


def scan(body: Callable[..., Tensor], carry: Tensor, *tables: Tensor) -> Tensor:
    """`carry = body(carry, *row)` for each row of the tables. The carry keeps its shape."""
    for row in zip(*(table.unbind() for table in tables), strict=True):
        carry = body(carry, *row)
    return carry
