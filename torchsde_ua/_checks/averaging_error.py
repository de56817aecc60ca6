"""Checks what the theory assumes: that the oscillation moves the state too little to change the result.

The sizes of the drift and of the solution mostly settle that at no cost. If not, the damage is measured: a few of the
method's steps are held against resolved solves. No judgement depends on the origin or the unit of a component.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._planning.schedule import Schedule
from .._planning.step import State
from .._planning.sweep import RESOLUTION
from .._probing.rounding import to_numpy
from .._probing.states import FEW_PATHS, PROBE_PATHS, typical_rows
from .._report import Report
from .._rules.times import as_double, scattered
from .course import Course
from .strain import Moment
from .window import Window, compare, doubling_move

_NOTICEABLE = 6e-3  # of the range that a component covers
_WIDE = 0.15  # a swing of this share of the range is of order one
_PROPORTIONAL = 8  # times the state: a force that doubles only over a longer move counts as independent of it
_RESOLVED = 4  # steps a cycle, from which the error is the ordinary one of a coarse step
_CYCLES, _FEW_CYCLES = 16, 4  # in a window, and where calls are dear
_HARMLESS = 0.1  # of what is allowed: if a bound from the first two windows is below it, no more are taken
_PEAKY = 3  # times the largest drift that the audit met: a learned rule's nodes then lie in pulses
_PULSES_A_CYCLE = 256  # widths of the narrowest pulse that a window resolves, unless the model has a `train`
_LAGS = 4.0 ** -np.arange(16)  # in steps: the shortest is a billionth


class Damage(NamedTuple):
    """For each component, at the end of the span."""

    steady: np.ndarray  # from the errors that have the same sign in all steps
    erratic: np.ndarray
    swing: np.ndarray
    size: np.ndarray  # by which to judge them


@np.errstate(invalid="ignore", over="ignore")
def judge_averaging_error(schedule: Schedule, course: Course, peak: Moment | None, report: Report) -> None:
    plan, model = schedule.plan, schedule.plan.model
    if plan.micromotions:
        report.averaging_error = np.max([swing.error for swing in plan.micromotions.values()], 0)
    tapes, h, order = model.equation.tapes, plan.step, int(plan.method.weak_order)
    if not course.states or (tapes and not tapes.drift.uses_time and model.equation.frame is None):
        return
    pulses = _pulses(schedule, course)
    drift = course.drift if pulses is None else np.maximum(course.drift, pulses)
    size = course.extent if model.equation.frame is None else model.rounding.mixed(course.extent + course.magnitude)
    noise = 2 * model.rounding(np.stack((drift, drift)), model.y)[0]
    real = ~((drift > 0) & (drift <= noise))  # the others are cancelled zeros
    size = np.where(real, size, np.inf)
    allowed = max(_NOTICEABLE, (h / model.span.length) ** order)

    def plainly_weak(cycle: float) -> bool:
        """By a bound on the term that the method leaves out, if the drift changes by itself over the state's range."""
        rate = (drift / np.where(size > 0, size, np.inf)).max()
        swing = rate * min(cycle / (2 * math.pi), h / 2)
        at_rest = ((size == 0) & (drift > 0)).any()  # a resonant step may hide every move
        return cycle > _RESOLVED * h or (swing**order * rate * model.span.length <= allowed and not at_rest)

    follows_drift = (drift * h <= 3 * course.move)[real].all() and (course.move <= size / _RESOLVED).all()
    if follows_drift or plainly_weak(plan.quadrature.length or math.pi * h):
        return
    with undisturbed(model.user.owner, model.y.device), untransformed():
        states = {**({peak.step: peak.state} if peak else {}), **course.states}
        states = {n: _few_paths(schedule, state) for n, state in states.items()}
        first = next(iter(states))
        cycle = plan.quadrature.length or _cycle(schedule, schedule.mesh.time(first), states[first][0])
        width = None if pulses is None else RESOLUTION * model.span.length
        if model.train:
            width, cycle = model.train.width, min(cycle, model.train.period or model.train.gap)
        elif width:  # samples seldom meet such pulses, so their own cycle is unknown
            cycle = plan.quadrature.length or h / _FEW_CYCLES
            width = min(width, cycle / _PULSES_A_CYCLE)
        if plainly_weak(cycle) or cycle > model.span.length / 2:
            return
        # A force in proportion to the state gives that a size, even if it hardly moves.
        reach = drift * min(cycle / (2 * math.pi), h / 2)
        scale = doubling_move(plan, schedule.mesh.time(first), cycle, states[first][0], reach)
        extent, scale = size, np.where(scale <= _PROPORTIONAL * course.magnitude, scale, 0)
        size = np.maximum(extent, scale)
        if plainly_weak(cycle):
            return
        steady, erratic, swing, size = _damage(schedule, states, cycle, width, extent, scale, allowed)

    report.averaging_error, size = np.minimum(steady + erratic, size), np.where(size > 0, size, np.inf)
    damage = ((steady + erratic) / size).max()
    # A swing of order one gets less room. Only at first order is its erratic error the method's usual O(dt).
    wide = ((steady + erratic * (order > 1)) / size * (swing > _WIDE * size)).max()
    if damage > allowed or wide > max(_NOTICEABLE, allowed / 3):
        amount = f"about {damage:.1g} of" if damage < 1 else "as large as"
        report.add(
            "amplitude",
            f"The oscillation is too strong for `{plan.method.name}`: one cycle moves the state enough to change the "
            f"drift. The estimated error is {amount} the range that the state covers. Use `ua_stroboscopic`, if the "
            "drive is periodic; or "
            + "`ua_rk2`, which follows a stronger drive; or " * (order < 2)
            + "move a large linear part to `fast_linear`; or " * (model.equation.frame is None)
            + f"lower `dt` well below the cycle, {cycle:.3g}.",
        )


def _pulses(schedule: Schedule, course: Course) -> np.ndarray | None:
    """The height of the pulses in each component, if most steps hold some and the audit's samples fell between."""
    plan = schedule.plan
    if not plan.quadrature.rough and not plan.quadrature.patches:
        return None
    sample = plan.model.equation.tolerant.drift
    with undisturbed(plan.model.user.owner, plan.model.y.device), untransformed():
        steps = [(schedule.step(n).times, _few_paths(schedule, x)[0]) for n, x in list(course.states.items())[:3]]
        peaks = np.median([to_numpy(sample(*step).nan_to_num(0, 0, 0).abs().amax((0, 1))) for step in steps], 0)
    return peaks if (peaks > _PEAKY * course.drift).any() else None


def _few_paths(schedule: Schedule, state: State) -> State:
    rows = typical_rows(state[0], PROBE_PATHS)
    return tuple(x[rows] for x in state) if schedule.plan.model.separable else state


def _is_cheap(schedule: Schedule, y: Tensor) -> bool:
    return len(y) <= 4 * FEW_PATHS and not schedule.plan.model.equation.looped


def _cycle(schedule: Schedule, time: float, y: Tensor) -> float:
    """The period of the sine that forgets its value as fast as the drift does, in the component that does so first."""
    h, span = schedule.plan.step, schedule.mesh.span
    bases = max(min(time, span.end - 2 * h), span.start) + h * scattered(16 if _is_cheap(schedule, y) else 4)
    equation = schedule.plan.model.equation.tolerant
    times = as_double(np.minimum(bases + h * np.append(0, _LAGS)[:, None], span.end))
    if len(y) <= 4 * FEW_PATHS:
        samples = equation.drift(times.flatten(), y).unflatten(0, times.shape)
    else:
        samples = torch.stack([equation.drift(some, y)[:, :: len(y) // FEW_PATHS].clone() for some in times])
    values = np.nan_to_num(to_numpy(samples))
    changes, level = np.abs(values[1:] - values[0]).mean((1, 2)), np.abs(values).mean((0, 1, 2))
    relative = (changes / np.where(level > 0, level, np.inf)).max(1)
    if not (large := np.flatnonzero(relative > 0.15)).size:  # the oscillation is a small part of the drift
        return math.inf
    lag = large[-1]
    return 2 * math.pi * h * _LAGS[lag] / relative[lag] * min(relative.max(), 1.0)


def _damage(
    schedule: Schedule,
    states: dict[int, State],
    cycle: float,
    width: float | None,
    extent: np.ndarray,
    scale: np.ndarray,
    allowed: float,
) -> Damage:
    plan, mesh, periodic = schedule.plan, schedule.mesh, bool(schedule.plan.quadrature.length)
    windows, errors, secular = list[Window](), [], []
    for (n, state), share in zip(states.items(), scattered(len(states))):
        start, h = mesh.time(n), mesh.size(n)
        whole = cycle * (_CYCLES if _is_cheap(schedule, state[0]) and not width else _FEW_CYCLES)
        length = h if h < whole + 2 * cycle else whole + (h % cycle if periodic else cycle * share)
        windows.append(window := compare(plan, start, length, cycle, state, width))
        # The rest of a long step adds the error of whole periods. Without a period, chance hides that until the mean.
        rest = window.error
        if periodic and length < h:  # between two windows that end at the step's own phase, on which it depends
            rest = 2 * (rest - compare(plan, start, length - whole / 2, cycle, state, width).error)
        errors.append(window.error)
        secular.append(np.nan_to_num(rest, posinf=0, neginf=0) * (h - length) / whole)
        swing = np.max([window.swing for window in windows], 0)
        size = np.maximum.reduce([extent - 2 * swing, swing, scale])
        bound = np.nan_to_num(np.abs(errors) + np.abs(secular)).max((0, 1)) * mesh.steps
        bound += np.abs([window.noise_error for window in windows]).max((0, 1)) * mesh.span.length**0.5
        if len(windows) == 2 and (bound <= _HARMLESS * allowed * size).all():
            break

    if (lost := np.isinf(errors).any((0, 1))).any():
        return Damage(np.where(lost, size, 0), 0 * swing, swing, size)
    horizon = min(mesh.span.length, max(plan.step, 1 / (np.median([window.decay for window in windows]) + 1e-300)))
    steps, found, rests = horizon / plan.step, np.nan_to_num(errors), np.array(secular)
    piled = steps**0.5
    if periodic:  # an error that follows the phase cancels after a beat between step and period
        found, rests = found + rests, 0 * rests
        piled = min(piled, 1.5 / (abs(math.sin(math.pi * plan.step / cycle)) + 1e-300))
    steady = (_bias(found, 1) + _bias(rests, 3)) * steps
    steady += _bias(np.array([window.noise_error for window in windows]), 1) * horizon**0.5
    return Damage(steady.max(0), found.std(0).max(0) * piled, swing, size)


def _bias(samples: np.ndarray, doubt: float) -> np.ndarray:
    """The size of the mean, less so many of its standard errors."""
    return np.maximum(np.abs(samples.mean(0)) - doubt * samples.std(0) / len(samples) ** 0.5, 0)
