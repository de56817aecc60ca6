"""Chooses the regular rule: the Gauss or Fourier rule that serves every step in which the envelope is smooth."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._probing.probe import Probe
from .._probing.time_traits import uses_time
from .._rules.gauss import gauss_count
from .._rules.periodic import spans_periods
from .._rules.times import scattered, whole_periods
from .quadrature import Quadrature
from .series import (
    SLOW_TOLERANCE,
    WORTH_SAYING,
    Harmonics,
    Nodes,
    measure_harmonics,
    measure_nodes,
    measure_windows,
    repeats,
)
from .tried import Tried

_SAME_PERIOD = 1e-7  # a declared period is as good as the true one if it has the digits of float32
_LOOKS_LIKE = 0.01  # a declared value this near to a common mistake, such as a rounded 2 pi, gets a hint
_MOST_ANGLE = 100  # radians in a step
_GAUSS_PERIODS = 8  # in a step, past which Gauss nodes are not tried
_SHORT = 16  # with more steps than this in a period, the few Gauss nodes of each resolve any waveform
_FEWEST_NODES, _FEWEST_HARMONICS = 2, 4  # if a gradient is wanted whose variation in t cannot be probed


class Attempt(NamedTuple):
    """A rule, and how well it serves."""

    quadrature: Quadrature
    error: float  # the estimated error, relative to the drift, if it does not fit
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
    steps: Tried
    harmonics: int | None  # as the user gave them
    wants_averaging: bool  # whether the method uses the mean over a period even when the step is short
    slow_terms: int  # of the Legendre series of a diffusion that is taken at the middle of a step
    noise_rate: float  # the angular frequency of a carrier that the signal shows to make g fast, or 0
    angle: float  # the radians that the signal makes in one of the steps

    @property
    def _in_long_steps(self) -> Probe:
        """The probe for the longest steps. Against the height of a short pulse, all that they hold would seem small."""
        return self.probe.afresh() if self.steps.pieces else self.probe

    @cached_property
    def _nodes(self) -> Nodes:
        is_cheap = self.probe.is_small and not self.probe.model.equation.looped
        starts = np.append(self.steps.at(np.append(0, scattered(11 if is_cheap else 3))), self.steps.hardest)
        # Single precision asks for so few nodes that they still pay on a dozen cycles.
        is_ample = is_cheap and self.probe.y.element_size() < 8 and self.angle < _MOST_ANGLE
        sizes = (16, 64, 256) if is_ample else (16, 64)
        nodes = measure_nodes(self._in_long_steps, np.unique(starts), self.steps.h, self.slow_terms, sizes)
        if not self.noise_rate:
            return nodes
        cycles = self.noise_rate * self.steps.h / math.pi  # of g gᵀ, which the probed states may hide
        if cycles > 2 * _GAUSS_PERIODS:
            return replace(nodes, fast_diffusion=True, error=1.0)
        return replace(nodes, fast_diffusion=True, count=max(nodes.count, int(gauss_count(np.array(cycles / 2)))))

    def gauss(self) -> Attempt:
        """Gauss nodes alone."""
        nodes, count = self._nodes, self._nodes.count
        if self.probe.nonsmooth_tangents:  # samples do not show what the gradient needs, so the signal must
            if (cycles := self.angle / (2 * math.pi)) > _GAUSS_PERIODS:
                return Attempt(Quadrature(self.steps.h, fast_diffusion=nodes.fast_diffusion), 1.0, False)
            count = max(count, _FEWEST_NODES, int(gauss_count(np.array(cycles))))
        found = Quadrature(self.steps.h, nodes=count, fast_diffusion=nodes.fast_diffusion, residual=nodes.residual)
        return Attempt(found, nodes.error, nodes.error <= WORTH_SAYING)

    def periodic(self, period: Tensor, may_divide: bool = False) -> Attempt:
        """The Fourier rule in a step of several periods, and as many Gauss nodes as its harmonics ask in a shorter one.

        With `may_divide`, it takes a fraction of the period if the SDE repeats with that too, as cos² does.
        """
        probe, h, length = self.probe, self.steps.h, float(period.detach())
        if length > probe.span.length:
            return self._past_the_span(period)
        unprobed = probe.nonsmooth_tangents and probe.model.equation.clock.period is None
        exact = self._repeats(length) and not unprobed
        measured, starts = self._harmonics(length, exact)
        if may_divide and measured.divisor > 1 and (measured.diffusion or not self.noise_rate):
            return self.periodic(period / measured.divisor)
        # The entries of g gᵀ have twice the harmonics of g.
        of_noise = measured.diffusion or round(self.noise_rate * length / (2 * math.pi))
        harmonics = max(measured.drift, 2 * of_noise, _FEWEST_HARMONICS * probe.nonsmooth_tangents)
        found = Quadrature(h, period, harmonics, 1, 1, of_noise > 0, measured.error, measured.residual)
        whole = Attempt(found, 0.0, True, exact)
        if not spans_periods(h / length, 2):
            return self._in_a_short_step(whole)
        return whole if exact else self._with_slow_change(whole, starts)

    def _repeats(self, period: float) -> bool:
        """Whether the SDE has no slow change to speak of: it repeats exactly, over a period and over a step."""
        span, h = self.probe.span, self.steps.h
        starts = np.append(self.steps.at(scattered(24 if self.probe.is_small else 8)), np.repeat(self.steps.hardest, 4))
        lags = period * (1 + np.floor(scattered(len(starts), 7) ** 0.7 * max(whole_periods(h, period) - 1, 1)))
        lags[::4] = period
        starts = starts + scattered(len(starts), 50) ** 0.9 * np.where(h > lags, h - lags, h)
        anywhere = span.start + (span.length - lags) * scattered(len(starts))
        return repeats(self.probe, np.where(starts + lags <= span.end, starts, anywhere), lags)

    def _harmonics(self, length: float, exact: bool) -> tuple[Harmonics, np.ndarray]:
        """The harmonics, and the times at which they were measured."""
        probe, h, hardest, span = self.probe, self.steps.h, self.steps.hardest, self.probe.span
        count, starts = 1, np.array(hardest[-1:] or self.steps.starts[:1])
        if not exact:
            count = min(4, whole_periods(h if spans_periods(h / length, 3) else span.length, length))
            starts = np.append(self.steps.at(scattered(3)), hardest)
        starts = np.minimum(starts, span.end - count * length)
        everywhere = np.append(starts, self.steps.in_pieces(count * length))
        measured = measure_harmonics(probe, length, everywhere, count, self.harmonics, exact and _SHORT * h > length)
        if not exact and spans_periods(h / length, 2) and measured.error > WORTH_SAYING and self.harmonics is None:
            measured = measure_harmonics(probe, length, starts[-1:], count, None, thorough=True)
        return measured, starts

    def _with_slow_change(self, whole: Attempt, starts: np.ndarray) -> Attempt:
        """Sample several periods of each step, so that the Fourier coefficients are polynomials in t."""
        probe, h, found = self.probe, self.steps.h, whole.quadrature
        starts = np.minimum(starts, probe.span.end - h)
        slow = measure_windows(self._in_long_steps, found.length, found.harmonics, h, starts, found.residual)
        fast = found.fast_diffusion or (uses_time(probe.model)[1] and self._nodes.fast_diffusion)
        whole = whole.but(windows=slow.windows, fast_diffusion=fast)
        if slow.residual <= SLOW_TOLERANCE and found.residual < 1:
            return whole.but(residual=found.residual + slow.residual)
        failed = whole._replace(error=slow.residual, fits=False)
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
    residual = max(gauss.quadrature.residual, found.residual * periodic.exact)
    return gauss.but(period=found.period, harmonics=found.harmonics, windows=int(periodic.exact), residual=residual)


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
