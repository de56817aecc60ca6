"""Measures how the noise at each phase of a piece acts on the state at the piece's end.

Copies of the paths get an impulse ±g ΔW at one noise stage each, and the drift carries them to the end. Half the
difference of a pair gives that stage's share of the variance, and its second difference the shift of the mean.
Comparing these between two resolutions shows whether a piece has enough noise stages.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..._probing.rounding import to_numpy
from ..._rules.gauss import butcher
from ..._rules.times import as_double
from .grids import MicroGrid, MicroResolution
from .scheme import panel
from .trials import Trials

_IMPULSE_SIZE = 0.25  # relative to a step's noise: large enough to feel curvature, small enough to stay in the domain
_FAINT_VARIANCE = 1e-2  # a variance below this share of the largest has its error judged as if it were that large
_ULPS = 64  # the rounding units that a response loses along the piece
_COMMUTATOR = 0.01  # measured: the weak error of two consecutive stages, over their variance times its change


class Response(NamedTuple):
    """What the noise adds over the span, relative to the size of each component."""

    variance: np.ndarray  # [place, row, component]
    mean: np.ndarray
    splitting_error: float  # the error from lumping the noise into stages, which do not commute if they differ
    rounding: float  # the rounding error of one response, on the scale of the mean
    grain: float  # the rounding error of one response, on the scale of the variance's root

    def gap(self, true: "Response") -> float:
        """Return the error against a finer response, beyond rounding: relative for variances, absolute for means."""
        scale = np.maximum(true.variance, _FAINT_VARIANCE * true.variance.max() + 1e-300)
        of_variance = np.abs(self.variance - true.variance) - self.grain * (np.sqrt(true.variance) + self.grain)
        return float(max((of_variance / scale).max(), np.abs(self.mean - true.mean).max() - self.rounding, 0))

    def shift(self, true: "Response") -> float:
        """Return the difference from a finer response as an error of the state: in its mean plus in its spread."""
        return float((np.abs(self.mean - true.mean) + np.abs(self.variance**0.5 - true.variance**0.5)).max())


@np.errstate(invalid="ignore")
def respond(trials: Trials, resolution: MicroResolution) -> Response:
    """Return what the noise adds over the span at this resolution, extrapolated from one piece."""
    grid = trials.noisy(resolution)
    felt = np.flatnonzero(grid.variances.any(0))
    ends = _perturbed_ends(trials, grid, resolution, felt) / trials.sizes
    up, down, unperturbed = ends[:, : len(felt)], ends[:, len(felt) : -1], ends[:, -1:]
    spread, bend = (up - down) / 2, (up + down) / 2 - unperturbed

    span = trials.probe.span.length
    gain, lengths = span / (_IMPULSE_SIZE**2 * trials.h), grid.variances.numpy()[:, felt, None, None]
    weights = gain * lengths / lengths.sum(1, keepdims=True)
    steepest = np.abs(spread).max(initial=0, where=np.isfinite(spread))
    changes = 2 * steepest * np.abs(np.diff(spread, axis=1)) * (weights * lengths)[:, 1:] / span
    # The sums leave out the stages whose impulse took a path outside the SDE's domain.
    variance, mean, change = (x.sum(1, where=np.isfinite(x)) for x in (weights * spread**2, weights * bend, changes))
    splitting_error = _COMMUTATOR * min(variance.max(), 1) * change.max()
    rounding = _ULPS * torch.finfo(trials.probe.y.dtype).eps
    return Response(variance, mean, float(splitting_error), gain * rounding, math.sqrt(gain) * rounding)


def _perturbed_ends(trials: Trials, grid: MicroGrid, resolution: MicroResolution, felt: np.ndarray) -> np.ndarray:
    """Return the ends of copies of the paths, as (places, copies, rows, d).

    There is a copy with a positive impulse at each of the stages `felt`, then one with a negative impulse at each, and
    a last one with none.
    """
    like, model = trials.probe.y, trials.probe.model
    (places, stops), rows, equation = grid.starts.shape, len(like), model.equation
    signs = torch.eye(stops)[felt].to(like)
    signs = torch.cat((signs, -signs, 0 * signs[:1]))
    # The copies at one place form a single batch if the SDE accepts any batch size, and otherwise one each.
    batches = 1 if model.separable else len(signs)
    directions = like.new_tensor(np.cos(np.arange(rows * equation.channels) ** 2)).view(rows, -1)
    dw = _IMPULSE_SIZE * math.sqrt(trials.h) * directions
    rule = as_double(butcher(resolution.nodes))[..., None].to(like)
    times = grid.times(resolution.nodes).T.repeat_interleave(batches, 1).unflatten(0, (stops, -1))
    y = like.repeat(places * len(signs), 1)
    for stop in range(stops):
        y = y + panel(equation, rule, resolution.sweeps, times[stop], grid.lengths[:, stop].to(like), y)
        impulses = (signs[:, stop, None, None] * dw).flatten(0, 1).repeat(places, 1)
        y = y + equation.diffusion(grid.noise_times[None, :, stop].repeat_interleave(batches, 1), y, impulses)[0]
    return to_numpy(y.view(places, len(signs), rows, -1))
