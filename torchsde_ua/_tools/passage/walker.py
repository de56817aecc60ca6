"""Short steps that test for a crossing, and hold a path once it has stopped. They compile as one loop."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._control.case import Case
from ..._control.cost import StepCost
from ..._engine.short.noise import NormalSource
from ..._engine.short.stepper import Stepper, Stretch
from ..._equation.equation import Equation
from ..._equation.user_sde import Function
from ..._equation.vmap import vmap
from ..._methods.short.scheme import ShortScheme
from ..._probing.rounding import to_numpy
from .batch import Batch, Name
from .bridge import KICKS, Chord
from .stops import BLOWN_UP, UNDEFINED, Stops, taken

_NAMES: tuple[Name, ...] = "f", "g_prod", "event"
_REPAID = 4  # times the work so far, that is expected to follow


class Columns(NamedTuple):
    """The parts of a walker's state, which has a row for each path. Those that it does not need have no columns."""

    y: Tensor  # at the start of the step in which the path stopped, if it has
    lives: Tensor  # each crossing takes one, so a path with infinitely many never stops
    steps: Tensor  # those that it has survived
    parameters: Tensor
    delay: Tensor  # is added to t
    pull: Tensor  # is added to the drift
    chord: Tensor  # that of the latest step that the path began


class Walker(Stepper):
    """Takes any number of paths if the batch can be divided. It compiles once the steps so far would have repaid that.

    Args:
        has_cells: Whether each path has a delay and a pull of its own.

    Attributes:
        channels: Those of the noise, and 0 without it.
        width: That of the state.
        repeats: Whether the functions are periodic in t over this stretch, so that a delay does not change them.
    """

    def __init__(self, batch: Batch, scheme: ShortScheme, has_cells: bool = False) -> None:
        super().__init__(batch.joint.model, scheme)
        size, entries = batch.case.y0.shape[1], batch.entries
        self.batch, self._has_cells, self._kicks = batch, has_cells, KICKS * bool(scheme.rows)
        self._chord_widths = size, entries, entries, self._kicks * size, self._kicks * entries
        self._widths = size, 1, 1, batch.parameters.shape[1], int(has_cells), size * has_cells, sum(self._chord_widths)
        self.width, self.repeats = sum(self._widths), False
        self.channels = self.model.user.channels * bool(scheme.rows)
        self.noise_varies = batch.case.problem.tapes.diffusion.uses_time
        self.cost = StepCost.of(scheme, batch.joint.work, size, self.channels)
        self._saved = 0.0  # microseconds, if the steps so far had been compiled

    def follow(self, case: Case) -> None:
        """Take the span, the clock and the signal of another stretch."""
        clock, tapes = case.model.equation.clock, case.problem.tapes.present
        is_periodic = clock.period is not None or (case.signal.repeats and not any(x.leaks_time for x in tapes))
        repeats = is_periodic and self._has_cells
        if clock is not self.model.equation.clock or repeats != self.repeats:
            self.model, self._closure, self._scans = self.model.with_clock(clock), None, {}
        self.model, self.repeats = replace(self.model, span=case.request.span), repeats
        self._formula = "first passage", self._widths, self._chord_widths, repeats

    def start(self, rows: np.ndarray, y: Tensor) -> Tensor:
        """The state of these paths, with one life each."""
        state = y.new_zeros(len(y), self.width, dtype=self.dtype)
        columns = self.columns(state)
        columns.y[:], columns.lives[:], columns.parameters[:] = y, 1, taken(self.batch.parameters, rows)
        return state

    def columns(self, state: Tensor) -> Columns:
        return Columns(*_sliced(state, self._widths))

    def chord(self, state: Tensor) -> Chord:
        return Chord(*_sliced(self.columns(state).chord, self._chord_widths))

    def walk(self, points: np.ndarray, noise: NormalSource, state: Tensor, first: int, kept: Sequence[int]) -> Stretch:
        """As `run`. The defects have one row: the sum over the living paths, or without noise the largest."""
        self._saved += (kept[-1] - first) * (self.cost.eager(len(state)) - self.cost.compiled(len(state)))
        wanted = self.batch.request.settings.compile
        is_wanted = _REPAID * self._saved > self.cost.compiling if wanted is None else wanted
        self.compiles = is_wanted and state.is_cpu and self.batch.joint.suits_the_loop
        return self.run(self.model.equation, points, noise, state, first, kept)

    def stops(self, state: Tensor, points: np.ndarray, uniforms: np.ndarray) -> Stops:
        """Those of paths that have stopped on this mesh, given a uniform number for each."""
        columns, chord = self.columns(state), self.chord(state)
        which, shares, move = chord.crossing(uniforms)
        steps, is_lost = to_numpy(columns.steps[:, 0]).astype(int), chord.is_lost.cpu().numpy()
        time = points[steps] + np.where(is_lost, 0, shares) * (points[steps + 1] - points[steps])
        which = np.where(is_lost, np.where(chord.has_blown_up.cpu().numpy(), BLOWN_UP, UNDEFINED), which)
        return Stops(time + to_numpy(columns.delay).sum(1), which, columns.y + move)

    def sample(self, name: Name, times: np.ndarray, rows: np.ndarray, *args: Tensor) -> Tensor:
        """Call a function at n times, on arguments of the shape (n, paths, ...) that belong to these rows."""
        parameters = self.batch.parameters
        if parameters.shape[1]:
            parameters = taken(parameters, rows.ravel()).view(*rows.shape, -1).expand(len(times), -1, -1)
        return self.batch.sample(self.model.equation, name, times, parameters, *args)

    def noise_shape(self, y: Tensor) -> tuple[int, int, int]:
        return self.scheme.rows + self._kicks, len(y), self.model.user.channels

    def _functions(self, equation: Equation, taken_as: Callable[[Equation, str], Function]) -> list[Function]:
        """f, g and the event. Each takes the columns first."""
        own = self.model.y.dtype

        def call(function: Function, columns: Columns, t: Tensor, *args: Tensor) -> Tensor:
            args = *(x.to(own) for x in args), columns.parameters
            if self.repeats or not self._has_cells:
                return function(t, *args).to(self.dtype)
            times = (t + columns.delay[:, 0]).to(t.dtype)
            return vmap(function, (times, *(x[:, None] for x in args)), (0,) * (1 + len(args)))[:, 0].to(self.dtype)

        return [partial(call, taken_as(replace(equation, f=partial(self.batch.call, name)), "f")) for name in _NAMES]

    def _advance(
        self, functions: Sequence[Function], times: Tensor, h: Tensor, z: Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, Tensor]:
        old, nodes, root, scheme = self.columns(y), times.unbind(), h.sqrt(), self.scheme
        f, g, event = (partial(function, old) for function in functions)
        end, defect = scheme.step(f, g, nodes, h, z[: scheme.rows], old.y)
        if old.pull.shape[1]:
            end = end + h * old.pull

        chord = Chord.of(g, event, nodes, old.y, end, [root * x for x in z[scheme.rows :]])
        began, is_lost = old.lives > 0, chord.is_lost[:, None]
        lives = torch.where(began & (chord.crosses.any(1, keepdim=True) | is_lost), old.lives - 1, old.lives)
        new = old._replace(
            y=torch.where(lives > 0, end, old.y),
            lives=lives,
            steps=torch.where(lives > 0, old.steps + 1, old.steps),
            chord=torch.where(began, _joined(chord), old.chord),
        )
        defect = torch.where(began & ~is_lost, defect, 0).abs()
        return _joined(new), defect.sum(0) if scheme.rows else defect.amax(0)


def _sliced(x: Tensor, widths: Sequence[int]) -> list[Tensor]:
    return [x[..., a:b] for a, b in itertools.pairwise(itertools.accumulate(widths, initial=0))]


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([x for x in parts if x.shape[1]], 1)
