"""Divides the steps that hold a pulse. However exact its rule, one step cannot follow a state that moves far."""

import math
from dataclasses import replace

import numpy as np

from .._probing.probe import Probe
from .._probing.time_traits import has_no_pulses
from .._report import Report
from .._rules.times import spaced
from .kicks import Samples, with_even_steps
from .plan import Plan
from .sweep import Misses, resolution

_PEAKED, _BUSY = 4, 2  # a step is looked at if its drift peaks so far above its mean, or its mean above the span's
_FINER = 8  # samples across the narrowest pulse that a sweep finds
_LONE = 0.25  # of the step: a pulse within so short a part of it gets steps of its own
_BACKGROUND = 0.6  # of the step: what the drift does in so much of it is no part of a pulse
_ROUNDINGS = 1e3  # a component within so many times its rounding has no pulse
_END = 1e-3  # of the last step, and of the peak: a drift that is all within so little of the end blows up there
_FEWEST = 6  # of those, so that each sees a smooth drift
_EDGES = np.array([1e-4, 0.02, 0.98, 1 - 1e-4])  # shares of a lone pulse: they keep its flanks out of the long steps
_MARGINS = np.array([-_FINER, 0, 0, _FINER])  # samples: or a long step could keep a sliver of a sharp pulse, unseen
_MOST, _MOST_EACH = 1024, 8  # steps that are added: in any solve, and for each of its own
_ENTRIES = 2**24


def cuts_in_pulses(plan: Plan, probe: Probe, misses: Misses, everywhere: bool, report: Report) -> list[float]:
    """Times that leave no step with much more of the drift than the average step has.

    It looks in the steps that the rule missed, or `everywhere`.
    """
    starts, lengths = plan.mesh.intervals(0, plan.mesh.steps)
    light = resolution(probe, lengths.max()) >= lengths.max() / 2  # such a sweep tells only of a step that is a pulse
    if light and (not plan.jumps or not probe.cheap or has_no_pulses(probe.model)):
        return []
    means, peaks = misses.means, misses.peaks
    at_the_end = probe.span.end - misses.times.max(initial=-np.inf) < _END * lengths[-1]
    if at_the_end and (peaks[-1] > means[-1] / _END).any():  # a singularity, which the check of stability reports
        return []
    usual = lengths @ means / lengths.sum() + _ROUNDINGS * probe.floor[0, 0] + 1e-300
    uneven = everywhere | misses.drift | (lengths < lengths.max() / 2)  # a rule may fit a pulse whose edges are cuts
    hot = np.flatnonzero(uneven & ((peaks > _PEAKED * means + usual) | (means > _BUSY * usual)).any(1))
    if not len(hot):
        return []
    y = probe.few_rows
    values = Probe(replace(probe.model, parameters=()), y, np.arange(len(y)))
    spacing = max(resolution(probe, lengths.max()) / _FINER, lengths[hot].sum() * y.numel() / _ENTRIES)
    fewest = _FINER if probe.model.equation.looped else 4 * _FINER
    times = [starts[i] + lengths[i] * spaced(max(math.ceil(lengths[i] / spacing), fewest)) for i in hot]
    sizes, sampled = np.array(list(map(len, times))), values(np.concatenate(times))[:, 0]
    drifts = np.split(sampled, sizes.cumsum()[:-1])
    usual = usual + sum(lengths[i] * (np.abs(f).mean((0, 1)) - means[i]) for i, f in zip(hot, drifts)) / lengths.sum()
    usual = np.maximum(usual, 1e-300)

    activities = [(np.abs(f) / usual).max((1, 2)) for f in drifts]
    wanted = np.array([activity.mean() for activity in activities]) * lengths[hot] / lengths.max()
    wanted *= min(1, (_MOST + _MOST_EACH * len(starts)) / max(wanted.sum(), 1))
    cuts: list[float] = []
    for i, f, activity, count in zip(hot, drifts, activities, wanted):
        departure = (np.abs(f - np.median(f, 0)) / usual).max((1, 2))
        pulse = np.maximum(departure - 2 * np.quantile(departure, _BACKGROUND), 0)
        share = min(pulse.sum() / activity.sum(), 1) if pulse.any() else 0.0
        if not share or np.ptp(_quantiles(pulse, _EDGES[1:3])) >= _LONE:
            places = _quantiles(activity, _even(count))
        else:  # the rest of the step may be busy too, as on the flank of a wider pulse
            edges = _quantiles(pulse, _EDGES) + _MARGINS / len(pulse)
            places = np.append(edges[(edges > 0) & (edges < 1)], _quantiles(pulse, _even(max(share * count, _FEWEST))))
            places = np.append(places, _quantiles(np.maximum(activity - pulse, 0), _even((1 - share) * count)))
        cuts += (starts[i] + lengths[i] * places).tolist()
    samples = Samples(
        np.concatenate(times), np.repeat(lengths[hot] / sizes, sizes), (sampled / usual).reshape(len(sampled), -1)
    )
    points, order = np.append(starts, probe.span.end), int(plan.method.weak_order)
    return with_even_steps(values, samples, np.array(cuts), points, order, report).tolist()


def can_resolve(probe: Probe, widths: float) -> bool:
    """Whether steps can be divided at pulses so narrow that the span holds this many widths."""
    return 4 * widths * probe.few_rows.numel() <= _ENTRIES


def _even(count: float) -> np.ndarray:
    return np.arange(1, round(count)) / round(count) if count >= _BUSY else np.zeros(0)


def _quantiles(density: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The fractions of the step before which these shares of the density lie."""
    return np.interp(shares * density.sum(), np.append(0, density.cumsum()), np.linspace(0, 1, len(density) + 1))
