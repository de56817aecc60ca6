"""Carries local errors l_n along consecutive steps by the linearised flow: e_{n+1} = J_n e_n + l_n.

Errors are in units of the range of each component. The Jacobians J_n come from differences.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from .._planning.step import State
from .._probing.rounding import to_numpy

_LONGEST_NUDGE = 0.05
_SATURATED = 10.0  # a larger error says no more, and would overflow
_SENSITIVE, _EXPONENTIAL = 30, 10  # growth beyond that of the state itself: in all, and in the second half alone
_FORGETTING = 3  # times the Lyapunov exponent: the rate at which errors are discounted under chaos


class Flow(NamedTuple):
    """The Jacobians, in a few orthonormal directions for each path. All other directions share one factor."""

    directions: np.ndarray  # (paths, k, d)
    images: np.ndarray  # (steps, paths, k, d)
    factors: np.ndarray  # (steps, paths, 1, 1)

    def apply(self, n: int, errors: np.ndarray) -> np.ndarray:
        """Carry errors of shape (paths, any, d) across step n."""
        if self.directions.shape[1] == self.directions.shape[2]:
            return errors @ self.images[n]
        parts = errors @ self.directions.swapaxes(1, 2)
        return parts @ self.images[n] + self.factors[n] * (errors - parts @ self.directions)

    def carried(self, local: np.ndarray, steps: range, discount: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the errors after each of these steps, from none before the first: (steps, paths, d)."""
        errors, found = np.zeros_like(local[0, :, None]), np.empty_like(local[steps.start : steps.stop])
        for i, n in enumerate(steps):
            errors = discount * self.apply(n, errors) + local[n, :, None]
            if n % 8 == 0:
                errors = errors.clip(-_SATURATED, _SATURATED)
            found[i] = errors[:, 0]
        return found.clip(-_SATURATED, _SATURATED)

    def growth(self, steps: range, vectors: np.ndarray) -> np.ndarray:
        """Return the logarithm of the growth of a vector on each path, over half of the steps and over all."""
        vectors, total, half = _unit(vectors[:, None])[0], np.zeros(len(vectors)), np.zeros(len(vectors))
        for i, n in enumerate(steps, 1):
            vectors = self.apply(n, vectors)
            if i % 8 == 0 or i in (len(steps) // 2, len(steps)):
                vectors, norms = _unit(vectors)
                total = total + np.log(norms[:, 0, 0])
                half = total if i == len(steps) // 2 else half
        return np.stack((half, total))

    def discount(self, steps: range, own_growth: np.ndarray) -> np.ndarray:
        """The factor by which each path forgets its errors in a step: 1, unless the flow is chaotic.

        Chaos is exponential growth of a perturbation, far beyond the `own_growth` of the state. It leaves the
        statistics right, so an error counts only for as long as the state remembers it.
        """
        half, whole = self.growth(steps, self.directions.sum(1))
        chaotic = (whole > np.log(_SENSITIVE * own_growth)) & (whole - half > math.log(_EXPONENTIAL))
        return np.exp(-_FORGETTING * whole / len(steps) * chaotic)[:, None, None]


def _unit(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    norms = np.abs(vectors).max(-1, keepdims=True).clip(1e-100)
    return vectors / norms, norms


def linearised(
    move: Callable[[State], np.ndarray], state: State, local: np.ndarray, sizes: np.ndarray, most: int, blur: float
) -> Flow:
    """Difference the steps along all components if there are at most so many, and else along the leading local errors.

    `move` takes states of shape (copies, steps, paths, d) to the moves of the steps. The differences are as long as
    the local errors, so that a switch which holds the state in place shows, and no shorter than the `blur` by noise.
    """
    (_, paths, size), y = local.shape, state[0]
    if size <= most:
        directions = np.broadcast_to(np.eye(size), (paths, size, size))
    else:
        some = local[:: len(local) // 64 + 1].swapaxes(0, 1)
        directions = np.linalg.svd(some, full_matrices=False)[2][:, : most // 2]
    precision = torch.finfo(y.dtype).eps
    least = max(precision ** (1 / 3) / 8, (precision**0.6 * np.abs(to_numpy(y)).max((0, 1)) / sizes).max())
    nudge = max(least, min(2 * max(float(np.sqrt(np.square(local).max(2).mean())), blur), _LONGEST_NUDGE))
    shifts = y.new_tensor(np.pad(nudge * directions.swapaxes(0, 1) * sizes, ((1, 0), (0, 0), (0, 0))))[:, None]
    moved = move(tuple(x + shifts for x in state))
    changes = np.moveaxis(moved[1:] - moved[0], 0, 2) / (nudge * sizes)
    images = directions + np.where(np.isfinite(changes).all(3, keepdims=True), changes, 0).clip(-1e30, 1e30)
    if size > most:  # a projection can show growth that the flow does not have, so none is believed
        left, values, right = np.linalg.svd(images, full_matrices=False)
        images = left * values.clip(max=1)[..., None, :] @ right
    return Flow(directions, images, np.median(np.linalg.norm(images, axis=3), 2)[..., None, None])
