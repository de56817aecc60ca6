"""Takes the user's SDE to a `Model` that is ready to be planned for."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._equation.ambient import transformed
from .._equation.clock import Clock
from .._equation.degree import degree_in_state
from .._equation.isolation import undisturbed
from .._equation.lifting import with_tensor_fills
from .._equation.outline import tape_of
from .._equation.recording import record
from .._equation.tape import UNKNOWN, Tapes
from .._equation.user_sde import UserSDE
from .._linear import jacobian_search, linear_part, remainder
from .._linear.linear_part import FastPart
from .._probing import capabilities
from .._probing.decay import Decay
from .._probing.model import Model
from .._probing.precision import choose_clock
from .._probing.rounding import to_numpy
from .._report import Report
from .._rules.times import Span, as_double
from .._settings import Settings


class Problem(NamedTuple):
    """The SDE of one solve, as the user gave it."""

    user: UserSDE
    settings: Settings
    y0: Tensor
    span: Span
    clock: Clock
    tapes: Tapes

    @classmethod
    def recorded(cls, user: UserSDE, settings: Settings, y0: Tensor, span: Span, clock: Clock) -> "Problem":
        problem = cls._as_given(user, settings, y0, span, clock)
        if not settings.plain and (leaks := problem._leaks):
            lifted = cls._as_given(with_tensor_fills(user), settings, y0, span, clock)
            return lifted if lifted._leaks < leaks else problem
        return problem

    def operations(self, clock: Clock | None = None) -> tuple[Hashable, ...]:
        """Those of f and g. A wider clock may show more: a cast to the dtype that t has is no operation."""
        is_other = clock is not None and clock.dtype != self.clock.dtype
        problem = self._as_given(self.user, self.settings, self.y0, self.span, clock) if clock and is_other else self
        return tuple(tuple(op.function for op in tape.ops) for tape in problem.tapes.present)

    @property
    def _leaks(self) -> int:
        return sum(tape.leaks_time for tape in self.tapes.present)

    @classmethod
    def _as_given(cls, user: UserSDE, settings: Settings, y0: Tensor, span: Span, clock: Clock) -> "Problem":
        t, wants_gradient = clock(as_double(span.start)), torch.is_grad_enabled()
        ones = y0.new_ones(len(y0), user.channels)
        calls: list[tuple[Any, ...]] = [(user.f, t, y0), (user.g_prod, t, y0, ones), (user.f_slow, t, y0)]
        with undisturbed(user.owner), torch.set_grad_enabled(wants_gradient):
            tapes = [record(*call)[0] if settings.plain else tape_of(*call) for call in calls if call[0]]
        if settings.plain:
            tapes = [replace(tape, side_effects=tape.side_effects | {UNKNOWN}) for tape in tapes]
        return cls(user, settings, y0, span, clock, Tapes(*tapes))

    @property
    def noise_degree(self) -> float:
        """As `Equation.noise_degree`: what the tape of g proves, or its declared type."""
        degree = degree_in_state(self.tapes.diffusion)
        return min(degree, 0) if self.user.noise_type == "additive" else degree

    @property
    def declared(self) -> Tensor | None:
        given = self.settings.fast_linear
        return None if given is None else linear_part.read(given, self.user, self.y0)


def wrap_equation(
    problem: Problem, h: float, report: Report, order: float | None = None
) -> tuple[Model, FastPart | None]:
    """With the `order` of a method whose steps of h need a slow drift, it looks for an undeclared linear part.

    An infinite order stands for collocation, which takes a fast decay too.
    """
    user, settings, y0, span, clock, tapes = problem
    wants_gradient, declared, takes_decay = torch.is_grad_enabled(), problem.declared, order == math.inf
    fast = None if declared is None else linear_part.analyse(declared, h, takes_decay)
    linear = None if declared is None else to_numpy(declared)
    with undisturbed(user.owner) as restore_buffers:
        model = capabilities.inspect(user, tapes, y0, span, clock, restore_buffers, settings.plain)
        equation = replace(model.equation, noise_degree=problem.noise_degree)
        model = replace(model, equation=equation, period=settings.period, frequencies=settings.frequencies)
        if declared is None and order is not None:
            slow = jacobian_search.too_fast_for(span.length / h, order) / h / 4
            model = replace(model, rate=max(jacobian_search.spectral_radius(model, y0, slow), slow))
            linear, fast = jacobian_search.search(model, y0, h, order) if slow < model.rate < math.inf else (None, None)
        if takes_decay and linear is not None:
            model = replace(model, decay=Decay.of(linear if fast is None else linear - fast.generator, h))
        if fast is not None:
            model = linear_part.subtract(model, fast, declared, wants_gradient)
            remainder.check(model, fast, declared is not None, h, report)
        if wants_gradient or transformed():
            model = capabilities.with_parameters(model, model.period if fast is None else None)
        model = choose_clock(model, model.y, report)
        return model if fast is None else linear_part.enter_frame(model, fast, h), fast


def bare_model(model: Model) -> Model:
    """The model without the user's objects, so that keeping it keeps none of them alive. `rewrap` undoes that."""
    nothing: Any = None
    equation = replace(model.equation, f=nothing, g_prod=nothing, tapes=None, baseline=None)
    return replace(model, user=nothing, equation=equation, trained=(), parameters=())


def rewrap(problem: Problem, known: Model, fast: FastPart | None) -> Model:
    """What is known of an equal SDE, around this one's functions and tensors."""
    user, old, wants_gradient = problem.user, known.equation, torch.is_grad_enabled()
    equation = replace(old, f=user.f, g_prod=user.g_prod, tapes=problem.tapes, frame=None, looped=set(old.looped))
    model = replace(known, user=user, equation=equation)
    if fast is not None:
        model = linear_part.subtract(model, fast, problem.declared, wants_gradient)
    held = [problem.settings.fast_linear, *problem.tapes.captured]
    if wants_gradient and any(x is not None and x.requires_grad for x in held):
        with undisturbed(user.owner):
            model = capabilities.with_parameters(model, None)
    if fast is None:
        return model
    return replace(model, equation=replace(model.equation, frame=old.frame), rounding=known.rounding)
