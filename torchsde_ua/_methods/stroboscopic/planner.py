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
from ..._planning.quadrature import Quadrature
from ..._probing.facts import ProbedFacts
from ..._probing.model import Model
from ..._probing.probe import Probe
from ..._report import Report
from ..._rules.gauss import gauss_nodes
from ..._rules.times import as_double, scattered
from ..._settings import Settings
from .breaks import periodic_breaks
from .breaks import single_breaks
from .grids import FEWEST_LEAPT, Layout, MicroResolution
from .narrow import judge_spikes
from .narrow import with_spikes
from .period import find_carrier, with_gradient, with_strongest
from .plan import StroboscopicPlan
from .promotion import widened
from .resolution import HOPELESS, WORTH_SAYING, Refined, refine
from .scheme import StroboscopicScheme
from .switches import cut_at_switches
from .trials import Trials

_AFFORDABLE = 2048, 32  # pieces that may be resolved in a solve, or in each step: about half a minute
_COSTLY = 8  # pieces in a step, some 16 cycles, from which resolving is worth a word
_RIPPLE = 0.03  # what a cubic leaves of a sinusoid over four radians, which no step of order 3 follows
_FAR = 0.3  # relative change of the displacement from one period to the next: no step could leap eight of them
_ROUNDING_MARGIN = 8  # over the typical rounding, for the largest of some differences
_MULTIPLES = 8  # of the period that are tried, if a weak subharmonic hides beside the drive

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
    mesh, h = stepping.mesh.cut(settings.jumps), stepping.step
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
        wide = with_spikes(wide, mesh, report)
        probe = Probe(wide)
        with torch.set_grad_enabled(wants_gradient):
            period = find_carrier(probe, h, settings.period is not None and model.equation.frame is None)
        trials, (resolution, shortfall, unseen), multiple = _choose(probe, period, h, report)
        if period is not None and multiple:
            mesh = cut_at_switches(mesh, trials, report)
            with torch.set_grad_enabled(wants_gradient):
                period = with_gradient(probe, multiple * period, trials.numbers[1] * trials.layout.length)
    period = period if multiple else None
    judge_spikes(wide, period, report)
    return StroboscopicPlan(
        model=replace(wide, y=model.y),
        method=replace(method, sweeps=resolution.sweeps, moving=period is not None and is_varied(period)),
        settings=settings,
        carried=stepping.carried,
        fast=fast,
        mesh=mesh,
        quadrature=Quadrature(h, period, harmonics=int(period is not None)),
        scale=probe.scale[:2],
        layout=trials.layout,
        resolution=resolution,
        dtype=wide.y.dtype,
        sizes=trials.sizes,
        floor=trials.floor[0],
        shortfall=shortfall,
        unseen=unseen,
    )


def _choose(probe: Probe, period: Tensor | None, h: float, report: Report) -> tuple[Trials, Refined, int]:
    """Also returns the multiple of the period that serves; 0 if none does."""
    span, multiple = probe.span, 1
    while period is not None and multiple:
        length = multiple * float(period.detach())
        breaks = periodic_breaks(probe, length, h)
        layout = Layout(min(length, h), as_double(length), breaks or (), h >= FEWEST_LEAPT * length)
        trials, refined = _tried(probe, layout, h)
        if not layout.leaps or refined.shortfall >= HOPELESS:
            return trials, refined, multiple
        if (more := _true_multiple(trials, refined)) != 1:
            multiple = more if multiple == 1 else 0
            continue
        if is_far(trials, refined.resolution):
            resolves = _affordable(h / length, h, span.length)
            outcome = "Every period was resolved instead, at a cost." if resolves else "The result cannot be trusted."
            report.add(
                "cost" if resolves else "leap", f"{FAR_FROM_IDENTITY.format(period=length)} {outcome} {FAR_REMEDY}"
            )
            if resolves:
                trials, refined = _tried(probe, replace(layout, leaps=False), h)
        return trials, refined, multiple
    return *_without_period(probe, h, report), 0


def _without_period(probe: Probe, h: float, report: Report) -> tuple[Trials, Refined]:
    span = probe.span
    beyond = 4 * span.magnitude
    pieces = _pieces_for_time(probe, h)
    breaks = single_breaks(probe, beyond) if pieces <= _COSTLY else None
    while _affordable(pieces, h, span.length):
        trials, refined = _tried(probe, Layout(h / pieces, as_double(beyond), breaks or ()), h)
        if refined.shortfall < HOPELESS:
            if pieces > _COSTLY:
                outcome = "Every cycle was resolved instead, at a cost."
                report.add("cost", f"{NO_PERIOD} {outcome} {_NO_PERIOD_REMEDY}")
            return trials, refined
        pieces *= 16  # the state itself moves fast
    outcome = "A step holds too many cycles to resolve, so the result cannot be trusted: lower `dt`."
    report.add("leap", f"{NO_PERIOD} {outcome} {_NO_PERIOD_REMEDY}")
    return Trials(probe, Layout(h, as_double(beyond)), np.array([span.start] * 2), h), Refined(
        MicroResolution(), math.inf
    )


def _tried(probe: Probe, layout: Layout, h: float) -> tuple[Trials, Refined]:
    """At the first step, the last, and some between."""
    fractions = np.array([0.0, 0.47, 0.999, 0.23, 0.71][: 5 if probe.cheap else 3])
    places = probe.span.step_starts(fractions, h) + max(h - 3 * layout.piece, 0) * scattered(len(fractions))
    trials = Trials(probe, layout, with_strongest(probe, places, layout.piece), h)
    refined = refine(trials, MicroResolution(panels=1 if layout.breaks else 2))
    return trials, refined if refined.shortfall < HOPELESS else Refined(MicroResolution(), refined.shortfall)


def _affordable(pieces: float, h: float, span: float) -> bool:
    return pieces * span / h <= _AFFORDABLE[0] or pieces <= _AFFORDABLE[1]


def _pieces_for_time(probe: Probe, h: float) -> int:
    """Into how many pieces a step must be cut for twelve Gauss nodes to integrate most of them: two cycles each."""
    (nodes, weights, _), starts, pieces = gauss_nodes(12), probe.span.step_starts(scattered(8), h), 1
    while _affordable(pieces, h, probe.span.length):
        offsets = np.floor(pieces * scattered(8, 8))[:, None] + np.concatenate((nodes, nodes / 2, (1 + nodes) / 2))
        signal = probe(starts[:, None] + h / pieces * offsets)
        gaps = np.einsum("n,pn...->p...", np.concatenate((weights, -weights / 2, -weights / 2)), signal)
        if np.sort(probe.size(gaps).max(1))[-3] <= 1e-8:
            break
        pieces *= 2
    return pieces


def is_far(trials: Trials, resolution: MicroResolution) -> bool:
    """Whether the map over one period is far from the identity."""
    move, bend = trials.bend(resolution)
    turns = bend >= _FAR * move and bend * trials.h / trials.layout.length > WORTH_SAYING
    return turns or trials.ripple(resolution) > _RIPPLE


def _true_multiple(trials: Trials, refined: Refined) -> int:
    """After how many periods the displacement repeats, but for slow change; 0 if it does not.

    A weak second tone hardly shows in the drift beside a strong one, but it moves the state as much.
    """
    periods = trials.probe.span.length / trials.layout.length
    rounding = _ROUNDING_MARGIN * trials.probe.span.length * (trials.floor[0] / trials.sizes).max()
    allowed = max(WORTH_SAYING, 2 * refined.shortfall, rounding) / periods
    for place in (1, 0):  # one may hold a switch
        if trials.size(trials.consecutive(refined.resolution, 5, place).diff(4, 0)) / 16 <= allowed:
            return 1
    most = min(_MULTIPLES, int(periods - 2) // 5)
    moves = trials.consecutive(refined.resolution, max(5 * most, 5))
    for multiple in range(2, most + 1):
        if trials.size(moves[: 5 * multiple].unflatten(0, (5, -1)).diff(4, 0)) / 16 <= allowed:
            return multiple
    return 0


def trials_at(plan: StroboscopicPlan, time: float, y: Tensor) -> Trials:
    """Across the step from `time`, at these states."""
    probe = Probe(plan.model, y.to(plan.dtype), np.arange(min(len(y), 64)))
    places = time + max(plan.step - 3 * plan.layout.piece, 0) * np.array([0.0, 0.5, 1.0])
    return Trials(probe, plan.layout, places, plan.step, plan.sizes)
