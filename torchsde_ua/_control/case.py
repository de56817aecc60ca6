"""What is known of a solve before any step is taken."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._engine.request import Request
from .._equation.ambient import transformed
from .._equation.isolation import undisturbed
from .._equation.tape import TIME, Work
from .._planning.problem import Problem, wrap_equation
from .._planning.scanning import refusing, scan
from .._probing.model import Model
from .._probing.rounding import to_numpy
from .._probing.states import distances_from_the_mean
from .._report import Report
from .._rules.times import as_double
from .._signal.signal import Signal
from .._trace.operations import row_of
from .goal import Goal

# A carrier is read as fast if a step of this share of the span holds some of its cycles. Slower ones are resolved.
_USUAL_STEP, _NETWORK_STEP = 1 / 8, 1 / 256
_NETWORK = 64  # units of layers that take t alone: such a signal is dear to read, so it is read only once
_SAMPLES_A_STEP = 4
_REACH = 2.0  # the most radians of a carrier in a short step: π steps a cycle, which resonate with no harmonic
_SOLVES, _ITERATIONS = 2, 30  # that a choice is expected to serve: outside a training loop, and in one
_SHARE = 8  # one path in so many joins the pilot of a noisy solve
_FEWEST, _USUAL = 8, 256  # the paths of a pilot beside a small batch: of a large model, and of a small one
_CHEAP_ENTRIES, _KEPT_ENTRIES = 2**16, 2**22  # that a call of f computes on those paths, and of their outputs


@dataclass(frozen=True)
class Case:
    """As `read` gives it, the model has no frame. Once long steps are planned, it is that of their plan."""

    request: Request
    problem: Problem
    model: Model
    signal: Signal
    is_training: bool  # whether the solve builds a graph
    is_transformed: bool
    pilot_share: int = _SHARE

    @classmethod
    def of(cls, request: Request, problem: Problem, model: Model, signal: Signal) -> "Case":
        return cls(request, problem, model, signal, is_training(problem), transformed())

    @classmethod
    def read(
        cls,
        request: Request,
        problem: Problem,
        report: Report,
        scans: bool = True,
        known: float = 0.0,
        model: Model | None = None,
    ) -> "Case":
        """Without `scans`, the signal is taken to be slow. Raises `ValueError` if it is too fast to be read.

        An earlier solve may supply its period as `known`, and its `model`.
        """
        span, settings = request.span, replace(problem.settings, fast_linear=None)
        tapes = [tape for tape in problem.tapes.present if not tape.leaks_time]
        timed = sum(
            x.shape.numel()
            for tape in tapes
            for op in tape.ops
            if op.uses == TIME and row_of(op).summands
            for x in op.results
        )
        h = span.length * (_NETWORK_STEP if timed > _NETWORK else _USUAL_STEP)
        _ = problem.declared  # it is validated, though only long steps use it
        model, signal = model or wrap_equation(problem._replace(settings=settings), h, report)[0], Signal.constant(span)
        if scans:
            with undisturbed(model.user.owner), refusing(model, settings):
                signal, model = scan(model, settings, h, known or request.carried.period, report)
        return cls.of(request, problem, model, signal)

    @cached_property
    def goal(self) -> Goal:
        return Goal.of(self.request)

    @cached_property
    def y0(self) -> Tensor:
        return self.request.state[0].detach()

    @cached_property
    def longest_step(self) -> float:
        """That which the carriers allow. A signal that samples could not resolve is sampled as densely as they did."""
        signal = self.signal
        longest = _REACH / signal.frequencies.max(initial=1e-300)
        # The edges of a cycle that is not steady can only come from a profile of the whole signal.
        profile = signal.profile(math.inf if np.isfinite(signal.resolution) and not signal.cycle.is_steady else None)
        return longest if np.isfinite(profile.nodes) else min(longest, _SAMPLES_A_STEP * signal.resolution)

    @cached_property
    def signal_steps(self) -> float:
        """About how many short steps the signal alone asks for."""
        length = self.request.span.length
        return max(np.nan_to_num(self.signal.nodes(length), posinf=0) / (2 * np.pi), length / self.longest_step)

    @property
    def solves_ahead(self) -> float:
        """Those that a choice is expected to serve."""
        return max(self.request.repeats, _ITERATIONS if self.is_training else _SOLVES)

    @property
    def needs_a_gradient(self) -> bool:
        """Whether autograd will ask for one. Under `torch.func` it cannot be measured."""
        return (
            self.is_training and not self.is_transformed and (bool(self.model.trained) or self.problem.y0.requires_grad)
        )

    @property
    def suits_the_loop(self) -> bool:
        tapes = self.problem.tapes
        return tapes.drift.pure and tapes.diffusion.pure and not self.is_transformed

    @property
    def work(self) -> tuple[Work, Work]:
        """That of a call of f, and of g."""
        return self.problem.tapes.drift.work, self.problem.tapes.diffusion.work

    @property
    def noise_degree(self) -> float:
        return self.model.noise_degree

    @property
    def is_noisy(self) -> bool:
        return self.noise_degree >= 0

    def strength(self, with_drift: bool) -> np.ndarray:
        """The squared sizes of g and of f near y0. The errors in law and of averaging grow with those."""
        equation, span, found = self.model.equation.tolerant, self.request.span, np.zeros(2)
        y = self.y0[:: -(-len(self.y0) // _FEWEST)] if self.model.separable else self.y0
        with undisturbed(self.request.user.owner):
            if self.is_noisy:
                times = equation.clock(as_double(span.places(np.array([0.01, 0.99]))))
                ones = y.new_ones(len(y), equation.channels)
                noise = torch.stack([equation.plain("g_prod")(t, y, ones) for t in times])
                found[0] = noise.nan_to_num(0, 0, 0).abs().mean()
            if with_drift:
                drift = equation.drift(span.scattered_times(4 if self.signal.parts else 1), y)
                found[1] = drift.nan_to_num(0, 0, 0).abs().amax(0).mean()
        return found**2

    @cached_property
    def has_unlike_paths(self) -> bool:
        return not self.model.separable or bool((self.y0 != self.y0[:1]).any())

    @cached_property
    def pilot(self) -> np.ndarray:
        """The paths on which the error is measured. Without noise, these are all of them.

        With noise they are a share of the batch, and those that start furthest out. A small batch is repeated.
        """
        paths, size = self.y0.shape
        if not (self.is_noisy and self.model.separable):
            return np.arange(paths)
        entries = size + sum(work.entries for work in self.work)
        affordable = min(_CHEAP_ENTRIES / entries, _KEPT_ENTRIES / (size * len(self.request.times)))
        count = max(paths // self.pilot_share, int(np.clip(affordable, _FEWEST, _USUAL)))
        if paths <= 2 * count:
            return np.arange(max(paths, count)) % paths
        rows = np.linspace(0, paths - 1, count).astype(int)
        if self.has_unlike_paths:
            rows[::_SHARE] = np.argsort(distances_from_the_mean(self.y0))[-len(rows[::_SHARE]) :]
        return rows

    @cached_property
    def undefined(self) -> np.ndarray:
        """For each path, whether y0 is not finite, or f or g just after the start."""
        equation, span, y0 = self.model.equation, self.request.span, self.y0
        lag = min(8 * torch.finfo(equation.clock.dtype).eps * span.magnitude, span.length / 2)
        t, ones = (
            equation.clock(torch.tensor(span.start + lag, dtype=torch.float64)),
            y0.new_ones(len(y0), equation.channels),
        )
        values = y0, equation.plain("f")(t, y0), equation.plain("g_prod")(t, y0, ones)
        return ~np.isfinite(to_numpy(torch.stack(values))).all((0, 2))


def is_training(problem: Problem) -> bool:
    """Whether the solve builds a graph."""
    tensors = [problem.y0, *problem.tapes.captured]
    return transformed() or (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))
