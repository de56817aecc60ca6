"""Measures how the noise of one piece acts, phase by phase, once the drive has carried it to the piece's end."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..._probing.rounding import to_numpy
from ..._rules.times import as_double
from .grids import MicroGrid, MicroResolution
from .scheme import panel
from .tableaux import collocation
from .trials import Trials

_KICK_SIZE = 0.25  # of a step's noise: large enough to feel the curvature, small enough to stay in the domain
_FAINT_VARIANCE = 1e-2  # of the largest: the error in a smaller one is judged against this
_ULPS = 64  # that a response loses along the piece
_COMMUTATOR = 0.01  # measured: the weak error of two kicks in a row, over their variance times its change


class Response(NamedTuple):
    """What the noise adds over the span, relative to the size of each component."""

    variance: np.ndarray  # [place, row, component]
    mean: np.ndarray
    disorder: float  # the error from lumping it into kicks, which do not commute if they differ
    rounding: float  # of one response, on the scale of the mean
    grain: float  # and on the scale of the variance's root

    def gap(self, true: "Response") -> float:
        scale = np.maximum(true.variance, _FAINT_VARIANCE * true.variance.max() + 1e-300)
        of_variance = np.abs(self.variance - true.variance) - self.grain * (np.sqrt(true.variance) + self.grain)
        return float(max((of_variance / scale).max(), np.abs(self.mean - true.mean).max() - self.rounding, 0))

    def shift(self, true: "Response") -> float:
        """The gap as an error of the state: in its mean, and in its spread."""
        return float((np.abs(self.mean - true.mean) + np.abs(self.variance**0.5 - true.variance**0.5)).max())


def respond(trials: Trials, resolution: MicroResolution) -> Response:
    route = trials.noisy(resolution)
    felt = np.flatnonzero(route.variances.any(0))
    ends = _kicked(trials, route, resolution, felt) / trials.sizes
    up, down, unkicked = ends[:, : len(felt)], ends[:, len(felt) : -1], ends[:, -1:]
    spread, bend = (np.nan_to_num(x, posinf=0, neginf=0) for x in ((up - down) / 2, (up + down) / 2 - unkicked))

    span = trials.probe.span.length
    gain, lengths = span / (_KICK_SIZE**2 * trials.h), route.variances.numpy()[:, felt, None, None]
    weights = gain * lengths / lengths.sum(1, keepdims=True)
    variance, mean = (weights * spread**2).sum(1), (weights * bend).sum(1)
    changes = 2 * np.abs(spread).max() * np.abs(np.diff(spread, axis=1)) * (weights * lengths)[:, 1:] / span
    disorder = _COMMUTATOR * min(variance.max(), 1) * changes.sum(1).max()
    rounding = _ULPS * torch.finfo(trials.probe.y.dtype).eps
    return Response(variance, mean, float(disorder), gain * rounding, math.sqrt(gain) * rounding)


def _kicked(trials: Trials, route: MicroGrid, resolution: MicroResolution, felt: np.ndarray) -> np.ndarray:
    """The ends of copies of the paths: (places, copies, rows, d). Each gets one kick, up or down; the last none."""
    like, model = trials.probe.y, trials.probe.model
    (places, stops), rows, equation = route.starts.shape, len(like), model.equation
    signs = torch.eye(stops)[felt].to(like)
    signs = torch.cat((signs, -signs, 0 * signs[:1]))
    batches = 1 if model.separable else len(signs)  # into which the copies at one place go
    directions = like.new_tensor(np.cos(np.arange(rows * equation.channels) ** 2)).view(rows, -1)
    dw = _KICK_SIZE * math.sqrt(trials.h) * directions
    rule = as_double(collocation(resolution.nodes))[..., None].to(like)
    times = route.times(resolution.nodes).T.repeat_interleave(batches, 1).unflatten(0, (stops, -1))
    y = like.repeat(places * len(signs), 1)
    for stop in range(stops):
        y = y + panel(equation, rule, resolution.sweeps, times[stop], route.lengths[:, stop].to(like), y)
        kicks = (signs[:, stop, None, None] * dw).flatten(0, 1).repeat(places, 1)
        y = y + equation.diffusion(route.kick_times[None, :, stop].repeat_interleave(batches, 1), y, kicks)[0]
    return to_numpy(y.view(places, len(signs), rows, -1))
