"""Estimates the error that halving the step does not reveal: that of averaging over a period, or of resolving one.

A solve estimates it for each component of the state. This module carries it over to `fn` by finite differences.
"""

import torch
from torch import Tensor

from ..._equation.user_errors import UserCodeError, guarded
from ..._plugin.complex_states import to_complex, to_real
from .points import REPLICATES
from .problem import STRONG, Integrand, SolvedBatch

_PATHS = 32 * REPLICATES
_GROUPS = 8  # components are shifted in this many groups, each of which costs a call of `fn`
SAFETY = 3  # the solver's estimates are not bounds
_LEAST_SHIFT = 0.1  # the least shift, relative to a component's spread, so that some paths cross an indicator's edge


def averaging_error(problem: Integrand, batch: SolvedBatch, method: str) -> Tensor | float:
    """Return the mean size of the change in `fn` when the states shift by their error, of shape (times, entries)."""
    if (estimate := batch.report.estimate) is None:
        return 0.0
    ys, values = batch.ys[:, :_PATHS], batch.values[: _PATHS // REPLICATES]
    real = to_real(ys, 0) if ys.is_complex() else ys
    error, total = real.new_tensor(estimate.averaging * estimate.sizes), values.real.new_zeros(())
    ranges = real.amax((0, 1)) - real.amin((0, 1))
    # An estimate that failed rules out no error within the range of its component.
    error = torch.where(error.isnan(), ranges, error.clamp(max=torch.finfo(error.dtype).max))
    for group in range(min(_GROUPS, len(error))):
        shift = error * (torch.arange(len(error), device=ys.device) % _GROUPS == group)
        if shift.any():
            gain = float((_LEAST_SHIFT * real[-1].std(0)[shift > 0] / shift[shift > 0]).min().clamp(1, 1e12))
            change = _mean_change(
                problem, ys + (to_complex(gain * shift, 0) if ys.is_complex() else gain * shift), values
            )
            total = total + torch.where(change.isnan(), shift.max().cpu(), change / gain)
    return total if method == STRONG else SAFETY * total  # the stroboscopic estimate is for the worst path already


def _mean_change(problem: Integrand, shifted: Tensor, values: Tensor) -> Tensor:
    """Return the mean of |fn(shifted) - values| over the paths where it is finite, and NaN if there is no such path."""
    try:
        change = (guarded(problem.observe)(shifted) - values).abs()
    except UserCodeError:  # `fn` refuses a state that no path reached
        return values.real.new_full((), torch.nan)
    return change.masked_fill(change.isinf(), torch.nan).nanmean((0, 1))
