"""The tensors of the steps of a linear SDE, from the maps of its flow. They hold the SDE's values, and their graph."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..._probing.model import Model
from ..._rules.gauss import gauss_nodes
from ..._rules.times import Span, as_double, scatter
from ..._signal.layout import Layout
from ..step import Block, Step, in_dtype_of
from .flow import LinearFlow
from .maps import Maps
from .scheme import Affine

LARGEST = 48  # components, past which a matrix for each step costs more than the paths do
SCATTERED = 32  # so many noise stages lie at stratified random times, for noise that no Gauss rule follows
_ROUNDING = 1e-13  # a smaller share of a variance is what cancellation leaves
_JITTERS = (1e-12, 1e-9, 1e-6, 1e-3, 1.0)  # added to a correlation matrix until Cholesky's method takes it


def affine_blocks(
    method: Affine, model: Model, layout: Layout, starts: np.ndarray, lengths: np.ndarray
) -> Iterator[Block]:
    """The matrices of a large state are constant, and the steps of each length share one."""
    if model.y.shape[1] <= LARGEST:
        yield _block(method, model, layout, starts, lengths)
        return
    kinds = kinds_of_lengths(lengths, model.span)
    means = np.bincount(kinds, lengths) / np.bincount(kinds)
    distinct = _block(method, model, layout, np.full(len(means), starts[0]), means)
    for kind in range(len(means)):
        numbers, (_, step, shares) = np.flatnonzero(kinds == kind), distinct.part(slice(kind, kind + 1))
        yield Block(
            numbers, in_dtype_of(model.y, step, len(numbers)), None if shares is None else shares[[0] * len(numbers)]
        )


def kinds_of_lengths(lengths: np.ndarray, span: Span) -> np.ndarray:
    """Number the distinct lengths. Those that differ by a few roundings of t count as one."""
    distinct, places = np.unique(lengths, return_inverse=True)
    return np.append(0, np.diff(distinct) > 4 * math.ulp(span.magnitude)).cumsum()[places]


def _block(method: Affine, model: Model, layout: Layout, starts: np.ndarray, lengths: np.ndarray) -> Block:
    times, shares = _noise_stages(method.noise_stages, starts - model.span.start, lengths)
    offsets = np.column_stack((0 * starts, times, lengths))
    flow = LinearFlow(model, layout, method.adds_noise)
    maps = flow.maps((starts[:, None] + offsets[:, :-1]).ravel(), np.diff(offsets).ravel())
    size, halves = maps.affine.shape[-2], 1 + method.wants_halves
    tables = [maps.affine[..., : size + 1].movedim(1, -1).unflatten(0, (len(starts), -1))]
    pieces = np.tile(shares.repeat(halves) / halves, (len(starts), 1)) if len(shares) else None
    if method.adds_noise:
        matrices, count = _noise_matrices(maps, as_double(lengths))
        tables, pieces = [*tables, matrices.movedim(1, -1)], np.full((len(starts), count), 1 / count)
    middles = (starts + lengths / 2)[:, None]
    variances = np.outer(lengths, shares if len(shares) else 1)[..., None]
    plain = lengths, starts[:, None] + times if len(shares) else middles, middles, variances, np.zeros((1, 1, 1))
    steps = Step._make((*map(as_double, plain), tuple(tables)))
    return Block(np.arange(len(starts)), in_dtype_of(model.y, steps, len(starts)), pieces)


def _noise_stages(count: int, elapsed: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their offsets in the steps that start so long after the span does, and their shares of the variance."""
    points, shares = gauss_nodes(count)[:2] if count else (np.zeros(0),) * 2
    if count == SCATTERED:
        numbers = np.round(elapsed / lengths)[:, None] * count + range(count)
        points, shares = (np.arange(count) + scatter(numbers**2 % 99_991)) / count, np.full(count, 1 / count)
    return lengths[:, None] * points, shares


def _noise_matrices(maps: Maps, lengths: Tensor) -> tuple[Tensor, int]:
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
