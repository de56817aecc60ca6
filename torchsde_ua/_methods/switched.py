"""The method that `ua_auto` may choose for a drift that jumps where the state says so. Its steps resolve the signal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks.monitor import FiniteMonitor, Monitor
from .._equation import private
from .._equation.equation import Equation
from .._equation.isolation import undisturbed
from .._equation.switches import Switches
from .._planning.plan import Block, Plan, Stepping, in_dtype_of
from .._planning.planner import refusing
from .._planning.problem import Problem, wrap_equation
from .._planning.quadrature import Quadrature
from .._planning.schedule import Schedule
from .._planning.step import Noise, State, Step
from .._probing.facts import ProbedFacts
from .._probing.states import few_states
from .._report import Report
from .._rules.mesh import ListedMesh, Mesh
from .._rules.times import as_double
from .._signal.budget import OverBudget
from .collocation.layout import Layout
from .collocation.planner import MOST_PANELS, signal_and_clock
from .collocation.scheme import CollocationScheme
from .method import Method
from .noise import platen_noise

_MOST_SWITCHES = 64  # of a path; with more, some switch in every step
_BEYOND = 64  # roundings of a step by which a leg passes its switch, so that a path at rest there has the new outcome
_INSET = 8  # roundings of t by which the samples stay inside a step, since the signal may jump at its ends


@dataclass(frozen=True)
class Switched(Method):
    """The classical Runge-Kutta method with the modes held, from one switch to the next on each path.

    A mode changes at the first root of the parabola through its switching function at the start, the middle and the
    end. The state there comes from the parabola through the slopes, and the rest of the step is taken in the new mode.
    That has order 3, and its derivative includes the move of the switch. Half of the noise acts at each end of a step.
    """

    name = "ua_auto"
    weak_order = 2.0
    first_order_noises = ("additive", "diagonal", "scalar")
    has_inner_loops = True

    switches: Switches = field(default_factory=Switches)
    is_noisy: bool = True
    located: int = 2  # the most switches in one step

    @property
    def calls(self) -> int:
        return 4 * (1 + self.located)

    @classmethod
    def plan(cls, problem: Problem, stepping: Stepping, report: Report) -> Plan:
        """Raises `ValueError` if the drift has no switches that it can locate, or the signal has too many cycles."""
        settings = replace(problem.settings, fast_linear=None)
        model = wrap_equation(problem._replace(settings=settings), stepping.step, report)[0]
        with undisturbed(model.user.owner, model.y.device), refusing(model, settings):
            switches = Switches.of(model.equation, as_double(model.span.start), few_states(model))
            if not (0 < switches.entries <= _MOST_SWITCHES and problem.tapes.drift.pure):
                raise ValueError("The drift has no switches that can be located.")
            signal, model = signal_and_clock(model, settings, stepping, report)
            mesh = _resolving(Layout.of(signal, settings.jumps), stepping.step)
            noise = CollocationScheme.suited_to(ProbedFacts(model), settings)
        method, step = cls(noise.wants_halves, switches, noise.is_noisy), float(np.diff(mesh.points).max())
        scale = np.zeros((2, model.y.shape[1]))
        return SwitchedPlan(model, method, problem.settings, stepping, signal, mesh, Quadrature(step), scale)

    @classmethod
    def monitor(cls, schedule: Schedule) -> Monitor:
        return FiniteMonitor(schedule)

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        y = self._kicked(equation, step, noise, state[0], 0)
        y = self._kicked(equation, step, noise, self._drifted(self.switches.exposed_in(equation), step, y), 1)
        return (y,), y[None]

    def _kicked(self, equation: Equation, step: Step, noise: Noise, y: Tensor, end: int) -> Tensor:
        if noise.parts is None:
            return y
        pieces = noise.parts.unflatten(0, (2, -1))[end]
        half = step._replace(h=step.h / 2, middle=step.times[2 * end, None])
        return y + platen_noise(equation, half, Noise(pieces.sum(0), None, pieces if self.wants_halves else None), y)

    def _drifted(self, exposed: Equation, step: Step, y: Tensor) -> Tensor:
        rest, ends = _Rest(exposed, step, None), list[_End]()
        modes = y.new_zeros(len(y), self.switches.entries)
        for leg in range(1 + self.located):
            h, (k1, s1) = rest.length, rest.sample(0, y, modes)
            modes = modes if leg else s1.detach().sign()
            k2, s2 = rest.sample(0.5, y + h / 2 * k1, modes)
            k3, s3 = rest.sample(0.5, y + h / 2 * k2, modes)
            k4, s4 = rest.sample(1, y + h * k3, modes)
            slopes = k1, (k2 + k3) / 2, k4
            ends.append(_End(y + h / 6 * (k1 + 4 * slopes[1] + k4), s4, modes))
            if leg == self.located:
                break
            roots = _first_root(modes * s1, modes * (s2 + s3) / 2, modes * s4)
            roots = torch.where((modes == 0) & (s2 != 0), 0, roots)  # a tie, as in sign(0), lasts while s stays 0
            share = (roots.amin(1, keepdim=True) + _BEYOND * torch.finfo(y.dtype).eps).clamp(max=1)
            if _may_branch(y) and (share == 1).all():
                return ends[-1].y
            y = y + h * share / 6 * (k1 + 4 * _parabola(*slopes, share / 2) + _parabola(*slopes, share))
            modes = torch.where(roots <= share, torch.where(modes == 0, s2.detach().sign(), -modes), modes)
            rest = rest.after(share)
        return _past_one_more(rest, y, s1, _slid(rest, y, ends[-2], ends[-1]))


class _Rest(NamedTuple):
    """What remains of a step on each path."""

    exposed: Equation
    step: Step
    share: Tensor | None  # None if it is the whole step

    @property
    def length(self) -> Tensor:
        return self.step.h if self.share is None else self.step.h * self.share

    def after(self, share: Tensor) -> "_Rest":
        return self._replace(share=1 - share if self.share is None else self.share * (1 - share))

    def sample(self, place: float, y: Tensor, modes: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the switching functions at its start, middle or end. Paths share the times that f is given."""
        both = torch.cat((y, modes), 1)
        if self.share is None or place == 1:
            found = self.exposed.drift(self.step.times[int(2 * place), None], both)[0]
        else:
            first, middle, last = self.exposed.drift(self.step.times, both).unbind()
            found = _parabola(first, middle, last, 1 - self.share * (1 - place))
        return found[:, : y.shape[1]], found[:, y.shape[1] :]


class _End(NamedTuple):
    """Where a leg would end the step if it kept its modes."""

    y: Tensor
    switching: Tensor
    modes: Tensor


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


def _resolving(layout: Layout, dt: float) -> Mesh:
    """The signal's own panels, which end at its breakpoints, divided into steps of at most dt and a quarter cycle."""
    span, fastest = layout.signal.span, layout.signal.frequencies.max(initial=1e-300)
    if layout.panels_in(np.array([span.start]), np.array([span.length]))[0] > MOST_PANELS / 4:
        raise OverBudget
    return ListedMesh(layout.edges(min(dt, math.pi / 2 / fastest)).tolist())


@dataclass(frozen=True)
class SwitchedPlan(Plan):
    method: Switched

    @property
    def own_reference(self) -> Plan:
        return replace(self, method=replace(self.method, located=3 * self.method.located))

    @property
    def details(self) -> str:
        return f", by Runge-Kutta steps between located switches ({self.method.switches.entries} on each path)"

    def blocks(self, starts: np.ndarray, lengths: np.ndarray) -> Iterator[Block]:
        rounding = torch.finfo(self.model.equation.clock.dtype).eps * self.model.span.magnitude
        inset = np.minimum(_INSET * rounding + 1e-7 * lengths, lengths / 4)
        times = starts[:, None] + np.column_stack((inset, lengths / 2, lengths - inset))
        plain = map(as_double, (lengths, times, times[:, 1:2], np.ones((1, 3, 1)), np.ones((1, 2, 1, 1))))
        pieces = 4 if self.method.wants_halves else 2
        shares = np.full((len(starts), pieces), 1 / pieces) if self.method.is_noisy else None
        yield Block(np.arange(len(starts)), in_dtype_of(self.model.y, Step._make((*plain, ())), len(starts)), shares)
