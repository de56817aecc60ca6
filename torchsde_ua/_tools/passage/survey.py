"""Judges whether the states at whole periods follow a Brownian bridge over a long step."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._probing.rounding import to_numpy
from .cells import Scripted, SinglePeriods
from .departure import Segments, Yardstick, finite, signs
from .stops import taken

_NOISY_PERIODS = 1024  # on which the noise of a period is compared with that of the bisection
_OVERSHOOT = 0.58  # deviations by which a random walk passes a boundary (Siegmund), so an error in one moves it so far


class Survey(NamedTuple):
    """Some states y, each of a row of the batch after a number of cycles."""

    cells: SinglePeriods
    rows: np.ndarray
    cycles: np.ndarray
    y: Tensor

    def some(self, index: np.ndarray) -> "Survey":
        return Survey(self.cells, self.rows[index], self.cycles[index], taken(self.y, index))

    def error(self, periods: int, yardstick: Yardstick, scales: np.ndarray) -> float:
        """The departure from the bridge in a step of so many periods, over what is allowed.

        The drift of these states is their move in a period without noise, over its length.
        """
        cells, rows, y, h = self.cells, self.rows, self.y[:, None], periods * self.cells.period

        def f(times: np.ndarray, y: Tensor) -> Tensor:
            return (cells.ends(rows, np.round(times / cells.period), y[:, 0])[:, None] - y) / cells.period

        def g(times: np.ndarray, y: Tensor, v: Tensor) -> Tensor:
            return cells.sample("g_prod", rows[:, None], np.round(times / cells.period)[:, None] + 0.3, y, v)

        def event(times: np.ndarray, y: Tensor) -> Tensor:
            return cells.sample("event", rows[:, None], np.round(times / cells.period)[:, None], y)

        starts, channels = self.cycles * cells.period, cells.walker.channels
        move = h * f(starts, y)
        if channels:
            move += h**0.5 * g(starts, y, y.new_tensor(np.random.default_rng(1).normal(size=(len(y), 1, channels))))
        a, b = to_numpy(event(starts, y)), to_numpy(event(starts + h, y + move))
        departures = Segments(starts, np.full(len(y), h), y, move, a, b).departures(f, g, event, channels)

        if not np.isfinite(departures).all():
            return np.inf

        def judged(departures: np.ndarray) -> float:
            before, after, departures = (x.swapaxes(0, 1) for x in (a, b, departures))
            return float(yardstick.errors(before, after, departures, scales[None], anywhere=True)[0])

        if (error := judged(departures)) > 1 or not channels:
            return error
        return judged(departures + _OVERSHOOT * periods**0.5 * self._noise_error())

    def _noise_error(self) -> np.ndarray:
        """For each entry: by how much the spread of one period surely differs from that of g dW at a frozen state.

        It does where a strong drive carries the noise along.
        """
        cells, rows, cycles, y = self.some(np.arange(_NOISY_PERIODS) % len(self.rows))
        numbers = signs(y.new_empty(len(cells.points) - 1, *cells.walker.noise_shape(y)))
        carried = cells.ends(rows, cycles, y, Scripted(numbers)) - cells.ends(rows, cycles, y)
        kicks, twice = (
            torch.stack((carried, cells.frozen_noise(rows, cycles, y, numbers[:, 0]))),
            np.tile(cycles, (2, 1)),
        )
        ahead, behind = (to_numpy(cells.sample("event", rows, twice, y + x * kicks)) for x in (0.5, -0.5))
        one, other = finite(ahead - behind) ** 2
        gaps = np.abs((one - other).mean(0)) - 3 * (one - other).std(0) / _NOISY_PERIODS**0.5
        return gaps.clip(0) / (one.mean(0) ** 0.5 + other.mean(0) ** 0.5).clip(1e-300)
