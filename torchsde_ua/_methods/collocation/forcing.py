"""The noise of a collocation step, as a path that is added to the stages.

The noise acts at some times of the step. Each has a weight w_k and a piece ΔW_k of that variance, from which comes an
increment T_k, about g ΔW_k. The path is the integral of the interpolant of T_k / w_k. It lies in the space of the
collocation, and has the right covariance with the sum of the T_k. A smooth path varies too little, so a rest that is
uncorrelated with the ΔW_k makes up the variance at each node. It comes from the difference of the halves of a piece.

A slow diffusion acts at three Gauss points, by Platen's scheme. Any other acts at every node.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._equation.equation import Equation, combine, per_path
from ..._rules.gauss import butcher, cardinals, gauss_nodes, integrals
from ..._rules.grid import PanelGrid
from ..noise import ordered_terms, platen_noise
from ..step import Noise, Step
from .integrator import Integrator

STAGES, _MIDDLE = 3, 1


class Forcing(NamedTuple):
    path: Tensor  # at the nodes
    end: Tensor
    terms: Tensor  # the T_k
    rests: Tensor  # g times the differences of the halves of the ΔW_k, as far as they are used


class AtStages(NamedTuple):
    """The last fields of `Step.tables`, for a slow diffusion."""

    times: Tensor
    variances: Tensor  # the w_k
    gather: Tensor  # (stages, nodes): projects the stages of the step on polynomials, which averages their ripple out
    onward: Tensor  # (stages - 1, nodes): integrates that projection from each stage to the next
    spread: Tensor  # (nodes, stages + 1): the weights of the T_k and of the rest in the path

    @staticmethod
    def arrays(grid: PanelGrid, nodes: int, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, ...]:
        """The fields, for a block of steps."""
        (points, shares, _), h = gauss_nodes(STAGES), lengths[:, None]
        offsets = grid.offsets(nodes)
        x, weights = offsets.reshape(len(h), -1) / h, grid.weights(nodes).reshape(len(h), -1) / h
        gather = (weights[..., None] * cardinals(STAGES, x) / shares).swapaxes(1, 2)
        smooth = integrals(STAGES, x) / shares
        # The sign alternates as the next mode of a Brownian motion does, so the rest has almost no linear effect.
        middles = offsets if grid.windows == 1 else np.broadcast_to(offsets.mean((2, 3), keepdims=True), offsets.shape)
        signs = np.where(np.abs(middles.reshape(len(h), -1) / h - 0.5) < 0.05**0.5, -1, 1)
        rest = signs * np.sqrt((x - smooth**2 @ shares).clip(0) / shares[_MIDDLE])
        spread = np.concatenate((smooth, rest[..., None]), 2)
        onward = h[..., None] * np.diff(integrals(STAGES, points), axis=0) @ gather
        return starts[:, None] + h * points, *(x[..., None] for x in (h * shares, gather, onward, spread))

    def additive(self, equation: Equation, step: Step, pieces: Tensor, y: Tensor) -> Forcing:
        """`pieces` holds the two halves of each ΔW_k."""
        early, late = pieces.unbind(1)
        dws = torch.cat((early + late, (early - late)[_MIDDLE, None]))
        return self._spread(equation.diffusion(torch.cat((self.times, step.middle)), y, dws))

    def multiplicative(
        self, equation: Equation, step: Step, pieces: Tensor, noise_free: Tensor, slopes: Tensor, is_coupled: bool
    ) -> Forcing:
        """`noise_free` and `slopes` are the stages and the drift without noise.

        Each increment may depend on the earlier ones alone. So it is taken about the path without noise, moved by the
        earlier increments and by the drift's response to them.
        """
        centres, terms, moved = (
            list(combine(self.gather, noise_free).unbind()),
            list[Tensor](),
            torch.zeros_like(noise_free[0]),
        )
        for k, halves in enumerate(pieces.unbind()):
            if k:
                moved = moved + terms[-1]
                moved = moved + combine(self.onward[k - 1], equation.drift(step.times, noise_free + moved) - slopes)
                centres[k] = centres[k] + moved
            stage = step._replace(h=per_path(self.variances[k], moved), middle=self.times[k, None])
            terms.append(
                platen_noise(equation, stage, Noise(halves.sum(0), None, halves if is_coupled else None), centres[k])
            )
        rest = equation.diffusion(step.middle, centres[_MIDDLE], pieces[_MIDDLE, 0] - pieces[_MIDDLE, 1])
        return self._spread(torch.cat((torch.stack(terms), rest)))

    def _spread(self, terms: Tensor) -> Forcing:
        return Forcing(combine(self.spread, terms), terms[:-1].sum(0), terms[:-1], terms[-1:])


class AtNodes(NamedTuple):
    """The last fields of `Step.tables`, for a diffusion that oscillates, by itself or as the flow carries it along."""

    weights: Tensor  # the w_k
    rest: Tensor  # (windows, nodes of a window): its factors

    @staticmethod
    def arrays(grid: PanelGrid, nodes: int, starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, ...]:
        """The variance that the path lacks at node i is sum_j Q_ij (1 - Q_ij / w_j)."""
        weights = grid.weights(nodes)
        if grid.windows == 1:
            inside, whole = butcher(nodes)[:-1], butcher(nodes)[-1]
            lacking = np.broadcast_to((inside * (1 - inside / whole)).sum(1) / whole, weights.shape)
        else:
            leaps, spans = grid.leaps(), grid.lengths.sum(2)
            inside, whole = leaps[:, :-2] + np.eye(grid.windows) / 2, leaps[:, -2]
            lacking = (inside * (1 - inside / whole[:, None]) * spans[:, None]).sum(2) / (whole * spans)
            lacking[:, -1] = 0
            lacking = np.broadcast_to(lacking[..., None, None], weights.shape)
        return weights.reshape(len(starts), -1, 1), np.sqrt(lacking.clip(0)).reshape(len(starts), grid.windows, -1, 1)

    def forcing(self, equation: Equation, step: Step, pieces: Tensor, stages: Tensor, integrate: Integrator) -> Forcing:
        """The rest is the same throughout a window, so that it only moves the state from which the window starts."""
        early, late = pieces.unbind(1)
        terms, rests = (equation.diffusion(step.times, stages, dw) for dw in (early + late, early - late))
        if not equation.is_additive:
            terms = ordered_terms(equation, step.times, stages, early + late, terms)
        y, rest = stages[0], rests.unflatten(0, (len(self.rest), -1))
        rest = per_path(self.rest, y) * (rest if len(rest) == 1 else rest.sum(1, keepdim=True))
        path, end, _ = integrate(torch.zeros_like(y), terms / per_path(self.weights, y))
        return Forcing(path + rest.flatten(0, 1), end, terms, rests)
