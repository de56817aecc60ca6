"""The arguments of one solve, and its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._equation.clock import Clock
from .._equation.user_sde import UserSDE
from .._methods.method import Method
from .._planning.plan import Carried
from .._planning.step import State
from .._rules.times import Span
from .._settings import Settings
from .adaptive import Controller


@dataclass(frozen=True)
class Request:
    method: type[Method]
    user: UserSDE
    settings: Settings
    state: State
    carried: Carried
    times: Sequence[float]
    clock: Clock
    precision: float  # times within this of each other, relatively, are the same time
    dt: float
    bm: Callable[[float, float], Tensor] | None  # None if the solver may draw the noise itself
    controller: Controller | None  # for adaptive steps
    adjoint_parameters: Sequence[Tensor] | None  # given for the discrete adjoint
    foreign_adjoint: str | None  # the method of torchsde's that will take the backward pass

    @property
    def span(self) -> Span:
        return Span(self.times[0], self.times[-1])


class Solution(NamedTuple):
    ys: Tensor
    carried: Carried
    paths: State  # the rest of the method's final state, in the original coordinates
