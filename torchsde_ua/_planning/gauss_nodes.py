"""Measures how many Gauss nodes a step needs, and whether the SDE repeats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._equation.tape import TIME
from .._probing.probe import DIFFUSION, DRIFT, Probe
from .._probing.time_traits import has_kinks
from .._rules.gauss import INTERPOLATION_TOLERANCE, gauss_nodes
from .._rules.times import scattered, whole_periods

ROUGH_TOLERANCE = 1e-4  # for a drift with kinks or jumps, where more samples gain little
WORTH_SAYING = 1e-3  # an estimated error, relative to the drift, from which the user is warned
_LONG = 0.75  # a step of this share of the longest needs as many nodes as the longest, give or take one
SLOW_NODES = 6  # a function that so many Gauss nodes resolve is slow against the step
_MOST_PIECES = 8  # between breakpoints, in which a rule is measured
_LARGE = 2**12  # entries of the probed states, past which a dozen steps would take too much memory
_FALLING = 1e-2  # a Legendre series that falls by this factor over its second half has neither kink nor jump
_UNRESOLVED = 0.03  # if its second half has terms of this size, twice the nodes would not suffice
_ROUGH_NODES = 32  # the nodes for a drift that no number of samples would resolve
_CONVERGED = 1e-9  # a series whose last terms are below this is that of a smooth function, and says all about it
_STILL = 1e-6  # a diffusion whose fast part is below this in most steps counts as slow
_EXACT = 1e-10  # a drift that repeats to this has no slow change that a million periods would add up
_SINGLE = 2e-4, 0.03  # what single precision may leave: the error of the integral, and a term of the interpolant
_MOST_ANGLE = 100  # radians in a step, past which Gauss nodes are too many
_NODE_PRICE = 1e-5  # the error that one node may leave on a rough drift; n nodes may leave n^1.5 times that


class Steps(NamedTuple):
    """The steps at which a rule is measured. No measurement straddles two, since an SDE may jump between them."""

    starts: np.ndarray  # of those that are about the longest
    h: float  # none of them is shorter
    hardest: tuple[float, ...] = ()  # the starts of steps where the envelope is steepest, or an earlier plan failed
    pieces: tuple[tuple[float, float], ...] = ()  # the start and length of a step in each piece between breakpoints

    @classmethod
    def longest(cls, starts: np.ndarray, lengths: np.ndarray) -> "Steps":
        whole, long = lengths == lengths.max(), lengths >= _LONG * lengths.max()
        chosen = whole if 4 * whole.sum() >= long.sum() else long
        return cls(starts[chosen], float(lengths[chosen].min()))

    def with_pieces(self, starts: np.ndarray, lengths: np.ndarray, breakpoints: np.ndarray) -> "Steps":
        """With the longest of these steps in each piece, or in a few of many. One piece says nothing of the next."""
        order = np.argsort(-lengths, kind="stable")
        holders = np.searchsorted(breakpoints, (starts + lengths / 2)[order])
        longest = order[np.unique(holders, return_index=True)[1]]
        some = longest[:: math.ceil(len(longest) / _MOST_PIECES)] if len(longest) > 1 else longest[:0]
        return self._replace(pieces=tuple((starts[i], lengths[i]) for i in some))

    def in_pieces(self, room: float) -> np.ndarray:
        """The start and length of a step in each piece that has one with this much room, as rows."""
        return np.array([step for step in self.pieces if step[1] >= room]).reshape(-1, 2)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        return self.starts[(fractions * len(self.starts)).astype(int)]


@dataclass(frozen=True)
class Nodes:
    """The Gauss nodes that a step needs, and the errors that they leave."""

    count: int
    fast_diffusion: bool
    error: float = 0.0  # of the integral, relative; 0 for a smooth drift
    misfit: float = 0.0  # pointwise, in a typical step


def measure_nodes(probe: Probe, steps: Steps, any_change: bool, glance: bool = False, angle: float = math.inf) -> Nodes:
    """Choose the nodes from the Legendre series sum_k c_k P_k of a dozen steps, and of the hardest ones.

    A smooth drift gets the least n for which sum_{k >= n} |c_k| is below the tolerance of interpolation. With a kink or
    a jump that sum falls too slowly, so n is chosen by the error of the integral, about max_{k >= 2n} |c_k| / √k.

    A diffusion counts as fast if its midpoint value does not serve, or with `any_change` if it varies at all.
    A `glance` settles that question alone.

    In single precision the error of the integral decides for a smooth drift too, which about halves the nodes. Nodes
    are then tried on a signal of a dozen cycles a step, if its `angle` in a step is known.
    """
    (starts, shares), h = _measured_steps(probe, steps), steps.h
    if not probe.cheap and not probe.size(np.diff(probe(starts + h * scattered(3)[:, None]), axis=0)).any():
        return Nodes(1, False)
    count, fast_diffusion, measured, left = 1, False, len(starts), 0.0

    is_single = probe.y.element_size() < 8
    for size in (16, 64, 256) if is_single and probe.cheap and angle < _MOST_ANGLE else (16, 64):
        nodes, _, analysis = gauss_nodes(size)
        series = np.tensordot(analysis, probe(starts + h * nodes[:, None]), 1)
        terms = probe.size(series, math.sqrt(size) * probe.floor / 4)  # [degree, step, group]
        if size == 16:
            beyond = terms[1 if any_change else SLOW_NODES :, :, DIFFUSION].max((0, 2))
            fast_diffusion = bool(np.median(beyond) > _STILL)
        terms = (terms if fast_diffusion else terms[..., DRIFT]).max(2)

        smooth = terms[-3:].max(0) <= _CONVERGED
        tails = np.cumsum(terms[::-1], 0)[::-1]
        fewest = 1 + int(tails[1, smooth].any())
        needed = int((tails[:, smooth] > INTERPOLATION_TOLERANCE).sum(0).max(initial=0))
        if is_single and needed > SLOW_NODES:
            needed = max(_for_the_integral(terms[:, smooth]), SLOW_NODES)
            left = max(left, float(tails[needed, smooth].max()))
        count = max(count, fewest, needed)
        starts, shares, terms, tails = starts[~smooth], shares[~smooth], terms[:, ~smooth], tails[:, ~smooth]
        if glance or not len(starts):
            return Nodes(count, fast_diffusion, 0.0, left)

        # n nodes integrate degrees below 2n. A series that falls fast is smooth, and waits for more nodes.
        errors = np.maximum.accumulate(terms[::-1] / np.sqrt(np.arange(size, 0, -1))[:, None])[::-1][::2] @ shares
        falling = (terms[-3:].max(0) < _FALLING * terms[size // 2 :].max(0)).any()
        enough = int((errors > np.minimum(_NODE_PRICE * np.arange(len(errors)) ** 1.5, WORTH_SAYING)).sum())
        if is_single and size > 16:
            needed = _for_the_integral(terms)
            if needed <= size // 2 - 4 and (falling or size > 64):
                return Nodes(max(count, needed), fast_diffusion, 0.0, max(left, float(tails[needed].max())))
        if not falling and (enough <= size // 4 or (size == 64 and has_kinks(probe.model, TIME))):
            break
    if falling and terms[-3:].max() <= INTERPOLATION_TOLERANCE:
        return Nodes(int(max([count, *(tails > INTERPOLATION_TOLERANCE).sum(0)])), fast_diffusion)
    if falling and np.median(terms[size // 2 :].max(0)) > _UNRESOLVED:  # a smooth wave of too many cycles
        return Nodes(size, fast_diffusion, 1.0)
    enough = max(min(enough, _ROUGH_NODES), 2)
    count = int(max(count, enough))
    misfit = np.sort(np.append(np.zeros(measured - len(starts)), tails[min(count, size - 3)]))[3 * measured // 4 - 1]
    return Nodes(count, fast_diffusion, float(errors[min(enough, len(errors) - 1)]), float(misfit))


def _for_the_integral(terms: np.ndarray) -> int:
    """The nodes that single precision needs, given the sizes of the Legendre coefficients of some steps."""
    later = np.maximum.accumulate(np.sqrt(np.square(terms).mean(1))[::-1])[::-1]
    errors = (later / np.sqrt(np.arange(1, len(later) + 1)))[::2]
    return int(max((errors > _SINGLE[0]).sum(), (later > _SINGLE[1]).sum()))


def _measured_steps(probe: Probe, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """The starts of the steps to measure, and the share of the span that each stands for."""
    usual = np.append(0, scattered(11 if probe.cheap and probe.y.numel() <= _LARGE else 3))
    shares = np.full(len(usual), 1 / len(usual)), np.full(len(steps.hardest), steps.h / probe.span.length)
    return np.append(steps.at(usual), steps.hardest), np.concatenate(shares)


def repeats(probe: Probe, period: float, steps: Steps) -> bool:
    """Whether the SDE has no slow change to speak of: it repeats exactly, over a period and over a step."""
    span, h = probe.span, steps.h
    starts = np.append(steps.at(scattered(24 if probe.cheap else 8)), np.repeat(steps.hardest, 4))
    lags = period * (1 + np.floor(scattered(len(starts), 7) ** 0.7 * max(whole_periods(h, period) - 1, 1)))
    lags[::4] = period
    starts = starts + scattered(len(starts), 50) ** 0.9 * np.where(h > lags, h - lags, h)
    starts = np.where(starts + lags <= span.end, starts, span.start + (span.length - lags) * scattered(len(starts)))
    before, after = probe(np.stack((starts, starts + lags)))
    return bool(probe.size(after - before).max() <= _EXACT)


def repeats_throughout(probe: Probe, period: float, times: Sequence[float] = ()) -> bool:
    """Whether every period of the span is as the first: there is no context, and `period` has all its digits."""
    phases = np.append(period * scattered(12), np.resize(np.array(times) - probe.span.start, 6 * bool(times)) % period)
    turns = np.floor((probe.span.length - phases) / period * scattered(len(phases), 5) ** 0.3)
    first, later = probe(probe.span.start + np.stack((phases, phases + period * turns)))
    return bool(np.sort(probe.size(later - first).max(1))[-2] <= 100 * _EXACT)  # one sample may fall on a jump
