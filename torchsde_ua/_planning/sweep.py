"""Tests a quadrature in every step, densely enough to find a pulse that a sample of the steps would miss."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._probing.precision import time_grain
from .._probing.probe import DIFFUSION, DRIFT, Probe
from .._probing.resolution import SLOW_NODES
from .._probing.states import FEW_PATHS
from .._probing.time_traits import has_moving_kinks, has_no_pulses, is_opaque, only_waves, signal_sampler, uses_time
from .._rules.gauss import GaussRule
from .._rules.rule import Rule
from .._rules.times import as_double, scatter, spaced
from .quadrature import Quadrature

# No stretch of this share of the span goes without a sample: where vmap takes the SDE, and where each is a call.
RESOLUTION, _LOOPED_RESOLUTION = 1e-4, 2e-3
_MISS = 2e-4  # of the drift's size in the step: twice what the audit takes a second look at
_KINKED_MISS = 0.05  # where the kinks of a network lie elsewhere in every step, and no rule would do better
_BLIND_MISS = 0.3  # on average, of a derivative that jumps with every ReLU: only a shape that the rule lacks altogether
_ROUNDING_MARGIN = 8  # a miss is a sum of several rounded samples
_TOWERING = 100  # times the size of a step: the rounding of a taller pulse must not hide what goes on in other steps
_INSET = 1e-5  # of a step: how near to its ends it is sampled
_FEW_GAPS = 16  # between the samples of a step: so few are not worth saving
_PLACES = 256  # across the span, that give the typical size
_SHIFTED = 2**15  # weights, up to which each step has times of its own
_ENTRIES = 2**22

Sampler = Callable[[np.ndarray], np.ndarray]


class Misses(NamedTuple):
    drift: np.ndarray  # for each step, whether the rule missed it
    noise: np.ndarray
    times: np.ndarray  # where the worst misses were
    means: np.ndarray  # (steps, d): of the drift's size; 0 where it was not sampled
    peaks: np.ndarray


class _Tested(NamedTuple):
    """Each but the last is (steps, groups, d)."""

    peak_miss: np.ndarray
    peak: np.ndarray
    mean_miss: np.ndarray
    mean: np.ndarray
    worst: np.ndarray  # the time of each step's largest miss


def resolution(probe: Probe, h: float) -> float:
    """The longest stretch of time that planning may leave without a sample."""
    if probe.model.train:
        return probe.model.train.width / 2
    looped = is_opaque(probe.model)
    if (looped and not probe.cheap) or has_no_pulses(probe.model):
        return h / 2
    crowd = len(probe.y) / FEW_PATHS if only_waves(probe.model) else 1  # each path shows the same waveform anew
    return probe.span.length * (_LOOPED_RESOLUTION if looped else min(RESOLUTION * max(crowd, 1), _LOOPED_RESOLUTION))


def sweep(probe: Probe, quadrature: Quadrature, starts: np.ndarray, lengths: np.ndarray) -> Misses:
    model, suspects = probe.model, np.arange(len(starts))

    def test(sample: Sampler, size: int, slow: bool) -> _Tested:
        """The suspects, against the quadrature or against the nodes that resolve what is slow."""
        spacing = resolution(probe, quadrature.step)
        return _test(sample, size, rules(slow, spacing), starts[suspects], spacing, time_grain(model))

    def rules(slow: bool, spacing: float) -> Iterator[tuple[np.ndarray, Rule]]:
        """Steps of like lengths together, since all get the samples of the longest."""
        kinds = np.log2(np.maximum(lengths[suspects] / spacing, _FEW_GAPS)) // 2
        for some in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
            steps = starts[suspects[some]], lengths[suspects[some]]
            own = [(slice(None), GaussRule(steps[1], SLOW_NODES))] if slow else quadrature.rules(model, *steps)
            yield from ((some[index], rule) for index, rule in own)

    if not probe.cheap and (signals := signal_sampler(model)):
        for slow in (True, False):  # where either rule follows all signals, the drift has no pulse
            if len(suspects):
                found = test(lambda t: signals(t)[..., None, :], 64, slow)
                suspects = suspects[(found.peak_miss > _MISS * found.peak).any((1, 2))]

    (drift, noise), times = np.zeros((2, len(starts)), bool), [np.zeros(0)]
    means, peaks = np.zeros((2, len(starts), probe.y.shape[1]))
    y, (drift_varies, noise_varies) = probe.few_rows, uses_time(model)
    targets = {False: [(drift, DRIFT)] * drift_varies, True: []}
    targets[not quadrature.fast_diffusion] += [(noise, DIFFUSION)] * noise_varies
    tolerance = (_KINKED_MISS if has_moving_kinks(model) else _MISS) + 2 * quadrature.misfit
    for blind in (False, True)[: (1 + model.nonsmooth_tangents) * bool(len(suspects))]:
        near = Probe(replace(model, parameters=model.trained) if blind else model, y, np.arange(len(y)))
        for slow in (slow for slow in targets if targets[slow]):
            found = test(near, len(y) * near.scale.size, slow)
            means[suspects], peaks[suspects] = found.mean[:, 0], found.peak[:, 0]
            miss, size = (found.mean_miss, found.mean) if blind else (found.peak_miss, found.peak)
            evenly = np.searchsorted(lengths[suspects].cumsum(), lengths[suspects].sum() * spaced(_PLACES))
            typical = np.median(size[evenly], 0)  # over time, since most steps may lie inside pulses
            usual = np.maximum(typical, np.tensordot(lengths[suspects], found.mean, 1) / lengths.sum())
            allowed = (_BLIND_MISS if blind else tolerance) * model.rounding.raised(np.maximum(size, usual))
            share = np.minimum(_TOWERING * np.maximum(found.peak, usual) / (near.scale + 1e-300), 1)
            floor = np.maximum(near.floor[:, 0] * share, model.rounding(0 * near.scale, y))
            missed = (miss > allowed + _ROUNDING_MARGIN * floor).any(2)
            for flags, groups in targets[slow]:
                flags[suspects] |= missed[:, groups].any(1)
                times.append(found.worst[missed[:, groups].any(1)])
    return Misses(drift, noise, np.concatenate(times), means, peaks)


def _test(
    sample: Sampler,
    size: int,
    rules: Iterable[tuple[np.ndarray, Rule]],
    starts: np.ndarray,
    spacing: float,
    grain: float,
) -> _Tested:
    """`size` is the number of entries in one sample."""
    steps, results = [], []
    for index, rule in rules:
        length, nodes = rule.lengths.numpy()[:, None], rule.offsets.detach().numpy()
        inset, count = np.minimum(np.maximum(_INSET * length, 4 * grain), length / 2), nodes.shape[1]
        fractions = spaced(math.ceil(length.max() / spacing))[None]
        if len(index) * fractions.size * count <= _SHIFTED:  # or at a resonant step all would see the same few phases
            fractions = (fractions + scatter(index)[:, None] / fractions.size) % 1
        inner = np.clip(length * fractions, inset, length - inset)
        offsets = np.hstack([np.broadcast_to(x, (len(inner), x.shape[1])) for x in (inset, inner, length - inset)])
        cardinal = rule.check_node(as_double(offsets.reshape(len(length), -1)))[1].detach().numpy()
        cardinal = cardinal.reshape(-1, offsets.shape[1], count)
        offsets, nodes, cardinal = (np.broadcast_to(x, (len(index), *x.shape[1:])) for x in (offsets, nodes, cardinal))
        most = max(1, _ENTRIES // (size * (offsets.shape[1] + count)))
        for some in (slice(i, i + most) for i in range(0, len(index), most)):
            t = starts[index[some], None] + np.hstack((nodes[some], offsets[some]))
            values = sample(t)
            flat, shape = values.reshape(*t.shape, -1), (len(t), *values.shape[2:])
            miss, sizes = np.abs(flat[:, count:] - cardinal[some] @ flat[:, :count]), np.abs(flat)
            peaks = (x.max(1).reshape(shape).max(2) for x in (miss, sizes))
            means = (x[:, 1:-1].mean(1).reshape(shape).mean(2) for x in (miss, sizes[:, count:]))
            results.append((*peaks, *means, t[np.arange(len(t)), count + miss.sum(2).argmax(1)]))
            steps.append(index[some])
    order = np.concatenate(steps).argsort()
    return _Tested(*(np.concatenate(column)[order] for column in zip(*results)))
