"""Takes stock of the spikes of an SDE. One that a sample met by luck stands for many that none met."""

import contextlib
import math
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch

from ..._equation.clock import Clock
from ..._probing.model import Model, Train
from ..._probing.precision import FLOAT64_REMEDY, time_grain
from ..._probing.probe import DIFFUSION, Probe
from ..._probing.resolution import WORTH_SAYING
from ..._probing.time_traits import has_no_pulses, is_opaque, signal_sampler
from ..._report import Report
from ..._rules.mesh import Mesh
from ..._rules.times import Span, irregular
from .gates import STARTS, gate_times
from .measuring import Spike, spike_at
from .recurrence import leading_edge, period_between, successors
from .trains import DENSE

_MET, _LOOPED_MET = 12, 3  # of the times at which a sample met something unforeseen, those that are looked at
_LOOK, _LOOPED_LOOK = 2**16, 2**10  # samples in which the next spike is looked for
_LONGER = 128  # times as many, where there surely is one
_TRIED_LAGS = 4  # the most spikes of one kind in a period
_NEGLIGIBLE = 1e-5  # of the mean size of the drift
_USUAL = 64  # samples that give that size
_OWN_STEP = 4  # reaches: a spike in a step that was cut so short is seen there
_SIDES = np.array([-4, -1, 0, 1, 4])  # reaches from a spike at which steps end: the outer ones take its tails
_NEAR, _SLIVER = 0.1, 1e-3  # of a width: a mesh point that serves as an edge, and a step too short to take
_MOST_EDGES = 10**5  # periods whose spikes get steps of their own
_WITHIN = 1e-4  # of the rounding of t: only a precise t tells apart two times so near an edge
_NOISY = 0.01  # of the diffusion: so large a change across a spike is no slope


class Census(NamedTuple):
    clock: Clock  # precise enough for the spikes
    edges: list[float]  # of the spikes, if there are few
    train: Train | None  # if there are many
    sliver: float = math.inf  # the shortest step that is worth taking

    def told(self, model: Model) -> Model:
        return replace(model.with_clock(self.clock), train=self.train)


class _View:
    """The SDE as a flat signal; or, if it is costly, only what it learns of t."""

    def __init__(self, model: Model, probe: Probe) -> None:
        y = probe.few_rows
        self._probe = Probe(model, y, np.arange(len(y)))
        self._sample = (None if probe.cheap else signal_sampler(model)) or self._probe

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self._sample(times).reshape(*times.shape, -1)

    def floor(self) -> np.ndarray:
        if self._sample is not self._probe:
            return np.zeros(1)
        return np.repeat(self._probe.floor, len(self._probe.y), 1).ravel()


def take_census(probe: Probe, met: np.ndarray, mesh: Mesh | None, spacing: float, report: Report) -> Census | None:
    """`met` holds times at which samples, `spacing` apart, met something unforeseen. None if there is no spike.

    Without a mesh to cut, even a few spikes count as a train.
    """
    model, span, looped = probe.model, probe.span, is_opaque(probe.model)
    if has_no_pulses(model) or not (probe.cheap or signal_sampler(model)):
        return None
    met = met[:: len(met) // (_LOOPED_MET if looped else _MET) + 1]
    view = _View(model, probe)
    spikes, lucky = _spikes(view, model, met, mesh, spacing)
    if spikes and (wide := _with_finer_clock(model, probe, view, spikes)):
        model, view = wide, _View(wide, probe)
        spikes, lucky = _spikes(view, model, met, mesh, spacing)
    if not spikes:
        return None

    spike = spikes[0]
    few = not lucky and len(spikes) <= STARTS / 2  # every descent led to one of these
    look = (_LOOPED_LOOK if looped else _LOOK) * (1 if few else _LONGER)
    later = list(islice(successors(view, span, spike, look), _TRIED_LAGS))
    gap = abs(later[-1] - spike.centre) / len(later) if later else span.length / len(spikes)
    usual = np.abs(view(span.places(irregular(_USUAL)))).mean(0)
    if all(abs(x.height) * x.width < _NEGLIGIBLE * usual[x.entry] * gap for x in spikes):
        return None
    if (blur := time_grain(model) / spike.width) > WORTH_SAYING:
        report.add(
            "precision",
            f"The precision of t ({model.equation.clock.dtype}) blurs pulses of width {spike.width:.1g}, whose area "
            f"can be off by {blur:.1g} of itself. {FLOAT64_REMEDY}",
        )
    period = next(filter(None, (period_between(view, span, spikes, time) for time in later)), None)
    if mesh and ((few and not later) or (period and DENSE * period > mesh.dt and span.length / period <= _MOST_EDGES)):
        twins = [spike._replace(centre=t) for t in later if period and abs(t - spike.centre) < period - spike.reach]
        edges, width = _edges([*spikes, *twins], period, span), min(x.width for x in spikes)
        return Census(model.equation.clock, _apart(edges, mesh, _NEAR * width), None, _SLIVER * width)
    centres, exact = np.array([x.centre for x in spikes]), Probe(model)
    inside, beside = exact(np.stack((centres, np.minimum(centres + [x.reach for x in spikes], span.end))))
    noisy = bool(exact.size(inside - beside)[:, DIFFUSION].max() > _NOISY)
    return Census(model.equation.clock, [], Train(spike.width, gap, period, noisy, tuple(centres.tolist())))


def _spikes(view: _View, model: Model, met: np.ndarray, mesh: Mesh | None, spacing: float) -> tuple[list[Spike], bool]:
    """Those that are narrower than the spacing, and whether some were found by luck alone.

    The first is the middle one of the narrowest kind, since the widths of one kind may dwindle to nothing, as in PWM.
    """
    gated, kinds, lucky = gate_times(model), list[list[Spike]](), False
    for i, times in enumerate([*gated, *met[:, None]]):
        kind = list[Spike]()
        for time in np.unique(times).tolist():
            spike = spike_at(view, view.floor, model.span, time, 4 * spacing)
            if spike:  # seen from its flank, it seems to reach farther
                spike = spike_at(view, view.floor, model.span, spike.centre, 4 * spacing) or spike
            hidden = spike and spike.width < spacing and (mesh is None or _is_hidden(spike, mesh))
            if spike and hidden and not any(_is_same(spike, other) for some in (*kinds, kind) for other in some):
                kind.append(spike)
        if kind:
            kinds, lucky = [*kinds, sorted(kind, key=lambda spike: spike.width)], i >= len(gated)
    middles = sorted((kind[len(kind) // 2] for kind in kinds), key=lambda spike: spike.width)
    return list(dict.fromkeys(middles + [spike for kind in kinds for spike in kind])), lucky


def _edges(spikes: list[Spike], period: float | None, span: Span) -> list[float]:
    """Around each of these spikes, in every period."""
    if period:  # each phase once
        firsts = [x._replace(centre=span.start + (x.centre - span.start) % period - period) for x in spikes]
        spikes = [x for i, x in enumerate(firsts) if not any(_is_same(x, other) for other in firsts[:i])]
    lags = np.arange(0, span.length + 2 * period, period) if period else np.zeros(1)
    return np.add.outer(lags, [x.centre + x.reach * _SIDES for x in spikes]).ravel().tolist()


def _apart(times: list[float], mesh: Mesh, distance: float) -> list[float]:
    """A second point beside one of the mesh would keep the steps inside a spike from being even."""
    points = mesh.intervals(0, mesh.steps)[0]
    before, after = (np.searchsorted(points, np.array(times) + side * distance) for side in (-1, 1))
    return np.array(times)[before == after].tolist()


def _is_same(spike: Spike, other: Spike) -> bool:
    alike = spike.entry == other.entry or 1 / 2 < spike.width / other.width < 2
    return alike and abs(spike.centre - other.centre) <= other.reach


def _is_hidden(spike: Spike, mesh: Mesh) -> bool:
    step = mesh.size(min(mesh.locate(spike.centre)[0], mesh.steps - 1))
    return step > (spike.width if step == mesh.dt else _OWN_STEP * spike.reach)


def _with_finer_clock(model: Model, probe: Probe, view: _View, spikes: list[Spike]) -> Model | None:
    """With `t` in float64, if the SDE takes it and its spikes then look different."""
    clock = model.equation.clock
    if clock.dtype == torch.float64 or model.equation.frame is not None:
        return None
    wide = model.with_clock(clock._replace(dtype=torch.float64))
    with contextlib.suppress(Exception):
        finer = _View(wide, probe)
        edges = np.array([leading_edge(finer, model.span, x, x.centre) for x in spikes[:4]])
        times = edges[np.isfinite(edges), None] + _WITHIN * time_grain(model) * np.array([-1, 1])
        if (np.abs(finer(times) - view(times)) > view.floor()).any():
            return wide
    return None
