"""The signal of a function in which t stays in torch. It is read from the tape, and depends on no state."""

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._equation.tape import Tape
from .._equation.user_errors import UserCodeError
from .._rules.times import Span, irregular, scattered
from .budget import Budget, OverBudget
from .graph import TimeGraph, width_of
from .part import Part
from .profile import Profile, profile_of
from .pulses import Pulse, find_pulses
from .subdivision import Source, Start, longest_panel
from .subgraph import Subgraph, time_fingerprint

_RESOLUTION = 1e-4  # the share of the span that is sampled at least once, where interval arithmetic says nothing
_ROOTS = 4  # panels with which a subdivision starts
_USUAL = 64  # samples that give the usual size of each term
_FAINT = 1e-9  # the share of a term's peak below which it need not be resolved
_ROUNDING = 1e-15
_HUGE = 1e100  # a term is cut off here, as when an exponential overflows in a branch that is not taken
_DELICATE = 1e6  # a delicate term is resolved so many times more finely
_OVERESTIMATE = 0.05  # an overestimate below this share of a term's size can mask no pulse that matters
_HIDDEN = 1e-4  # the share of a term's usual size by which its bounds may exceed its samples anyway
_PARTS = 8  # into which a panel is cut, to tell a hidden feature from the overestimate of interval arithmetic
_INSET = 32  # roundings of t by which the bounds stay away from a panel's ends, where a breakpoint may lie
_ENTRIES_A_SAMPLE = 2000  # that a subgraph computes in one unit of work
_RECURS = 1e-6  # the share of its size by which an input may differ from one period to another
_PIECES_A_ROUND, _MOST_ROUNDS = 6, 8  # in the search for the branches of a Python `if`
_MOST_PROFILES, _MOST_EDGES = 32, 2**15

# New data on the same knots, as in each batch of a neural CDE, leave the terms as they were, and so their profile.
_profiles: dict[tuple[object, ...], Profile] = {}


class Terms(Source):
    """A graph's terms along t, with the fast carriers held; or, if the slow time is `held`, along the fast time."""

    def __init__(self, graph: TimeGraph, kept: np.ndarray, window: Span, slowest: float, held: float | None) -> None:
        """`kept` tells which entries of the terms count."""
        self._graph, self._kept, self._slowest, self._held = graph, kept, slowest, held
        self._phase = window.places(scattered(1))[0]
        self._whole = graph.whole_numbers[kept]
        self.width, self.grain = len(self._whole), math.ulp(window.magnitude)
        self.cost, self.precision = max(1, graph.terms.entries / _ENTRIES_A_SAMPLE), 2 * self.grain
        self._fallback = _RESOLUTION * window.length
        self.resolution = math.inf if graph.is_bounded else self._fallback
        self.emphasis = np.where(graph.delicate[kept], _DELICATE, 1)
        self._peaks = np.zeros(self.width)
        self._usual = np.abs(self(window.places(irregular(_USUAL)))).mean(0)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        values = self.run(self._graph.terms, times.ravel())[:, self._kept]
        self._peaks = np.maximum(self._peaks, np.abs(values).max(0))
        return values.reshape(*times.shape, self.width)

    def run(self, subgraph: Subgraph, times: np.ndarray) -> np.ndarray:
        return _defined(self._graph.values(subgraph, *self._both(times), self._slowest))

    def sizes(self, peaks: np.ndarray) -> np.ndarray:
        """A whole number must be exactly constant on a panel, however large it is.

        Values elsewhere raise the size to 1 at most, since the SDE may discard the large ones: in
        `where(t > 0, exp(-t), 0)` it does.
        """
        least = np.minimum(np.maximum(self._usual, _FAINT * self._peaks), 1) + np.finfo(float).tiny ** 0.5
        return np.where(self._whole, 1, np.maximum(peaks, least))

    def noise(self, peaks: np.ndarray) -> np.ndarray:
        return _ROUNDING * peaks * np.where(self._whole, 1, 1 + self._graph.largest_phase)

    def hides(self, starts: np.ndarray, lengths: np.ndarray, values: np.ndarray) -> np.ndarray:
        """An overestimate shrinks with the interval on which it is made, and the height of a hidden pulse does not."""
        if not len(starts):
            return np.zeros(0, bool)
        inset = np.minimum(_INSET * self.grain, lengths / 2)[:, None]
        starts, lengths = starts[:, None] + inset, lengths[:, None] - 2 * inset
        low, high = values.min(1), values.max(1)
        sizes = self.sizes(np.maximum(high, -low))
        allowed = np.where(self._whole, 0, high - low) + _HIDDEN * sizes
        coarse = self._excess(starts + lengths * [0, 1], low, high)[:, 0]
        suspects, is_settled = (coarse > allowed).any(1), np.zeros(len(starts), bool)
        # On so short a panel, samples decide where the bounds cannot, as behind the layers of a network.
        is_short = lengths <= longest_panel(self._fallback)
        for cuts in np.linspace(0, 1, _PARTS + 1), _graded(lengths.max() / self.grain):
            if not (some := suspects & ~is_settled).any():
                break
            fine = self._excess((starts + lengths * cuts)[some], low[some], high[some])
            overestimate = np.where(is_short & self._graph.has_layers, np.inf, allowed + _OVERESTIMATE * sizes)
            fades = fine < np.minimum(coarse / (_PARTS / 2), overestimate)[some, None]
            stands_out = (fine > allowed[some, None]) & ~fades
            # Doubt in every part, down to the shortest, is no feature: the bounds are useless.
            useless = stands_out.all(1) & is_short[some] & (len(cuts) > _PARTS + 1)
            suspects[some] = (stands_out.any(1) & ~useless).any(1)
            is_settled[some] = stands_out[:, 1:-1].any((1, 2)) & ~is_short[some, 0]
        return suspects

    def _excess(self, cuts: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """How far the bounds between consecutive cuts reach beyond the samples. Each panel has a row of cuts."""
        intervals = np.stack((cuts[:, :-1], cuts[:, 1:]), 2).reshape(-1, 2)
        bounds = self._graph.bounds(*self._both(intervals), self._slowest)[..., self._kept]
        bounds = bounds.clip(-_HUGE, _HUGE).reshape(len(cuts), -1, 2, self.width)
        return np.fmax(low[:, None] - bounds[:, :, 0], bounds[:, :, 1] - high[:, None])

    def _both(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slow and the fast time."""
        if self._held is None:
            return times, np.full_like(times, self._phase)
        return np.full_like(times, self._held), times


def _defined(values: np.ndarray) -> np.ndarray:
    """A term is computed also where the SDE discards it. Outside its domain it has no shape to resolve."""
    return np.where(np.isnan(values), 0, values.clip(-_HUGE, _HUGE))


def _graded(grains: float) -> np.ndarray:
    """Cuts of [0, 1] into equal parts, which shrink geometrically toward the ends, down to a few of so many grains.

    Beside a breakpoint the two sides of a comparison are nearly equal, so only short parts can tell them apart.
    """
    near = 0.25 ** np.arange(1, max(math.log(max(grains, 1) / _INSET / _PARTS, 4), 1))[::-1] / _PARTS
    return np.concatenate(([0], near, np.arange(1, _PARTS) / _PARTS, 1 - near[::-1], [1]))


class Traced(Part):
    """One tape's part of the signal.

    A signal may repeat without a carrier, as t - floor(t) does. Once such a period is known, the terms that change
    within it are taken for its carriers: they are left out of the envelope, and make up the cycle.
    """

    def __init__(self, graph: TimeGraph, span: Span, of_diffusion: bool, budget: Budget) -> None:
        self.graph, self.of_diffusion, self.budget, self._span = graph, of_diffusion, budget, span
        self.fastest = max((float(x.rates.max()) for x in graph.carriers.values()), default=0.0)
        self._all = self._slow = np.ones(len(graph.whole_numbers), bool)
        self._found_rate = 0.0  # the angular frequency of that period
        self._profiles: dict[int, Profile] = {}
        self._asked = 0.0  # the length of all windows that `within` was asked for

    def profile(self, slowest: float) -> Profile:
        held = self._held(slowest)
        if held not in self._profiles:
            self._profiles[held] = self._subdivided(np.array([self._span]), slowest)
        return self._profiles[held]

    def pulses(self, slowest: float) -> list[Pulse]:
        return [] if self._found_rate >= slowest else self._pulses(self.profile(slowest), slowest)

    def cycle(self, start: float, length: float, slowest: float) -> tuple[Profile, list[Pulse]]:
        window = Span(start, start + length)
        if not self._held(slowest):
            return Profile.uniform(window), []
        times = (math.inf, None) if self._found_rate else (slowest, start)
        profile = self._subdivided(np.array([window]), *times)
        return profile, self._pulses(profile, *times)

    def edges(self, windows: np.ndarray) -> np.ndarray:
        return self.within(windows).edges[1:-1]

    def within(self, windows: np.ndarray) -> Profile:
        """Once the windows add up to the span, as the trials of adaptive steps do, the whole span is done once."""
        self._asked += np.ptp(windows, axis=1).sum()
        if self._asked > self._span.length and not self._found_rate:
            with contextlib.suppress(OverBudget):
                self.profile(math.inf)
            self._asked = -math.inf
        return self._profiles.get(0) or self._subdivided(windows, math.inf)

    def repeats(self, slowest: float) -> bool:
        return self._found_rate >= slowest or self.graph.repeats(slowest)

    def inputs(self, times: np.ndarray, only_shaped: bool) -> np.ndarray:
        if only_shaped and not self.graph.shaped.any():
            return super().inputs(times, only_shaped)
        values = self.graph.values(self.graph.inputs, times, times, math.inf)[:, self.graph.shaped | (not only_shaped)]
        return np.where(np.isfinite(values), values, 0)

    def reads_a_record(self, period: float) -> bool:
        """Whether most periods read other entries of a table than the last. Samples cannot show that all agree."""
        times = self._span.places(irregular(_USUAL), period)
        here, later = (self.graph.values(self.graph.indices, x, x, math.inf) for x in (times, times + period))
        return bool((here != later).any(1).mean() > 0.5)

    def has_period(self, period: float) -> bool:
        """Whether the inputs vary in one period, and recur across the span in each of its pieces and pulses."""
        span, phases = self._span, self._span.start + period * scattered(_PARTS)

        def recurs(times: np.ndarray) -> bool:
            last = np.floor((span.end - times) / period)
            turns = np.vstack((np.minimum.outer(np.arange(_PARTS), last), np.floor(np.outer(scattered(_USUAL), last))))
            places = np.add.outer([0, _INSET * math.ulp(span.magnitude)], times + period * turns)
            values, beside = self.inputs(places.ravel(), only_shaped=True).reshape(*places.shape, -1)
            blur = np.abs(beside - values).max(0)  # that from the rounding of t
            return bool((np.ptp(values, axis=0) <= _RECURS * np.abs(values).max(initial=0) + blur).all())

        if not (self.graph.shaped.any() and recurs(phases)):
            return False
        times = self._in_each_piece(period)
        if not (len(times) and recurs(times)):
            return False
        return bool(np.ptp(self.inputs(np.append(times, phases), only_shaped=True), axis=0).any())

    def _in_each_piece(self, period: float) -> np.ndarray:
        """A time in each piece and each pulse of the first period. It is empty if that cannot be resolved."""
        try:
            profile = self._subdivided(self._span.start + np.array([[0, period]]), math.inf)
        except OverBudget:
            return np.zeros(0)
        edges = np.concatenate((profile.edges[:1], profile.breakpoints, profile.edges[-1:]))
        return np.append((edges[:-1] + edges[1:]) / 2, [x.peak for x in self._pulses(profile, math.inf)])

    def take_as_periodic(self, period: float) -> None:
        span = self._span
        first = np.append(span.start + period * np.linspace(0, 1, _PARTS), self._in_each_piece(period)[-_USUAL:])
        times = first + period * np.floor((span.length / period - 1) * irregular(_USUAL))[:, None]
        if self._all.any():
            changes = np.ptp(Terms(self.graph, self._all, span, math.inf, None)(times), axis=1) > 0
            self._slow = changes.mean(0) < 0.5
        self._found_rate = 2 * math.pi / period
        self.fastest = max(self.fastest, self._found_rate)

    def _held(self, slowest: float) -> int:
        """How many of the frequencies behind the terms are held."""
        return int((self.graph.term_rates >= slowest).sum()) + (self._found_rate >= slowest)

    def _subdivided(self, windows: np.ndarray, slowest: float, held: float | None = None) -> Profile:
        whole, kept = Span(windows[0, 0], windows[-1, 1]), self._slow if self._found_rate >= slowest else self._all
        if not kept.any():
            return Profile.uniform(whole)
        budget = self.budget
        key = self.graph.fingerprint, kept.tobytes(), windows.tobytes(), slowest, held, budget.samples, budget.work
        if (profile := _profiles.get(key)) is None:
            source = Terms(self.graph, kept, whole, slowest, held)
            longest = min(whole.length / _ROOTS, longest_panel(source.resolution))
            # The irregular edge keeps all later ones off the round times at which users put their switches.
            profile = profile_of(source, windows, Start(longest, whole.places(scattered(1))), budget)
            if len(profile.edges) + len(windows) <= _MOST_EDGES:
                if len(_profiles) >= _MOST_PROFILES:
                    _profiles.clear()
                _profiles[key] = profile
        return profile

    def _pulses(self, profile: Profile, slowest: float, held: float | None = None) -> list[Pulse]:
        if profile.is_flat:
            return []
        source = Terms(self.graph, self._all, Span(*profile.edges[[0, -1]]), slowest, held)
        return find_pulses(partial(source.run, self.graph.features), width_of(self.graph.features), profile)


def trace(
    tape: Tape, record_at: Callable[[float], Tape], make: Callable[[Tape], Traced], span: Span, slowest: float
) -> tuple[list[Traced], bool]:
    """A part for each branch that the function takes in t, and whether t leaves torch in any of them.

    A Python `if` on t sees a boolean, whose breakpoints are found like any other's. Between them the function is
    recorded again, until that shows no new way to use t.
    """
    parts, leaks = [make(tape)], tape.leaks_time
    if not tape.branches:
        return parts, leaks
    known, tried = {time_fingerprint(tape)}, [span.start]
    for _ in range(_MOST_ROUNDS):
        count = len(known)
        for time in sorted(_untried(parts, span, slowest, tried), reverse=True):
            tried.append(time)
            with contextlib.suppress(UserCodeError):  # the probed state may be out of range by then
                other = record_at(time)
                leaks |= other.leaks_time
                key = time_fingerprint(other)
                if not any(key <= functions for functions in known):  # as when a chain of conditions ends sooner
                    parts.append(make(other))
                known.add(key)
        if len(known) == count:
            return parts, leaks
    return parts, True  # there are more branches than were recorded, so samples must help


def _untried(parts: list[Traced], span: Span, slowest: float, tried: list[float]) -> list[float]:
    """Times in the shortest of the pieces that hold none of the tried ones, and in some other pieces."""
    edges = np.array(span)
    for part in parts:
        try:
            edges = np.union1d(edges, part.profile(slowest).breakpoints)
        except OverBudget:  # there are too many pieces to tell apart, so any times will do
            edges = np.union1d(edges, span.places(scattered(_PIECES_A_ROUND)))
    pieces = np.setdiff1d(np.arange(len(edges) - 1), np.searchsorted(edges, tried, "right") - 1)
    pieces = pieces[np.diff(edges)[pieces].argsort()]
    if len(pieces) > _PIECES_A_ROUND:  # the last one is kept, since a sum over past events is complete only there
        pieces = np.union1d(pieces[np.linspace(0, len(pieces) - 1, _PIECES_A_ROUND).astype(int)], pieces.max())
    in_cycles = any((x.rates >= slowest).any() for x in parts[-1].graph.carriers.values())
    phases = span.places(scattered(_PIECES_A_ROUND * in_cycles, len(tried)))
    return np.append((edges[pieces] + edges[pieces + 1]) / 2, phases).tolist()
