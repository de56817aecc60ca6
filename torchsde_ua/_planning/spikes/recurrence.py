"""Looks for the spikes that follow one, and for the period with which they come."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._rules.times import Span, scattered
from .measuring import Signal, Spike

_FIRST_LOOK = 256  # samples; each further look has twice as many
_SEEN = 0.4  # of its height, which a sample within a quarter of its width reaches
_FARTHER = 1024  # times as many periods in each round of sharpening: the edges are known to rounding
_ZOOM = 16  # samples in each round of locating an edge
_PLACES = 8  # periods in which a spike must be seen again


def successors(signal: Signal, span: Span, spike: Spike, samples: int) -> Iterator[float]:
    """Times inside the next spikes like this one, toward the farther end of the span."""
    spacing = math.copysign(spike.width / 2, span.start + span.end - 2 * spike.centre)
    lag = math.ceil(2 * spike.reach / spike.width)
    last = min(samples, int(max(span.end - spike.centre, spike.centre - span.start) / abs(spacing)) - lag)
    first, count, latest = lag, _FIRST_LOOK, 0
    while first < last:
        count = min(count, last - first)
        x = signal(spike.centre + spacing * np.arange(first - lag, first + count + lag))[:, spike.entry]
        rise = np.minimum((x[lag:-lag] - x[: -2 * lag]) / spike.height, (x[lag:-lag] - x[2 * lag :]) / spike.height)
        for at in (first + np.flatnonzero(rise > _SEEN)).tolist():
            if at > latest + lag:
                latest = at
                yield spike.centre + spacing * at
        first, count = first + count, min(2 * count, 2**14)


def period_between(signal: Signal, span: Span, spikes: Sequence[Spike], later: float) -> float | None:
    """The lag from the first of the spikes to a `later` one, if all of them come again with it across the span."""
    spike = spikes[0]
    origin, edge = leading_edge(signal, span, spike, spike.centre), leading_edge(signal, span, spike, later)
    lag, turns = edge - origin, 1
    room = (span.end - origin if lag > 0 else origin - span.start) - 2 * spike.reach
    while turns < room / abs(lag) - 1:  # NaN ends it
        turns = min(_FARTHER * turns, int(room / abs(lag)))
        lag = (leading_edge(signal, span, spike, origin + turns * lag) - origin) / turns
    if not abs(lag) > 0:
        return None
    for own in spikes:
        turn = np.round((span.places(scattered(_PLACES)) - own.centre) / lag)
        times = own.centre + lag * turn[:, None] + own.reach * np.array([0, 1])
        inside, beside = signal(times[((times > span.start) & (times < span.end)).all(1)])[..., own.entry].T
        if ((inside - beside) / own.height < _SEEN).any():
            return None
    return abs(lag)


def leading_edge(signal: Signal, span: Span, spike: Spike, near: float) -> float:
    """Where a spike like this one first reaches half its height; NaN if there is none near that time."""
    low, high = np.clip(near + spike.reach * np.array([-1, 1]), *span)
    count, level = math.ceil(8 * spike.reach / spike.width), signal(np.array([low]))[0, spike.entry]
    while high - low > 2 * math.ulp(span.magnitude):
        times = np.linspace(low, high, count + 1)
        risen = (signal(times[1:])[:, spike.entry] - level) / spike.height > 0.5
        if not risen.any():
            return math.nan
        (low, high), count = times[risen.argmax() :][:2], _ZOOM
    return float(high)
