"""Lawson's transformation: a frame that rotates with a fast linear part L of the drift.

The integrating factor E(t) = exp((t - origin) L) and the substitution y = c + E(t) (x - c), about a centre c, give

    dx = E(t)^-1 (f(t, y) - L (y - c)) dt + E(t)^-1 g(t, y) dW.

The fast rotation has become an oscillation in t, which the methods integrate. This module applies E and its inverse.

The three forms of the frame differ only in cost. Each is a tuple of tensors, with `centre` empty if it is 0. The method
`at(times)` does all the work that depends on t alone and returns two functions. The first maps x to y, and the second
multiplies a rate of change by E(t)^-1.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Turn = Callable[[Tensor], Tensor]  # takes rows of shape (paths, d) or (n, paths, d) to (n, paths, d)


def multiply(linear: Tensor, y: Tensor) -> Tensor:
    """Return L y for each row y.

    L is either a matrix, or an operator that couples only the components 2k and 2k + 1. The latter holds the factor
    of each component itself and then the factor of its neighbour, in the shape (2, ..., 1, d).
    """
    if linear.ndim == 2:
        return y @ linear.T
    size = y.shape[-1]
    neighbours = (torch.arange(size, device=y.device) ^ 1).clamp(max=size - 1)
    return y * linear[0] + y[..., neighbours] * linear[1]


class MatrixFrame(NamedTuple):
    """The frame for a small state, which forms the matrix E(t) at each time.

    E(t) = sum_k cos(w_k (t - origin)) C_k + sin(w_k (t - origin)) S_k
    """

    origin: Tensor
    frequencies: Tensor
    centre: Tensor
    basis: Tensor  # the C_k and then the S_k, transposed to act on rows

    def at(self, times: Tensor) -> tuple[Turn, Turn]:
        cos, sin = _waves(self, times)
        waves = torch.stack((torch.cat((cos, sin), 1), torch.cat((cos, -sin), 1)))
        outward, inward = torch.tensordot(waves.to(self.basis), self.basis, 1)
        return _about(self.centre, lambda x: x @ outward), lambda y: y @ inward


class ModalFrame(NamedTuple):
    """The frame for a large state, which rotates the amplitudes of the eigenmodes and forms no matrix E(t)."""

    origin: Tensor
    frequencies: Tensor
    centre: Tensor
    duals: Tensor  # (d, 2 modes): maps a state to the real and imaginary part of each amplitude
    modes: Tensor  # (2 modes, d): maps the amplitudes to a state

    def at(self, times: Tensor) -> tuple[Turn, Turn]:
        cos, sin = _waves(self, times)

        def turn(sin: Tensor) -> Turn:
            change = torch.stack((cos - 1, sin))[:, :, None].to(self.modes)
            return lambda x: x + multiply(change, x @ self.duals) @ self.modes

        return _about(self.centre, turn(sin)), turn(-sin)


class DiagonalFrame(NamedTuple):
    """The frame for a complex diagonal L. A real part and its imaginary part have frequencies of opposite sign."""

    origin: Tensor
    frequencies: Tensor
    centre: Tensor

    def at(self, times: Tensor) -> tuple[Turn, Turn]:
        cos, sin = _waves(self, times)
        outward, inward = (torch.stack((cos, s))[:, :, None].to(self.centre) for s in (sin, -sin))
        return _about(self.centre, lambda x: multiply(outward, x)), lambda y: multiply(inward, y)


Frame = MatrixFrame | ModalFrame | DiagonalFrame


def _waves(frame: Frame, times: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cosine and the sine of w (t - origin), for each time and each frequency w."""
    angles = (times - frame.origin)[:, None] * frame.frequencies
    return angles.cos(), angles.sin()


def _about(centre: Tensor, turn: Turn) -> Turn:
    """Return the rotation `turn` about the centre instead of about 0."""
    return (lambda x: centre + turn(x - centre)) if len(centre) else turn
