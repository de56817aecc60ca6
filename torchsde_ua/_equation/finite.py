"""Measures tensors that may hold NaN or infinite entries."""

import torch
from torch import Tensor


def largest(x: Tensor, dims: int | tuple[int, ...] | None = None) -> Tensor:
    """Return the largest magnitude among the finite entries, over `dims` or over all of x, and 0 if there is none."""
    sizes, dims = x.abs(), () if dims is None else dims
    return torch.where(sizes.isfinite(), sizes, 0).amax(dims) if x.numel() else sizes.sum(dims)
