"""Exponential collocation, for a drift D y + N(t, y) with a fast decay D. Only the remainder N is interpolated:

    Y_i = exp(s_i D) y + sum_j ∫_0^{s_i} exp((s_i - r) D) l_j(r) dr N(s_j, Y_j).

It works on the modes of D. A weight then has a value for each mode, and a real and perhaps an imaginary part. Its last
three axes are the mode, the part and the group of paths.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._equation.equation import Equation, combine, per_path
from ..._probing.decay import Decay
from ..._rules.gauss import gauss_nodes
from ..._rules.grid import PanelGrid
from ..._rules.leap import leap
from ..step import Step
from .exponentials import decayed_integrals, decayed_sums, rest_factors
from .forcing import Forcing
from .integrator import Integrated

_MOST_RESTS = 12  # independent normal numbers for each channel, which give all modes their variance


class DampedTables(NamedTuple):
    """The first fields of `Step.tables`. A table of a panel weighs the state at its start, and then its slopes."""

    finer_times: Tensor
    basis: Tensor  # this and the next are empty if the components are the modes
    duals: Tensor
    rates: Tensor
    stages: Tensor  # (panels of all windows, nodes + 1, 1 + nodes): up to each node, and over the panel
    to_finer: Tensor  # up to each node of the finer rule
    comparison: Tensor  # what the finer rule adds, as for `PanelTables`
    leaps: Tensor  # (windows + 2, 1 + windows): the weights of y and of the windows' responses

    @staticmethod
    def arrays(decay: Decay, grid: PanelGrid, nodes: int) -> tuple[np.ndarray, ...]:
        """All fields but the first, for the first step of the grid, with complex weights."""
        rates, lengths = decay.rates, grid.lengths[0]
        distinct, places = np.unique(lengths.ravel(), return_inverse=True)
        exponents, points = distinct[:, None] * rates, gauss_nodes(nodes)[0]

        def integrals(count: int, ends: np.ndarray) -> np.ndarray:
            return (distinct[:, None, None, None] * decayed_integrals(count, ends, exponents))[places]

        def with_start(ends: np.ndarray) -> np.ndarray:
            factors = np.exp(exponents[places, None, None] * ends[:, None, None])
            return np.concatenate((factors, integrals(nodes, ends)), 2)

        compared = np.array([1, points[nodes // 2]])
        comparison = np.concatenate((-integrals(nodes, compared), integrals(nodes + 1, compared)), 2)
        tables = with_start(np.append(points, 1)), with_start(gauss_nodes(nodes + 1)[0]), comparison
        return rates[None, None, None], *tables, _leaps(rates, lengths.sum(1), int(grid.periods[0]))[None]


def _leaps(rates: np.ndarray, spans: np.ndarray, periods: int) -> np.ndarray:
    """The rows are those of `Leap.tableau`."""
    rows = np.zeros((len(spans) + 2, 1 + len(spans), len(rates)), rates.dtype)
    rows[0, 0] = 1
    if periods:
        rule = leap(periods, len(spans) - 1)
        for row, n in zip(rows, [*rule.sampled.astype(int).tolist(), periods]):
            row[0], row[1:-1] = np.exp(n * spans[0] * rates), decayed_sums(rule, n, spans[0] * rates)
        rows[-1, 1:] = rule.tableau[-1, :, None] / (1 + periods * -np.expm1(spans[0] * rates.real))
    rows[-2] = np.exp(spans[-1] * rates) * rows[-3]
    rows[-2, -1] = 1
    return rows


def in_parts(weights: np.ndarray, is_complex: bool) -> np.ndarray:
    """Add the axes of the part and of the group."""
    return (np.stack((weights.real, weights.imag), -1) if is_complex else weights.real[..., None])[..., None]


def _weighted(weights: Tensor, values: Tensor) -> Tensor:
    """Weights (batch, rows, j, ...) and values (batch, j, paths, modes) give (batch, rows, paths, modes)."""
    grouped = values.unflatten(2, (weights.shape[-1], -1))

    def summed(weights: Tensor, values: Tensor) -> Tensor:
        if values.shape[1] == 1:
            return weights[:, :, 0].mT[:, :, :, None] * values
        return torch.einsum("bijmg,bjgxm->bigxm", weights, values)

    found = summed(weights[..., 0, :], grouped)
    if weights.shape[-2] > 1:
        size = values.shape[-1]
        neighbours = (torch.arange(size, device=values.device) ^ 1).clamp(max=size - 1)
        found = found + summed(weights[..., 1, :], grouped[..., neighbours])
    return found.flatten(2, 3)


class DampedIntegrator:
    """Does the work of `Integrator` for the remainder, with the decay in its weights."""

    def __init__(self, tables: DampedTables) -> None:
        self._tables, self.finer_times = tables, tables.finer_times
        self._windows = len(tables.leaps[0]) - 2

    def slopes(self, equation: Equation, times: Tensor, stages: Tensor) -> Tensor:
        """Return the remainder N, in the coordinates of the modes."""
        modes = self.to_modes(stages)
        linear = _weighted(self._tables.rates[..., :1], modes.reshape(1, 1, -1, modes.shape[-1]))
        return self.to_modes(equation.drift(times, stages)) - linear.view(modes.shape)

    def to_modes(self, y: Tensor) -> Tensor:
        return y @ self._tables.duals[..., 0].T if len(self._tables.duals) else y

    def from_modes(self, z: Tensor) -> Tensor:
        return z @ self._tables.basis[..., 0].T if len(self._tables.basis) else z

    def __call__(self, y: Tensor, slopes: Tensor) -> Integrated:
        return Integrated(*map(self.from_modes, self.in_modes(self.to_modes(y), slopes, self._tables.stages[:, :-1])))

    def at_finer_nodes(self, y: Tensor, slopes: Tensor) -> Tensor:
        return self.from_modes(self.in_modes(self.to_modes(y), slopes, self._tables.to_finer)[0])

    def defects(self, slopes: Tensor, finer: Tensor) -> tuple[Tensor, Tensor]:
        both = torch.cat([x.unflatten(0, (len(self._tables.stages), -1)) for x in (slopes, finer)], 1)
        whole, inside = _weighted(self._tables.comparison, both).unbind(1)
        end = self._joined(torch.zeros_like(whole[0]), whole)[1]
        return self.from_modes(end), self.from_modes(inside).abs().amax(0)

    def in_modes(self, z: Tensor, slopes: Tensor, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the modes at the rows of this table in all panels, at the end of the step, and the leap's defect."""
        by_panel = slopes.unflatten(0, (len(table), -1))
        starts, end, defect = self._joined(z, _weighted(self._tables.stages[:, -1:, 1:], by_panel)[:, 0])
        return _weighted(table, torch.cat((starts[:, None], by_panel), 1)).flatten(0, 1), end, defect

    def _joined(self, z: Tensor, responses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From each panel's response to its own slopes: the modes at the start of each, at the end, and the defect."""
        decays = self._tables.stages[:, -1:, :1].unflatten(0, (self._windows, -1)).unbind(1)
        by_panel = responses.unflatten(0, (self._windows, -1)).unbind(1)

        def through(starts: Tensor) -> list[Tensor]:
            found = [starts]
            for decay, response in zip(decays, by_panel):
                found.append(_weighted(decay, found[-1][:, None])[:, 0] + response)
            return found

        if self._windows == 1:
            *starts, end = through(z[None])
            return torch.cat(starts), end[0], torch.zeros_like(z)
        totals = through(torch.zeros_like(by_panel[0]))[-1]
        leapt = _weighted(self._tables.leaps, torch.cat((z[None], totals))[None])[0]
        return torch.stack(through(leapt[:-2])[:-1], 1).flatten(0, 1), leapt[-2], leapt[-1]


class DampedNoise(NamedTuple):
    """The last fields of `Step.tables`. The noise acts at every node, as in `AtNodes`.

    The smooth path of a fast mode is the mean of its noise over a panel, which is what the slow components feel. The
    rest is nearly all of its variance. It is added at the end of the step. Within the step it enters only through the
    mean of f over both its signs, so that it has no linear effect.
    """

    weights: Tensor  # the w_k
    mixing: Tensor  # (rests, nodes): takes the differences of halves to independent standard normal numbers
    factors: Tensor  # (1, 2, rests): of the rest at the end, and of that within the step

    @staticmethod
    def arrays(decay: Decay, grid: PanelGrid, nodes: int, tables: DampedTables) -> tuple[np.ndarray, ...]:
        """For the first step of the grid, whose `tables` are given in float64."""
        offsets, weights = grid.offsets(nodes)[0].ravel(), grid.weights(nodes)[0].ravel()
        h, count, size = weights.sum(), min(len(weights), _MOST_RESTS), len(decay.rates)
        mixing = np.linalg.qr(np.sqrt(weights)[:, None] * np.cos(np.pi * np.outer(offsets / h, range(count))))[0]

        # A unit slope on the first of two neighbours gives the real part of a weight there, and the imaginary part,
        # with the other's sign, on the second.
        turns = decay.rates.imag != 0
        driven = torch.from_numpy(
            np.eye(len(weights))[..., None] / np.sqrt(weights)[:, None] * ~(turns & (np.arange(size) % 2 == 1))
        )
        at_nodes, at_end, _ = DampedIntegrator(tables).in_modes(0 * driven[0], driven, tables.stages[:, :-1])
        smooth = torch.cat((at_end[None], at_nodes)).numpy().astype(decay.rates.dtype)
        if len(firsts := np.flatnonzero(turns)[::2]):
            smooth[..., firsts + 1] = smooth[..., firsts] + 1j * smooth[..., firsts + 1]
            smooth[..., firsts] = smooth[..., firsts + 1].conj()
        factors = (
            rest_factors(decay.rates, np.array([h]), np.ones(1), smooth[:1], count),
            rest_factors(decay.rates, offsets, weights / h, smooth[1:], count),
        )
        mixing = (mixing / np.sqrt(weights)[:, None]).T
        return weights[:, None], mixing[..., None], in_parts(np.stack(factors)[None], bool(turns.any()))

    def forcing(
        self,
        equation: Equation,
        step: Step,
        pieces: Tensor,
        noise_free: Tensor,
        integrate: DampedIntegrator,
        oscillates: bool,
    ) -> Forcing:
        """If g `oscillates`, the rest has its mean over the step, and otherwise its value at the end."""
        (early, late), y = pieces.unbind(1), noise_free[0]
        terms = equation.diffusion(step.times, noise_free, early + late)
        if equation.stratonovich and not equation.is_additive:
            terms = equation.diffusion(step.times, noise_free + terms / 2, early + late)
        if oscillates:
            rests = combine(self.mixing, equation.diffusion(step.times, noise_free, early - late))
        else:
            rests = equation.diffusion(step.times[-1:], noise_free[-1], combine(self.mixing, early - late))
        at_end, inside = integrate.from_modes(_weighted(self.factors, integrate.to_modes(rests)[None])[0]).unbind()
        above, below, middle = (
            equation.drift(step.times, x) for x in (noise_free + inside, noise_free - inside, noise_free)
        )
        slopes = integrate.to_modes(terms / per_path(self.weights, y) + (above + below) / 2 - middle)
        path, end, _ = integrate(torch.zeros_like(y), slopes)
        return Forcing(path, end + at_end, terms, rests)
