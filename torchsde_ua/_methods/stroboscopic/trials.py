"""Resolves single periods or pieces at a few states and places in the span, to measure the error of a micro grid."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._equation.finite import largest
from ..._equation.user_errors import UserCodeError
from ..._probing.probe import Probe
from ..._probing.rounding import to_numpy
from ..._rules.gauss import butcher, gauss_nodes
from ..._rules.times import as_double, irregular
from .grids import LONGEST_HEAD, Layout, MicroGrid, MicroResolution
from .scheme import displacement

_REFERENCE_PANELS, _REFERENCE_NODES = 32, 12  # the reference rule on a piece; it integrates a pulse of a 200th of it
_KEPT_ROUNDING = 1 / 32  # the share of a sample's rounding bound that survives the averaging in an integral
_SPREADING_STEPS = 8  # the steps over which the noise is taken to spread the paths before the drift holds them
_ALONG = 9  # the states that are tried along a macro-step: five more than a cubic needs
# A ripple is noise below this share of the displacement plus this many times its rounding.
_SMOOTH, _ROUNDINGS = 1e-6, 100
_NEGLIGIBLE_COMPONENT = 1e-6  # no component's size is taken as less than this share of the largest


class Trials:
    """Trial solves from the probe's states, at the times `places`, which run side by side as copies of the batch.

    None is longer than `room`, which keeps it within its step. Errors are relative to `sizes`, the size of each
    component, which is at least `least`.
    """

    def __init__(
        self, probe: Probe, layout: Layout, places: np.ndarray, room: float, h: float, least: np.ndarray | float = 0.0
    ) -> None:
        self.probe, self.layout, self.h, span = probe, layout, h, probe.span
        longest = min(layout.piece * (LONGEST_HEAD if layout.leaps else 1), room)
        starts = as_double(np.minimum(places, span.end - longest))
        self._cuts = layout.cuts(starts, starts + longest, 1, longest)
        self.numbers = layout.number_at(np.minimum(places + layout.length, span.end - layout.length))
        self._integrals: dict[bool, np.ndarray] = {}
        self._reference(False)  # sampling the reference also sets `probe.scale`, the size of the drift

        states = to_numpy(largest(probe.y, 0))
        spread = probe.scale[1] * math.sqrt(min(span.length, _SPREADING_STEPS * h))
        sizes = np.max((states, layout.piece * probe.scale[0] / 4, spread), 0)
        self.sizes = np.maximum(np.maximum(sizes, least), _NEGLIGIBLE_COMPONENT * sizes.max() + 1e-300)
        precision = torch.finfo(probe.y.dtype).eps
        self.floor = _KEPT_ROUNDING * probe.model.rounding(probe.scale, probe.y) + 2 * precision * probe.scale
        # The rounding in the move over one piece, whose ends are known only to the rounding of t.
        self._noise = layout.piece * self.floor + math.ulp(span.magnitude) * probe.scale

    def noisy(self, resolution: MicroResolution) -> MicroGrid:
        return self.layout.resolved(self._cuts, resolution.noise_stages)

    def quiet(self, resolution: MicroResolution) -> MicroGrid:
        return self.layout.quiet(self.numbers, resolution.panels)

    def move(self, grid: MicroGrid, nodes: int, sweeps: int, y: Tensor | None = None, guarded: bool = False) -> Tensor:
        """Return the displacements along the grid without noise, as (places, rows, d).

        With `guarded`, what the user's drift raises becomes a `UserCodeError`.
        """
        places, like = len(grid.starts), self.probe.y
        y = like.repeat(places, 1) if y is None else y.flatten(0, 1)
        equation = self.probe.model.equation.guarded if guarded else self.probe.model.equation
        rule = as_double(butcher(nodes))[..., None].to(like)
        moved = displacement(equation, rule, sweeps, grid.times(nodes).T, grid.lengths.T.to(like), y)
        return moved.unflatten(0, (places, -1))

    def size(self, difference: Tensor) -> float:
        """Return the largest relative entry that stands out from rounding, or inf if most paths left the domain."""
        if difference.isfinite().all(-1).float().mean() <= 0.5:
            return math.inf
        peaks = to_numpy(largest(difference.flatten(0, -2), 0))
        return float((peaks * (peaks > self._noise[0]) / self.sizes).max())

    def errors(self, resolution: MicroResolution, quiet: bool) -> tuple[float, float, float]:
        """Return the error from too few sweeps, the error from too few nodes, and the latter's part from t alone."""
        grid, (nodes, sweeps, *_) = self.quiet(resolution) if quiet else self.noisy(resolution), resolution
        try:
            swept, unswept, finer = (
                self.move(grid, *counts, guarded=True)
                for counts in ((nodes, sweeps + 2), (nodes, sweeps), (nodes + 1, sweeps + 2))
            )
        except UserCodeError:  # a diverging iterate left the SDE's domain
            return math.inf, math.inf, 0.0
        frozen = self._frozen_error(grid, nodes, quiet)
        return self.size(unswept - swept), max(self.size(finer - swept), frozen), frozen

    def _frozen_error(self, grid: MicroGrid, nodes: int, quiet: bool) -> float:
        """Return the error of the grid's integral of f at frozen states, against the reference rule.

        It shows a pulse between the nodes, and a drive that only the gradient feels.
        """
        gaps = np.abs(self._integral(grid, nodes) - self._reference(quiet)).max((0, 2))[::2]
        gaps *= gaps > self._noise[::2]
        tangents = gaps[1:] / (self.layout.piece * self.probe.scale[2::2].max(initial=0) + 1e-300)
        return float(max((gaps[0] / self.sizes).max(), tangents.max(initial=0)))

    def _reference(self, quiet: bool) -> np.ndarray:
        if quiet not in self._integrals:
            cuts = self.layout.whole(self.numbers) if quiet else self._cuts
            lengths = (cuts.diff() / _REFERENCE_PANELS).repeat_interleave(_REFERENCE_PANELS, 1)
            starts = cuts[:, :1] + lengths.cumsum(1) - lengths
            self._integrals[quiet] = self._integral(MicroGrid(starts, lengths, starts, starts), _REFERENCE_NODES)
        return self._integrals[quiet]

    def _integral(self, grid: MicroGrid, nodes: int) -> np.ndarray:
        weights = (grid.lengths.numpy()[..., None] * gauss_nodes(nodes)[1]).reshape(len(grid.starts), -1)
        return np.einsum("pn,pn...->p...", weights, self.probe(grid.times(nodes).numpy()))

    def bend(self, resolution: MicroResolution) -> tuple[float, float]:
        """Return how far one period moves the state, and by how much that move changes in the next period."""
        grid = self.quiet(resolution)
        first = self.move(grid, *resolution[:2])
        second = self.move(grid, *resolution[:2], self.probe.y + first)
        return self.size(first), self.size(second - first)

    @np.errstate(invalid="ignore")
    def ripple(self, resolution: MicroResolution) -> float:
        """Return the largest share of the displacement's change along a macro-step that no cubic follows.

        A phase that slips by whole turns in a step has a nearly steady displacement, whose ripple the three stages of
        the macro-step alias. Only the entries that are finite all along count.
        """
        grid, periods = self.quiet(resolution), np.round(irregular(_ALONG) * self.h / self.layout.length)
        first = self.move(grid, *resolution[:2])
        states = [self.probe.y + count * first for count in periods.tolist()]
        try:
            moves = np.stack([to_numpy(self.move(grid, *resolution[:2], y, guarded=True)) for y in states])
        except UserCodeError:  # the extrapolated states left the SDE's domain
            return 0.0
        powers = np.vander(periods / periods.max(), 4)
        rest = np.abs(moves - np.tensordot(powers @ np.linalg.pinv(powers), moves, 1)).max(0)
        floor = _SMOOTH * np.abs(moves).max(0) + _ROUNDINGS * self.layout.piece * self.floor[0]
        # A phase slips only if its displacement exceeds its own change. Other failures show in the embedded error
        # estimate.
        slips = np.ptp(moves, axis=0) < np.abs(moves).min(0)
        shares = (rest - floor) / (np.ptp(moves, axis=0) + 1e-300)
        return float(shares.max(initial=0, where=np.isfinite(moves).all(0) & slips.any(-1, keepdims=True)))

    def consecutive(self, resolution: MicroResolution, count: int, place: int = 1) -> Tensor:
        """Return the displacement in `count` consecutive periods, each from the same states, as (count, rows, d)."""
        last = self.layout.number_at(np.array(self.probe.span.end)) - count
        numbers = min(self.numbers[place], last) + np.arange(count)
        return self.move(self.layout.quiet(numbers, resolution.panels), *resolution[:2])
