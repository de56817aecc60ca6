"""The step of a linear SDE, and the tables that it takes from the maps of the flow."""

import math
from dataclasses import dataclass

import scipy.linalg
import torch
from torch import Tensor

from ..._equation.equation import Equation, per_path
from ..._planning.step import Noise, Scheme, State, Step
from ..._rules.times import as_double
from ..noise import euler_noise, platen_noise
from .maps import Maps

_ROUNDING = 1e-13  # a smaller share of a variance is what cancellation leaves
_JITTERS = (1e-12, 1e-9, 1e-6, 1e-3, 1.0)  # added to a correlation matrix until Cholesky's method takes it


@dataclass(frozen=True)
class AffineScheme(Scheme):
    """The exact flow of the drift, y -> M y + m.

    Additive noise adds N (ΔW_1, ..., ΔW_k), for k equal pieces of the step, with an N that makes it exact in law. Any
    other noise acts at a few times of the step, by Platen's scheme, and the exact flow leads from each to the next.
    """

    name = "ua_collocation"
    weak_order = 2.0
    first_order_noises = ("additive", "diagonal", "scalar")

    kicks: int = 0  # the times at which a noise that depends on the state acts
    is_weak: bool = False  # whether that noise is so weak that Euler's increment serves

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """`step.times` and `step.weights` are the times and the variances of the kicks."""
        y, (flows, *spread) = state[0], step.own
        for k, flow in enumerate(flows.unbind()):
            y = _applied(flow[:, :-1], y) + per_path(flow[:, -1], y)[..., 0].T
            if k < self.kicks:
                assert noise.parts is not None
                pieces = noise.parts.unflatten(0, (self.kicks, -1))[k]
                stage = step._replace(h=per_path(step.weights[k], y), middle=step.times[k, None])
                y = y + (euler_noise if self.is_weak else platen_noise)(
                    equation, stage, Noise(pieces.sum(0), None, pieces if self.wants_halves else None), y
                )
        if spread:
            assert noise.parts is not None
            y = y + _applied(spread[0], noise.parts.transpose(0, 1).flatten(1))
        return (y,), y[None]


def _applied(matrices: Tensor, x: Tensor) -> Tensor:
    """Multiply each row of x by the matrix of its group. The groups are the last axis of the matrices."""
    if matrices.shape[-1] == 1:
        return x @ matrices[..., 0].T
    return (per_path(matrices, x)[..., 0].permute(2, 0, 1) * x[:, None]).sum(2)


def noise_matrices(maps: Maps, lengths: Tensor) -> tuple[Tensor, int]:
    """Return the N of each step, and its number of pieces.

    Given ΔW, the noise has the mean B ΔW / h. What remains of its covariance comes from contrasts among the pieces,
    which are independent of their sum. So paths follow the Brownian motion as far as a step can.
    """
    size = maps.affine.shape[-2]
    response, h = maps.affine[..., size + 1 :], lengths[:, None, None, None]
    channels = response.shape[-1]
    pieces = 1 + math.ceil(size / channels)
    contrasts = torch.kron(as_double(scipy.linalg.helmert(pieces)), torch.eye(channels).to(h))[:size]
    root = _root(maps.covariance - response @ response.mT / h, maps.covariance.diagonal(dim1=-2, dim2=-1))
    return (response / h).repeat(1, 1, 1, pieces) + root @ contrasts * (pieces / h).sqrt(), pieces


def _root(covariance: Tensor, whole: Tensor) -> Tensor:
    """Return the Cholesky factor of a covariance that may be singular, and is a part of the `whole` variances."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    felt = (variances > _ROUNDING * whole) & (whole > 0)
    spreads = torch.where(felt, variances, 1).sqrt()[..., None]
    identity = torch.eye(covariance.shape[-1]).to(covariance)
    correlation = torch.where(felt[..., None] & felt[..., None, :], covariance / spreads / spreads.mT, identity)
    jitter = torch.full_like(correlation[..., :1, :1], _JITTERS[0]).detach()
    for larger in _JITTERS[1:]:
        if not (failed := torch.linalg.cholesky_ex(correlation.detach() + jitter * identity)[1] > 0).any():
            break
        jitter = torch.where(failed[..., None, None], larger, jitter)
    return felt[..., None] * spreads * torch.linalg.cholesky_ex((correlation + jitter * identity) / (1 + jitter))[0]
