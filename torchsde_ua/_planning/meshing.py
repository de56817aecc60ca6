"""Fits the mesh to the signal: steps end at its breakpoints, and each of its pulses gets steps of its own.

However exact its rule, one step cannot follow a state that a pulse moves far. The steps in a pulse are even, so that
their error does not change as the pulse moves. If it did, the gradient in the pulse's time would be off by that error
over the pulse's width.
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .._equation.finite import largest
from .._probing.power_iteration import DECAY, Stiffness, evened, small_nudge, stiffness
from .._probing.probe import Probe
from .._report import Report
from .._rules.mesh import Mesh
from .._rules.times import as_double, scattered
from .._signal.layout import ENVELOPE_REACH, Layout
from .._signal.pulses import Pulse
from .._signal.signal import Signal
from .scanning import slowest

FEW = 4  # breakpoints or pulses in a step, up to which they get steps of their own however little they do
_FEWEST_STEPS = 2  # times one more than the order, across the width of a pulse: their error then has no ripple
_NEEDY = 2  # steps that each pulse of a crowd must need, for the crowd to get any
_MEASURED, _TIMES = 6, 3  # pulses whose effect on the state is measured, and times in each
_PHASES = 32  # over which the drift is averaged in a period
_MOST, _MOST_EACH = 2**14, 8  # steps that are added to any solve, and for each of its own
_PANELS_A_STEP, _EVEN_STEPS = 28, 2048  # a step that resolves more panels is divided, into at most so many parts in all
_WORTH_LEAPING = 52  # periods in a step
_MOST_TRANSIENTS = 64
_SLIVER = 1e-3  # the shortest step that is worth taking, as a share of the narrowest feature
_FOR_A_GRADIENT = 2.0  # radians that the pulses count as turning the state at least, if a gradient is wanted
_WORTH_SAYING = 0.03  # an error of this share of the state


def for_frozen_states(mesh: Mesh, signal: Signal, probe: Probe, order: int, report: Report) -> Mesh:
    """The mesh of a method of this weak order that integrates at frozen states."""
    rate, steps = slowest(signal, min(mesh.dt, mesh.span.length)), mesh.steps
    breakpoints, pulses = signal.profile(rate).breakpoints, signal.pulses(rate)
    if pulses:
        spacings = _spacings(mesh, pulses, *_turns(probe, pulses), order, report)
        if kept := [(pulse, spacing) for pulse, spacing in zip(pulses, spacings) if spacing < mesh.dt / 2]:
            cuts = [_even_steps(mesh, pulse, spacing, breakpoints, order) for pulse, spacing in kept]
            mesh = mesh.cut(np.concatenate(cuts), _SLIVER * min(spacing for _, spacing in kept))
    return _cut_at_breakpoints(mesh, breakpoints, steps)


def for_panels(mesh: Mesh, layout: Layout, probe: Probe, reach: float, order: float) -> Mesh:
    """The mesh of a method that follows the state. A pulse turns that by at most a radian in a step.

    The `order` is infinite if the method can raise it at will. Where the envelope makes more than `reach` radians in a
    step, shorter ones are taken if they can then leap.
    """
    edges, rates, breakpoints = layout.envelope
    mesh = _cut_at_breakpoints(mesh, breakpoints, mesh.steps)
    pulses = layout.signal.pulses(layout.signal.slowest if layout.period else math.inf)
    if 0 < len(pulses) <= _EVEN_STEPS:
        turns, piled = _turns(probe, pulses, layout.period)
        needed = turns * (max(_steps_a_radian(mesh, piled, int(order)), 1) if math.isfinite(order) else 1)
        for pulse, steps in zip(pulses, needed):
            if steps > 1:
                count = min(math.ceil(steps * (pulse.end - pulse.start) / pulse.width), _EVEN_STEPS // len(pulses) + 1)
                mesh = mesh.cut(np.linspace(pulse.start, pulse.end, count + 1), pulse.width / count / 4)
    if layout.period:
        counts = np.ceil(np.diff(edges) * rates / reach).astype(int).clip(1)
        leapt = np.flatnonzero(np.diff(edges) / counts > _WORTH_LEAPING * layout.period)
        cuts = np.concatenate([np.zeros(0), *(np.linspace(edges[i], edges[i + 1], counts[i] + 1) for i in leapt)])
        steep = layout.envelope.angles(*mesh.intervals(), mesh.margin) > ENVELOPE_REACH
        mesh = mesh.cut(cuts[steep[(np.searchsorted(mesh.points, cuts) - 1).clip(0, mesh.steps - 1)]])
    if decay := probe.model.decay:  # steps that double in length follow the transient after each breakpoint
        origins = np.append(mesh.span.start, breakpoints if len(breakpoints) <= _MOST_TRANSIENTS else [])
        lags = mesh.dt * 0.5 ** np.arange(1, math.log2(decay.fastest * mesh.dt))
        mesh = mesh.cut((origins[:, None] + lags).ravel(), 0.1 / decay.fastest)
    return mesh


def in_parts(mesh: Mesh, panels: np.ndarray) -> Mesh:
    """The mesh with the steps that resolve many `panels` divided evenly, to bound their memory."""
    starts, lengths = mesh.intervals()
    counts = np.ceil(panels / max(_PANELS_A_STEP, panels.sum() / _EVEN_STEPS)).astype(int)
    cuts = [starts[i] + lengths[i] * np.arange(1, counts[i]) / counts[i] for i in np.flatnonzero(counts > 1)]
    return mesh.cut(np.concatenate(cuts)) if cuts else mesh


def _cut_at_breakpoints(mesh: Mesh, breakpoints: np.ndarray, steps: int) -> Mesh:
    """At all of them if they are few for so many steps, and otherwise at those in the steps that hold few."""
    if len(breakpoints) > FEW * steps:
        holders = np.searchsorted(mesh.points, breakpoints)
        breakpoints = breakpoints[np.bincount(holders)[holders] <= FEW]
    return mesh.cut(breakpoints, _SLIVER * np.diff(breakpoints).min(initial=math.inf))


def _turns(probe: Probe, pulses: Sequence[Pulse], period: float | None = None) -> tuple[np.ndarray, float]:
    """How far each pulse turns the probe's states, in radians, and how far all do before their errors are damped.

    The turn of a pulse is its width times the spectral radius of the drift's Jacobian in it. That is measured on the
    largest pulse and a few others. The rest are taken to turn the state in proportion to their areas. With a
    `period` that will be leapt over, a pulse of several periods is judged by the drift's mean over one.
    """
    shares = np.array([pulse.share for pulse in pulses])
    tried = np.union1d(np.linspace(0, len(pulses) - 1, _MEASURED).astype(int), [shares.argmax()])
    rates = [_rate(probe, pulses[i], period) for i in tried]
    turns = shares * max(found.rate * pulses[i].width / shares[i] for found, i in zip(rates, tried))
    damped = not any(found.rate and found.alignment > DECAY for found in rates)
    piled = min(turns.sum(), 1) if damped else turns.sum()
    # The gradient in a pulse's width feels the error of its steps over that width, however little they turn the state.
    return turns, max(piled, _FOR_A_GRADIENT * bool(probe.model.trained))


def _even_steps(mesh: Mesh, pulse: Pulse, spacing: float, breakpoints: np.ndarray, tails: int) -> np.ndarray:
    """The ends of steps of at most this length, across the pulse and, if it is smooth, so many widths of its tails."""
    ends = np.array([pulse.start, pulse.end])
    sharp = np.diff(np.searchsorted(breakpoints, ends[:, None] + _SLIVER * pulse.width * np.array([-1, 1])))[:, 0] > 0
    start, end = ends + tails * pulse.width * np.array([-1, 1]) * ~sharp
    inner = mesh.points[slice(*np.searchsorted(mesh.points, (start, end)))]
    if sharp.any() or not len(inner):
        return np.linspace(start, end, math.ceil((end - start) / spacing - _SLIVER) + 1)
    anchor, spacing = inner[np.abs(inner - pulse.peak).argmin()], mesh.dt / math.ceil(mesh.dt / spacing)
    return anchor + spacing * np.arange(math.floor((start - anchor) / spacing), math.ceil((end - anchor) / spacing) + 1)


def _steps_a_radian(mesh: Mesh, piled: float, order: int) -> float:
    """Those that keep the error in the pulses to half of what the order leads one to expect.

    Noise hardly enters within a pulse, so the order p is that without noise. A step that turns the state by r is then
    off by r^(p + 1) / (p + 1)!, and all steps together by piled r^p / (p + 1)!.
    """
    power = 2 * order - 1
    return float((piled / math.factorial(power + 1) / _expected(mesh, order)) ** (1 / power))


def _expected(mesh: Mesh, order: int) -> float:
    return min(mesh.dt / mesh.span.length, 1) ** order / 2


def _spacings(
    mesh: Mesh, pulses: Sequence[Pulse], turns: np.ndarray, piled: float, order: int, report: Report
) -> np.ndarray:
    """The length of the steps in each pulse; infinite if it needs none."""
    needed, allowed = turns * _steps_a_radian(mesh, piled, order), _expected(mesh, order)
    starts, ends, widths = np.array([(pulse.start, pulse.end, pulse.width) for pulse in pulses]).T
    few = len(pulses) <= FEW * len(np.unique(starts // mesh.dt))
    counts = np.maximum(needed, _FEWEST_STEPS * (order + 1)) * (few | (needed > _NEEDY))
    counts *= min(1, (_MOST + _MOST_EACH * mesh.steps) / max(counts @ ((ends - starts) / widths), 1))
    counts = np.where(counts > 0, counts, np.nan)
    error = allowed * np.fmax.reduce(needed / counts, initial=0) ** (2 * order - 1)
    if error > max(_WORTH_SAYING, 4 * allowed):
        report.add(
            "kicks",
            f"The pulses turn the state through about {piled:.0f} radians in all, more than the steps inside them can "
            f"follow: the error can be {min(error, 1):.1g} of the state. Solve in shorter legs"
            + (", with `ua_rk2`." if order < 2 else "."),
        )
    return np.fmin(widths / counts, math.inf)


def _rate(probe: Probe, pulse: Pulse, period: float | None) -> Stiffness:
    """The largest at a few times near the peak, since a carrier may vanish at one."""
    equation, y = probe.model.equation.tolerant, probe.y
    inner = np.clip(
        pulse.peak + pulse.width / 4 * (2 * scattered(_TIMES) - 1), *np.linspace(pulse.start, pulse.end, 9)[[1, -2]]
    )
    nudge = small_nudge(evened(largest(y, 0)))
    lags = period * (np.arange(_PHASES) / _PHASES - 0.5) if period and pulse.width > 2 * period else np.zeros(1)

    def at(times: Tensor) -> Stiffness:
        return stiffness(lambda y: equation.drift(times, y).mean(0), y, nudge)

    return max(map(at, as_double(inner[:, None] + lags)))
