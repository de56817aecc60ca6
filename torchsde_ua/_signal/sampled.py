"""The signal of a function that takes t out of torch, as `math.sin(t)` and numpy do. Only samples can show it.

It is sampled at a few states, at least once in every 1/500 of the span. If a sample meets a narrower pulse, the whole
span is sampled at that pulse's width. What is narrower still, or vanishes at the probed states, can be missed.
"""

import math

import numpy as np

from .._probing.precision import time_grain
from .._probing.probe import DIFFUSION, DRIFT, Probe
from .._probing.time_traits import has_moving_kinks
from .._rules.times import Span, irregular, scattered
from .budget import Budget, OverBudget
from .part import Part
from .profile import Profile, merged, profile_of
from .pulses import Pulse, find_pulses
from .subdivision import FEWEST_NODES, MOST_NODES, PANEL_TOLERANCE, Source, Start, longest_panel

_RESOLUTION, _BATCHED_RESOLUTION = 2e-3, 1e-4  # as shares of the span: if each sample is a call, and under vmap
_CYCLE_RESOLUTION = 4e-3  # as a share of the period, if each sample is a call
_SAMPLES_A_STEP, _MOST_STEPS = 800, 128  # enough to locate four jumps in each of so many steps
_FIRST_LOOK = 16  # the first look may take so many times fewer, since a search for a period may cost less
_KINKED = 0.02  # the strictness for a network whose kinks lie elsewhere on every path, so that no panel could end there
_USUAL = 16  # samples that give the usual size
_STANDS_OUT = 8  # a lone sample that departs from its neighbours by so many usual changes has met a pulse
_OPENING = 4000  # the longest look at the start of the span, in units of the resolution
_MEASURED = 3  # of such samples
_ORDER = 6  # of the differences from period to period


class Samples(Source):
    """The drift or the diffusion at a probe's states. `hits` are the times of samples that alone met a pulse."""

    def __init__(self, probe: Probe, of_diffusion: bool, resolution: float, strictness: float) -> None:
        self._probe, self._groups = probe, DIFFUSION if of_diffusion else DRIFT
        self.grain, self.resolution, self.batched = time_grain(probe.model), resolution, not probe.model.equation.looped
        self.strictness = strictness * (_KINKED if has_moving_kinks(probe.model) else 1)
        self.precision = 2 * self.grain if strictness > 1 else math.inf
        self.hits: list[float] = []
        first = np.abs(probe(probe.span.places(irregular(_USUAL)))[:, self._groups])
        self._shape, self.width = first.shape[1:], first[0].size
        self._usual = self._flat(np.median(first, 0).max(1, keepdims=True))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        values = self._probe(times)[..., self._groups, :, :].reshape(*times.shape, self.width)
        if times.shape[1:] == (MOST_NODES,) and len(self.hits) < _MEASURED:
            self.hits += times[:, 1:-1][self._stand_out(values)].tolist()
        return values

    def sizes(self, peaks: np.ndarray) -> np.ndarray:
        return np.maximum(peaks, self._usual) + self.noise(peaks)

    def noise(self, peaks: np.ndarray) -> np.ndarray:
        """The probe's floor is that of the largest values, so a tall pulse must not raise it everywhere."""
        scale = self._flat(self._probe.scale[self._groups, None])
        share = np.minimum(100 * np.maximum(peaks, self._usual) / np.where(scale > 0, scale, 1), 1)
        return self._flat(self._probe.floor[self._groups]) * share + np.finfo(float).tiny ** 0.5

    def width_at(self, time: float) -> float:
        """The width of the pulse at this time; 0 unless its surroundings are flat, which those of a crest are not."""
        distances = 8 * self.resolution * 0.5 ** np.arange(0, math.log2(self.resolution / self.grain) - 5, 1 / 3)[::-1]
        here, *around = self(np.clip(time + np.append(0, np.outer([-1, 1], distances)), *self._probe.span))
        changes = np.abs((around - here) / self.sizes(np.abs(here))).max(1).reshape(2, -1)
        inside = np.minimum.accumulate(changes < changes.max() / 2, 1)
        width = float((inside * distances).max(1).sum())
        ring = changes[:, (distances > 2 * width) & (distances < 2 * _STANDS_OUT * width)]
        return width if ring.size and ring.min() > 0.9 * ring.max() else 0.0

    def _stand_out(self, values: np.ndarray) -> np.ndarray:
        rises, falls = values[:, 1:-1] - values[:, :-2], values[:, 1:-1] - values[:, 2:]
        usual = np.median(np.abs(rises), 1, keepdims=True) + PANEL_TOLERANCE * self.sizes(0 * self._usual)
        return (np.minimum(np.abs(rises), np.abs(falls)) > _STANDS_OUT * (usual + np.abs(rises - falls))).any(2)

    def _flat(self, array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, self._shape).ravel()


class Sampled(Part):
    """One function's part of the signal. Its carriers can be held only if it has a `period`."""

    def __init__(
        self, probe: Probe, of_diffusion: bool, h: float, known: np.ndarray, strictness: float, budget: Budget
    ) -> None:
        """`known` are breakpoints that need not be located again."""
        self._probe, self.of_diffusion, self._span, self._known = probe, of_diffusion, probe.span, known
        self.period: float | None = None
        share = _RESOLUTION if probe.model.equation.looped else _BATCHED_RESOLUTION
        self.resolution = share * self._span.length if probe.is_small else max(_RESOLUTION * self._span.length, h / 2)
        self._spacing = self.resolution  # the resolution stays this for the envelope, even if pulses lower it
        self._source = Samples(probe, of_diffusion, self.resolution, strictness)
        dense, steps = self._span.length / self.resolution, min(self._span.length / h, _MOST_STEPS)
        self._budget = budget.capped(samples=4 * dense + _SAMPLES_A_STEP * steps / _FIRST_LOOK)
        self._full_budget = budget.capped(samples=4 * dense + _SAMPLES_A_STEP * steps)
        # Recorded data often has its knots where steps end, and a knot that starts a panel need not be located.
        is_sparse = FEWEST_NODES * self.resolution <= h
        self._step_ends = np.arange(*self._span, h)[1:] if is_sparse else np.zeros(0)
        self._profiles: dict[float | None, Profile] = {}
        self._pulses: tuple[Profile, list[Pulse]] | None = None

    def profile(self, slowest: float) -> Profile:
        return self.envelope(self.period if self.period and 2 * math.pi / self.period >= slowest else None)

    def envelope(self, period: float | None) -> Profile:
        """The profile at fixed phases of this period. If that costs too much, it is given as unresolved throughout."""
        if period not in self._profiles:
            try:
                self._budget.expect(0 if period else self.fastest * self._span.length, 1)
                found = self._stroboscopic(period) if period else self._subdivided(np.array([self._span]))
            except OverBudget:
                found = Profile.uniform(self._span, math.inf)
            self._profiles[period] = found
            if not period and self._sharpened():
                self._profiles.clear()
                return self.envelope(None)
        return self._profiles[period]

    def pulses(self, slowest: float) -> list[Pulse]:
        profile = self.profile(slowest)
        slow = profile.rates.max() * self._span.length < MOST_NODES and not len(profile.breakpoints)
        if slow or profile is not self._profiles.get(None):
            return []
        if self._pulses is None or self._pulses[0] is not profile:
            self._pulses = profile, find_pulses(self._source, self._source.width, profile)
        return self._pulses[1]

    def cycle(self, start: float, length: float, slowest: float) -> tuple[Profile, list[Pulse]]:
        window = Span(start, start + length)
        if length > self._span.length:
            return Profile.uniform(window), []
        fine = _CYCLE_RESOLUTION if not self._source.batched else _CYCLE_RESOLUTION / 10
        try:
            profile = self._located(window, min(fine * length, self.resolution), self._budget)
        except OverBudget:
            return Profile.uniform(window, math.inf), []
        return profile, find_pulses(self._source, self._source.width, profile) if len(profile.breakpoints) else []

    def edges(self, windows: np.ndarray) -> np.ndarray:
        return np.concatenate([self._known, *(profile.breakpoints for profile in self._profiles.values())])

    def repeats(self, slowest: float) -> bool:
        return not len(self.profile(slowest).breakpoints)

    def first_pulses(self) -> list[Pulse]:
        """Those near the start of the span, if single samples have met narrow ones."""
        self.envelope(None)
        if not self.has_narrow_pulses:
            return []
        window = Span(self._span.start, min(self._span.start + _OPENING * self.resolution, self._span.end))
        try:
            profile = self._located(window, self.resolution, Budget(samples=10 * _OPENING))
        except OverBudget:
            return []
        return find_pulses(self._source, self._source.width, profile)

    @property
    def has_narrow_pulses(self) -> bool:
        return self.resolution < self._spacing

    def look_closer(self, period: float | None) -> None:
        """Settle on a period, and give the full budget to what the first look left unresolved."""
        self.period, self._budget = period, self._full_budget
        self._profiles = {period: profile for period, profile in self._profiles.items() if profile.nodes < math.inf}

    def _subdivided(self, windows: np.ndarray) -> Profile:
        """For the steps. It lists no breakpoint at their ends."""
        return self._profile(windows, np.append(self._known, self._step_ends), self.resolution, self._budget)

    def _located(self, window: Span, resolution: float, budget: Budget) -> Profile:
        """For a window that stands for others too, so that a breakpoint at the end of a step counts."""
        return self._profile(np.array([window]), self._known, resolution, budget)

    def _profile(self, windows: np.ndarray, cuts: np.ndarray, resolution: float, budget: Budget) -> Profile:
        whole, self._source.resolution = Span(windows[0, 0], windows[-1, 1]), resolution
        edges = np.sort(np.append(cuts, whole.places(scattered(1))))
        start = Start(min(longest_panel(self._source.resolution), whole.length / 2), edges, has_round_edges=True)
        return profile_of(self._source, windows, start, budget)

    def _sharpened(self) -> bool:
        """Lower the resolution to the width of the pulses that single samples have met, if they are narrower."""
        hits, self._source.hits = self._source.hits[:_MEASURED], []
        widths = [width for width in map(self._source.width_at, hits) if width]
        if not widths or (width := float(np.median(widths))) >= self.resolution:
            return False
        self.resolution = 0.7 * width
        return True

    def _stroboscopic(self, period: float) -> Profile:
        """Sample once in every few periods, at fixed phases, which shows the envelope alone.

        A cell of such samples is halved while its differences stay large. Where they do so even from one period to the
        next, the envelope changes within a period, and that window is subdivided with its carrier.
        """
        span, source, budget = self._span, self._source, self._budget.capped()
        if (count := span.length / period - 1) < 4 * _ORDER:
            return self._subdivided(np.array([span]))
        stride = 2 ** math.floor(math.log2(np.clip(2 * self._spacing / period, 1, count / (4 * _ORDER))))
        phases = irregular(max(2, math.ceil(period / self._spacing)))
        if self.has_narrow_pulses and (pulses := self.cycle(span.start, period, 0.0)[1]):
            phases[0] = ((pulses[0].start + pulses[0].end) / 2 - span.start) / period
        cells, profiles = np.arange(math.ceil(2 * count / (_ORDER * stride))), []  # cell i starts i half widths in
        while True:
            firsts = np.minimum(cells * stride * _ORDER // 2, count - stride * _ORDER - stride // 2)
            numbers, places = np.unique(firsts[:, None] + stride * np.arange(_ORDER + 1), return_inverse=True)
            budget.spend(len(numbers) * len(phases), source.cost)
            values = source(
                (span.start + period * (numbers[:, None] + phases + np.arange(len(phases)) * (stride // 2))).ravel()
            )
            values = values.reshape(len(numbers), len(phases), -1)[places.reshape(len(cells), -1)]
            peaks = np.abs(values).max((1, 2))
            bends = np.abs(np.diff(values, _ORDER, axis=1)).max((1, 2)) - 2**_ORDER * source.noise(peaks)
            bends = (bends / source.sizes(peaks)).max(1).clip(0)
            rough = bends * source.strictness > PANEL_TOLERANCE
            ends = span.start + period * (firsts[:, None] + [0, stride * _ORDER + stride // 2 + 1])
            profiles.append(_of_cells(span, ends[~rough], bends[~rough] ** (1 / _ORDER) / (stride * period)))
            if stride == 1 or not rough.any():
                break
            cells, stride = np.unique(2 * cells[rough, None] + np.arange(3)), stride // 2
        return merged([*profiles, self._subdivided(_joined(ends[rough]))] if rough.any() else profiles)


def _of_cells(span: Span, ends: np.ndarray, rates: np.ndarray) -> Profile:
    """The profile of cells that overlap, and may leave gaps. `ends` holds their starts and ends, in rising order."""
    ends, rates = ends[rates > 0], rates[rates > 0]
    edges = np.unique(np.append(span, ends.clip(*span)))
    highest = np.zeros(len(edges) - 1)
    for (first, last), rate in zip(np.searchsorted(edges, ends).tolist(), rates):
        highest[first:last] = np.maximum(highest[first:last], rate)
    return Profile(edges, highest, np.zeros(0))


def _joined(windows: np.ndarray) -> np.ndarray:
    """Rising windows, with those that overlap taken together."""
    apart = windows[1:, 0] > windows[:-1, 1]
    return np.stack((windows[np.append(True, apart), 0], windows[np.append(apart, True), 1]), 1)
