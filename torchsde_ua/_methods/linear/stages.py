"""Solves the collocation equations of many panels, for the propagators Ψ_i from each node to the panel's end:

    Ψ_i = I + sum_j (w_j - Q_ij) Ψ_j A_j,    with each A_j times the panel's length.

The Ψ_i of a panel stand side by side in one row of blocks, so that the equations are one linear system.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._rules.gauss import butcher, gauss_nodes
from ..._rules.times import as_double

_MOST_ITERATIONS, _CONVERGED = 8, 1e-12  # the next iteration would change a stage by about 1e-14
_ROUNDING = 2e-15  # a smaller share of an entry is no departure from its mean
_ENTRIES = 2**20  # of the systems that are solved at once


class _Constant(NamedTuple):
    """The solution for one constant A."""

    matrix: Tensor
    row: Tensor
    onward: Tensor  # takes the row of the Ψ_j (A_j - A) to what they add to the Ψ_i


class Stages:
    """If the A_j hardly depart from a constant, as under a weak drive, a few iterations cost far less than a solve."""

    def __init__(self, nodes: int) -> None:
        self._nodes, self._backward = nodes, as_double(gauss_nodes(nodes)[1] - butcher(nodes)[:-1])
        self._known: _Constant | None = None

    def __call__(self, slopes: Tensor) -> Tensor:
        """The A_j and the result have the shape (panels, groups, nodes, d, d). The latter may serve all panels."""
        if slopes.requires_grad or not _is_complex(slopes):
            return self._solved(slopes)
        found = self._solved(torch.complex(slopes[..., ::2, ::2], slopes[..., 1::2, ::2]))
        real, imaginary = found.real, found.imag
        rows = torch.stack((real, -imaginary), -1), torch.stack((imaginary, real), -1)
        return torch.stack(rows, -3).reshape(*found.shape[:-2], *slopes.shape[-2:])

    def _solved(self, slopes: Tensor) -> Tensor:
        row = self._iterated(slopes) if slopes.shape[1] == 1 and len(slopes) > 2 else None
        if row is None:
            sides = self._identities(slopes)
            batches = slopes.split(max(1, _ENTRIES // (slopes.shape[1] * sides.shape[1] ** 2)))
            systems = ((self._system(x), sides.expand(*x.shape[:2], -1, -1)) for x in batches)
            row = torch.cat([torch.linalg.solve_ex(*system, left=False)[0] for system in systems])
        return self._apart(row)

    def _iterated(self, slopes: Tensor) -> Tensor | None:
        """Return None if the iteration converges too slowly."""
        values = slopes.detach()
        mean = values[0, 0, 0] + (values - values[0, 0, 0]).mean((0, 1, 2))
        known, swing, rounding = self._known, _size(values - mean).amax((0, 1, 2)), _ROUNDING * mean.abs()
        if (
            not known
            or known.matrix.shape != mean.shape
            or ((mean - known.matrix).abs() > swing.max() + rounding).any()
        ):
            known = self._known = self._for_constant(mean)
        is_constant = bool((swing + (mean - known.matrix).abs() <= 3 * rounding).all())
        if is_constant and not slopes.requires_grad:
            return known.row[None, None]
        departures, scale = slopes - (values if is_constant else known.matrix), known.row.abs().amax(1, keepdim=True)

        def following(term: Tensor) -> Tensor:
            return (self._apart(term) @ departures).transpose(-3, -2).flatten(-2) @ known.onward

        row = term = known.row
        for turn in range(_MOST_ITERATIONS):
            term = following(term)
            row, change = row + term, float((_size(term).amax((0, 1)) / scale).max())
            if change <= _CONVERGED:
                break
            if not change < 30 * _CONVERGED ** ((turn + 1) / _MOST_ITERATIONS) or turn + 1 == _MOST_ITERATIONS:
                return None
        for _ in range(2 * slopes.requires_grad):  # each derivative converges one term later
            term = following(term)
            row = row + (term - term.detach())
        return row

    def _for_constant(self, matrix: Tensor) -> _Constant:
        inverse = torch.linalg.inv_ex(self._system(matrix.expand(self._nodes, -1, -1)))[0]
        onward = torch.einsum("ij,iax->jax", self._backward.to(matrix), inverse.view(self._nodes, len(matrix), -1))
        return _Constant(matrix, self._identities(matrix) @ inverse, onward.flatten(0, 1))

    def _identities(self, like: Tensor) -> Tensor:
        return torch.eye(like.shape[-1]).to(like).repeat(1, self._nodes)

    def _system(self, slopes: Tensor) -> Tensor:
        blocks = (-self._backward.T.contiguous()[:, None, :, None] * slopes.contiguous()[..., None, :]).flatten(-2)
        return blocks.flatten(-3, -2) + torch.eye(blocks.shape[-1]).to(slopes)

    def _apart(self, row: Tensor) -> Tensor:
        return row.unflatten(-1, (self._nodes, -1)).transpose(-3, -2)


def _size(x: Tensor) -> Tensor:
    """Within √2 of the magnitude, which is slow to compute for complex numbers."""
    x = x.detach()
    return x.real.abs() + x.imag.abs() if x.is_complex() else x.abs()


def _is_complex(matrices: Tensor) -> bool:
    """Whether they act on pairs of components as complex matrices do, which takes half the arithmetic."""
    if matrices.shape[-1] % 2:
        return False
    a, b, c, d = (matrices[..., i::2, j::2] for i in (0, 1) for j in (0, 1))
    return torch.equal(a, d) and torch.equal(b, -c)
