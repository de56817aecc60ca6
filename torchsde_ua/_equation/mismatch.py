"""Compares two results that may hold NaN or infinite entries."""

from torch import Tensor


def mismatch(a: Tensor, b: Tensor, allowed: Tensor | float) -> Tensor:
    """Return a mask of the entries where |a - b| > allowed, or where only one of a and b is finite."""
    return (a.isfinite() != b.isfinite()) | ((a - b).abs() > allowed)
