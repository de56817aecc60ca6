"""Picard's iteration for the slopes of a collocation method."""

from collections.abc import Callable

from torch import Tensor

from .._equation.repeat import repeat


def picard(
    drift: Callable[[Tensor], Tensor], stages: Callable[[Tensor], Tensor], slopes: Tensor, sweeps: int
) -> Tensor:
    """Apply k <- f(Y(k)) so many times, where `stages` gives the states Y at the nodes that the slopes k lead to."""
    return repeat(sweeps, lambda slopes: drift(stages(slopes)), slopes)
