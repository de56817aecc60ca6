"""Finds the cheapest micro grid whose errors stay well below the error of the macro-step.

All errors are relative to the size of the state, and summed over the span.
"""

import math
from typing import NamedTuple

from ..._rules.times import Span
from .grids import MicroResolution
from .noise_response import respond
from .trials import Trials

WORTH_SAYING = 1e-3  # the error that is worth a warning
HOPELESS = 0.3  # the error at which no digit of the result would be right
MOST_PANELS = 128  # the most panels in a piece; with these and `MOST_SWEEPS`, a step takes seconds
MOST_NODES = 7  # more nodes would only pay in panels too long for Picard iteration to converge quickly
MOST_SWEEPS = 14  # beyond so many Picard iterations, shorter panels are as cheap
_FAR_OFF = 1e4  # an error of this many tolerances gets two more nodes or sweeps at once
_MOST_NOISE_STAGES = 48  # the most that the noise alone may ask for; measuring its response costs their square
_NOISY_PIECES = 5  # the pieces that a step resolves with noise, if it leaps
_SQUARE_SHARE = 3e-3  # the tolerance over (h / span)²; the error of the macro-steps is rarely smaller
_COARSEST, _FINEST = 3e-5, 1e-7  # the bounds of the tolerance; a sampled mean resolves nothing below the lower
_LONG_RUN = 1000  # a solve of more steps is for statistics, in which errors do not add up
_SMOOTH_GAIN = 8  # if twice the panels gain less than this factor, f has a kink in y and refining is futile
_FINEST_VARIANCE = 3e-6  # the least tolerance for a variance; it would take 1e11 paths to see


class Refined(NamedTuple):
    """A resolution, with the errors that it leaves."""

    resolution: MicroResolution
    shortfall: float = 0.0  # the error over the span, if it is above the tolerance
    unseen: float = 0.0  # the error, however small, in the parts of a step whose defect is not measured


def tolerance(h: float, span: Span) -> float:
    """Return the tolerance for the micro grid, which falls with h² as the error of the macro-step does."""
    steps = span.length / h
    return min(_COARSEST, max(_SQUARE_SHARE / steps**2, _FINEST)) * max(1, steps / _LONG_RUN)


def refine(trials: Trials, start: MicroResolution) -> Refined:
    """Return a resolution that meets the tolerance and is nowhere coarser than `start`.

    It refines for the drift in the pieces with noise, then in the periods of the macro-step, and last for the noise.
    """
    span, layout = trials.probe.span, trials.layout
    allowed = tolerance(trials.h, span)
    noisy_pieces = _NOISY_PIECES * span.length / trials.h if layout.leaps else span.length / layout.piece
    resolution, error = _refine_drift(trials, start, False, noisy_pieces, allowed)
    shortfall, unseen = error if error > allowed else 0.0, error if layout.leaps else 0.0
    if layout.leaps and shortfall < HOPELESS:
        resolution, error = _refine_drift(trials, resolution, True, span.length / layout.length, allowed)
        shortfall += error if error > allowed else 0.0
    if shortfall:
        return Refined(resolution, shortfall, unseen)
    resolution, of_noise = refine_noise(trials, resolution, 1.0)
    return Refined(resolution, 0.0, unseen + of_noise)


def refine_noise(trials: Trials, resolution: MicroResolution, slack: float) -> tuple[MicroResolution, float]:
    """Return the resolution with enough noise stages for `slack` times the tolerance, and the error that is left."""
    span, response, shift = trials.probe.span, respond(trials, resolution), 0.0
    steps = span.length / trials.h
    allowed = slack * max(tolerance(trials.h, span), _FINEST_VARIANCE)
    of_order = slack * max(_SQUARE_SHARE / 3 / steps**2, _FINEST * max(1, 10 * steps / _LONG_RUN))
    while resolution.noise_stages * (len(trials.layout.breaks) or 1) < _MOST_NOISE_STAGES:
        finer = resolution._replace(noise_stages=_more(resolution.noise_stages))
        coarse, response = response, respond(trials, finer)
        shift, splitting_error = (
            coarse.shift(response),
            response.splitting_error * (finer.noise_stages / resolution.noise_stages) ** 2,
        )
        if coarse.gap(response) <= allowed and splitting_error <= of_order:
            return resolution, shift + splitting_error
        resolution = finer
    return resolution, shift + response.splitting_error


def _refine_drift(
    trials: Trials, resolution: MicroResolution, quiet: bool, repeats: float, allowed: float
) -> tuple[MicroResolution, float]:
    """Raise the sweeps, nodes or panels until the drift is resolved. Return the resolution and its error.

    `quiet` selects the periods of the macro-step, and otherwise the pieces with noise, which have a panel for each
    noise stage. The error of one trial is made `repeats` times over the span.
    """
    name, history = "panels" if quiet else "noise_stages", {}
    while True:
        of_sweeps, of_nodes, of_time = (repeats * error for error in trials.errors(resolution, quiet))
        error, count = of_sweeps + of_nodes, getattr(resolution, name)
        history[count] = error
        if error <= allowed or count >= MOST_PANELS or _has_stalled(history, count, of_time):
            return resolution, error
        strides = 1 + (error > _FAR_OFF * allowed)
        if error < math.inf and of_sweeps > of_nodes and resolution.sweeps < MOST_SWEEPS:
            resolution = resolution._replace(sweeps=min(resolution.sweeps + strides, MOST_SWEEPS))
        elif error < math.inf and of_sweeps <= of_nodes and resolution.nodes < MOST_NODES:
            resolution = resolution._replace(nodes=min(resolution.nodes + strides, MOST_NODES))
        else:
            resolution = resolution._replace(**{name: min(_more(count) if count < 32 else 2 * count, MOST_PANELS)})


def _has_stalled(history: dict[int, float], count: int, of_time: float) -> bool:
    """Return whether more panels have stopped paying, at an error that can be accepted.

    `history` holds the error at each number of panels. A large error that is mostly due to t alone, `of_time`, comes
    from a pulse that is not resolved yet, so it does not count as a stall.
    """
    error = history[count]
    coarser = min((known for panels, known in history.items() if 2 * panels <= count), default=math.inf)
    stalled = count >= 12 and error > coarser / _SMOOTH_GAIN and (of_time < error / 2 or error < WORTH_SAYING)
    return stalled and error < (WORTH_SAYING if count < 32 else HOPELESS)


def _more(count: int) -> int:
    """Return the next number of the sequence 1, 2, 3, 4, 6, 8, 12, ..."""
    return count + max(1, 2 ** int(math.log2(count)) // 2)


def doubled(resolution: MicroResolution) -> MicroResolution:
    """Return a resolution that is finer in every respect, for a defect that the trials cannot reproduce."""
    nodes, sweeps, panels, noise_stages = resolution
    return MicroResolution(
        min(nodes + 1, MOST_NODES),
        min(sweeps + 1, MOST_SWEEPS),
        *(min(2 * n, MOST_PANELS) for n in (panels, noise_stages)),
    )
