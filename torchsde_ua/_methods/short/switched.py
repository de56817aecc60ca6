"""The flow of a drift that jumps where the state says so."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation import private
from ..._equation.switches import Switches
from ..._equation.user_sde import Function
from .runge_kutta import END, MIDDLE, START

_LOCATED = 2  # the most switches in one step
_BEYOND = 64  # roundings of a step by which a leg passes its switch, so that a path at rest there has the new outcome


@dataclass(frozen=True)
class Switched:
    """The classical Runge-Kutta method with the modes held, from one switch to the next on each path.

    A mode changes at the first root of the parabola through its switching function at the start, the middle and the
    end. The state there comes from the parabola through the slopes, and the rest of the step is taken in the new mode.
    That has order 3, and its derivative includes the move of the switch. The defect is the embedded error of the
    whole step in the first modes, h (k_4 - f(y_1)) / 6.
    """

    switches: Switches
    precision: float  # the machine epsilon of f

    order, defect_order = 3, 4
    nodes = START, MIDDLE, END
    calls = 33

    @property
    def name(self) -> str:
        return f"Runge-Kutta steps between located switches ({self.switches.entries} on each path)"

    def advance(
        self, f: Function, times: Sequence[Tensor], step: Tensor, y: Tensor, push: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """As `RungeKutta.advance`."""
        rest, ends = _Rest(self.switches.exposed_in(f), times, step, push, None), list[_End]()
        modes = y.new_zeros(len(y), self.switches.entries)
        for leg in range(1 + _LOCATED):
            h, (k1, s1) = rest.length, rest.sample(0, y, modes)
            if not leg:
                modes, k1 = _first_modes(rest, y, k1, s1)
            k2, s2 = rest.sample(0.5, y + h / 2 * k1, modes)
            k3, s3 = rest.sample(0.5, y + h / 2 * k2, modes)
            k4, s4 = rest.sample(1, y + h * k3, modes)
            slopes = k1, (k2 + k3) / 2, k4
            ends.append(_End(y + h / 6 * (k1 + 4 * slopes[1] + k4), s4, modes))
            if not leg:
                defect = h / 6 * (k4 - rest.sample(1, ends[0].y, modes)[0])
            if leg == _LOCATED:
                break
            roots = _first_root(modes * s1, modes * (s2 + s3) / 2, modes * s4)
            roots = torch.where((modes == 0) & (s2 != 0), 0, roots)  # a tie, as in sign(0), lasts while s stays 0
            # A switch at the very end is passed in this step, since the next would begin after it and miss its move.
            share = roots.amin(1, keepdim=True) + _BEYOND * self.precision
            is_located = share <= 1 + 2 * _BEYOND * self.precision
            share = torch.where(is_located, share, 1)
            if _may_branch(y) and not is_located.any():
                return ends[-1].y, defect
            y = y + h * share / 6 * (k1 + 4 * _parabola(*slopes, share / 2) + _parabola(*slopes, share))
            modes = torch.where(roots <= share, torch.where(modes == 0, s2.detach().sign(), -modes), modes)
            rest = rest.after(share)
        return _past_one_more(rest, y, s1, _slid(rest, y, ends[-2], ends[-1])), defect


class _Rest(NamedTuple):
    """What remains of a step on each path."""

    exposed: Function
    times: Sequence[Tensor]
    step: Tensor
    push: Tensor | None
    share: Tensor | None  # None if it is the whole step

    @property
    def length(self) -> Tensor:
        return self.step if self.share is None else self.step * self.share

    def after(self, share: Tensor) -> "_Rest":
        """A share just above 1 leaves nothing, but keeps its derivative."""
        left = 1 - share + (share.detach() - 1).clamp(min=0)
        return self._replace(share=left if self.share is None else self.share * left)

    def sample(self, place: float, y: Tensor, modes: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the switching functions at its start, middle or end. Paths share the times that f is given."""
        if self.share is None or place == 1:
            found = self.exposed(self.times[int(2 * place)], y, modes)
        else:
            first, middle, last = (self.exposed(t, y, modes) for t in self.times)
            found = _parabola(first, middle, last, 1 - self.share * (1 - place))
        drift, switching = found[:, : y.shape[1]], found[:, y.shape[1] :]
        return drift if self.push is None else drift + self.push / self.step, switching


class _End(NamedTuple):
    """Where a leg would end the step if it kept its modes."""

    y: Tensor
    switching: Tensor
    modes: Tensor


def _first_modes(rest: _Rest, y: Tensor, slope: Tensor, switching: Tensor) -> tuple[Tensor, Tensor]:
    """The modes at the start of a step, and the slope in them.

    A path that lies exactly on a switch has the mode 0. It gets the mode 1 if that pushes it back into the switch. It
    then slides as its neighbours do, and so has their derivative.
    """
    modes = switching.detach().sign()
    if _may_branch(y) and modes.all():
        return modes, slope
    above = torch.where(modes == 0, 1, modes)
    ahead = rest.sample(0, y + rest.length / 2 * rest.sample(0, y, above)[0], above)[1]
    modes = torch.where(ahead < 0, above, modes)
    return modes, rest.sample(0, y, modes)[0]


def _slid(rest: _Rest, y: Tensor, before: _End, last: _End) -> _End:
    """Where both modes of a switch push into it, the path slides along it, by Filippov's mean of the two drifts.

    The mean of the two ends that has s = 0 is of order 1. The midpoint rule about that is of order 2.
    """
    slides = (before.modes != last.modes) & (before.modes * before.switching < 0) & (last.modes * last.switching < 0)
    if _may_branch(y) and not slides.any():
        return last

    def mean(one: _End, other: _End) -> tuple[Tensor, Tensor]:
        gaps = other.switching - one.switching
        weights = torch.where(slides, other.switching / torch.where(slides & (gaps != 0), gaps, 1), 0).clamp(0, 1)
        weight = weights.amax(1, keepdim=True)
        return other.y + weight * (one.y - other.y), torch.where(slides, 0, other.switching - weight * gaps)

    def by_midpoint(modes: Tensor) -> _End:
        end = y + rest.length * rest.sample(0.5, middle, modes)[0]
        return _End(end, rest.sample(1, end, modes)[1], modes)

    middle, is_sliding = (y + mean(before, last)[0]) / 2, slides.any(1, keepdim=True)
    end, switching = mean(by_midpoint(before.modes), by_midpoint(last.modes))
    return _End(torch.where(is_sliding, end, last.y), torch.where(is_sliding, switching, last.switching), last.modes)


def _past_one_more(rest: _Rest, y: Tensor, switching: Tensor, end: _End) -> Tensor:
    """A switch that the last leg has crossed is located along its chord, and Euler's method goes on from there."""
    crossed = (end.modes * switching > 0) & (end.modes * end.switching < 0)
    left = torch.where(crossed, end.switching / torch.where(crossed, end.switching - switching, 1), 0)
    slope = rest.sample(1, end.y, torch.where(crossed, -end.modes, end.modes))[0]
    return end.y + left.amax(1, keepdim=True) * (rest.length * slope - (end.y - y))


def _may_branch(y: Tensor) -> bool:
    """Whether reading a value costs no wait for a device, and spoils no recording."""
    return y.is_cpu and not private.count_dispatch_modes()


def _first_root(first: Tensor, middle: Tensor, last: Tensor) -> Tensor:
    """Where the parabola a x² + b x + c through values at 0, 1/2 and 1 first turns negative, or 2 if it never does."""
    a, b, c = 2 * (first - 2 * middle + last), 4 * middle - 3 * first - last, first.clamp(min=0)
    discriminant = b * b - 4 * a * c
    exists = (discriminant > 0) & ((b < 0) | (a < 0))
    larger = b.abs() + torch.where(exists, discriminant, 1).sqrt()
    return torch.where(exists, torch.where(b < 0, 2 * c / larger, larger / torch.where(a < 0, -2 * a, 1)), 2)


def _parabola(first: Tensor, middle: Tensor, last: Tensor, x: Tensor) -> Tensor:
    """The interpolant through values at 0, 1/2 and 1."""
    return first + x * (4 * middle - 3 * first - last + 2 * x * (first - 2 * middle + last))
