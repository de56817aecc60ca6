"""Checks the assumption of averaging: that the micromotion, the state's move within a cycle, hardly changes the drift.

The sizes of the drift and of the solution mostly settle that at no cost. Otherwise a few of the method's steps are
compared with resolved solves, and their local errors are extrapolated to a global error. No judgement depends on the
origin or the unit of a component.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import untransformed
from .._equation.finite import largest
from .._equation.isolation import undisturbed
from .._planning.plan import Plan
from .._planning.schedule import Schedule
from .._planning.step import State
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS, PROBE_PATHS, typical_rows
from .._report import Report
from .._rules.times import as_double, scattered
from .statistics import Extreme, SolveStats
from .window import Window, compare, doubling_move

_NOTICEABLE = 6e-3  # the global error that is worth a warning, relative to the range that a component covers
_WIDE = 0.15  # a micromotion of this share of a component's range counts as being of order one
_PROPORTIONAL = 8  # a force that doubles only over more than this many times the state counts as independent of it
_RESOLVED = 4  # with this many steps in a cycle, the error is the ordinary one of a coarse step
_CYCLES, _FEW_CYCLES = 16, 4  # the cycles in a window, where calls of f are cheap and where they are not
_HARMLESS = 0.1  # no more windows are taken if the first two bound the error by this share of what is allowed
_PEAKY = 3  # a drift this many times larger at a rule's nodes than at its check nodes consists of pulses
_PULSES_A_CYCLE = 1024  # a window resolves pulses as narrow as a cycle over this, unless their width is known
# The lags at which the drift is compared with itself, in steps; the shortest is a billionth.
_LAGS = 4.0 ** -np.arange(16)


class GlobalError(NamedTuple):
    """The estimated error of each component at the end of the span."""

    steady: np.ndarray  # from the local errors that have the same sign in all steps
    erratic: np.ndarray  # from those whose sign varies
    micromotion: np.ndarray  # the amplitude of the state's oscillation
    size: np.ndarray  # the scale against which the errors are judged


@np.errstate(invalid="ignore", over="ignore")
def judge_averaging_error(schedule: Schedule, stats: SolveStats, peak: Extreme | None, report: Report) -> None:
    """Record the averaging error in the report, and warn if it is large. `peak` is the step of the largest drift."""
    plan, model, tapes = schedule.plan, schedule.plan.model, schedule.plan.model.equation.tapes
    if plan.micromotions:
        report.averaging_error = np.max([micromotion.error for micromotion in plan.micromotions.values()], 0)
    if not stats.states or (tapes and not tapes.drift.uses_time and model.equation.frame is None):
        return
    pulses = _pulse_heights(schedule, stats)
    drift = stats.drift if pulses is None else np.maximum(stats.drift, pulses)
    extent = stats.extent if model.equation.frame is None else model.rounding.mixed(stats.extent + stats.magnitude)
    noise = 2 * model.rounding(np.stack((drift, drift)), model.y)[0]
    real = ~((drift > 0) & (drift <= noise))  # in the other components the drift is the rounding of a zero
    extent = np.where(real, extent, np.inf)
    follows_drift = (drift * plan.step <= 3 * stats.move)[real].all() and (stats.move <= extent / _RESOLVED).all()
    if not follows_drift and not _plainly_weak(plan, drift, extent, plan.quadrature.length or math.pi * plan.step):
        with undisturbed(model.user.owner, model.y.device), untransformed():
            _measure(schedule, stats, peak, drift, extent, pulses is not None, report)


def _allowed(plan: Plan) -> float:
    """Return the relative global error that passes: at least what the method's order leads one to expect."""
    return max(_NOTICEABLE, (plan.step / plan.model.span.length) ** plan.method.weak_order)


def _plainly_weak(plan: Plan, drift: np.ndarray, size: np.ndarray, cycle: float) -> bool:
    """Return whether the steps resolve the cycle, or a bound shows that the averaging error is small.

    If the drift changes by its own size over the state's range, its Lipschitz constant is r = drift / size. A method
    of order p then leaves out (r cycle / 2π)^p r T over a span T.
    """
    rate = (drift / np.where(size > 0, size, np.inf)).max()
    bound = (rate * min(cycle / (2 * math.pi), plan.step / 2)) ** plan.method.weak_order * rate * plan.model.span.length
    at_rest = ((size == 0) & (drift > 0)).any()  # a resonant step may hide every move
    return cycle > _RESOLVED * plan.step or (bound <= _allowed(plan) and not at_rest)


def _measure(
    schedule: Schedule,
    stats: SolveStats,
    peak: Extreme | None,
    drift: np.ndarray,
    extent: np.ndarray,
    pulsed: bool,
    report: Report,
) -> None:
    """Sharpen the bound with the drift's cycle and the state's scale. If it still fails, measure the global error."""
    plan = schedule.plan
    states = {**({peak.step: peak.state} if peak else {}), **stats.states}
    states = {n: _few_paths(schedule, state) for n, state in states.items()}
    first = next(iter(states))
    time, y = schedule.mesh.time(first), states[first][0]
    width, cycle = _narrowest_pulse(plan, plan.quadrature.length or _cycle(schedule, time, y), pulsed)
    if _plainly_weak(plan, drift, extent, cycle) or cycle > plan.model.span.length / 2:
        return
    # A force in proportion to the state gives the state a scale, even if it hardly moves.
    scale = doubling_move(plan, time, cycle, y, drift * min(cycle / (2 * math.pi), plan.step / 2))
    scale = np.where(scale <= _PROPORTIONAL * stats.magnitude, scale, 0)
    if not _plainly_weak(plan, drift, np.maximum(extent, scale), cycle):
        _report(plan, _global_error(schedule, states, cycle, width, extent, scale), cycle, report)


def _narrowest_pulse(plan: Plan, cycle: float, pulsed: bool) -> tuple[float | None, float]:
    """Return the width of the narrowest pulse that a window must resolve, if any, and the cycle to use with it.

    `cycle` is the drift's period or an estimate of it, and `pulsed` says whether the rule's nodes met pulses.
    """
    signal = plan.signal
    if pulses := signal.cycle.pulses if not signal.period or plan.slowest * signal.period <= 2 * math.pi else []:
        return min(pulse.width for pulse in pulses), min(
            cycle, signal.period or np.ptp(signal.cycle.profile.edges) / len(pulses)
        )
    if not pulsed:
        return None, cycle
    cycle = plan.quadrature.length or plan.step / _FEW_CYCLES  # scattered samples cannot estimate a cycle of pulses
    return cycle / _PULSES_A_CYCLE, cycle


def _report(plan: Plan, found: GlobalError, cycle: float, report: Report) -> None:
    """Record the global error, and warn if it exceeds what is allowed."""
    (steady, erratic, micromotion, size), order, allowed = found, plan.method.weak_order, _allowed(plan)
    report.averaging_error, size = np.minimum(steady + erratic, size), np.where(size > 0, size, np.inf)
    error = ((steady + erratic) / size).max()
    # A micromotion of order one gets less room. Only at first order is its erratic error the method's usual O(dt).
    wide = ((steady + erratic * (order > 1)) / size * (micromotion > _WIDE * size)).max()
    if error > allowed or wide > max(_NOTICEABLE, allowed / 3):
        amount = f"about {error:.1g} of" if error < 1 else "as large as"
        report.add(
            "amplitude",
            f"The oscillation is too strong for `{plan.method.name}`: one cycle moves the state enough to change the "
            f"drift. The estimated error is {amount} the range that the state covers. Use `ua_stroboscopic`, if the "
            "drive is periodic; or "
            + "`ua_rk2`, which follows a stronger drive; or " * (order < 2)
            + "move a large linear part to `fast_linear`; or " * (plan.model.equation.frame is None)
            + f"lower `dt` well below the cycle, {cycle:.3g}.",
        )


def _pulse_heights(schedule: Schedule, stats: SolveStats) -> np.ndarray | None:
    """Return the height of the pulses in each component, if most steps hold some and the check nodes fell between."""
    plan = schedule.plan
    if not plan.quadrature.rough and not plan.quadrature.tables:
        return None
    sample = plan.model.equation.tolerant.drift
    with undisturbed(plan.model.user.owner, plan.model.y.device), untransformed():
        steps = [(schedule.step(n).times, _few_paths(schedule, x)[0]) for n, x in list(stats.states.items())[:3]]
        peaks = np.median([to_numpy(largest(sample(*step), (0, 1))) for step in steps], 0)
    return peaks if (peaks > _PEAKY * stats.drift).any() else None


def _few_paths(schedule: Schedule, state: State) -> State:
    rows = typical_rows(state[0], PROBE_PATHS)
    return tuple(x[rows] for x in state) if schedule.plan.model.separable else state


def _is_cheap(schedule: Schedule, y: Tensor) -> bool:
    return len(y) <= 4 * FEW_PATHS and not schedule.plan.model.equation.looped


def _cycle(schedule: Schedule, time: float, y: Tensor) -> float:
    """Estimate the length of a cycle of a drift that has no known period, or return inf if it hardly oscillates.

    The estimate is the period of the sine whose mean change |f(t + lag) - f(t)| grows with the lag as fast as that of
    the fastest component.
    """
    h, span = schedule.plan.step, schedule.mesh.span
    bases = max(min(time, span.end - 2 * h), span.start) + h * scattered(16 if _is_cheap(schedule, y) else 4)
    equation = schedule.plan.model.equation.tolerant
    times = as_double(np.minimum(bases + h * np.append(0, _LAGS)[:, None], span.end))
    if len(y) <= 4 * FEW_PATHS:
        samples = equation.drift(times.flatten(), y).unflatten(0, times.shape)
    else:
        samples = torch.stack([equation.drift(some, y)[:, :: len(y) // FEW_PATHS].clone() for some in times])
    values = np.ma.masked_invalid(to_numpy(samples))  # the means are over the samples inside the SDE's domain
    changes, level = abs(values[1:] - values[0]).mean((1, 2)), abs(values).mean((0, 1, 2))
    relative = (changes / level).max(1).filled(0)
    if not (large := np.flatnonzero(relative > 0.15)).size:  # the oscillation is a small part of the drift
        return math.inf
    lag = large[-1]
    return 2 * math.pi * h * _LAGS[lag] / relative[lag] * min(relative.max(), 1.0)


def _global_error(
    schedule: Schedule,
    states: dict[int, State],
    cycle: float,
    width: float | None,
    extent: np.ndarray,
    scale: np.ndarray,
) -> GlobalError:
    """Measure the local error at the steps that start from `states`, and extrapolate it to the whole span.

    The errors accumulate over the span, or over the time in which the averaged drift damps them if that is shorter.
    Over n steps their mean adds up n times, and their scatter sqrt(n) times.
    """
    plan, mesh = schedule.plan, schedule.mesh
    windows, rests = list[Window](), []
    for (n, state), share in zip(states.items(), scattered(len(states))):
        window, rest = _local_error(schedule, n, state, cycle, width, share)
        windows.append(window)
        rests.append(rest)
        errors, noise_errors, micromotions, decays = map(np.array, zip(*windows))
        micromotion = micromotions.max(0)
        size = np.maximum.reduce([extent - 2 * micromotion, micromotion, scale])
        bounds = np.abs(errors) + np.abs(rests), np.abs(noise_errors)
        of_drift, of_noise = np.fmax.reduce(bounds, (1, 2), initial=0)  # over the paths inside the SDE's domain
        bound = of_drift * mesh.steps + of_noise * mesh.span.length**0.5
        if len(windows) == 2 and (bound <= _HARMLESS * _allowed(plan) * size).all():
            break

    if (lost := np.isinf(errors).any((0, 1))).any():
        return GlobalError(np.where(lost, size, 0), 0 * micromotion, micromotion, size)
    horizon = min(mesh.span.length, max(plan.step, 1 / (np.median(decays) + 1e-300)))
    steps, secular = horizon / plan.step, np.array(rests)
    piled = steps**0.5
    if plan.quadrature.length:  # an error that follows the phase cancels after a beat between step and period
        errors, secular = errors + secular, np.zeros_like(secular)
        piled = min(piled, 1.5 / (abs(math.sin(math.pi * plan.step / cycle)) + 1e-300))
    steady = (_bias(errors, 1) + _bias(secular, 3)) * steps + _bias(noise_errors, 1) * horizon**0.5
    return GlobalError(steady.max(0), np.ma.masked_invalid(errors).std(0).max(0).filled(0) * piled, micromotion, size)


def _local_error(
    schedule: Schedule, n: int, state: State, cycle: float, width: float | None, share: float
) -> tuple[Window, np.ndarray]:
    """Return the comparison over a window at the start of step n, and the error extrapolated to the rest of the step.

    A window of a periodic drift ends at the same phase as the step. Any other ends `share` of the way into a cycle.
    """
    plan, start, h = schedule.plan, schedule.mesh.time(n), schedule.mesh.size(n)
    whole = cycle * (_CYCLES if _is_cheap(schedule, state[0]) and not width else _FEW_CYCLES)
    length = h if h < whole + 2 * cycle else whole + (h % cycle if plan.quadrature.length else cycle * share)
    window = compare(plan, start, length, cycle, state, width)
    of_whole = window.error  # without a period, only the mean over several windows isolates the error of whole cycles
    if plan.quadrature.length and length < h:  # two windows that end at one phase differ by whole periods' error
        of_whole = 2 * (of_whole - compare(plan, start, length - whole / 2, cycle, state, width).error)
    return window, of_whole * (h - length) / whole


def _bias(samples: np.ndarray, doubt: float) -> np.ndarray:
    """Return the size of the mean of the finite samples, less `doubt` standard errors. With none, no bias is shown."""
    finite = np.ma.masked_invalid(samples)
    return (abs(finite.mean(0)) - doubt * finite.std(0) / finite.count(0) ** 0.5).clip(0).filled(0)
