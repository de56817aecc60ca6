"""Chooses the regular rule: the Gauss or Fourier rule that serves every step in which the envelope is smooth."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._probing.probe import Probe
from .._rules.gauss import gauss_count
from .._rules.periodic import spans_periods
from .._rules.times import scattered, whole_periods
from .gauss_nodes import WORTH_SAYING, Steps, measure_nodes, repeats
from .harmonics import SLOW_TOLERANCE, Harmonics, measure_harmonics, measure_windows
from .quadrature import Quadrature

_SAME_PERIOD = 1e-7  # a declared period is as good as the true one if it has the digits of float32
_LOOKS_LIKE = 0.01  # a declared value this near to a common mistake, such as a rounded 2 pi, gets a hint
_GAUSS_PERIODS = 8  # in a step, past which Gauss nodes are not tried
_SHORT = 16  # with more steps than this in a period, the few Gauss nodes of each resolve any waveform
_FEWEST_NODES, _FEWEST_HARMONICS = 2, 4  # if a gradient is wanted whose variation in t cannot be probed


class Attempt(NamedTuple):
    """A rule, and how well it serves."""

    quadrature: Quadrature
    shortfall: float  # the estimated error, relative to the drift, if it does not fit
    fits: bool
    exact: bool = False  # whether the SDE repeats exactly within each step

    def but(self, **changes: Any) -> "Attempt":
        return self._replace(quadrature=replace(self.quadrature, **changes))


@dataclass(frozen=True)
class RegularFit:
    """Measures rules on a few steps, at a probe's states.

    The signal gives the period. How many nodes or harmonics f needs also depends on what it makes of the signal.
    """

    probe: Probe
    steps: Steps
    harmonics: int | None  # as the user gave them
    wants_averaging: bool  # whether the method uses the mean over a period even when the step is short
    any_change: bool  # whether a diffusion that varies at all gets a piece of the noise at each node
    angle: float  # the radians that the signal makes in one of the steps

    @property
    def _in_long_steps(self) -> Probe:
        """The probe for the longest steps. Against the height of a short pulse, all that they hold would seem small."""
        return self.probe.afresh() if self.steps.pieces else self.probe

    def gauss(self) -> Attempt:
        """Gauss nodes alone."""
        nodes = measure_nodes(self._in_long_steps, self.steps, self.any_change, angle=self.angle)
        count = nodes.count
        if self.probe.nonsmooth_tangents:  # samples do not show what the gradient needs, so the signal must
            if (cycles := self.angle / (2 * math.pi)) > _GAUSS_PERIODS:
                return Attempt(Quadrature(self.steps.h, fast_diffusion=nodes.fast_diffusion), 1.0, False)
            count = max(count, _FEWEST_NODES, int(gauss_count(np.array(cycles))))
        found = Quadrature(self.steps.h, nodes=count, fast_diffusion=nodes.fast_diffusion, misfit=nodes.misfit)
        return Attempt(found, nodes.error, nodes.error <= WORTH_SAYING)

    def periodic(self, period: Tensor, may_divide: bool = False) -> Attempt:
        """The Fourier rule in a step of several periods, and as many Gauss nodes as its harmonics ask in a shorter one.

        With `may_divide`, it takes a fraction of the period if the SDE repeats with that too, as cos² does.
        """
        probe, h, length = self.probe, self.steps.h, float(period.detach())
        if length > probe.span.length:
            return self._past_the_span(period)
        unprobed = probe.nonsmooth_tangents and probe.model.equation.clock.period is None
        exact = repeats(probe, length, self.steps) and not unprobed
        measured, starts = self._harmonics(length, exact)
        if may_divide and measured.divisor > 1:
            return self.periodic(period / measured.divisor)
        # The entries of g gᵀ have twice the harmonics of g.
        harmonics = max(measured.drift, 2 * measured.diffusion, _FEWEST_HARMONICS * probe.nonsmooth_tangents)
        found = Quadrature(h, period, harmonics, 1, 1, measured.diffusion > 0, measured.error, measured.misfit)
        whole = Attempt(found, 0.0, True, exact)
        if not spans_periods(h / length, 2):
            return self._in_a_short_step(whole)
        return whole if exact else self._with_slow_change(whole, starts)

    def _harmonics(self, length: float, exact: bool) -> tuple[Harmonics, np.ndarray]:
        """The harmonics, and the times at which they were measured."""
        probe, h, hardest, span = self.probe, self.steps.h, self.steps.hardest, self.probe.span
        count, starts = 1, np.array(hardest[-1:] or self.steps.starts[:1])
        if not exact:
            count = min(4, whole_periods(h if spans_periods(h / length, 3) else span.length, length))
            starts = np.append(self.steps.at(scattered(3)), hardest)
        starts = np.minimum(starts, span.end - count * length)
        everywhere = np.append(starts, self.steps.in_pieces(count * length)[:, 0])
        measured = measure_harmonics(probe, length, everywhere, count, self.harmonics, exact and _SHORT * h > length)
        if not exact and spans_periods(h / length, 2) and measured.error > WORTH_SAYING and self.harmonics is None:
            measured = measure_harmonics(probe, length, starts[-1:], count, None, thorough=True)
        return measured, starts

    def _with_slow_change(self, whole: Attempt, starts: np.ndarray) -> Attempt:
        """Sample several periods of each step, so that the Fourier coefficients are polynomials in t."""
        probe, h, found = self.probe, self.steps.h, whole.quadrature
        starts = np.minimum(starts, probe.span.end - h)
        windows = measure_windows(self._in_long_steps, found.length, found.harmonics, h, starts, found.misfit)
        fast = found.fast_diffusion or measure_nodes(probe, self.steps, self.any_change, glance=True).fast_diffusion
        whole = whole.but(windows=windows.count, fast_diffusion=fast)
        if windows.misfit <= SLOW_TOLERANCE and found.misfit < 1:
            return whole.but(misfit=found.misfit + windows.misfit)
        failed = whole._replace(shortfall=windows.misfit, fits=False)
        if spans_periods(h / found.length, _GAUSS_PERIODS):
            return failed
        short = self.gauss()
        return _beside(short, whole) if short.fits else failed

    def _in_a_short_step(self, whole: Attempt) -> Attempt:
        found = whole.quadrature
        if whole.exact and found.error <= WORTH_SAYING and not found.fast_diffusion:
            return whole
        short = self.gauss()
        if whole.exact and not short.fits and _SHORT * self.steps.h > found.length:
            return whole
        return _beside(short, whole)

    def _past_the_span(self, period: Tensor) -> Attempt:
        """The mean over a period that is longer than the span. This is the one place that samples outside the span."""
        short, span, length = self.gauss(), self.probe.span, float(period.detach())
        if not self.wants_averaging or not short.fits:
            return short
        measured = measure_harmonics(self.probe, length, np.array([span.start]), 1, self.harmonics, thorough=False)
        if measured.error > WORTH_SAYING or not self.probe.is_defined_at(np.array([span.start, span.end]) + length):
            return short
        return short.but(period=period, harmonics=measured.drift)


def _beside(gauss: Attempt, periodic: Attempt) -> Attempt:
    """Gauss nodes for the steps, and the harmonics for the mean over a period if they resolve it."""
    found = periodic.quadrature
    if found.error > WORTH_SAYING:
        return gauss
    misfit = max(gauss.quadrature.misfit, found.misfit * periodic.exact)
    return gauss.but(period=found.period, harmonics=found.harmonics, windows=int(periodic.exact), misfit=misfit)


def check_declared(declared: float, found: float) -> None:
    """Refuse a declared period that did not serve, unless it is the true one but for rounding."""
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
