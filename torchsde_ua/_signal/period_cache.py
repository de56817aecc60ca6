"""Remembers the period of an SDE whose plan cannot be reused. Nothing is stored on the SDE, and no hint is trusted."""

from typing import Any

from .._equation.memory import Memory
from .._probing.probe import Probe
from .._rules.times import scattered
from .period_search import EXACT, Found, gaps_over, mismatch, sharpen
from .phase_alignment import align

_MOST = 64
_UNCHANGED = 1e-10  # a gap that has moved by less shows that the period has kept all the digits that matter
_NUDGED = 1e-4  # the mismatch of a period that an optimiser has moved, once it is aligned again

_memory = Memory[tuple[Found, float]](_MOST)


def remember(owner: Any, probe: Probe, found: Found) -> None:
    _memory.put(owner, None, (found, gaps_over(probe, found.period)[0]))


def recall(owner: Any, probe: Probe) -> Found | None:
    """The last period of this SDE if it still holds, or the one to which an optimiser has nudged it."""
    found, old_gap = _memory.get(owner) or (None, 0.0)
    if found is None or found.period > probe.span.length / 2:
        return None
    gap, *fractions = gaps_over(probe, found.period)
    if min(fractions) <= 2 * gap + EXACT / 10:  # a fraction of it serves as well, or nothing oscillates
        return None
    if abs(gap - old_gap) <= _UNCHANGED:
        return found
    base = min(max(found.base, probe.span.start), probe.span.end)
    period = align(probe, found.period, 1, base)
    if period is None or mismatch(probe, period, base + period * scattered(32)) > _NUDGED:
        return None
    found = sharpen(probe, period, base)
    remember(owner, probe, found)
    return found
