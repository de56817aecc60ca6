"""How far the event departs from a Brownian bridge within a step. This is the defect of the test for a crossing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._probing.rounding import to_numpy

Sampled = Callable[..., Tensor]  # a function at n times, on states of shape (n, paths, d)

NEAREST = 8  # with noise, the departure is taken on one path in so many

_INSET = 1 / 16  # of a step, since the signal may jump at its ends
# A departure changes the mean time by about half of itself, and the survival curve by a fifth. So it may be between
# these multiples of the tolerance, where the mean changes by a quarter of its standard error if that is more.
_WITH_NOISE = 1, 5
_WITHOUT_NOISE = 1e-2  # times the tolerance: a path that grazes the boundary must not slip a cycle
_NARROWEST = 1 / 8  # of the distance to the boundary, that counts as the spread of the paths
_CLEARANCE = 4  # departures; a path without noise that stays further from the boundary does not care about them


def finite(x: np.ndarray) -> np.ndarray:
    """With 0 for NaN and for the infinities, as an entry has that is never reached."""
    return np.where(np.isfinite(x), x, 0)


def signs(like: Tensor) -> Tensor:
    """Independent signs, the same in each call."""
    return like.new_tensor(np.random.default_rng(0).integers(2, size=like.shape) * 2.0 - 1)


class Segments(NamedTuple):
    """Steps of some paths. The tensors have the shape (steps, paths, d), and `a` and `b` hold the event at the ends."""

    starts: np.ndarray
    lengths: np.ndarray
    y: Tensor
    move: Tensor
    a: np.ndarray
    b: np.ndarray

    def departures(self, f: Sampled, g: Sampled, event: Sampled, channels: int) -> np.ndarray:
        """The larger distance from the chord at the shares s = 1/3 and 2/3, for each step, path and entry.

        If the drift along the path is f_0 + f_1 (s - 1/2) + f_2 (s - 1/2)², the state lies
        -h s (1 - s) (f_1 / 2 + f_2 (s - 1/2) / 3) off its chord. A g that changes by Δg over the step has about the
        effect of moving the boundary by √h Δg / 4. The event is averaged over the bridge's own spread, since by Itô's
        formula that adds to its drift. Without noise, there are no `channels`. The result is NaN where one of these
        samples is not finite, and 0 for an entry that is infinite throughout.
        """
        h, middle, half = self.y.new_tensor(self.lengths)[:, None, None], self.y + self.move / 2, 0.5 - _INSET
        slope = f(self._times(0.5), middle)
        early, late = (f(self._times(0.5 + x), middle + x * h * slope) for x in (-half, half))
        first, second = (late - early) / (2 * half), (late - 2 * slope + early) / (2 * half**2)
        even, odd, spreads, fed_back = -h / 9 * first, -h / 81 * second, [0 * h], np.zeros(1)
        if channels:
            v = h.sqrt() * signs(h.expand(*self.y.shape[:2], channels))
            before, after = (g(self._times(0.5 + x), middle + x * self.move, v) for x in (-half, half))
            kick, odd = (before + after) / 2, odd + (after - before) / (8 * half)
            spreads, fed_back = [2**0.5 / 3 * kick, -(2**0.5) / 3 * kick], self._fed_back(f, event, middle, kick)

        found = []
        for s, sign in (1 / 3, -1), (2 / 3, 1):
            states = (self.y + s * self.move + even + sign * odd + x for x in spreads)
            mean = np.mean([to_numpy(event(self._times(s), y)) for y in states], 0)
            found.append(mean - (self.a + s * (self.b - self.a)))
        return np.where(np.isinf(self.a), 0, np.abs(found).max(0) * 9 / 8 + fed_back)

    def at(self, index: tuple[np.ndarray, np.ndarray]) -> "Segments":
        """Those at this index into the steps and the paths."""
        return Segments(self.starts, self.lengths, self.y[index], self.move[index], self.a[index], self.b[index])

    def _times(self, share: float) -> np.ndarray:
        return self.starts + share * self.lengths

    def _fed_back(self, f: Sampled, event: Sampled, y: Tensor, kick: Tensor) -> np.ndarray:
        """The departure that the noise causes through the drift. It has no mean, so it only alters the variance.

        Let a kick √h g ξ change the event by D, and let the move h f' √h g ξ that it causes change it by J. That is
        worth a shift of the boundary by J² / 40 D, and by J / 8 where the noise does not act on the event directly.
        """
        times, roots = self._times(0.5), np.sqrt(self.lengths)[:, None, None]
        move = y.new_tensor(roots**2) * (f(times, y + kick / 2) - f(times, y - kick / 2))
        d, j = (np.abs(to_numpy(event(times, y + x / 2) - event(times, y - x / 2))) for x in (kick, move))
        usual = roots * np.sqrt(np.square(finite(d) / roots).mean((0, 1)))
        return j * j / (40 * usual + 8 * j).clip(1e-300)


class Yardstick:
    """Judges departures against the scale of each entry of the event, and keeps the largest scales that it has seen.

    Without noise that is the mean distance to the boundary. With noise it is the spread of that distance.

    Attributes:
        allowed: The departure that is, as a share of the scale.
        of_states: The tolerance for the states.
    """

    def __init__(self, tolerance: float, is_noisy: bool, precision: float, paths: int) -> None:
        self.tolerance, self._rounding = tolerance, 16 * precision
        share = np.clip(0.5 / paths**0.5 / tolerance, *_WITH_NOISE) if is_noisy else _WITHOUT_NOISE
        self.allowed = max(share * tolerance, self._rounding)
        self.of_states = max(min(self.allowed, tolerance), 64 * self._rounding)
        self._is_noisy, self._seen = is_noisy, np.zeros((2, 1))

    def scales(self, events: np.ndarray) -> np.ndarray:
        """After each step, given the event at its start: (steps, paths, entries), NaN on paths that have stopped."""
        counts = np.isfinite(events).sum(1).clip(1)
        means = finite(events).sum(1) / counts
        spreads = np.sqrt(finite((events - means[:, None]) ** 2).sum(1) / counts)
        found = np.maximum(np.maximum.accumulate(np.stack((means, spreads), 1)), self._seen)
        self._seen, (means, spreads) = found[0], found.swapaxes(0, 1)  # later steps may yet be rejected
        scales = spreads.clip(_NARROWEST * means, means) if self._is_noisy else means
        return np.where(scales > 0, scales, np.inf)

    def errors(
        self, a: np.ndarray, b: np.ndarray, departures: np.ndarray, scales: np.ndarray, anywhere: bool = False
    ) -> np.ndarray:
        """That of each step over what is allowed. `a` is NaN on paths that have stopped.

        Without noise, a step that crosses must be accurate, and any other must be seen to stay clear. With `anywhere`,
        each counts as one that crosses.

        With noise it is the mean over these paths, which should be near the boundary. The bridge then also errs where
        the nearest entry changes within a step, by as much as the least entry departs from its own chord.
        """
        a, b, departures = (x / scales[:, None] for x in (a, b, departures))
        if not self._is_noisy:
            clearance = np.maximum(np.minimum(a, b) / _CLEARANCE, max(self.allowed**2, self._rounding))
            return np.fmax.reduce(
                departures / np.where((b <= 0) | anywhere, self.allowed, clearance), (1, 2), initial=0
            )
        a, b = (np.where(np.isnan(x), np.inf, x) for x in (a, b))
        nearest, is_living = (a + b).argmin(2)[..., None], np.isfinite(a).any(2)
        corners = finite((a + b).min(2) - a.min(2) - b.min(2)).clip(0) / 2
        errors = np.take_along_axis(departures, nearest, 2)[..., 0] + corners
        return errors.sum(1, where=is_living) / is_living.sum(1).clip(1) / self.allowed
