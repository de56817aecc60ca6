"""The loops inside a step, in the form of a scan over tables. Every back end unrolls them."""

from collections.abc import Callable

from torch import Tensor


def scan(body: Callable[..., Tensor], carry: Tensor, *tables: Tensor) -> Tensor:
    """Apply `carry = body(carry, *row)` for each row of the tables, and return the carry, which keeps its shape."""
    for row in zip(*(table.unbind() for table in tables), strict=True):
        carry = body(carry, *row)
    return carry
