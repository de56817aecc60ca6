"""The signal of an SDE: all that is known of what f and g do in t."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._rules.times import Span
from .part import Part
from .profile import Profile, merged
from .pulses import Pulse, distinct

_NARROW = 1 / 64  # a piece of a cycle that is shorter than this share of it may fall between evenly spaced samples
_STEEP = 150  # so may a feature whose rate is so many times that of the fastest carrier
_SLOW_CARRIER = 0.5  # radians in a step, up to which a diffusion may be taken at the step's middle
BELOW = 1 - 1e-6  # keeps a frequency on the right side of a threshold that was computed from it
_SAME_PHASE = 1e-7
_FEW_CYCLES = 64  # of the fastest carrier, in the window that stands for a cycle where there is no period


class CycleProfile(NamedTuple):
    """What the fast carriers do in one period at the start of the span, or in a short window if there is no period."""

    profile: Profile
    pulses: list[Pulse]
    last_pulses: list[Pulse]  # those of a cycle near the end of the span, where t is coarsest
    is_narrow: bool  # whether a few dozen samples could miss a part of it, here or elsewhere in the span
    phases: tuple[float, ...] | None  # of its breakpoints, as shares of the period since t = 0; None if they move
    is_steady: bool = True  # whether all of its breakpoints and pulses keep their phases over the span

    @property
    def is_smooth(self) -> bool:
        return not (self.is_narrow or self.pulses or len(self.profile.breakpoints) or self.phases is None)


@dataclass(frozen=True, eq=False)
class Signal:
    """Fast carriers under an envelope.

    Where t stays in torch, none of this depends on the states or on the weights that multiply the signal.

    Attributes:
        frequencies: The angular frequencies of the carriers, of shape (1 or paths, k).
        period: That of the carriers from the rate `slowest` on, if they have one. Slower ones belong to the envelope.
        is_exhaustive: Whether no other carriers can appear at any state.
    """

    span: Span
    parts: Sequence[Part]
    frequencies: np.ndarray
    period: float | None
    slowest: float
    is_exhaustive: bool

    @classmethod
    def constant(cls, span: Span) -> "Signal":
        return cls(span, (), np.zeros((1, 0)), None, math.inf, True)

    def with_period(self, period: float | None) -> "Signal":
        """With a period that its carriers do not show, or with none."""
        return replace(self, period=period, slowest=BELOW * 2 * math.pi / period if period else self.slowest)

    @property
    def resolution(self) -> float:
        """A feature that is narrower than this may have been missed. It is infinite where t stays in torch."""
        return min((part.resolution for part in self.parts), default=math.inf)

    def profile(self, slowest: float | None = None, only_diffusion: bool = False) -> Profile:
        """That of the envelope: of the signal with its carriers from the rate `slowest` on held at one phase."""
        parts = [part for part in self.parts if part.of_diffusion or not only_diffusion]
        return merged([part.profile(slowest or self.slowest) for part in parts] or [Profile.uniform(self.span)])

    def pulses(self, slowest: float | None = None) -> list[Pulse]:
        """Those of the envelope."""
        return distinct([pulse for part in self.parts for pulse in part.pulses(slowest or self.slowest)])

    def edges(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Rising times that cut these intervals into panels on which nothing hides from samples."""
        windows = np.stack((starts, starts + lengths), 1)
        return np.unique(np.concatenate([np.zeros(0), *(part.edges(windows) for part in self.parts)]))

    def within(self, windows: np.ndarray) -> Profile:
        """The profile of the whole signal in some windows, which are rows of a start and an end."""
        windows = windows[np.argsort(windows[:, 0])]
        apart = windows[1:, 0] > windows[:-1, 1] + 4 * math.ulp(self.span.magnitude)
        joined = np.stack((windows[np.append(True, apart), 0], windows[np.append(apart, True), 1]), 1)
        return merged([part.within(joined) for part in self.parts] or [Profile.uniform(self.span)])

    def inputs(self, times: np.ndarray, only_shaped: bool) -> np.ndarray:
        """The functions of t that f and g are computed from, at any state: (times, entries).

        With `only_shaped`, they are those of f that are more than sums of sinusoids and t.
        """
        parts = [part for part in self.parts if not (only_shaped and part.of_diffusion)]
        return np.hstack([np.zeros((len(times), 0)), *(part.inputs(times, only_shaped) for part in parts)])

    @property
    def repeats(self) -> bool:
        """False if the signal is known to differ from one period to another."""
        return self.period is not None and all(part.repeats(self.slowest) for part in self.parts)

    def nodes(self, length: float) -> float:
        """About how many Gauss nodes resolve the signal over so long a part of the span."""
        in_cycles = self.cycle.profile.nodes / np.ptp(self.cycle.profile.edges) if not self.cycle.profile.is_flat else 0
        return length * (self.profile().nodes / self.span.length + self.frequencies.max(initial=0) + in_cycles)

    def is_made_of_waves(self, starts: np.ndarray, lengths: np.ndarray) -> bool:
        """Whether samples can tell if the carriers' harmonics, times polynomials, fit the signal on these intervals."""
        if not self.frequencies.size or self.cycle.is_narrow or len(self.cycle.profile.breakpoints):
            return False
        angles = self.profile().angles(starts, lengths, _SAME_PHASE * lengths.min() * 10)
        return math.isfinite(self.resolution) or bool(np.median(angles) < _STEEP)

    def diffusion_is_fast(
        self, starts: np.ndarray, lengths: np.ndarray, margin: float, slowest: float, smooth: float
    ) -> np.ndarray:
        """For each interval, whether the diffusion makes more than `smooth` radians in it, or has a breakpoint."""
        angles = self.profile(slowest, only_diffusion=True).angles(starts, lengths, margin)
        fastest = max((part.fastest for part in self.parts if part.of_diffusion), default=0.0)
        return (angles > smooth) | (fastest * lengths > _SLOW_CARRIER)

    @cached_property
    def cycle(self) -> CycleProfile:
        return self._cycle(self.parts)

    @cached_property
    def diffusion_has_cycles(self) -> bool:
        """Whether the fast carriers do more to the diffusion than a few samples would show."""
        return not self._cycle([part for part in self.parts if part.of_diffusion]).is_smooth

    def _cycle(self, parts: Sequence[Part]) -> CycleProfile:
        """It is looked at in three places, unless it is known to repeat."""
        fast = self.frequencies[self.frequencies >= self.slowest]
        parts = [part for part in parts if self.period or math.isinf(part.resolution)]  # samples cannot hold a carrier
        if not parts or not (self.period or len(fast)):
            return CycleProfile(Profile.uniform(self.span), [], [], False, ())
        length = self.period or min(4 * math.pi / fast.min(), _FEW_CYCLES * 2 * math.pi / fast.max())
        fastest = fast.max(initial=2 * math.pi / length)
        looks = []
        for start in self.span.places(np.array([0.0] if self.repeats else [0.0, 0.53, 0.97]), 1.01 * length):
            # The window is a little longer than the period, so that a breakpoint at its start shows at its end.
            profiles, pulses = zip(*(part.cycle(start, 1.01 * length, self.slowest) for part in parts))
            looks.append((merged(profiles), distinct([pulse for some in pulses for pulse in some])))
        narrow = any(_is_narrow(profile, fastest) for profile, _ in looks)
        lag = length * max(self.span.length // length - 2, 0) if len(looks) == 1 else 0.0
        last = [Pulse(x.start + lag, x.end + lag, x.peak + lag, x.width, x.share) for x in looks[-1][1]]
        phases = _shared_phases([profile.breakpoints for profile, _ in looks], length)
        steady = phases is not None and all(_recurs(*look, phases, looks[0][1], length) for look in looks)
        return CycleProfile(*looks[0], last, narrow, phases, steady)


def _recurs(profile: Profile, pulses: list[Pulse], phases: Sequence[float], first: list[Pulse], period: float) -> bool:
    """Whether each breakpoint of a window has one of the phases, and each pulse that of one of the `first`."""

    def lag(time: float, others: Sequence[float]) -> float:
        return float(np.abs((time / period - np.array(others) + 0.5) % 1 - 0.5).min(initial=1)) * period

    middles, slack = [(x.start + x.end) / 2 / period for x in first], _SAME_PHASE * period
    return all(lag(time, phases) <= slack + 16 * math.ulp(time) for time in profile.breakpoints) and (
        bool(phases) or all(lag((x.start + x.end) / 2, middles) <= x.width / 4 for x in pulses)
    )


def _is_narrow(profile: Profile, fastest: float) -> bool:
    shortest = np.diff(profile.breakpoints).min(initial=math.inf)
    return bool(shortest < _NARROW * 2 * math.pi / fastest or profile.rates.max() > _STEEP * fastest)


def _shared_phases(breakpoints: list[np.ndarray], period: float) -> tuple[float, ...] | None:
    """The phases of the breakpoints that every window has, if it has any: an envelope may hide them in one place.

    Those of the earliest window count, since t is most precise there.
    """
    seen = [times for times in breakpoints if len(times)]
    if not seen:
        return ()
    slack = _SAME_PHASE + 8 * math.ulp(np.abs(seen[-1]).max()) / period
    phases = np.sort(seen[0] / period % 1)
    phases = phases[np.diff(phases, append=phases[0] + 1) > slack]
    for times in seen[1:]:
        phases = phases[np.abs((phases[:, None] - times / period + 0.5) % 1 - 0.5).min(1) <= slack]
    return tuple(phases.tolist()) or None
