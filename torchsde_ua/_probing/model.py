"""The equation, with all that is known about it before its variation in t is planned for."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from .._equation.clock import Clock
from .._equation.equation import Equation
from .._equation.user_sde import UserSDE
from .._rules.times import Span
from .decay import Decay
from .rounding import Rounding


@dataclass(frozen=True)
class Model:
    user: UserSDE
    equation: Equation
    span: Span
    y: Tensor  # a state near y0 for each path
    separable: bool = False  # whether a path's drift and noise can be had without the rest of the batch
    period: Tensor | None = None  # declared, or implied by the frame
    frequencies: Tensor | None = None  # angular, (1 or paths, k), float64: declared, or those of the frame
    trained: tuple[Tensor, ...] = ()  # the tensors of f and g that require a gradient, as far as probing saw
    parameters: tuple[Tensor, ...] = ()  # those of them whose derivative planning must resolve
    nonsmooth_tangents: bool = False  # whether it should resolve others too, which cannot be probed
    decay: Decay | None = None  # the fast decaying part of the drift in the frame, for a method that can take it
    rate: float = 0.0  # about the spectral radius of the Jacobian at the start, or a bound if it is small
    rounding: Rounding = field(default_factory=Rounding)

    @property
    def noise_degree(self) -> float:
        return self.equation.noise_degree

    def with_clock(self, clock: Clock) -> "Model":
        return replace(self, equation=replace(self.equation, clock=clock, looped=set(self.equation.looped)))

    @property
    def unrotated(self) -> Equation:
        return replace(self.equation, frame=None)

    @property
    def without_logqp(self) -> Equation:
        return replace(self.unrotated, f=self.user.inner_f) if self.user.padding else self.equation
