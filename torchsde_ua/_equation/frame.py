"""The frame that rotates with a fast linear part."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Turn = Callable[[Tensor], Tensor]  # takes rows of shape (paths, d) or (n, paths, d) to (n, paths, d)


class Frame(NamedTuple):
    """The rotation exp((t - origin) L), as sum_k cos(w_k (t - origin)) C_k + sin(w_k (t - origin)) S_k."""

    origin: Tensor
    frequencies: Tensor
    basis: Tensor  # the C_k and then the S_k, transposed to act on rows

    def rotations(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Matrices that take rows out of the frame, and back into it."""
        angles = (times - self.origin)[:, None] * self.frequencies
        cos, sin = angles.cos(), angles.sin()
        waves = torch.stack((torch.cat((cos, sin), 1), torch.cat((cos, -sin), 1)))
        outward, inward = torch.tensordot(waves.to(self.basis), self.basis, 1)
        return outward, inward

    def at(self, times: Tensor) -> tuple[Turn, Turn]:
        """What takes rows out of the frame at these n times, and what takes them back in."""
        outward, inward = self.rotations(times)
        return (lambda x: x @ outward), (lambda y: y @ inward)
