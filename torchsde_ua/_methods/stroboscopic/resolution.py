"""Finds the cheapest resolution whose errors stay well below the error of the step."""

import math
from typing import NamedTuple

from ..._rules.times import Span
from .grids import MicroResolution
from .noise_response import respond
from .trials import Trials

WORTH_SAYING = 1e-3  # of the state, over the span
HOPELESS = 0.3  # no digit of the result would be right
MOST_PANELS = 128  # in a piece; with these and `MOST_SWEEPS`, a step takes seconds
MOST_NODES = 7  # more only pay in longer panels than Picard's iteration likes
MOST_SWEEPS = 14  # past these, shorter panels are as cheap
_FAR_OFF = 1e4  # times the tolerance: one more node or sweep would not close such a gap
_MOST_KICKS = 48  # that the noise alone may ask for: measuring it costs their square
_NOISY_PIECES = 5  # in a step that leaps
_SQUARE_SHARE = 3e-3  # of (h / span)²: the error of the leaps is rarely smaller
_COARSEST, _FINEST = 3e-5, 1e-7  # tolerances: a sampled mean resolves nothing below the second
_LONG_RUN = 1000  # steps: a longer solve is for statistics, in which errors do not add up
_SMOOTH_GAIN = 8  # from twice the panels; less means a kink in the state, on which effort is wasted
_FINEST_VARIANCE = 3e-6  # relative: it would take 1e11 paths to see


class Refined(NamedTuple):
    resolution: MicroResolution
    shortfall: float = 0.0  # the error over the span, if it is above the tolerance
    unseen: float = 0.0  # the error over the span, however small, in the parts that no step's witness covers


def tolerance(h: float, span: Span) -> float:
    """Relative, for the whole span. It falls with the step as the step's own error does."""
    steps = span.length / h
    return min(_COARSEST, max(_SQUARE_SHARE / steps**2, _FINEST)) * max(1, steps / _LONG_RUN)


def refine(trials: Trials, start: MicroResolution) -> Refined:
    """Nothing becomes coarser than in `start`."""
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
    """With enough kicks for `slack` times the tolerance, and the error that they leave."""
    span, response, shift = trials.probe.span, respond(trials, resolution), 0.0
    steps = span.length / trials.h
    allowed = slack * max(tolerance(trials.h, span), _FINEST_VARIANCE)
    of_order = slack * max(_SQUARE_SHARE / 3 / steps**2, _FINEST * max(1, 10 * steps / _LONG_RUN))
    while resolution.kicks * (len(trials.layout.breaks) or 1) < _MOST_KICKS:
        finer = resolution._replace(kicks=_more(resolution.kicks))
        coarse, response = response, respond(trials, finer)
        shift, disorder = coarse.shift(response), response.disorder * (finer.kicks / resolution.kicks) ** 2
        if coarse.gap(response) <= allowed and disorder <= of_order:
            return resolution, shift + disorder
        resolution = finer
    return resolution, shift + response.disorder


def _refine_drift(
    trials: Trials, resolution: MicroResolution, quiet: bool, repeats: float, allowed: float
) -> tuple[MicroResolution, float]:
    """Returns the error over the span too, in which that of one trial is made `repeats` times."""
    name, history = "panels" if quiet else "kicks", {}
    while True:
        of_sweeps, of_nodes, of_time = (repeats * error for error in trials.errors(resolution, quiet))
        error, count = of_sweeps + of_nodes, getattr(resolution, name)
        if error <= allowed:
            return resolution, error
        history[count] = error
        coarser = min((known for panels, known in history.items() if 2 * panels <= count), default=math.inf)
        stalled = count >= 12 and error > coarser / _SMOOTH_GAIN and (of_time < error / 2 or error < WORTH_SAYING)
        if count >= MOST_PANELS or (stalled and error < (WORTH_SAYING if count < 32 else HOPELESS)):
            return resolution, error
        strides = 1 + (error > _FAR_OFF * allowed)
        if error < math.inf and of_sweeps > of_nodes and resolution.sweeps < MOST_SWEEPS:
            resolution = resolution._replace(sweeps=min(resolution.sweeps + strides, MOST_SWEEPS))
        elif error < math.inf and of_sweeps <= of_nodes and resolution.nodes < MOST_NODES:
            resolution = resolution._replace(nodes=min(resolution.nodes + strides, MOST_NODES))
        else:
            resolution = resolution._replace(**{name: min(_more(count) if count < 32 else 2 * count, MOST_PANELS)})


def _more(count: int) -> int:
    """1, 2, 3, 4, 6, 8, 12, ..."""
    return count + max(1, 2 ** int(math.log2(count)) // 2)


def doubled(resolution: MicroResolution) -> MicroResolution:
    """For a fault that the trials cannot reproduce."""
    nodes, sweeps, panels, kicks = resolution
    return MicroResolution(
        min(nodes + 1, MOST_NODES), min(sweeps + 1, MOST_SWEEPS), *(min(2 * n, MOST_PANELS) for n in (panels, kicks))
    )
