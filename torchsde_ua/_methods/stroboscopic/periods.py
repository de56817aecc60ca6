"""The micro grids on which a step of `ua_stroboscopic` resolves the SDE.

An interval is cut into pieces on which the SDE is smooth, and a piece into panels, each with its collocation nodes.
Where there is noise, the panels end at the Gauss nodes of the piece. A noise stage follows each, with that node's
weight as its variance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._rules.gauss import gauss_nodes
from ..._rules.times import as_double

# The shortest stretch, in periods, from the start of a step to the fixed phase. The noise grows as the root of that
# length, so a shorter one would have a steep derivative in the period.
SHORTEST_HEAD = 0.25
LONGEST_HEAD = 1 + SHORTEST_HEAD


class MicroGrid(NamedTuple):
    """Consecutive panels. Each field is (steps, panels)."""

    starts: Tensor
    lengths: Tensor  # negative where it runs back in time
    noise_times: Tensor
    variances: Tensor  # the variance of the noise stage after each panel; 0 where there is none

    def times(self, nodes: int) -> Tensor:
        """Return the collocation nodes of all panels, as (steps, panels * nodes)."""
        return (self.starts[..., None] + self.lengths[..., None] * as_double(gauss_nodes(nodes)[0])).flatten(1)


class AroundLeap(NamedTuple):
    """The micro grids before and after a macro-step, and the periods that it crosses."""

    before: MicroGrid
    first: np.ndarray  # the number of the first period that is leapt
    periods: np.ndarray
    after: MicroGrid


@dataclass(frozen=True)
class Periods:
    """How time is divided into periods, and each of those into pieces."""

    period: Tensor
    breaks: tuple[float, ...] = ()  # the rising phases at which pieces end; none if a period is one smooth piece

    @property
    def length(self) -> float:
        return float(self.period.detach())

    @property
    def phases(self) -> np.ndarray:
        """The phases at which the pieces of one period start and end.

        Periods start at a fixed phase. So the error of a macro-step does not depend on the phase of the mesh, and has
        no steep derivative in the frequency.
        """
        starts = self.breaks or (0.0,)
        return np.array([*starts, starts[0] + 1])

    def number_at(self, times: np.ndarray) -> np.ndarray:
        """Return the number of the period in which each time lies."""
        return np.floor(times / self.length - self.phases[0])

    def until_the_longest_head(self, times: np.ndarray) -> np.ndarray:
        """Return the delays after which a step would have its longest stretch before the fixed phase."""
        return (self.phases[0] - 0.99 * LONGEST_HEAD - times / self.length) % 1 * self.length

    def whole(self, numbers: np.ndarray) -> Tensor:
        """Return the times at which the pieces of these periods start and end."""
        return as_double(numbers[:, None] + self.phases) * self.period

    def cuts(self, start: Tensor, end: Tensor, pieces: int, longest: float) -> Tensor:
        """Return the ends of the pieces of some intervals, none of which is longer than `longest`.

        All intervals get the same number of pieces, so those with fewer breakpoints begin with empty ones.
        """
        if not self.breaks:
            return torch.lerp(start[:, None], end[:, None], as_double(np.linspace(0, 1, pieces + 1)))
        turns = math.ceil(longest / self.length) + 1
        phases = (np.arange(-turns, 1)[:, None] + self.phases[:-1]).ravel()
        most = (np.searchsorted(phases, phases + longest / self.length - 1e-9) - np.arange(len(phases))).max()
        ends = end.detach().numpy()
        passed = np.searchsorted(phases, ends / self.length - self.number_at(ends), "right")
        latest = phases[passed[:, None] - 1 - np.arange(most)] + self.number_at(ends)[:, None]
        breaks = (as_double(latest) * self.period).clamp(start[:, None], end[:, None])
        return torch.cat((start[:, None], breaks.sort().values, end[:, None]), 1)

    def noise_free(self, numbers: np.ndarray, panels: int) -> MicroGrid:
        """Return the grid of these periods without noise, in equal panels, whose errors largely cancel.

        A macro-step multiplies the error that is left, so the lengths are not taken as differences of rounded times.
        """
        edges = np.interp(np.arange((len(self.phases) - 1) * panels + 1) / panels, range(len(self.phases)), self.phases)
        starts = as_double(numbers[:, None]) * self.period + as_double(edges[:-1]) * self.period
        return MicroGrid(starts, (as_double(np.diff(edges)) * self.period).expand_as(starts), starts, 0 * starts)

    def leap(self, starts: np.ndarray, ends: np.ndarray, noise_stages: int) -> AroundLeap:
        """Return the grids with noise around the macro-steps of these steps.

        The noise of n periods goes into one period forward before the macro-step, and one backward after it. Their
        variances are multiplied by κ₁ = (n + 1) / 2 and κ₂ = (n - 1) / 2. Then κ₁ + κ₂ = n gives the total variance,
        and κ₁² - κ₂² = n gives the commutators between the phases to second order.
        """
        first = self.number_at(starts + LONGEST_HEAD * self.length)
        n = self.number_at(ends) - first - 1
        there, back = self.whole(first), self.whole(first + n).flip(1)
        head = self.cuts(as_double(starts), there[:, 0], 1, LONGEST_HEAD * self.length)
        tail = self.cuts(back[:, -1], as_double(ends), 2, 2 * self.length)
        before = torch.cat((_stops(head, noise_stages), _stops(there, noise_stages, (n + 1) / 2)), 2)
        after = torch.cat((_stops(back, noise_stages, (1 - n) / 2), _stops(tail, noise_stages)), 2)
        is_smooth = not self.breaks
        return AroundLeap(_joined(before, head[:, 0], is_smooth), first + 1, n, _joined(after, back[:, 0], is_smooth))


def resolved(cuts: Tensor, noise_stages: int) -> MicroGrid:
    """Return the grid with noise on the pieces between these cuts."""
    return _joined(_stops(cuts, noise_stages), cuts[:, 0], is_smooth=False)


def _joined(stops: Tensor, start: Tensor, is_smooth: bool) -> MicroGrid:
    """If the SDE `is_smooth`, a panel runs on into the next piece."""
    ends, times, variances = (
        torch.cat((stops[..., :-1].flatten(2), stops[:, :, -1, -1:]), 2) if is_smooth else stops.flatten(2)
    )
    starts = torch.cat((start[:, None], ends[:, :-1]), 1)
    return MicroGrid(starts, ends - starts, times, variances)


def _stops(cuts: Tensor, noise_stages: int, gain: np.ndarray | float = 1.0) -> Tensor:
    """Return where each panel ends, the time of its noise stage, and that stage's variance, multiplied by `gain`.

    The shape is (3, steps, pieces, noise_stages + 1). The last panel of a piece has no noise.
    """
    nodes, weights, _ = gauss_nodes(noise_stages)
    lengths = cuts.diff()[..., None]
    times = cuts[:, :-1, None] + lengths * as_double(nodes)
    variances = as_double(gain).reshape(-1, 1, 1) * lengths * as_double(weights)
    ends = torch.cat((times, cuts[:, 1:, None]), 2)
    return torch.stack((ends, torch.cat((times, times[..., -1:]), 2), pad(variances, (0, 1))))
