"""Integrates samples of the drift from the start of a step to each of its nodes, and to its end."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.equation import Equation, combine, per_path


class PanelTables(NamedTuple):
    """The first fields of `Step.tables`. `Step.weights` holds the Butcher tableau of a panel."""

    lengths: Tensor  # (windows, panels)
    leaps: Tensor  # the tableau that joins the windows
    finer_times: Tensor  # the nodes of the rule with one node more in each panel, which measures the defect
    to_finer: Tensor  # the weights for the integrals up to those nodes, and over the panel
    comparison: Tensor  # the weights for what the finer rule adds


class Integrated(NamedTuple):
    """The states that some slopes lead to."""

    stages: Tensor  # at the nodes
    end: Tensor
    leap_defect: Tensor | None = None


class Integrator:
    """Applies the matrix Q of a step without forming it, at a cost that is linear in the number of panels.

    With slopes k at the nodes j of the panels p of the windows a, and panel lengths l, the increments and stages are

        d_ap = l_ap sum_j b_j k_apj,    Y_api = y + sum_c S_ac sum_q d_cq + sum_{q<p} d_aq + l_ap sum_j A_ij k_apj.
    """

    def __init__(self, tableau: Tensor, tables: PanelTables) -> None:
        self._tables, self.finer_times = tables, tables.finer_times
        self._windows, self._panels, self._groups = tables.lengths.shape
        self._lengths = tables.lengths.flatten(0, 1)
        self._scaled = self._for_each_panel(tableau)

    def slopes(self, equation: Equation, times: Tensor, stages: Tensor) -> Tensor:
        """Return what is interpolated, which is the whole drift."""
        return equation.drift(times, stages)

    def __call__(self, y: Tensor, slopes: Tensor) -> Integrated:
        return self._joined(y, self._within(self._scaled, slopes))

    def at_finer_nodes(self, y: Tensor, slopes: Tensor) -> Tensor:
        return self._joined(y, self._within(self._for_each_panel(self._tables.to_finer), slopes)).stages

    def defects(self, slopes: Tensor, finer: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the finer rule adds to the step, and the most that it adds to a value inside a panel."""
        both = torch.cat([x.unflatten(0, (len(self._lengths), -1)) for x in (slopes, finer)], 1)
        whole, inside = self._within(self._for_each_panel(self._tables.comparison), both).unbind(1)
        by_window = whole.unflatten(0, (self._windows, -1)).sum(1)
        return combine(self._tables.leaps[-2], by_window), inside.abs().amax(0)

    def _for_each_panel(self, tableau: Tensor) -> Tensor:
        """The lengths go into the weights if all paths share them."""
        shared = tableau[None, ..., 0]
        return self._lengths[..., None] * shared if self._groups == 1 else shared.expand(len(self._lengths), -1, -1)

    def _within(self, weights: Tensor, slopes: Tensor) -> Tensor:
        """Integrals from the start of each panel: (panels of all windows, rows of weights, paths, d)."""
        panels, rows, nodes = weights.shape
        sums = torch.bmm(weights, slopes.reshape(panels, nodes, -1)).view(panels, rows, *slopes.shape[-2:])
        return sums if self._groups == 1 else sums * per_path(self._lengths, sums[0, 0])[:, None]

    def _joined(self, y: Tensor, sums: Tensor) -> Integrated:
        if len(sums) == 1:
            states = y + sums[0]
            return Integrated(states[:-1], states[-1])
        increments = sums[:, -1].unflatten(0, (self._windows, self._panels))
        running = increments.cumsum(1) if self._panels > 1 else increments
        leapt = combine(self._tables.leaps, running[:, -1])
        starts = (y + leapt[:-2])[:, None]
        if self._panels > 1:
            starts = starts + (running - increments)
        stages = starts.flatten(0, 1)[:, None] + sums[:, :-1]
        return Integrated(stages.flatten(0, 1), y + leapt[-2], leapt[-1])
