"""Chooses the Gauss or Fourier rule that serves a typical step, finding the period if it needs one."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._probing.probe import Probe
from ..._probing.resolution import ROUGH_TOLERANCE, SLOW_NODES, WORTH_SAYING, Steps, measure_nodes, repeats
from ..._rules.periodic import spans_periods
from ..._rules.times import as_double, scattered, whole_periods
from ..._signal import period_cache as known_periods
from ..._signal import period_search
from ..harmonics import SLOW_TOLERANCE, Harmonics, measure_harmonics, measure_windows
from ..quadrature import Quadrature

_SAME_PERIOD = 1e-7  # a declared period is as good as the one found if it has the digits of float32
_LOOKS_LIKE = 0.01  # a declared value this near to a common mistake, such as a rounded 2 pi, gets a hint
_GAUSS_PERIODS = 8  # in a step, past which Gauss nodes are not tried
_SHORT = 16  # with more steps than this in a period, the few Gauss nodes of each resolve any waveform
_BLIND_NODES, _BLIND_HARMONICS = 2, 4  # the fewest, when a gradient is wanted whose variation cannot be probed


class Attempt(NamedTuple):
    quadrature: Quadrature
    shortfall: float  # the estimated error, if it does not fit
    fits: bool
    exact: bool = False  # the SDE repeats exactly within each step
    jumps: bool = False  # what is left unresolved is a few jumps or kinks
    nearly: float | None = None  # a period with which it repeats for a while

    def but(self, **changes: Any) -> "Attempt":
        return self._replace(quadrature=replace(self.quadrature, **changes))


@dataclass(frozen=True)
class RegularFit:
    probe: Probe
    steps: Steps
    harmonics: int | None  # as the user gave them
    wants_averaging: bool  # whether the method uses the mean over a period even when the step is short
    any_change: bool  # whether a diffusion that varies at all gets a piece of the noise at each node

    def best(self, period: Tensor | None, declared: bool, may_search: bool) -> Attempt:
        """`period` is declared, implied by the frame, or carried over from an earlier leg."""
        probe, owner, known = self.probe, self.probe.model.user.owner, period
        if known is None and may_search and (found := known_periods.recall(owner, probe)):
            known = as_double(found.period)
        periodic = None if known is None else self._with_period(known)
        if periodic and periodic.fits:
            return periodic

        gauss = self._without_period()
        slow = gauss.shortfall <= ROUGH_TOLERANCE and gauss.quadrature.nodes <= SLOW_NODES
        needless = gauss.quadrature.nodes == 1 if self.wants_averaging and probe.cheap else slow or gauss.jumps
        # A frame's own period is known, so only a drive can have one that is worth the search.
        equation = probe.model.equation
        if equation.frame and gauss.fits and equation.tapes and not any(x and x.uses_time for x in equation.tapes):
            needless, known = True, None
        nearly = None
        if may_search and (known is not None or not needless):
            found = period_search.search(probe, [t + self.steps.h / 2 for t in self.steps.trouble], self.steps.h)
            # A context that jumps between steps makes a period look unsteady, though it holds within each.
            holds = found and (found.steady >= self.steps.h or repeats(probe, found.period, self.steps))
            other = self._with_period(as_double(found.period)) if found and holds else None
            if found and other and other.fits:
                if declared and period is not None:
                    _check_declared(float(period.detach()), found.period)
                known_periods.remember(owner, probe, found)
                return other
            periodic, nearly = periodic or other, found.period if found else None
        return min(filter(None, (gauss, periodic)), key=lambda attempt: attempt.shortfall)._replace(nearly=nearly)

    def _without_period(self) -> Attempt:
        nodes = measure_nodes(self.probe, self.steps, self.any_change)
        count = max(nodes.count, _BLIND_NODES * self.probe.nonsmooth_tangents)
        found = Quadrature(self.steps.h, nodes=count, fast_diffusion=nodes.fast_diffusion, misfit=nodes.misfit)
        return Attempt(found, nodes.error, nodes.error <= WORTH_SAYING, jumps=nodes.jumps)

    def _with_period(self, period: Tensor) -> Attempt:
        probe, h, length = self.probe, self.steps.h, float(period.detach())
        if length > probe.span.length:
            return self._past_the_span(period)
        exact = repeats(probe, length, self.steps) and not (
            probe.nonsmooth_tangents and probe.model.equation.clock.period is None
        )
        measured, starts = self._harmonics(length, exact)
        harmonics = max(
            measured.drift, 2 * measured.diffusion, _BLIND_HARMONICS * probe.nonsmooth_tangents
        )  # g gᵀ has twice g's
        found = Quadrature(h, period, harmonics, 1, 1, measured.diffusion > 0, measured.error, measured.misfit)
        whole = Attempt(found, 0.0, True, exact)
        if not spans_periods(h / length, 2):
            return self._in_a_short_step(whole)
        return whole if exact else self._with_slow_change(whole, starts)

    def _harmonics(self, length: float, exact: bool) -> tuple[Harmonics, np.ndarray]:
        """Also returns where they were measured."""
        probe, (_, h, trouble), span = self.probe, self.steps, self.probe.span
        count, starts = 1, np.array(trouble[-1:] or self.steps.starts[:1])
        if not exact:
            count = min(4, whole_periods(h if spans_periods(h / length, 3) else span.length, length))
            starts = np.append(self.steps.at(scattered(3)), trouble)
        starts = np.minimum(starts, span.end - count * length)
        measured = measure_harmonics(probe, length, starts, count, self.harmonics, exact and _SHORT * h > length)
        if not exact and spans_periods(h / length, 2) and measured.error > WORTH_SAYING and self.harmonics is None:
            measured = measure_harmonics(probe, length, starts[-1:], count, None, thorough=True)
        return measured, starts

    def _with_slow_change(self, whole: Attempt, starts: np.ndarray) -> Attempt:
        probe, h, found = self.probe, self.steps.h, whole.quadrature
        starts = np.minimum(starts, probe.span.end - h)
        windows = measure_windows(probe, found.length, found.harmonics, h, starts, found.misfit)
        fast = found.fast_diffusion or measure_nodes(probe, self.steps, self.any_change, glance=True).fast_diffusion
        whole = whole.but(windows=windows.count, fast_diffusion=fast)
        if windows.misfit <= SLOW_TOLERANCE and found.misfit < 1:
            return whole.but(misfit=found.misfit + windows.misfit)
        failed = whole._replace(shortfall=windows.misfit, fits=False)
        if spans_periods(h / found.length, _GAUSS_PERIODS):
            return failed
        short = self._without_period()
        return _beside(short, whole) if short.fits else failed

    def _in_a_short_step(self, whole: Attempt) -> Attempt:
        found = whole.quadrature
        if whole.exact and found.error <= WORTH_SAYING and not found.fast_diffusion:
            return whole
        short = self._without_period()
        return (
            whole if whole.exact and not short.fits and _SHORT * self.steps.h > found.length else _beside(short, whole)
        )

    def _past_the_span(self, period: Tensor) -> Attempt:
        """The one place that samples outside the span. If the SDE objects or is not periodic there, do without."""
        short, span, length = self._without_period(), self.probe.span, float(period.detach())
        if not self.wants_averaging or not short.fits:
            return short
        try:
            measured = measure_harmonics(self.probe, length, np.array([span.start]), 1, self.harmonics, thorough=False)
            self.probe(np.array([span.end + length]))
        except Exception:
            return short
        return short.but(period=period, harmonics=measured.drift) if measured.error <= WORTH_SAYING else short


def _beside(gauss: Attempt, periodic: Attempt) -> Attempt:
    """Gauss nodes for the steps, and the harmonics for the mean over a period if they resolve it."""
    found = periodic.quadrature
    if found.error > WORTH_SAYING:
        return gauss
    misfit = max(gauss.quadrature.misfit, found.misfit * periodic.exact)
    return gauss.but(period=found.period, harmonics=found.harmonics, windows=int(periodic.exact), misfit=misfit)


def _check_declared(declared: float, found: float) -> None:
    if abs(found / declared - 1) <= _SAME_PERIOD:
        return
    guesses = {
        "eps; the period of sin(t/eps) is 2*pi*eps": found / (2 * math.pi),
        "the angular frequency w; the period is 2*pi/w": 2 * math.pi / found,
        "the frequency; the period is its inverse": 1 / found,
    }
    hints = [
        f" The declared value looks like {text}."
        for text, value in guesses.items()
        if abs(declared / value - 1) < _LOOKS_LIKE
    ]
    raise ValueError(
        f"The SDE does not repeat with the declared `period` {declared:.10g}, but it does with {found:.10g}."
        f"{''.join(hints)} Correct `period`, or leave it out."
    )
