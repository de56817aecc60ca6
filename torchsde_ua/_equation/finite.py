"""Measures tensors in which some entries are not finite, as samples outside the domain of an SDE are."""

import torch
from torch import Tensor


def largest(x: Tensor, dims: int | tuple[int, ...] | None = None) -> Tensor:
    """Return the largest magnitude among the finite entries, or 0 if there is none, over `dims` or over all axes."""
    magnitudes, dims = x.abs(), () if dims is None else dims
    return torch.where(magnitudes < torch.inf, magnitudes, 0).amax(dims) if x.numel() else magnitudes.sum(dims)
