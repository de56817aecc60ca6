"""Sets of angular frequencies, and the period that they share."""

import math
from collections.abc import Sequence

import numpy as np

from .._settings import MAX_HARMONICS

_CLOSE = 1e-6  # frequencies this close, relatively, to whole multiples of one are commensurate; float32 rounds less
_SLIP = 0.05  # radians in a step by which commensurate frequencies may drift apart: the rules take that as slow change
_MAX_DENOMINATOR = 64
_LOW_MODES = 16  # of a whole spectrum, only so many may be filled, so only these limit the harmonics


def pooled(groups: Sequence[np.ndarray]) -> np.ndarray:
    """The distinct positive frequencies of arrays of shape (1 or paths, k), in the same form and in rising order."""
    rows = max((len(group) for group in groups), default=1)
    rates = np.abs(np.hstack([np.zeros((rows, 0)), *(np.broadcast_to(x, (rows, x.shape[1])) for x in groups)]))
    rates = rates[:1] if (rates == rates[:1]).all() else rates
    totals = rates.sum(0)
    order = totals.argsort()
    return rates[:, order[np.diff(totals[order], prepend=0) > 1e-14 * totals[order]]]


def common_period(frequencies: np.ndarray, h: float) -> float | None:
    """The shortest period of all these rising frequencies, if they are nearly commensurate over a step of length h."""
    highest = frequencies[-1]
    allowed = min(_CLOSE * frequencies[:_LOW_MODES][-1], _SLIP / h)
    for multiple in range(1, _MAX_DENOMINATOR + 1):
        harmonics = np.round(multiple * frequencies / frequencies[0])
        if harmonics[:_LOW_MODES][-1] > MAX_HARMONICS:
            break
        if np.abs(harmonics * highest / harmonics[-1] - frequencies).max() <= allowed:
            return float(2 * math.pi * harmonics[-1] / highest)
    return None
