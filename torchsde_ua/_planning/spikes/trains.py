"""The rules of a train of spikes: one learned period if it repeats exactly, and otherwise a scan that meets each."""

from dataclasses import replace

import numpy as np

from ..._probing.model import Train
from ..._probing.probe import Probe
from ..._probing.resolution import repeats_throughout
from ..._rules.times import as_double, scattered
from ..._settings import MAX_HARMONICS
from ..learning.one_period import learn_waveform
from ..plan import Plan
from ..pulses import can_resolve
from ..quadrature import Quadrature
from ..sweep import Misses, sweep

DENSE = 4  # spikes in a step, from which no step is divided at them
_MANY = 256  # spikes in all: with fewer, a single one may move the state far
_A_WIDTH = 4  # samples of a scan, whose nodes are unevenly spaced
_ALIKE = 1e-3  # of a spike's height, over many periods: more is a slow change
_PLACES = 12


def periodic_rule(plan: Plan, probe: Probe, train: Train) -> Quadrature | None:
    starts, lengths = plan.mesh.intervals(0, plan.mesh.steps)
    span, period, h = probe.span, train.period, float(lengths.max())
    if period is None or DENSE * period > h or train.noisy or plan.jumps or plan.settings.harmonics is not None:
        return None
    centres = np.array(train.centres)[:, None]
    turns = np.round((span.places(scattered(_PLACES), 2 * period) + period - centres) / period)
    here = probe(centres)
    changes = np.median(probe.size(probe(centres + period * turns) - here).max(-1), 1)  # one may fall on an edge
    if changes.max() > _ALIKE or not repeats_throughout(probe, period):
        return None
    if (learned := learn_waveform(probe.model, period, None, plan.carried.origin, MAX_HARMONICS)) is None:
        return None
    found = Quadrature(
        h, as_double(period), MAX_HARMONICS, 1, misfit=learned.misfit, waveform=learned.waveform, rough=True
    )
    misses = sweep(_coarse(probe), found, starts, lengths)
    return None if (misses.drift | misses.noise).any() else found


def is_dense(probe: Probe, train: Train, h: float) -> bool:
    """Whether the steps are left whole, each with many spikes."""
    span = probe.span.length
    return DENSE * train.gap <= h and (span > _MANY * train.gap or not can_resolve(probe, span / train.width))


def is_affordable(probe: Probe, train: Train, h: float, limit: float) -> bool:
    widths = probe.span.length / train.width
    return _A_WIDTH * widths <= limit and (is_dense(probe, train, h) or can_resolve(probe, widths))


def missed_everywhere(probe: Probe, train: Train, base: Quadrature, starts: np.ndarray, lengths: np.ndarray) -> Misses:
    """Every step holds spikes, so no fine sweep is needed to tell which."""
    misses = sweep(_coarse(probe), base, starts, lengths)
    times = np.append(misses.times, np.resize(train.centres, len(misses.times) + 1))
    return misses._replace(drift=misses.drift | True, noise=misses.noise | train.noisy, times=times)


def _coarse(probe: Probe) -> Probe:
    return Probe(replace(probe.model, train=None))
