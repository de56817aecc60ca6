"""The arguments of one solve, and its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from .._equation.clock import Clock
from .._equation.user_sde import UserSDE
from .._methods.automatic import Automatic
from .._methods.method import Method
from .._methods.step import State
from .._planning.plan import Carried
from .._planning.problem import Problem
from .._rules.times import Span
from .._settings import Settings


class Tolerances(NamedTuple):
    """The arguments that go with `adaptive=True`."""

    rtol: float
    atol: float
    dt_min: float


@dataclass(frozen=True)
class Request:
    """The validated arguments of one solve, in terms of a real state and independent of torchsde."""

    method: type[Method]
    user: UserSDE
    settings: Settings
    state: State
    carried: Carried
    times: Sequence[float]
    clock: Clock
    precision: float  # two times are equal if their relative difference is below this
    dt: float
    bm: Callable[[float, float], Tensor] | None  # None if the solver may draw the noise itself
    adaptive: Tolerances | None  # None for fixed steps
    adjoint_parameters: Sequence[Tensor] | None  # not None if the discrete adjoint takes the backward pass
    foreign_adjoint: str | None  # the name of torchsde's own method, if one will take the backward pass
    seed: int | None = None  # of the solver's own noise, if it has been drawn already
    repeats: float = 0  # how many such solves may repay compiling; with 0, only the option `compile` asks for it
    is_chosen: bool = False  # whether `ua_auto` has chosen the method and the step, and so answers for their error

    @property
    def span(self) -> Span:
        return Span(self.times[0], self.times[-1])

    @property
    def is_automatic(self) -> bool:
        return self.method is Automatic

    @property
    def is_trivial(self) -> bool:
        return len(self.times) == 1 or self.state[0].numel() == 0

    def part(self, start: float, end: float, y: Tensor) -> "Request":
        """A short solve from these states over a part of the span, eagerly and on noise of its own."""
        settings = replace(self.settings, compile=False)
        return replace(self, state=(y,), times=(start, end), carried=Carried(start), bm=None, settings=settings)

    def problem(self) -> Problem:
        """Record the SDE's functions."""
        return Problem.recorded(self.user, self.settings, self.state[0], self.span, self.clock)


class Solution(NamedTuple):
    """The states at the output times, and what a later solve needs to continue from the last."""

    ys: Tensor
    carried: Carried
    paths: State  # the rest of the method's final state, in the original coordinates
