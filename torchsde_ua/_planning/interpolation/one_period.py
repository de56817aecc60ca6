"""Empirical interpolation of a drift that repeats exactly. One period gives the rule of every step."""

import math
from typing import NamedTuple

import numpy as np

from ..._probing.model import Model
from ..._probing.precision import time_grain
from ..._rules.panels import panel
from ..._rules.selection import pick_nodes
from ..._rules.times import irregular
from ..._rules.waveform import Waveform
from ..._signal.budget import Budget, OverBudget
from ..._signal.signal import Signal
from ..._signal.subdivision import MOST_NODES, PANEL_TOLERANCE, Start, subdivide
from .sketch import CANDIDATES, FEW_CANDIDATES, enough_snapshots, measure_residual
from .snapshots import NoBasis, SketchSize, Snapshots, Subject

_HARMONICS_A_PANEL = 3  # which the nodes of a panel interpolate to rounding
_ROUGH_PANELS = 8  # with which the subdivision of a period starts, where no harmonics resolve it
_END_NODES = 5  # at each end of a panel, which lie too near a breakpoint to be nodes of the rule
_SLIVER = 1e3  # roundings of t: in a later period, a node of a shorter panel could fall beyond its breakpoint


class PeriodRule(NamedTuple):
    waveform: Waveform
    residual: float  # how far off it may be at a single time, relatively


def interpolate_period(
    model: Model, signal: Signal, period: float, harmonics: int | None, origin: float, most: int, budget: Budget
) -> PeriodRule | None:
    """None unless the rule takes fewer than `most` nodes, and the budget suffices.

    `harmonics` resolve the drift, if any do. Nodes lie at the same phases in every leg that started at `origin`.
    """
    start, peaks = model.span.start, [(pulse.start + pulse.end) / 2 for pulse in signal.cycle.pulses]

    def candidates(count: int) -> np.ndarray:
        return start + (np.append(origin + period * irregular(count), peaks) - start) % period

    subject = Subject(model, signal, candidates(FEW_CANDIDATES // 2))
    try:
        snapshots, residual = enough_snapshots(subject, SketchSize(), budget, lambda n: candidates(n)[None], most)
        if not residual.is_complete or residual.rank >= most or snapshots.groups > 1:
            return None
        edges = _edges(snapshots, period, harmonics)
        on_panels = start + edges[:-1, None] + np.outer(np.diff(edges), panel(MOST_NODES).nodes)
        values, times = snapshots.columns(on_panels)[:, :, 0], candidates(residual.candidates)
        if harmonics is None:  # some nodes of every panel are candidates too, for a pulse that the others miss
            stride = max(1, min(7, on_panels.size // CANDIDATES))
            is_wide = np.diff(edges) > _SLIVER * time_grain(model)
            times = np.append(times, on_panels[is_wide, _END_NODES:-_END_NODES:stride])
        sampled = Waveform(edges, values, edges[:0], start).cardinal(times)[:, None]
        basis = snapshots.basis(sampled)
    except (OverBudget, NoBasis):
        return None
    residual, nodes = measure_residual(snapshots, sampled, basis), pick_nodes(basis.of(sampled))
    if not residual.is_complete or len(nodes) >= most:
        return None
    cardinal = values @ basis.basis[0] @ np.linalg.pinv(basis.of(sampled)[0, nodes])
    waveform = Waveform(edges, cardinal, times[nodes] - start, start)
    return PeriodRule(waveform, residual.states + PANEL_TOLERANCE * (harmonics is None))


def _edges(snapshots: Snapshots, period: float, harmonics: int | None) -> np.ndarray:
    """Of panels that resolve the first period, as times since its start."""
    if harmonics is not None:
        return np.linspace(0, period, math.ceil(max(harmonics, 1) / _HARMONICS_A_PANEL) + 1)
    start, known = snapshots.model.span.start, snapshots.subject.signal.cycle.profile.edges[1:-1]
    parts = subdivide(snapshots, np.array([start]), np.array([period]), Start(period / _ROUGH_PANELS, known), Budget())
    return np.concatenate([*(part.starts - start for part in parts), [period]])
