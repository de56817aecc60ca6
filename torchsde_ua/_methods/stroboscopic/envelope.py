"""Fits the steps of `ua_stroboscopic` to the signal.

A leap samples three periods, so it would pass over whatever the envelope does between them. Steps therefore end at the
envelope's breakpoints, and are short where it is steep. The panels of a period end at the breakpoints of the cycle.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._planning.gauss_nodes import Steps
from ..._planning.meshing import cut_in_pulses, measure_turns
from ..._probing.probe import Probe
from ..._report import Report
from ..._rules.mesh import Mesh
from ..._signal.profile import Profile
from ..._signal.reading import DENSE
from ..._signal.signal import Signal
from .grids import FEWEST_LEAPT, Layout

_MOST_CUTS = 4096  # steps that are added, at some milliseconds each
_MOST_PHASES = 32  # breakpoints in a period, past which it is a rough signal and not a smooth one in pieces
_STEEP_LEAP, _LEAP = 3.0, 0.5  # radians of the envelope in a leap: from which it is divided, and in each part then
_STEEP_PIECE, _PIECE = 12.0, 2.0  # the same for a piece that is resolved
# Where panels end around a smooth pulse, as shares of its length.
_PULSE_PHASES = np.array([-0.7, 0, 0.25, 0.5, 0.75, 1, 1.7])


@dataclass(frozen=True)
class Envelope:
    """The signal, with a mesh that ends at the breakpoints of its envelope and has steps in its pulses."""

    signal: Signal
    mesh: Mesh
    profile: Profile
    has_cycle: bool  # whether the carriers were held for the profile, so that each period has their breakpoints

    @cached_property
    def step(self) -> float:
        """The longest."""
        return float(self.mesh.intervals(0, self.mesh.steps)[1].max())

    @cached_property
    def long_steps(self) -> Steps:
        """Those of the longest steps that hold no breakpoint, or else all of them."""
        starts, lengths = self.mesh.intervals(0, self.mesh.steps)
        whole = np.isfinite(self.profile.angles(starts, lengths, self.mesh.margin))
        steps = Steps.longest(starts[whole], lengths[whole]) if whole.any() else Steps.longest(starts, lengths)
        edges = np.union1d(self.profile.breakpoints, self.signal.span)
        return steps.with_pieces(edges[:-1], np.diff(edges), self.profile.breakpoints)

    @property
    def usual_rate(self) -> float:
        """The angular frequency that resolves the signal in most of the span."""
        rate = max(self.profile.usual_rate, self.signal.frequencies.max(initial=0))
        return min(rate, 1 / math.ulp(self.signal.span.magnitude))

    def is_smooth(self, start: float, length: float) -> bool:
        return bool(self.profile.angles(np.array([start]), np.array([length]), 0)[0] <= _STEEP_PIECE)

    def phases(self, length: float) -> tuple[float, ...]:
        """Where the panels end in a period of this length, which is a whole number of the signal's periods."""
        cycle, period = self.signal.cycle, self.signal.period
        if not self.has_cycle or not period or cycle.phases is None:
            return ()
        smooth = [x for x in cycle.pulses if cycle.is_narrow and not cycle.profile.is_straight]
        times = np.ravel([pulse.start + (pulse.end - pulse.start) * _PULSE_PHASES for pulse in smooth])
        phases = np.union1d(cycle.phases, (times / period % 1).round(9))
        copies = max(round(length / period), 1)
        phases = np.sort(np.add.outer(np.arange(copies), phases).ravel()) / copies
        return tuple(phases.tolist()) if len(phases) <= _MOST_PHASES else ()

    def fitted(self, layout: Layout, report: Report) -> Mesh:
        """The mesh, with short steps where the envelope is too steep for the layout."""
        edges, rates = self.profile.edges, self.profile.rates
        limit = _STEEP_LEAP / self.step if layout.leaps else _STEEP_PIECE / layout.piece
        steep = np.flatnonzero((rates > limit) & np.isfinite(rates))
        spacings = _PIECE / rates[steep]
        if layout.leaps:
            spacings = np.maximum(_LEAP / rates[steep], np.minimum(spacings, (FEWEST_LEAPT - 1) * layout.length))
        counts = np.ceil(np.diff(edges)[steep] / spacings)
        starts, lengths = self.mesh.intervals(0, self.mesh.steps)
        unseen = starts[np.isinf(self.profile.angles(starts, lengths, self.mesh.margin))]
        if counts.sum() > _MOST_CUTS:
            unseen, steep = edges[steep], steep[:0]
        if len(unseen) and layout.leaps:
            report.add(
                "long_leap",
                f"The drive's envelope or phase changes abruptly near t={unseen[0]:.6g}, and a leap passes over that. "
                "Lower `dt`, or list times in `jumps` at which steps should end.",
            )
        cuts = [np.linspace(edges[i], edges[i + 1], int(count) + 1) for i, count in zip(steep, counts)]
        return self.mesh.cut(np.concatenate(cuts), 1e-3 * spacings.min()) if cuts else self.mesh


def read_envelope(signal: Signal, probe: Probe, mesh: Mesh, is_periodic: bool, report: Report) -> Envelope:
    """The carriers are held, unless the mesh can follow them: if they are slow, or have few pulses and no period."""
    slowest, cycle = signal.slowest, signal.cycle
    if not cycle.is_smooth:
        slowest = max(slowest, DENSE * 2 * math.pi / mesh.dt)
    has_cycle = signal.period is not None and 2 * math.pi / signal.period >= slowest
    if cycle.is_narrow and not (is_periodic and has_cycle and cycle.phases is not None):
        if len(cycle.profile.edges) * signal.span.length / np.ptp(cycle.profile.edges) <= _MOST_CUTS:
            slowest, has_cycle = math.inf, False
        else:
            width = min((pulse.width for pulse in cycle.pulses), default=np.diff(cycle.profile.edges).min())
            report.add(
                "spikes",
                f"The SDE has pulses of width {width:.1g} that `ua_stroboscopic` may pass over, so the result cannot "
                "be trusted. Use `ua_rk2`, or give them the same times in every period.",
            )
    profile, pulses = signal.profile(slowest), signal.pulses(slowest)
    turns = measure_turns(probe, pulses, signal.period if has_cycle else None)
    mesh = cut_in_pulses(mesh, pulses, profile.breakpoints, turns, 2, report)
    if len(profile.breakpoints) <= _MOST_CUTS:
        mesh = mesh.cut(profile.breakpoints, 0.0)  # a strong drive moves the state even in a sliver of a step
    return Envelope(signal, mesh, profile, has_cycle)
