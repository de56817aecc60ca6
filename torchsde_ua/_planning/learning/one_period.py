"""Learns the rule of a drift that repeats exactly, from one period."""

import math
from typing import NamedTuple

import numpy as np

from ..._probing.model import Model
from ..._rules.panels import panel
from ..._rules.selection import pick_nodes
from ..._rules.times import irregular
from ..._rules.waveform import Waveform
from .breadth import CANDIDATES, FEW_CANDIDATES, broad_enough, measure_misfit
from .columns import Breadth, Columns
from .patches import PANEL_MISFIT, first_layout
from .scanning import TooLong, scan

_NODES = 32
_HARMONICS_A_PANEL = 3  # which those nodes interpolate to rounding
_RESOLUTION = 1e-3  # of the period, for a waveform with jumps: a narrower pulse may be missed
_LIMIT = 10**5  # samples: some thousand jumps in a period


class Learned(NamedTuple):
    waveform: Waveform
    misfit: float


def learn_waveform(model: Model, period: float, harmonics: int | None, origin: float, most: int) -> Learned | None:
    """`harmonics` resolve the drift, if any do. None unless it takes fewer than `most` nodes."""
    start, spikes = model.span.start, model.train.centres if model.train else ()
    rule, edges = panel(_NODES), np.linspace(0, period, math.ceil((harmonics or 1) / _HARMONICS_A_PANEL) + 1)

    def candidates(count: int) -> np.ndarray:  # at the same phases in every leg of a solve
        return start + (np.append(origin + period * irregular(count), spikes) - start) % period

    def make(breadth: Breadth) -> Columns:
        return Columns(model, breadth, (), False, candidates(FEW_CANDIDATES // 2))

    columns, misfit = broad_enough(make, Breadth(), lambda columns, count: columns(candidates(count))[None], most)
    if not misfit.complete or misfit.shapes >= most or columns.groups > 1:
        return None
    if harmonics is None:
        spacing = min(_RESOLUTION * period, model.train.width / 2 if model.train else math.inf)
        try:
            limit = _LIMIT + 2 * period / spacing
            found = scan(columns, np.array([start]), np.array([period]), first_layout(spacing), limit)
            edges = np.concatenate([*(part.starts - start for part in found), edges[-1:]])
        except TooLong:
            return None
    on_panels = start + (edges[:-1, None] + np.diff(edges)[:, None] * rule.nodes)
    values, times = columns(on_panels)[:, :, 0], candidates(misfit.candidates)
    if harmonics is None:  # some nodes of every panel, for a pulse that the others miss
        times = np.append(times, on_panels[:, 5 : -5 : max(1, min(7, len(on_panels) * _NODES // CANDIDATES))])

    sampled = Waveform(edges, values, edges[:0], model.span).cardinal(times)[:, None]
    shapes = columns.shapes(sampled)
    misfit, nodes = measure_misfit(columns, sampled, shapes), pick_nodes(shapes.of(sampled))
    if not misfit.complete or len(nodes) >= most:
        return None
    cardinal = values @ shapes.basis[0] @ np.linalg.pinv(shapes.of(sampled)[0, nodes])
    return Learned(
        Waveform(edges, cardinal, times[nodes] - start, model.span), misfit.states + PANEL_MISFIT * (harmonics is None)
    )
