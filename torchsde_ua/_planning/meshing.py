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
from .._signal.pulses import Pulse

FEW = 4  # breakpoints or pulses in a step, up to which they get steps of their own however little they do
_FEWEST_STEPS = 2  # times one more than the order, across the width of a pulse: their error then has no ripple
_NEEDY = 2  # steps that each pulse of a crowd must need, for the crowd to get any
_MEASURED, _TIMES = 6, 3  # pulses whose effect on the state is measured, and times in each
_PHASES = 32  # over which the drift is averaged in a period
_MOST, _MOST_EACH = 2**14, 8  # steps that are added to any solve, and for each of its own
_SLIVER = 1e-3  # the shortest step that is worth taking, as a share of the narrowest feature
_FOR_A_GRADIENT = 2.0  # radians that the pulses count as turning the state at least, if a gradient is wanted
_WORTH_SAYING = 0.03  # an error of this share of the state


def cut_at_breakpoints(mesh: Mesh, breakpoints: np.ndarray, steps: int) -> Mesh:
    """At all of them if they are few for so many steps, and otherwise at those in the steps that hold few."""
    if len(breakpoints) > FEW * steps:
        holders = np.searchsorted(mesh.points, breakpoints)
        breakpoints = breakpoints[np.bincount(holders)[holders] <= FEW]
    return mesh.cut(breakpoints, _SLIVER * np.diff(breakpoints).min(initial=math.inf))


def measure_turns(probe: Probe, pulses: Sequence[Pulse], period: float | None = None) -> tuple[np.ndarray, float]:
    """How far each pulse turns the probe's states, in radians, and how far all do before their errors are damped.

    The turn of a pulse is its width times the spectral radius of the drift's Jacobian in it. That is measured on the
    largest pulse and a few others. The rest are taken to turn the state in proportion to their areas. With a
    `period` that will be leapt over, a pulse of several periods is judged by the drift's mean over one.
    """
    if not pulses:
        return np.zeros(0), 0.0
    shares = np.array([pulse.share for pulse in pulses])
    tried = np.union1d(np.linspace(0, len(pulses) - 1, _MEASURED).astype(int), [shares.argmax()])
    rates = [_rate(probe, pulses[i], period) for i in tried]
    turns = shares * max(found.rate * pulses[i].width / shares[i] for found, i in zip(rates, tried))
    damped = not any(found.rate and found.alignment > DECAY for found in rates)
    piled = min(turns.sum(), 1) if damped else turns.sum()
    # The gradient in a pulse's width feels the error of its steps over that width, however little they turn the state.
    return turns, max(piled, _FOR_A_GRADIENT * bool(probe.model.trained))


def cut_in_pulses(
    mesh: Mesh,
    pulses: Sequence[Pulse],
    breakpoints: np.ndarray,
    turns: tuple[np.ndarray, float],
    order: int,
    report: Report,
) -> Mesh:
    """With even steps in the pulses: enough that their error stays below that of a method of this weak order."""
    if not pulses:
        return mesh
    spacings = _spacings(mesh, pulses, *turns, order, report)
    kept = [(pulse, spacing) for pulse, spacing in zip(pulses, spacings) if spacing < mesh.dt / 2]
    cuts = [_even_steps(mesh, pulse, spacing, breakpoints, order) for pulse, spacing in kept]
    return mesh.cut(np.concatenate(cuts), _SLIVER * min(spacing for _, spacing in kept)) if kept else mesh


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


def _spacings(
    mesh: Mesh, pulses: Sequence[Pulse], turns: np.ndarray, piled: float, order: int, report: Report
) -> np.ndarray:
    """The length of the steps in each pulse; infinite if it needs none.

    Noise hardly enters within a pulse, so the order p is that without noise. A step that turns the state by r is then
    off by r^(p + 1) / (p + 1)!, and all steps together by piled r^p / (p + 1)!.
    """
    power = 2 * order - 1
    allowed, factor = (min(mesh.dt / mesh.span.length, 1)) ** order / 2, piled / math.factorial(power + 1)
    needed = turns * (factor / allowed) ** (1 / power)
    starts, ends, widths = np.array([(pulse.start, pulse.end, pulse.width) for pulse in pulses]).T
    few = len(pulses) <= FEW * len(np.unique(starts // mesh.dt))
    counts = np.maximum(needed, _FEWEST_STEPS * (order + 1)) * (few | (needed > _NEEDY))
    counts *= min(1, (_MOST + _MOST_EACH * mesh.steps) / max(counts @ ((ends - starts) / widths), 1))
    counts = np.where(counts > 0, counts, np.nan)
    error = factor * np.fmax.reduce(turns / counts, initial=0) ** power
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
