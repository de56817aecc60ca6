"""Resolves single periods or pieces, at a few states and places in the span, to measure what a fineness loses."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._methods.stroboscopic import displacement, panel
from ..._rules.collocation import collocation
from ..._rules.gauss import gauss_nodes
from ..._rules.routes import LONGEST_HEAD, Fineness, Layout, Route
from ..._rules.times import as_double
from ..probe import Probe
from ..rounding import to_numpy

_REFERENCE_PANELS, _REFERENCE_NODES = 32, 12  # of a piece: they integrate a pulse of a 200th of it
_KICK_SIZE = 0.25  # of a step's noise: large enough to feel the curvature, small enough to stay in the domain
_FAINT_VARIANCE = 1e-2  # of the largest: the error in a smaller one is judged against this
_NEGLIGIBLE_COMPONENT = 1e-6  # of the largest


class Trials:
    """Errors are relative to the size of each component. The places run side by side, as copies of the batch."""

    def __init__(self, probe: Probe, layout: Layout, places: np.ndarray, h: float) -> None:
        self.probe, self.layout, self.h, span = probe, layout, h, probe.span
        longest = min(layout.piece * (LONGEST_HEAD if layout.leaps else 1), span.length)
        starts = as_double(np.minimum(places, span.end - longest))
        self._cuts = layout.cuts(starts, starts + longest, 1, longest)
        self.numbers = layout.number_at(np.minimum(places + layout.length, span.end - layout.length))
        self._integrals: dict[bool, np.ndarray] = {}
        self._frozen_error(self.noisy(Fineness()), 1, False)

        states = to_numpy(probe.y.nan_to_num(0, 0, 0).abs().amax(0))
        sizes = np.maximum(states, layout.piece * probe.scale[0] / 4)
        self.sizes = np.maximum(sizes, _NEGLIGIBLE_COMPONENT * sizes.max() + 1e-300)
        rounding = probe.model.rounding
        # Errors in the samples are random, so an integral keeps a fraction of them.
        self.floor = rounding(probe.scale, probe.y) / 8

    def noisy(self, fineness: Fineness) -> Route:
        return self.layout.resolved(self._cuts, fineness.kicks)

    def quiet(self, fineness: Fineness) -> Route:
        return self.layout.quiet(self.numbers, fineness.panels)

    def move(self, route: Route, nodes: int, sweeps: int, y: Tensor | None = None) -> Tensor:
        """The displacements along the route without noise: (places, rows, d)."""
        places, like = len(route.starts), self.probe.y
        y = like.repeat(places, 1) if y is None else y.flatten(0, 1)
        equation, rule = self.probe.model.equation, as_double(collocation(nodes))[..., None].to(like)
        moved = displacement(equation, rule, sweeps, route.times(nodes).T, route.lengths.T.to(like), y)
        return moved.unflatten(0, (places, -1))

    def size(self, difference: Tensor) -> float:
        """The largest entry that stands out from rounding. A few paths may leave the SDE's domain; most may not."""
        if difference.isfinite().all(-1).float().mean() <= 0.5:
            return math.inf
        largest = to_numpy(difference.nan_to_num(0, 0, 0).abs().flatten(0, -2).amax(0))
        return float((largest * (largest > self.layout.piece * self.floor[0]) / self.sizes).max())

    def errors(self, fineness: Fineness, quiet: bool) -> tuple[float, float]:
        """What too few sweeps lose, and what too few nodes lose."""
        route, (nodes, sweeps, *_) = self.quiet(fineness) if quiet else self.noisy(fineness), fineness
        try:
            swept = self.move(route, nodes, sweeps + 2)
            unswept, finer = self.move(route, nodes, sweeps), self.move(route, nodes + 1, sweeps + 2)
        except Exception:  # a diverging iterate left the SDE's domain
            return math.inf, math.inf
        return self.size(unswept - swept), max(self.size(finer - swept), self._frozen_error(route, nodes, quiet))

    def _frozen_error(self, route: Route, nodes: int, quiet: bool) -> float:
        """Of the integral of f at frozen states. It sees a pulse between the nodes, and a drive that only the
        gradient feels."""
        if quiet not in self._integrals:
            cuts = self.layout.whole(self.numbers) if quiet else self._cuts
            lengths = (cuts.diff() / _REFERENCE_PANELS).repeat_interleave(_REFERENCE_PANELS, 1)
            starts = cuts[:, :1] + lengths.cumsum(1) - lengths
            self._integrals[quiet] = self._integral(Route(starts, lengths, starts, starts), _REFERENCE_NODES)
        if nodes == 1:
            return 0.0
        gaps = np.abs(self._integral(route, nodes) - self._integrals[quiet]).max((0, 2))[::2]
        gaps *= gaps > self.layout.piece * self.floor[::2]
        tangents = gaps[1:] / (self.layout.piece * self.probe.scale[2::2].max(initial=0) + 1e-300)
        return float(max((gaps[0] / self.sizes).max(), tangents.max(initial=0)))

    def _integral(self, route: Route, nodes: int) -> np.ndarray:
        weights = (route.lengths.numpy()[..., None] * gauss_nodes(nodes)[1]).reshape(len(route.starts), -1)
        return np.einsum("pn,pn...->p...", weights, self.probe(route.times(nodes).numpy()))

    def noise_error(self, coarse: Fineness, fine: Fineness) -> float:
        """Of the variance and the mean that the noise adds over the span, when it acts at few phases."""
        (variance, mean), (true_variance, true_mean) = self._moments(coarse), self._moments(fine)
        scale = np.maximum(true_variance, _FAINT_VARIANCE * true_variance.max() + 1e-300)
        rounding = 64 * torch.finfo(self.probe.y.dtype).eps
        of_variance = np.abs(variance - true_variance) - rounding * np.sqrt(true_variance) - rounding**2
        of_mean = (np.abs(mean - true_mean) - rounding) * self.probe.span.length / (_KICK_SIZE**2 * self.h)
        return float(max((of_variance / scale).max(), of_mean.max(), 0))

    def _moments(self, fineness: Fineness) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the paths each get one kick, of either sign, at one node. Returns the weighted means of the
        squared response and of its bend."""
        route, like, model = self.noisy(fineness), self.probe.y, self.probe.model
        (places, stops), (rows, size) = route.starts.shape, like.shape
        signs = torch.eye(stops).to(like)
        signs = torch.cat((signs, -signs, 0 * signs[:1]))  # (copies, stops)
        spread: Callable[[Tensor], Tensor] = lambda x: x if model.separable else x.repeat_interleave(len(signs), -1)  # noqa: E731
        y = like.repeat(places * len(signs), 1)
        dw = _KICK_SIZE * math.sqrt(self.h) * like.new_tensor(np.cos(np.arange(rows * model.equation.channels) ** 2))
        rule = as_double(collocation(fineness.nodes))[..., None].to(like)
        times = spread(route.times(fineness.nodes).T).unflatten(0, (stops, -1))
        for stop in range(stops):
            y = y + panel(model.equation, rule, fineness.sweeps, times[stop], route.lengths[:, stop].to(like), y)
            kicks = (signs[:, stop, None, None] * dw.view(rows, -1)).flatten(0, 1).repeat(places, 1)
            y = y + model.equation.kick(spread(route.kick_times[None, :, stop]), y, kicks)[0]
        ends = to_numpy(y.view(places, len(signs), rows, size)) / self.sizes
        up, down, unkicked = ends[:, :stops], ends[:, stops:-1], ends[:, -1:]
        weights = (route.variances / route.variances.sum(1, keepdim=True)).numpy()[..., None, None]
        moments = ((up - down) / 2) ** 2, (up + down) / 2 - unkicked
        variance, mean = (np.nan_to_num((weights * x).sum(1), posinf=0, neginf=0) for x in moments)
        return variance, mean

    def bend(self, fineness: Fineness) -> tuple[float, float]:
        """How far one period moves the state, and by how much that changes in the next."""
        route = self.quiet(fineness)
        first = self.move(route, *fineness[:2])
        second = self.move(route, *fineness[:2], self.probe.y + first)
        return self.size(first), self.size(second - first)

    def consecutive(self, fineness: Fineness, count: int) -> Tensor:
        """The displacement in so many periods that follow each other, from the same states: (count, rows, d)."""
        last = self.layout.number_at(np.array(self.probe.span.end)) - count
        numbers = min(self.numbers[1], last) + np.arange(count)
        return self.move(self.layout.quiet(numbers, fineness.panels), *fineness[:2])
