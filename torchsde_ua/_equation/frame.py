"""The frame that rotates with a fast linear part: y = centre + exp((t - origin) L) (x - centre).

Its three forms differ only in cost. Each is a tuple of tensors, with `centre` empty if it is 0. `at(times)` does all
that depends on t alone, and returns two functions: one takes states out of the frame, the other takes rates of change
into it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Turn = Callable[[Tensor], Tensor]  # takes rows of shape (paths, d) or (n, paths, d) to (n, paths, d)


def multiply(linear: Tensor, y: Tensor) -> Tensor:
    """L y for each row y. L is a matrix, or else couples only the components 2k and 2k + 1.

    It then has shape (2, ..., 1, d): the factor of each component itself, and that of its neighbour.
    """
    if linear.ndim == 2:
        return y @ linear.T
    size = y.shape[-1]
    neighbours = (torch.arange(size, device=y.device) ^ 1).clamp(max=size - 1)
    return y * linear[0] + y[..., neighbours] * linear[1]


class MatrixFrame(NamedTuple):
    """For a small state: sum_k cos(w_k (t - origin)) C_k + sin(w_k (t - origin)) S_k."""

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
    """For a large state: it goes through the amplitudes of the modes, and forms no matrix for each time."""

    origin: Tensor
    frequencies: Tensor
    centre: Tensor
    duals: Tensor  # (d, 2 modes): from a state to the real and imaginary part of each amplitude
    modes: Tensor  # (2 modes, d): and back

    def at(self, times: Tensor) -> tuple[Turn, Turn]:
        cos, sin = _waves(self, times)

        def turn(sin: Tensor) -> Turn:
            change = torch.stack((cos - 1, sin))[:, :, None].to(self.modes)
            return lambda x: x + multiply(change, x @ self.duals) @ self.modes

        return _about(self.centre, turn(sin)), turn(-sin)


class DiagonalFrame(NamedTuple):
    """For a complex diagonal L. The frequencies of a real and an imaginary part have opposite signs."""

    origin: Tensor
    frequencies: Tensor
    centre: Tensor

    def at(self, times: Tensor) -> tuple[Turn, Turn]:
        cos, sin = _waves(self, times)
        outward, inward = (torch.stack((cos, s))[:, :, None].to(self.centre) for s in (sin, -sin))
        return _about(self.centre, lambda x: multiply(outward, x)), lambda y: multiply(inward, y)


Frame = MatrixFrame | ModalFrame | DiagonalFrame


def _waves(frame: Frame, times: Tensor) -> tuple[Tensor, Tensor]:
    angles = (times - frame.origin)[:, None] * frame.frequencies
    return angles.cos(), angles.sin()


def _about(centre: Tensor, turn: Turn) -> Turn:
    return (lambda x: centre + turn(x - centre)) if len(centre) else turn
