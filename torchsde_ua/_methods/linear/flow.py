"""The flow of dy = (A(t) y + b(t)) dt + G(t) dW over any intervals, by Gauss collocation on short panels.

On a panel, Ψ(s) is the propagator from s to the panel's end. It solves Ψ' = -Ψ A backward from the identity, and gives

    M = Ψ(0),    m = ∫ Ψ b ds,    B = ∫ Ψ G ds,    covariance = ∫ Ψ G Gᵀ Ψᵀ ds.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._equation.finite import largest
from ..._probing.model import Model
from ..._probing.promotion import drift_in_float64
from ..._probing.states import few_states
from ..._probing.time_traits import uses_time
from ..._rules.gauss import gauss_nodes
from ..._rules.times import as_double, scattered
from ..._signal.layout import Layout
from .cells import Cells, OfIntervals
from .constant import constant_maps
from .maps import Maps, joined
from .stages import Stages

_NODES = 10
_PANEL_ANGLE = 3.2  # the radians or decay times in a panel; its map is then right to about 1e-14
_TAIL = 3e-6  # the last Legendre coefficients of the samples on a panel, relatively; its error is about their square
_MOST_SPLITS = 2**10
_FAR = 2.0**30  # the size of the unit vectors at which f is sampled, so that b leaves A all its digits
_STIFF = 200  # panels in one of the signal's own, from which they are interpolated as cells
_SMOOTH = 16.0  # the radians of the envelope in a range of periods that is interpolated
_ENTRIES = 2**20  # of the panels that are solved at once


class LinearFlow:
    """Computes the maps of intervals.

    Attributes:
        rate: A bound on the rates of the linear part.
        groups: 1 if all paths share the coefficients, and otherwise the number of paths.
    """

    def __init__(self, model: Model, layout: Layout, with_noise: bool) -> None:
        self._model, self._layout, self._with_noise = model, layout, with_noise
        y, self._is_constant = few_states(model)[:1] if model.separable else model.y, not any(uses_time(model))
        rounds_time = not self._is_constant and model.equation.clock.dtype != torch.float64
        self._sampled = replace(model, y=y) if rounds_time else drift_in_float64(model, y)
        self.groups, self._stages = len(y), Stages(_NODES)
        with torch.no_grad():
            matrices, forces = self.coefficients(model.span.places(scattered(1 if self._is_constant else 16)))
        self._bound = largest(matrices, 0)
        affine = largest(torch.cat((matrices, forces), -1), 0)[None]
        self._sizes = Maps(affine, matrices[:1] if with_noise else affine[..., :0, :0])
        self.rate = float(_spectral_bound(self._bound).max())
        self._precision = torch.finfo(self._sampled.y.dtype).eps

    def coefficients(self, times: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return A, and b with the columns of G after it, as (times, groups, d, columns)."""
        equation, y, t = self._sampled.equation, self._sampled.y, as_double(times)
        paths, size = y.shape
        units = torch.eye(size + 1, size, dtype=y.dtype, device=y.device) * _FAR
        if self._model.separable:
            samples = equation.drift(t, units)[:, None]
        else:
            samples = torch.stack([equation.drift(t, unit.expand(paths, -1)) for unit in units], 2)
        columns = [samples[:, :, -1]]
        if self._with_noise:
            equation, y = self._model.equation, y.to(self._model.y.dtype)
            channels = torch.eye(equation.channels, dtype=y.dtype, device=y.device)
            columns += [equation.diffusion(t, y, v.expand(paths, -1)) for v in channels]
        samples, forces = (x.cpu().double() for x in (samples, torch.stack(columns, 3)))
        return (samples[:, :, :-1] - samples[:, :, -1:]).mT / _FAR, forces

    def maps(self, starts: np.ndarray, lengths: np.ndarray) -> Maps:
        """Return the map of each interval. With a period, the cost hardly depends on the number of cycles."""
        if self._is_constant:
            matrices, forces = self.coefficients(starts[:1])
            return constant_maps(matrices[0], forces[0], self.rate, lengths)
        if not (period := self._layout.period):
            return self._within_cycles(starts, lengths)
        first, last, (edges, rates, breakpoints) = starts.min(), (starts + lengths).max(), self._layout.envelope
        angles = np.append(0, (np.diff(edges) * rates).cumsum())
        cuts = np.union1d(breakpoints, np.interp(np.arange(_SMOOTH, angles[-1], _SMOOTH), angles, edges))
        cuts = np.concatenate(([first], cuts[(cuts > first) & (cuts < last)], [last]))
        cells = self._cells(self._within_cycles, period, last)
        return cells.across(starts, lengths, np.column_stack((cuts[:-1], cuts[1:])))

    def rounding(self, steps: int) -> float:
        """The relative error that rounding leaves over the span: that of every panel or step, and that of the phase."""
        angle = 1 + self.rate * self._model.span.length
        of_maps = max(self._precision * angle, torch.finfo(self._model.y.dtype).eps * min(steps, angle))
        return of_maps + np.finfo(float).eps * self._layout.panels * 30 + 1e-13

    def _cells(self, direct: OfIntervals, length: float, time: float) -> Cells:
        phase = self._layout.signal.frequencies.max(initial=0) * max(abs(time), abs(self._model.span.start))
        noise = 16 * (
            self._precision * (4 + self.rate * length) + torch.finfo(self._model.equation.clock.dtype).eps * phase
        )
        terms = self._sizes.affine / max(self.rate, 1 / length)
        return Cells(direct, length, noise, self._sizes._replace(affine=terms + self._sizes.identity().affine))

    def _within_cycles(self, starts: np.ndarray, lengths: np.ndarray) -> Maps:
        """Follow the signal's own panels. If the linear part is far faster than those, its panels are cells."""
        grids = list(self._layout.grids(starts, lengths, windows=0, splits=1))
        firsts = np.concatenate([(starts[index, None] + grid.starts[:, 0]).ravel() for index, grid in grids])
        widths = np.concatenate([grid.lengths.ravel() for _, grid in grids])
        if self.rate * widths.mean() > _STIFF * _PANEL_ANGLE:
            smooth = np.column_stack((firsts, firsts + widths))[np.argsort(firsts)]
            cells = self._cells(self._resolved, _PANEL_ANGLE / self.rate, smooth.max())
            found = cells.across(firsts, widths, smooth)
        else:
            found = self._resolved(firsts, widths)
        ends = np.cumsum([grid.lengths.size for _, grid in grids])
        parts = [
            found.at(slice(end - grid.lengths.size, end)).in_turn(grid.lengths.shape[2])
            for end, (_, grid) in zip(ends, grids)
        ]
        return joined(parts).at(np.argsort(np.concatenate([index for index, _ in grids])))

    def _resolved(self, starts: np.ndarray, lengths: np.ndarray) -> Maps:
        """The maps of intervals on which the signal is smooth, each on as many equal panels as it needs."""
        angles = lengths * (self.rate + self._layout.angle(lengths.max()) / lengths.max()) / _PANEL_ANGLE
        counts, pending = np.ceil(angles * (1 - 1e-9)).astype(int).clip(1), np.arange(len(starts))
        first, done, parts = counts.copy(), list[np.ndarray](), list[Maps]()
        while len(pending):
            failed = [np.zeros(0, int)]
            for index, count in self._batches(pending, counts):
                widths = (lengths[index] / count).repeat(count)
                maps, excess = self._panels(
                    starts[index].repeat(count) + widths * np.tile(range(count), len(index)), widths
                )
                excess = excess.reshape(-1, count).max(1)
                good = (excess <= 1) | (count >= _MOST_SPLITS * first[index])
                counts[index[~good]] = np.ceil(count * excess[~good].clip(1.5, 16))
                done.append(index[good])
                parts.append(maps.in_turn(count).at(np.flatnonzero(good)))
                failed.append(index[~good])
            pending = np.concatenate(failed)
        return joined(parts).at(np.argsort(np.concatenate(done)))

    def _batches(self, pending: np.ndarray, counts: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        own, entries = counts[pending], self.groups * 8 * _NODES * self._bound.shape[-1] ** 2
        for count in np.unique(own).tolist():
            alike, most = pending[own == count], max(1, _ENTRIES // (count * entries))
            yield from ((alike[i : i + most], count) for i in range(0, len(alike), most))

    def _panels(self, starts: np.ndarray, lengths: np.ndarray) -> tuple[Maps, np.ndarray]:
        """Return the maps of single panels, and the factor by which each is too long, if that is above 1."""
        nodes, weights, analysis = gauss_nodes(_NODES)
        sampled = self.coefficients((starts[:, None] + np.outer(lengths, nodes)).ravel())
        scale = as_double(lengths)[:, None, None, None, None]
        matrices, forces = (
            x.unflatten(0, (-1, _NODES)).transpose(1, 2) for x in sampled
        )  # (panel, group, node, d, ...)
        size, slopes = matrices.shape[-1], scale * matrices

        stages, weighted = self._stages(slopes), scale * as_double(weights)[:, None, None]
        columns = (weighted * torch.cat((matrices, forces), -1)).flatten(2, 3)
        affine = stages.transpose(2, 3).flatten(-2) @ columns + torch.eye(size, columns.shape[-1]).to(slopes)
        noise = (stages @ (weighted.sqrt() * forces[..., 1:])).transpose(2, 3).flatten(-2)
        covariance = noise @ noise.mT if self._with_noise else affine[..., :0, :0]
        return Maps(affine, covariance), self._excess(slopes.detach(), forces.detach(), analysis, lengths)

    def _excess(self, slopes: Tensor, forces: Tensor, analysis: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """A panel is too long if A is larger there than was foreseen, or if its samples are no polynomials."""
        peaks, excess = slopes.abs().amax(2), np.zeros(len(lengths))
        unforeseen = (peaks > 1.2 * self._bound * as_double(lengths)[:, None, None, None]).flatten(1).any(1).numpy()
        if unforeseen.any():
            excess[unforeseen] = _spectral_bound(peaks[unforeseen]).amax(1).numpy() / (1.2 * _PANEL_ANGLE)
        for values in (slopes, forces):
            tails = torch.tensordot(as_double(analysis[-2:]), values, ([1], [2])).abs().amax((0, 2, 3, 4))
            shares = (tails / values.abs().amax((1, 2, 3, 4)).clamp(min=1e-300)).numpy()
            excess = np.fmax(excess, (shares / max(_TAIL, 64 * self._noise())) ** (1 / (_NODES - 2)))
        return excess

    def _noise(self) -> float:
        return self._precision + max(self._model.rounding.jitter)


def _spectral_bound(bounds: Tensor) -> Tensor:
    """Return about the spectral radius of matrices without negative entries, which no choice of units changes.

    It is the 16th root of the largest entry on the diagonal of the 16th power, which cycles of any short length reach.
    """
    bounds, logs = torch.nan_to_num(bounds, 0, 0, 0), torch.zeros_like(bounds[..., 0, 0])
    for power in (1, 2, 4, 8):
        peak = bounds.amax((-2, -1), keepdim=True).clamp(min=1e-300)
        bounds, logs = (bounds / peak) @ (bounds / peak), logs + peak[..., 0, 0].log() / power
    return (logs + bounds.diagonal(dim1=-2, dim2=-1).sum(-1).log() / 16).exp()
