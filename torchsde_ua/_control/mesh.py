"""Meshes of short steps. A mesh is an array of rising times."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._engine.short.noise import SPLIT
from .._rules.times import Span
from .._signal.layout import Layout
from .case import Case


class Skeleton(NamedTuple):
    """The times at which steps must end, which are outputs and edges of the signal, and the longest step between."""

    anchors: np.ndarray
    longest: np.ndarray

    @classmethod
    def of(cls, case: Case, times: np.ndarray) -> "Skeleton":
        """From the first of these output times to the last."""
        signal, span = case.signal, Span(times[0], times[-1])
        windows = None if span == case.request.span else np.array([span])
        layout = Layout(signal, case.request.settings.jumps, windows)
        if not layout.period and signal.cycle.is_smooth:
            layout = Layout(signal, layout.jumps, holds_carriers=True)
        cuts, counts = layout.pieces(span)

        after = np.searchsorted(times, cuts).clip(1, len(times) - 1)
        rounding = 4 * torch.finfo(case.model.equation.clock.dtype).eps * case.request.span.magnitude
        anchors = np.union1d(times, cuts[np.minimum(cuts - times[after - 1], times[after] - cuts) > rounding])
        pieces = np.searchsorted(cuts, (anchors[:-1] + anchors[1:]) / 2).clip(1, len(counts)) - 1
        return cls(anchors, np.minimum((np.diff(cuts) / counts)[pieces], case.longest_step))

    def counts(self, h: float) -> np.ndarray:
        """The steps between each two anchors, if none is longer than h."""
        return _counts(np.diff(self.anchors), np.minimum(self.longest, h))

    def mesh(self, h: float) -> np.ndarray:
        return divided(self.anchors, self.counts(h))

    def ahead(self, t: float, h: float, steps: int) -> np.ndarray:
        """The ends of up to so many steps from the time t, none longer than h."""
        first = int(np.searchsorted(self.anchors, t, "right"))
        anchors = np.append(t, self.anchors[first : first + steps])
        counts = _counts(np.diff(anchors), np.minimum(self.longest[first - 1 : first - 1 + steps], h))
        whole = int(np.searchsorted(counts.cumsum(), steps, "right"))
        points = divided(anchors[: whole + 1], counts[:whole])
        if whole < len(counts):
            step = (anchors[whole + 1] - anchors[whole]) / counts[whole]
            points = np.append(points, anchors[whole] + step * np.arange(1, steps + 2 - len(points)))
        return points[1:]

    def refined(self, points: np.ndarray, factor: float) -> np.ndarray:
        """A mesh with the shape of this one, and at least `factor` times as many steps between each two anchors."""
        places = np.searchsorted(points, self.anchors)
        numbers = divided(places.astype(float), _counts(np.diff(places), 1 / factor))
        return np.unique(np.interp(numbers, np.arange(len(points)), points))


def _counts(lengths: np.ndarray, h: np.ndarray | float) -> np.ndarray:
    return np.ceil(lengths / h - 1e-4).clip(1, 2.0**50).astype(int)


def divided(points: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mesh with each step divided evenly into so many."""
    owners = np.repeat(np.arange(len(counts)), counts)
    places = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    return np.append(points[owners] + places * (np.diff(points) / counts)[owners], points[-1])


def split(points: np.ndarray, share: float = SPLIT) -> np.ndarray:
    """The mesh of the finer twin, which has two steps for each."""
    return np.append(np.column_stack((points[:-1], points[:-1] + share * np.diff(points))), points[-1])


def usual_step(points: np.ndarray, share: float = 0.5) -> float:
    """The step that is not exceeded in this share of the span."""
    lengths = np.sort(np.diff(points))
    return float(lengths[np.searchsorted(lengths.cumsum(), share * lengths.sum())])


def on_ladder(h: float) -> float:
    """The step, rounded down to a power of 2^(1/4). A mesh then seldom depends on the last digits of an error."""
    return 2 ** (math.floor(4 * math.log2(h)) / 4)
