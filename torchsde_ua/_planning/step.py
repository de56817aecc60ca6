"""What a scheme supplies, and what it receives for one step."""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .._equation.equation import Equation
from .._rules.rule import Averaging, Rule
from .._settings import Settings

State = tuple[Tensor, ...]  # the solution first; each of shape (paths, d)


class Step(NamedTuple):
    """Tensors only. Times have one axis, and are float64 on the CPU. Weights have more, the last as for `combine`.

    A block of steps is the same tuple, without the noise, and with one more axis in front.

    `advance` may select and join times, but not compute with them: on a device they arrive as the equation takes them.
    """

    h: Tensor  # 0-d, or a column with a length for each path
    times: Tensor  # the rule's nodes, then the check node, which lies off its grid
    middle: Tensor  # the one time at which a slow diffusion is sampled
    weights: Tensor  # the rule's, with 0 for the check node
    check: Tensor  # two rows of weights: for the rule's defect at the check node, and for the sample there
    own: tuple[Tensor, ...]  # the method's own times and weights


class Noise(NamedTuple):
    dw: Tensor
    parts: Tensor | None = None  # for an oscillating diffusion: a piece of dw for each node, as long as its weight
    halves: Tensor | None = None  # dw over the two halves of the step, for a method that asks for them


class Increment(Protocol):
    """The Brownian motion over one interval [t0, t1]."""

    def total(self) -> Tensor:
        """Return W(t1) - W(t0), of shape (paths, channels)."""

    def parts(self, shares: np.ndarray) -> Tensor:
        """Return the increments over consecutive pieces of the interval. `shares` are their relative lengths."""

    def inside(self, shares: np.ndarray, fractions: np.ndarray) -> Tensor:
        """Return W - W(t0) at these rising fractions of the interval, on the path that has the `parts` of `shares`."""


class Inside(NamedTuple):
    """A step of the mesh that holds output times."""

    start: float
    length: float
    offsets: np.ndarray  # of the outputs, from its start
    state: State  # at its start
    increment: Increment


class Facts(Protocol):
    """What a method may ask about the SDE. Each function probes it."""

    noise_type: str
    channels: int
    size: int  # of the state, without the column that logqp adds
    padding: int  # 1 with logqp

    def has_own_noise(self) -> bool:
        """Whether each g_i of a diagonal diffusion depends on y_i alone."""

    def noise_degree(self) -> float:
        """The degree of g as a polynomial in y: negative if g is 0, and infinite unless it is known to be below 2."""

    def has_smooth_drift(self) -> bool:
        """Whether autograd gives the first two derivatives of f."""

    def has_differentiable_noise(self) -> bool:
        """Whether autograd gives the first derivative of g."""


@dataclass(frozen=True)
class Scheme(abc.ABC):
    """A formula. Its fields are the choices that change its arithmetic, so equal methods take equal steps."""

    name: ClassVar[str]
    weak_order: ClassVar[float]
    first_order_noises: ClassVar[tuple[str, ...]]  # the noise types with strong order 1
    noise_types: ClassVar[tuple[str, ...]] = ("additive", "diagonal", "general", "scalar")
    state_size: ClassVar[int] = 1
    wants_averaging: ClassVar[bool] = False  # the mean over a period, even in a short step
    follows_ripple: ClassVar[bool] = False  # whether it takes g along the state's oscillation within a step

    wants_halves: bool = False

    @property
    def calls(self) -> int:
        """About how many batches of samples of the drift a step takes."""
        return 3 if self.weak_order > 1 or self.state_size > 1 else 1

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> "Scheme":
        return cls()

    def weigh(self, rule: Rule, averaging: Averaging | None) -> tuple[Tensor, ...]:
        """`Step.own` for a block of steps, in float64."""
        return ()

    @abc.abstractmethod
    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """One step. Returns the new state, and samples of the drift at `step.times` and one frozen state."""
