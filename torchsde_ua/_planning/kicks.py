"""Gives each tall pulse even steps: as many as it needs for how far it turns the state.

They are even so that the error does not change as the pulse moves. If it did, the gradient in the pulse's time would be
off by that error over the pulse's width.
"""

import math
from typing import NamedTuple

import numpy as np

from .._probing.power_iteration import DECAY, Stiffness, evened, small_nudge, stiffness
from .._probing.probe import Probe
from .._report import Report
from .._rules.times import as_double

_TALL, _FOOT, _TAIL = 8, 2, 1e-3  # a pulse peaks and ends at so many times the mean drift, or at this share of its peak
_FEW, _NEEDY = 4, 2  # pulses in a step that get steps however weak they are; the steps that others must need for that
_FEWEST = {1: 4, 2: 6}  # steps across a pulse's width, for each weak order: the error's ripple is then below rounding
_MEASURED = 6  # pulses whose effect on the state is measured
_MOST, _MOST_EACH = 2**14, 8  # steps that are added: in any solve, and for each of its own
_NOISE_FREE_ORDER = {1: 1, 2: 3}  # for each weak order
_WORTH_SAYING = 0.03  # of the state, and far above what the same `dt` leaves of a slow motion


class Samples(NamedTuple):
    """Of the drift, in the steps that hold pulses, in the order of time."""

    times: np.ndarray
    shares: np.ndarray  # the length of time that each stands for
    drifts: np.ndarray  # (times, entries), over the mean size of each


class _Pulse(NamedTuple):
    start: float
    end: float
    peak: float  # its time
    height: float
    reach: float  # how far it moves the state, in units of time at the mean drift
    widths: float  # in its length


def with_even_steps(
    probe: Probe, samples: Samples, cuts: np.ndarray, points: np.ndarray, order: int, report: Report
) -> np.ndarray:
    """The `cuts`, of which those inside tall pulses are replaced. `points` are those of the mesh."""
    if not (pulses := _tall_pulses(samples)):
        return cuts
    tried = [pulses[i] for i in np.unique(np.linspace(0, len(pulses) - 1, _MEASURED).astype(int))]
    rates = [_rate(probe, pulse.peak) for pulse in tried]
    turns = max(x.rate / pulse.height for x, pulse in zip(rates, tried)) * np.array([x.reach for x in pulses])
    # A pulse that pulls the state back also damps the errors of earlier ones.
    piled = turns.sum() if any(x.rate and x.alignment > DECAY for x in rates) else min(turns.sum(), 1)

    # A step that turns the state by r is off by r^(power + 1) / (power + 1)!. Noise hardly enters within a pulse.
    h, power = np.diff(points).max(), _NOISE_FREE_ORDER[order]
    allowed, factor = (h / probe.span.length) ** order / 2, piled / math.factorial(power + 1) + 1e-300
    needed = turns / (allowed / factor) ** (1 / power)
    starts, widths = np.array([(x.start, x.widths) for x in pulses]).T
    few = len(pulses) <= _FEW * len(np.unique(starts // h))
    counts = np.maximum(needed, _FEWEST[order]) * widths * (few | (needed > _NEEDY))
    counts *= min(1, (_MOST + _MOST_EACH * len(points)) / max(counts.sum(), 1))
    error = factor * (turns * widths / np.where(counts > 0, counts, np.inf)).max() ** power
    if error > max(_WORTH_SAYING, 4 * allowed):
        report.add(
            "kicks",
            f"The pulses turn the state through about {piled:.0f} radians in all, more than the steps inside them can "
            f"follow: the error can be {min(error, 1):.1g} of the state. Solve in shorter legs"
            + (", with `ua_rk2`." if order < 2 else "."),
        )

    cuts, even = np.sort(cuts), [np.zeros(0)]
    kept = np.ones(len(cuts), bool)
    for pulse, count in ((pulse, count) for pulse, count in zip(pulses, counts) if count >= 1):
        inside = slice(*np.searchsorted(cuts, (pulse.start, pulse.end)))
        kept[inside], spacing = False, (pulse.end - pulse.start) / max(round(count), inside.stop - inside.start)
        own = points[slice(*np.searchsorted(points, (pulse.start, pulse.end)))]
        anchor = own[np.abs(own - pulse.peak).argmin()] if len(own) else pulse.start
        first, last = math.floor((pulse.start - anchor) / spacing), math.ceil((pulse.end - anchor) / spacing)
        even.append(anchor + spacing * np.arange(first - 1, last + 2))
    return np.concatenate((cuts[kept], *even))


def _tall_pulses(samples: Samples) -> list[_Pulse]:
    times, shares, drifts = samples
    activity, found = np.abs(drifts).max(1), []
    active = np.flatnonzero(activity > _FOOT)
    begins, ends = (times + side * shares / 2 for side in (-1, 1))
    runs = np.split(active, 1 + np.flatnonzero(begins[active[1:]] - ends[active[:-1]] > shares[active[1:]] / 2))
    merged: list[list[int]] = []  # across gaps that are shorter than what came before them, as a carrier leaves
    for run in (run for run in runs if len(run)):
        if merged and begins[run[0]] - ends[merged[-1][1]] < ends[merged[-1][1]] - begins[merged[-1][0]]:
            merged[-1][1] = run[-1]
        else:
            merged.append([run[0], run[-1]])
    for first, last in merged:
        peak = first + int(activity[first : last + 1].argmax())
        if (height := activity[peak]) > _TALL:
            body = first + np.flatnonzero(activity[first : last + 1] > _TAIL * height)
            some, start, end = slice(body[0], body[-1] + 1), begins[body[0]], ends[body[-1]]
            moves = np.vstack((0 * drifts[:1], (shares[some, None] * drifts[some]).cumsum(0)))
            widths = (end - start) * height / (shares[some] @ activity[some])
            found.append(_Pulse(start, end, times[peak], height, np.ptp(moves, axis=0).max(), widths))
    return found


def _rate(probe: Probe, time: float) -> Stiffness:
    equation, t, y = probe.model.equation.tolerant, as_double([time]), probe.y
    return stiffness(lambda y: equation.drift(t, y)[0], y, small_nudge(evened(y.nan_to_num(0, 0, 0).abs().amax(0))))
