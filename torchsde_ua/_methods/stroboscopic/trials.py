"""Resolves single periods or pieces, at a few states and places in the span, to measure what a resolution loses."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._probing.probe import Probe
from ..._probing.rounding import to_numpy
from ..._rules.gauss import gauss_nodes
from ..._rules.times import as_double, irregular
from .grids import LONGEST_HEAD, Layout, MicroGrid, MicroResolution
from .scheme import displacement
from .tableaux import collocation

_REFERENCE_PANELS, _REFERENCE_NODES = 32, 12  # of a piece: they integrate a pulse of a 200th of it
_KEPT_ROUNDING = 1 / 32  # of the bound on a sample's rounding: it is random, and an integral averages it
_SPREADING_STEPS = 8  # over which the noise spreads the paths before the drift can hold them
_ALONG = 9  # states along a leap: five more than a cubic needs
_SMOOTH, _ROUNDINGS = 1e-6, 100  # of the displacement, and times its rounding: a ripple below both is noise
_NEGLIGIBLE_COMPONENT = 1e-6  # of the largest


class Trials:
    """Errors are relative to the size of each component. The places run side by side, as copies of the batch."""

    def __init__(
        self, probe: Probe, layout: Layout, places: np.ndarray, h: float, least: np.ndarray | float = 0.0
    ) -> None:
        self.probe, self.layout, self.h, span = probe, layout, h, probe.span
        longest = min(layout.piece * (LONGEST_HEAD if layout.leaps else 1), span.length)
        starts = as_double(np.minimum(places, span.end - longest))
        self._cuts = layout.cuts(starts, starts + longest, 1, longest)
        self.numbers = layout.number_at(np.minimum(places + layout.length, span.end - layout.length))
        self._integrals: dict[bool, np.ndarray] = {}
        self._reference(False)  # it shows the probe the size of the drift

        states = to_numpy(probe.y.nan_to_num(0, 0, 0).abs().amax(0))
        spread = probe.scale[1] * math.sqrt(min(span.length, _SPREADING_STEPS * h))
        sizes = np.max((states, layout.piece * probe.scale[0] / 4, spread), 0)
        self.sizes = np.maximum(np.maximum(sizes, least), _NEGLIGIBLE_COMPONENT * sizes.max() + 1e-300)
        precision = torch.finfo(probe.y.dtype).eps
        self.floor = _KEPT_ROUNDING * probe.model.rounding(probe.scale, probe.y) + 2 * precision * probe.scale

    def noisy(self, resolution: MicroResolution) -> MicroGrid:
        return self.layout.resolved(self._cuts, resolution.kicks)

    def quiet(self, resolution: MicroResolution) -> MicroGrid:
        return self.layout.quiet(self.numbers, resolution.panels)

    def move(self, route: MicroGrid, nodes: int, sweeps: int, y: Tensor | None = None) -> Tensor:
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

    def errors(self, resolution: MicroResolution, quiet: bool) -> tuple[float, float, float]:
        """What too few sweeps lose; what too few nodes lose; and how much of that is due to t alone."""
        route, (nodes, sweeps, *_) = self.quiet(resolution) if quiet else self.noisy(resolution), resolution
        try:
            swept = self.move(route, nodes, sweeps + 2)
            unswept, finer = self.move(route, nodes, sweeps), self.move(route, nodes + 1, sweeps + 2)
        except Exception:  # a diverging iterate left the SDE's domain
            return math.inf, math.inf, 0.0
        frozen = self._frozen_error(route, nodes, quiet)
        return self.size(unswept - swept), max(self.size(finer - swept), frozen), frozen

    def _frozen_error(self, route: MicroGrid, nodes: int, quiet: bool) -> float:
        """Of the integral of f at frozen states. It sees a pulse between the nodes, and a drive that only the
        gradient feels."""
        gaps = np.abs(self._integral(route, nodes) - self._reference(quiet)).max((0, 2))[::2]
        gaps *= gaps > self.layout.piece * self.floor[::2]
        tangents = gaps[1:] / (self.layout.piece * self.probe.scale[2::2].max(initial=0) + 1e-300)
        return float(max((gaps[0] / self.sizes).max(), tangents.max(initial=0)))

    def _reference(self, quiet: bool) -> np.ndarray:
        if quiet not in self._integrals:
            cuts = self.layout.whole(self.numbers) if quiet else self._cuts
            lengths = (cuts.diff() / _REFERENCE_PANELS).repeat_interleave(_REFERENCE_PANELS, 1)
            starts = cuts[:, :1] + lengths.cumsum(1) - lengths
            self._integrals[quiet] = self._integral(MicroGrid(starts, lengths, starts, starts), _REFERENCE_NODES)
        return self._integrals[quiet]

    def _integral(self, route: MicroGrid, nodes: int) -> np.ndarray:
        weights = (route.lengths.numpy()[..., None] * gauss_nodes(nodes)[1]).reshape(len(route.starts), -1)
        return np.einsum("pn,pn...->p...", weights, self.probe(route.times(nodes).numpy()))

    def bend(self, resolution: MicroResolution) -> tuple[float, float]:
        """How far one period moves the state, and by how much that changes in the next."""
        route = self.quiet(resolution)
        first = self.move(route, *resolution[:2])
        second = self.move(route, *resolution[:2], self.probe.y + first)
        return self.size(first), self.size(second - first)

    def ripple(self, resolution: MicroResolution) -> float:
        """The largest share of the displacement's change along a leap that no cubic follows.

        A phase that slips by whole turns in a step has a steady displacement, whose ripple a leap samples blindly.
        """
        route, periods = self.quiet(resolution), np.round(irregular(_ALONG) * self.h / self.layout.length)
        first = self.move(route, *resolution[:2])
        states = [self.probe.y + count * first for count in periods.tolist()]
        try:
            moves = np.stack([to_numpy(self.move(route, *resolution[:2], y)) for y in states])
        except Exception:  # a straight line left the SDE's domain
            return 0.0
        moves = np.where(np.isfinite(moves).all(0), moves, 0)
        powers = np.vander(periods / periods.max(), 4)
        rest = np.abs(moves - np.tensordot(powers @ np.linalg.pinv(powers), moves, 1)).max(0)
        floor = _SMOOTH * np.abs(moves).max(0) + _ROUNDINGS * self.layout.piece * self.floor[0]
        # Only a move that dwarfs its own change is such a slip; others show in the leap's own error.
        slips = np.ptp(moves, axis=0) < np.abs(moves).min(0)
        return float(((rest - floor) / (np.ptp(moves, axis=0) + 1e-300) * slips.any(-1, keepdims=True)).max())

    def consecutive(self, resolution: MicroResolution, count: int, place: int = 1) -> Tensor:
        """The displacement in so many periods that follow each other, from the same states: (count, rows, d)."""
        last = self.layout.number_at(np.array(self.probe.span.end)) - count
        numbers = min(self.numbers[place], last) + np.arange(count)
        return self.move(self.layout.quiet(numbers, resolution.panels), *resolution[:2])
