"""Adds the terms of a scheme that need derivatives of the SDE, which may not exist everywhere."""

import torch
from torch import Tensor


def add_where_defined(value: Tensor, correction: Tensor) -> Tensor:
    """Return `value + correction`, or `value` alone in the entries where the correction is not finite.

    At the edge of its domain a function can be finite while its derivative is not, as sqrt(y) is at 0. A scheme then
    takes that one step without its derivative term. Only the correction is ever dropped. `value` must be a consistent
    step by itself, built from f and g, so a NaN in the state, in f or in g still reaches the result and is reported.
    """
    return torch.where(correction.isfinite(), value + correction, value)
