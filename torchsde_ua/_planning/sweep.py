"""Tests a quadrature in every step, densely enough to find a pulse that a sample of the steps would miss."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._rules.gauss import GaussRule
from .._rules.rule import Rule
from .._rules.times import as_double, spaced
from .model import Model
from .precision import time_grain
from .probe import DIFFUSION, DRIFT, Probe
from .quadrature import Quadrature
from .resolution import SLOW_NODES
from .time_traits import has_no_pulses, is_opaque, signal_sampler, uses_time

# No stretch of this share of the span goes without a sample: where vmap takes the SDE, and where each is a call.
_RESOLUTION, _LOOPED_RESOLUTION = 1e-4, 2e-3
_MISS = 2e-4  # of the drift's size in the step: twice what the audit takes a second look at
_KINKED_MISS = 0.5  # of a derivative that jumps with every ReLU: only a shape that the rule lacks altogether
_ROWS = 2  # a feature in t shows at almost any state
_ENTRIES = 2**22


class Misses(NamedTuple):
    drift: np.ndarray  # for each step, whether the rule missed it
    noise: np.ndarray
    times: np.ndarray  # where the worst misses were
    means: np.ndarray  # (steps, d): of the drift's size; 0 where it was not sampled
    peaks: np.ndarray


def resolution(probe: Probe, h: float) -> float:
    """The longest stretch of time that planning may leave without a sample."""
    looped = is_opaque(probe.model)
    if (looped and not probe.cheap) or has_no_pulses(probe.model):
        return h / 2
    return probe.span.length * (_LOOPED_RESOLUTION if looped else _RESOLUTION)


def sweep(probe: Probe, quadrature: Quadrature, starts: np.ndarray, lengths: np.ndarray) -> Misses:
    model, spacing = probe.model, resolution(probe, quadrature.step)
    drift, noise = np.zeros((2, len(starts)), bool)
    means, peaks = np.zeros((2, len(starts), probe.y.shape[1]))
    suspects, times = np.arange(len(starts)), [np.zeros(0)]

    def misses(sample: Callable[[np.ndarray], np.ndarray], size: int, slow: bool) -> tuple[np.ndarray, ...]:
        steps = starts[suspects], lengths[suspects]
        rules = (
            [(np.arange(len(suspects)), GaussRule(steps[1], SLOW_NODES))] if slow else quadrature.rules(model, *steps)
        )
        found = list(_misses(model, sample, size, rules, *steps, spacing))
        order = np.concatenate([part[0] for part in found]).argsort()
        return tuple(np.concatenate(column)[order] for column in list(zip(*found))[1:])

    if not probe.cheap and (signals := signal_sampler(model)):
        for slow in (True, False):  # where either rule follows all signals, the drift has no pulse
            if len(suspects):
                miss, size, *_ = misses(lambda t: signals(t)[..., None, :], 64, slow)
                suspects = suspects[(miss > _MISS * size).any((1, 2))]

    y = probe.y[:_ROWS] if model.separable else probe.y
    tests = [(model, _MISS + 2 * quadrature.misfit)]
    tests += [(replace(model, parameters=model.trained), _KINKED_MISS + 2 * quadrature.misfit)] * model.blind
    for tested, tolerance in tests if len(suspects) else ():
        near, (drift_varies, noise_varies) = Probe(tested, y, np.arange(len(y))), uses_time(model)
        passes = [(False, [(drift, DRIFT)] * drift_varies + [(noise, DIFFUSION)] * quadrature.fast_diffusion)]
        passes.append((True, [(noise, DIFFUSION)] * (noise_varies and not quadrature.fast_diffusion)))
        for slow, targets in (one for one in passes if one[1]):
            miss, size, mean, worst = misses(near, len(y) * near.scale.size, slow)
            means[suspects], peaks[suspects] = mean[:, 0], size[:, 0]
            usual = np.maximum(
                size, np.maximum(np.median(size, 0), np.tensordot(lengths[suspects], mean, 1) / lengths.sum())
            )
            missed = (miss > tolerance * usual + 8 * near.floor[:, 0]).any(2)
            for flags, groups in targets:
                flags[suspects] |= missed[:, groups].any(1)
                times.append(worst[missed[:, groups].any(1)])
    return Misses(drift, noise, np.concatenate(times), means, peaks)


def _misses(
    model: Model,
    sample: Callable[[np.ndarray], np.ndarray],
    size: int,
    rules: Iterable[tuple[np.ndarray, Rule]],
    starts: np.ndarray,
    lengths: np.ndarray,
    spacing: float,
) -> Iterator[tuple[np.ndarray, ...]]:
    """Steps; their largest misses, largest values and mean values, each (steps, groups, d); and their worst times."""
    for index, rule in rules:
        length, nodes = rule.lengths.numpy()[:, None], rule.offsets.detach().numpy()
        inset = np.minimum(np.maximum(1e-5 * length, 4 * time_grain(model)), length / 2)
        offsets = np.hstack((inset, length * spaced(math.ceil(length.max() / spacing)), length - inset))
        cardinal = rule.witness(as_double(offsets))[1].detach().numpy()[..., 0]
        offsets, nodes, cardinal = (np.broadcast_to(x, (len(index), *x.shape[1:])) for x in (offsets, nodes, cardinal))
        most = max(1, _ENTRIES // (size * (offsets.shape[1] + nodes.shape[1])))
        for some in (slice(i, i + most) for i in range(0, len(index), most)):
            t = starts[index[some], None] + np.hstack((nodes[some], offsets[some]))
            values, count = sample(t), nodes.shape[1]
            flat = values.reshape(*t.shape, -1)
            miss = np.abs(flat[:, count:] - cardinal[some] @ flat[:, :count])
            worst = t[np.arange(len(t)), count + miss.sum(2).argmax(1)]
            by_step = (x.max(1).reshape(len(t), *values.shape[2:]).max(2) for x in (miss, np.abs(flat)))
            yield index[some], *by_step, np.abs(values[:, count + 1 : -1]).mean((1, 3)), worst
