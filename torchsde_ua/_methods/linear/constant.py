"""The flow of dy = (A y + b) dt + G dW with constant coefficients, by scaling and squaring.

Over a time τ that is short against the rates of A, with L(X) = A X + X Aᵀ, the map has the Taylor series

    (M - I, m, B) = sum_k τ^(k+1) / (k + 1)! A^k (A, b, G),    covariance = sum_k τ^(k+1) / (k + 1)! L^k(G Gᵀ).

Composing it with itself doubles τ. The scaling follows the rates and not a norm, so the units of y do not matter.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..._rules.times import as_double
from ..._signal.budget import meter
from .maps import Maps

_ANGLE = 0.5  # the radians or decay times in τ
_FEWEST_TERMS = 6  # a chain of integrators has no rate, but needs a term for each of its links
_TINY = 1e-150  # products of smaller entries would be subnormal, which slows the arithmetic a hundredfold
_PRODUCT = 5e-5  # microseconds for a term of a matrix product


def constant_maps(matrix: Tensor, forces: Tensor, rate: float, lengths: np.ndarray) -> Maps:
    """The maps of intervals of these lengths. `forces` holds b, and the columns of G after it if there is noise.

    Lengths often differ by little, as those between rounded times do. So each is taken as the shortest and a rest.
    """
    distinct, places = np.unique(lengths, return_inverse=True)
    shortest = _exponentials(matrix, forces, rate, distinct[:1])
    if len(distinct) == 1:
        return shortest.at(places)
    return _flushed(shortest.then(_exponentials(matrix, forces, rate, distinct - distinct[0]))).at(places)


def _exponentials(matrix: Tensor, forces: Tensor, rate: float, lengths: np.ndarray) -> Maps:
    doublings = math.ceil(math.log2(max(rate * lengths.max() / _ANGLE, 1)))
    angle, size = rate * lengths.max() / 2**doublings, matrix.shape[-1]
    has_noise = forces.shape[-1] > 1
    terms = next(
        n for n in itertools.count(_FEWEST_TERMS) if ((1 + has_noise) * angle) ** n < 1e-16 * math.factorial(n)
    )
    if pay := meter.get():
        pay(_PRODUCT * (terms + doublings) * len(lengths) * matrix.numel() * size * (1 + 3 * has_noise))

    tau, noise = as_double(lengths / 2**doublings)[:, None, None, None], forces[..., 1:]
    term = Maps(torch.cat((matrix, forces), -1), noise @ noise.mT if has_noise else matrix[..., :0, :0])
    total = term = term.each(lambda x: tau * x)
    for k in range(2, terms + 1):
        spread = matrix @ term.covariance if has_noise else term.covariance
        term = Maps(tau / k * (matrix @ term.affine), tau / k * (spread + spread.mT))
        total = Maps(total.affine + term.affine, total.covariance + term.covariance)
    maps = total._replace(affine=total.affine + total.identity().affine)
    for _ in range(doublings):
        maps = _flushed(maps.then(maps))
    return maps


def _flushed(maps: Maps) -> Maps:
    """With 0 for the tiny entries. Their derivatives need not be tiny, and are kept."""
    return maps.each(lambda x: x - x.detach() * (x.abs() < _TINY))
