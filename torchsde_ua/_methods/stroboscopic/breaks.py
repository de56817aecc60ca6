"""Locates the times at which the SDE jumps or has a kink, so that no panel straddles one."""

import math

import numpy as np

from ..._probing.probe import Probe
from ..._rules.times import Span

_CELLS, _ORDER = 256, 8  # the first scan, and the order of the differences in a cell: it sees pulses of 1/2000
_SMOOTH = 1e-9  # of a component: a leap over 1e5 periods leaves such roughness harmless
_DEPTH = 3  # halvings after which only a 200th harmonic could still look rough
_MOST_CELLS, _MOST_BREAKS = 512, 32  # past these it is a rough signal, not a smooth one in pieces
_SAME_PHASE = 1e-7  # a kink is located to about this


def find_breaks(probe: Probe, window: Span) -> list[tuple[float, float]] | None:
    """Each time with its uncertainty, or None if there are too many.

    Rough cells are halved, into three that overlap, until they look smooth or are as short as the rounding of t.
    """
    width, ends = window.length / _CELLS, np.linspace(0, 1, _ORDER + 1)
    cells = np.arange(2 * _CELLS - 1)  # cell i starts i half widths in
    levels: list[tuple[np.ndarray, float]] = []
    while len(cells) and width > 2 * math.ulp(window.magnitude) and width > 2.0**-52 * window.length:
        signal = probe(np.minimum(window.start + width * (cells[:, None] / 2 + ends), window.end))
        bends = np.abs(np.diff(signal, _ORDER, axis=1)[:, 0])
        roughness = probe.relative(bends * (bends > 2 ** (_ORDER - 3) * probe.floor)).max((1, 2, 3))
        rough = np.argsort(-roughness, kind="stable")[: (roughness > _SMOOTH).sum()]
        if len(levels) >= _DEPTH and len(rough) > _MOST_CELLS:
            return None
        levels.append((window.start + width * (cells[rough] + 1) / 2, width))
        cells, width = np.unique(2 * cells[rough, None] + np.arange(3)), width / 2

    found: list[tuple[float, float]] = []
    for centres, width in reversed(levels[_DEPTH:]):
        for centre in centres.tolist():
            if all(abs(centre - time) > 2 * width for time, _ in found):
                found.append((centre, width))
            if len(found) > _MOST_BREAKS:
                return None
    return found


def periodic_breaks(probe: Probe, period: float, h: float) -> tuple[float, ...] | None:
    """The phases of the breaks that every period has. None if they move, or are too many.

    Those of the earliest period count, since t is most precise there.
    """
    span = probe.span
    reach = 1.01 * period  # a break at the start of the window shows at its end
    if span.length < 2 * reach:
        return single_breaks(probe, period)
    starts = np.minimum(span.step_starts(np.array([0.0, 0.53, 0.999]), h) + 0.0137 * period, span.end - reach)
    scans = [find_breaks(probe, Span(start, start + reach)) for start in starts.tolist()]
    seen = [_phases(scan, period) for scan in scans if scan]  # an envelope may hide them in one place
    if not seen:
        return None if None in scans else ()
    (phases, slack), *later = seen
    for others, other_slack in later:
        gaps = np.abs((phases[:, None] - others + 0.5) % 1 - 0.5) - slack[:, None] - other_slack
        phases, slack = (x[gaps.min(1) <= _SAME_PHASE] for x in (phases, slack))
    return tuple(phases.tolist()) or None


def single_breaks(probe: Probe, period: float) -> tuple[float, ...] | None:
    """The breaks of the whole span, as phases of a period that is about as long or longer."""
    scan = find_breaks(probe, probe.span)
    return None if scan is None else tuple(_phases(scan, period)[0].tolist()) if scan else ()


def _phases(scan: list[tuple[float, float]], period: float) -> tuple[np.ndarray, np.ndarray]:
    """Rising and distinct, with their uncertainties."""
    phases, slack = np.array(sorted((time / period % 1, width / period) for time, width in scan)).T
    distinct = np.diff(phases, append=phases[0] + 1) > _SAME_PHASE + slack + np.roll(slack, -1)
    return phases[distinct], slack[distinct]
