"""Tells whether a time lies at a spike, and how wide that is."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._rules.times import Span, irregular

_OCTAVE = 3  # samples between a distance and its half
_RING = 3 * _OCTAVE + 1  # a spike has flat surroundings from its reach to 8 times that, so it fills a tenth at most
_STANDS_OUT = 8  # times the variation of the surroundings
_ACROSS = 64  # samples that measure its area
_FINEST = 64  # roundings of t: what is narrower is a singularity, or the value at a jump

Signal = Callable[[np.ndarray], np.ndarray]  # from times to (*times.shape, entries)


class Spike(NamedTuple):
    centre: float
    reach: float  # it lies within this of the centre
    width: float  # its area over its height
    entry: int  # of the signal, in which it stands out most
    height: float  # there, with its sign


def spike_at(signal: Signal, floor: Callable[[], np.ndarray], span: Span, time: float, widest: float) -> Spike | None:
    """`floor` gives the rounding of each entry. `widest` bounds the reach."""
    finest = _FINEST * math.ulp(span.magnitude)
    room = min(time - span.start, span.end - time, 8 * widest)
    if room <= 16 * finest:
        return None
    distances = room * 2.0 ** -(np.arange(int(_OCTAVE * math.log2(room / finest)))[::-1] / _OCTAVE)
    values = signal(time + np.outer(distances, [-1, 1]))
    lows, highs = values.min(1), values.max(1)
    rings = (np.lib.stride_tricks.sliding_window_view(x[1:], _RING, 0) for x in (lows, highs))
    low, high = next(rings).min(-1), next(rings).max(-1)
    inner = np.maximum(np.maximum.accumulate(highs)[: len(low)] - high, low - np.minimum.accumulate(lows)[: len(low)])
    contrast = inner / (high - low + floor() + 1e-300)
    found = np.flatnonzero(contrast.max(1) > _STANDS_OUT)
    if not len(found):
        return None
    level, entry = found[0], int(contrast[found[0]].argmax())

    reach = distances[level + 1]
    times = time + reach * (2 * irregular(_ACROSS) - 1)
    departure = signal(times)[:, entry] - (low + high)[level, entry] / 2
    peak = int(np.abs(departure).argmax())
    if abs(departure[peak]) < inner[level, entry] / _STANDS_OUT:  # the samples that saw it were far closer together
        return None
    width = 2 * reach * np.abs(departure / departure[peak]).mean()
    if width <= _FINEST * finest:
        return None
    return Spike(float(times[peak]), 2 * float(reach), float(width), entry, float(departure[peak]))
