"""The first state of each path: one given state, or draws from a distribution."""

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from .points import REPLICATES, Points

_BLOCK = 64  # points drawn under one seed, so that a path's start does not depend on its batch
_sampling = threading.Lock()  # distributions draw from the process's generator


class Initial:
    """Gives the initial states of any range of points, the same ones every time.

    Attributes:
        like: A state of shape (1, d), for its size, dtype and device.
        coordinates: How many of each point's first coordinates the initial state uses.
    """

    def __init__(self, y0: Any, points: Points) -> None:
        if not isinstance(y0, Tensor | distributions.Distribution):
            raise ValueError(f"`y0` must be a tensor or a torch distribution, but got {type(y0).__name__}.")
        self._y0: Any = y0
        self._points, self.coordinates = points, 0
        one = y0 if isinstance(y0, Tensor) else self._seeded(0, ())
        if one.dim() > 2 or (one.dim() == 2 and len(one) != 1) or one.numel() == 0:
            raise ValueError(
                f"`y0` must be one state, of shape (d,) or (1, d), but it has shape {tuple(one.shape)}. `expectation` "
                "chooses the number of paths itself. Pass `y0[0]`; for a random start, a `torch.distributions` object."
            )
        if not (one.is_floating_point() or one.is_complex()):
            raise ValueError(f"`y0` has dtype {one.dtype}, but a state is float32, float64 or complex.")
        if not one.isfinite().all():
            raise ValueError("`y0` must be finite.")
        self.like = one.detach().reshape(1, -1)
        if not isinstance(y0, Tensor) and self._from_points(range(1)) is not None:
            self.coordinates = one.numel()

    def draw(self, points: range) -> Tensor:
        """Return the initial states of these points, with a row for each point and replicate."""
        if isinstance(self._y0, Tensor):
            return self._y0.reshape(1, -1).repeat(len(points) * REPLICATES, 1)
        if self.coordinates and (states := self._from_points(points)) is not None:
            return states
        blocks = range(points.start // _BLOCK, (points.stop - 1) // _BLOCK + 1)
        drawn = torch.cat([self._seeded(block, (_BLOCK, REPLICATES)) for block in blocks])
        return drawn[points.start % _BLOCK :][: len(points)].reshape(len(points) * REPLICATES, -1)

    def score(self, states: Tensor) -> Tensor | None:
        """Return the factor of the score-function (likelihood-ratio) gradient, for a law without `rsample`, or None.

        The factor is 1 for every path, and its gradient is that of the log-density.
        """
        law = self._y0
        if isinstance(law, Tensor) or law.has_rsample or not torch.is_grad_enabled():
            return None
        density = law.log_prob(states.detach().reshape(-1, *law.batch_shape, *law.event_shape))
        density = density.reshape(len(states), -1).sum(1)
        return (density - density.detach()).exp()

    def _from_points(self, points: range) -> Tensor | None:
        """Draw from the quasi-random points by inverse transform sampling. Return None if torch lacks the inverse."""
        law, size = self._y0, self.like.shape[1]
        while isinstance(law, distributions.Independent):
            law = law.base_dist
        if isinstance(law, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal):
            normal = self._points.normal(points, 0, size).to(self.like)
            return law.loc.reshape(size) + normal @ law.scale_tril.reshape(size, size).T
        if law.event_shape or not law.has_rsample:
            return None
        edge = torch.finfo(self.like.dtype).eps / 2  # float32 would round a coordinate to 1
        uniform = self._points.uniform(points, 0, size).to(self.like).clamp(edge, 1 - edge)
        try:
            return law.icdf(uniform.reshape(-1, *law.batch_shape)).reshape(-1, size)
        except NotImplementedError:
            return None

    def _seeded(self, block: int, shape: tuple[int, ...]) -> Tensor:
        """Draw from the distribution under the seed of this block, and leave the global generator as it was."""
        law, on_cpu = self._y0, _is_on_cpu(self._y0)
        seed = torch.default_generator.manual_seed if on_cpu else torch.manual_seed  # the second seeds every device
        with _sampling, torch.random.fork_rng([] if on_cpu else None):
            seed(int(np.random.default_rng((self._points.seed, block)).integers(2**62)))
            return law.rsample(shape) if law.has_rsample else law.sample(shape)


def _is_on_cpu(item: Any) -> bool:
    """Return whether all tensors of a distribution, and of those that it is built from, are on the CPU."""
    if isinstance(item, distributions.Distribution):
        return all(map(_is_on_cpu, vars(item).values()))
    return not isinstance(item, Tensor) or item.is_cpu
