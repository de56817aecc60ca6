"""Decides whether `ua_stroboscopic` leaps or resolves everything, and makes its plan."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._equation.ambient import is_varied
from ..._equation.isolation import undisturbed
from ..._linear.linear_part import FastPart
from ..._planning.plan import Stepping
from ..._planning.planner import refusing, signal_of
from ..._planning.quadrature import Quadrature
from ..._probing.facts import ProbedFacts
from ..._probing.model import Model
from ..._probing.probe import Probe
from ..._report import Report
from ..._rules.times import as_double, scattered
from ..._settings import Settings
from ..._signal.clock import clock_for_pulses
from .envelope import Envelope, read_envelope
from .grids import FEWEST_LEAPT, Layout, MicroResolution
from .period import leap_period, with_gradient, with_strongest
from .plan import StroboscopicPlan
from .promotion import widened
from .resolution import HOPELESS, WORTH_SAYING, Refined, refine
from .scheme import StroboscopicScheme
from .trials import Trials

_AFFORDABLE = 2048, 32  # pieces that may be resolved in a solve, or in each step: about half a minute
_RADIANS_A_PIECE = 12  # of the fastest carrier: about two cycles
_COSTLY = 8  # pieces in a step, some 16 cycles, from which resolving is worth a word
_RIPPLE = 0.03  # what a cubic leaves of a sinusoid over four radians, which no step of order 3 follows
_FAR = 0.3  # relative change of the displacement from one period to the next: no step could leap eight of them
_ROUNDING_MARGIN = 8  # over the typical rounding, for the largest of some differences

FAR_FROM_IDENTITY = (
    "One period of {period:.3g} does not bring the state nearly back. The likely causes are chaos, parametric "
    "resonance, or motion or damping of its own that is as fast as the drive."
)
FAR_REMEDY = (
    f"If the state does come back after m periods, declare m times that `period`. Otherwise lower `dt` below "
    f"{FEWEST_LEAPT} periods, so that every period is resolved."
)
NO_PERIOD = (
    "The drive has no period that could be found, so there is none to leap over. The likely causes are incommensurate "
    "frequencies, a chirp, or a different frequency on each path."
)
_NO_PERIOD_REMEDY = (
    "Declare `period` if there is one, and solve paths of different frequencies apart. For a weak drive use `ua_rk2`."
)


def make_stroboscopic_plan(
    model: Model,
    fast: FastPart | None,
    kind: type[StroboscopicScheme],
    settings: Settings,
    stepping: Stepping,
    report: Report,
) -> StroboscopicPlan:
    """Raises `ValueError` for the settings that the method cannot take."""
    if stepping.adaptive:
        raise ValueError(
            "`ua_stroboscopic` cannot take adaptive steps: its paths are right in law only, so a step cannot be "
            "compared with its halves. Use a fixed `dt`, and `convergence_study` or `expectation` for its error."
        )
    if settings.harmonics is not None:
        raise ValueError("`ua_stroboscopic` chooses its own resolution, and takes no `harmonics`. Leave it out.")
    wants_gradient = torch.is_grad_enabled()
    with undisturbed(model.user.owner, model.y.device):
        method, wide = kind.suited_to(ProbedFacts(model), settings), widened(model, report)
        with refusing(wide, settings):
            signal = signal_of(Probe(wide), settings, stepping, needs_period=True, for_leaps=True)
            wide = clock_for_pulses(wide, wide.y, [*signal.pulses(), *signal.cycle.last_pulses], report)
            probe = Probe(wide)
            with torch.set_grad_enabled(wants_gradient):
                period = leap_period(signal, probe, stepping.step, settings.period is not None and fast is None)
            envelope = read_envelope(signal, probe, stepping.mesh.cut(settings.jumps), period is not None, report)
        trials, (resolution, shortfall, unseen), is_periodic = _choose(envelope, probe, period, report)
        mesh = envelope.fitted(trials.layout, report)
        if period is not None and is_periodic:
            with torch.set_grad_enabled(wants_gradient):
                period = with_gradient(probe, period, trials.numbers[1] * trials.layout.length)
    period = period if is_periodic else None
    return StroboscopicPlan(
        model=replace(wide, y=model.y),
        method=replace(method, sweeps=resolution.sweeps, moving=period is not None and is_varied(period)),
        settings=settings,
        stepping=stepping,
        signal=signal,
        fast=fast,
        mesh=mesh,
        quadrature=Quadrature(envelope.step, period, harmonics=int(period is not None)),
        scale=probe.scale[:2],
        layout=trials.layout,
        resolution=resolution,
        dtype=wide.y.dtype,
        sizes=trials.sizes,
        floor=trials.floor[0],
        shortfall=shortfall,
        unseen=unseen,
    )


def _choose(envelope: Envelope, probe: Probe, period: Tensor | None, report: Report) -> tuple[Trials, Refined, bool]:
    """The trials of the layout that serves, its resolution, and whether it is periodic."""
    if period is None:
        return *_without_period(envelope, probe, report), False
    h, length = envelope.step, float(period.detach())
    layout = Layout(min(length, h), as_double(length), envelope.phases(length), h >= FEWEST_LEAPT * length)
    trials, refined = _tried(envelope, probe, layout)
    if not layout.leaps or refined.shortfall >= HOPELESS:
        return trials, refined, True
    if not _displacement_repeats(trials, refined):
        return *_without_period(envelope, probe, report), False
    if is_far(trials, refined.resolution):
        resolves = _affordable(h / length, h, probe.span.length)
        outcome = "Every period was resolved instead, at a cost." if resolves else "The result cannot be trusted."
        report.add("cost" if resolves else "leap", f"{FAR_FROM_IDENTITY.format(period=length)} {outcome} {FAR_REMEDY}")
        if resolves:
            trials, refined = _tried(envelope, probe, replace(layout, leaps=False))
    return trials, refined, True


def _without_period(envelope: Envelope, probe: Probe, report: Report) -> tuple[Trials, Refined]:
    """Resolve every step in pieces, if that is affordable."""
    span, h = probe.span, envelope.step
    beyond = as_double(4 * span.magnitude)  # stands in for the period
    pieces = 2 ** math.ceil(math.log2(max(envelope.usual_rate * h / _RADIANS_A_PIECE, 1)))
    while _affordable(pieces, h, span.length):
        trials, refined = _tried(envelope, probe, Layout(h / pieces, beyond))
        if refined.shortfall < HOPELESS:
            if pieces > _COSTLY:
                outcome = "Every cycle was resolved instead, at a cost."
                report.add("cost", f"{NO_PERIOD} {outcome} {_NO_PERIOD_REMEDY}")
            return trials, refined
        pieces *= 16  # the state itself moves fast
    outcome = "A step holds too many cycles to resolve, so the result cannot be trusted: lower `dt`."
    report.add("leap", f"{NO_PERIOD} {outcome} {_NO_PERIOD_REMEDY}")
    trials = Trials(probe, Layout(h, beyond), np.array([span.start] * 2), h, h)
    return trials, Refined(MicroResolution(), math.inf)


def _tried(envelope: Envelope, probe: Probe, layout: Layout) -> tuple[Trials, Refined]:
    """Find the resolution in a few long steps, in each piece of the envelope, and where the drift is strongest."""
    fractions, steps = np.array([0.0, 0.47, 0.999, 0.23, 0.71][: 5 if probe.cheap else 3]), envelope.long_steps
    places = steps.at(fractions) + max(steps.h - 3 * layout.piece, 0) * scattered(len(fractions))
    starts, lengths = steps.in_pieces(2 * layout.piece).T
    places, room = np.append(places, starts), lengths.min(initial=steps.h)
    more = with_strongest(probe.narrowed(), places, layout.piece)
    trials = Trials(
        probe, layout, more if envelope.is_smooth(more[1], 3 * layout.piece) else places, room, envelope.step
    )
    refined = refine(trials, MicroResolution(panels=1 if layout.breaks else 2))
    return trials, refined if refined.shortfall < HOPELESS else Refined(MicroResolution(), refined.shortfall)


def _affordable(pieces: float, h: float, span: float) -> bool:
    return pieces * span / h <= _AFFORDABLE[0] or pieces <= _AFFORDABLE[1]


def is_far(trials: Trials, resolution: MicroResolution) -> bool:
    """Whether the map over one period is far from the identity."""
    move, bend = trials.bend(resolution)
    turns = bend >= _FAR * move and bend * trials.h / trials.layout.length > WORTH_SAYING
    return turns or trials.ripple(resolution) > _RIPPLE


def _displacement_repeats(trials: Trials, refined: Refined) -> bool:
    """Whether consecutive periods move the state alike, but for slow change.

    A weak second tone hardly shows in samples of the drift beside a strong one, but it moves the state as much.
    """
    span = trials.probe.span.length
    rounding = _ROUNDING_MARGIN * span * (trials.floor[0] / trials.sizes).max()
    allowed = max(WORTH_SAYING, 2 * refined.shortfall, rounding) * trials.layout.length / span
    moves = (trials.consecutive(refined.resolution, 5, place) for place in (1, 0))  # one place may hold a switch
    return any(trials.size(move.diff(4, 0)) / 16 <= allowed for move in moves)


def trials_at(plan: StroboscopicPlan, step: int, y: Tensor) -> Trials:
    """Across this step of the mesh, at these states."""
    probe = Probe(plan.model, y.to(plan.dtype), np.arange(min(len(y), 64)))
    time, length = plan.mesh.time(step), plan.mesh.size(step)
    places = time + max(length - 3 * plan.layout.piece, 0) * np.array([0.0, 0.5, 1.0])
    return Trials(probe, plan.layout, places, length, plan.step, plan.sizes)
