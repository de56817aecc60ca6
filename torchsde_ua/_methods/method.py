"""The base class of the methods. A method is a formula: it neither plans, nor monitors, nor remembers."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._equation.equation import Equation, combine
from .._probing.facts import Facts
from .._rules.rule import Averaging, Rule
from .._settings import Settings
from .step import Noise, State, Step


@dataclass(frozen=True)
class Method(abc.ABC):
    """Its fields are the choices that change its arithmetic, so equal methods take equal steps."""

    name: ClassVar[str]
    weak_order: ClassVar[float]
    first_order_noises: ClassVar[tuple[str, ...]]  # the noise types with strong order 1
    noise_types: ClassVar[tuple[str, ...]] = ("additive", "diagonal", "general", "scalar")
    state_size: ClassVar[int] = 1
    wants_averaging: ClassVar[bool] = False  # the mean over a period, even in a short step
    # Whether it follows the state through the cycles, on panels. If not, it integrates f at frozen states by a `Rule`.
    takes_panels: ClassVar[bool] = False

    wants_halves: bool = False

    @property
    def calls(self) -> int:
        """About how many batches of samples of the drift a step takes."""
        return 3 if self.weak_order > 1 else 1

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> "Method":
        """Return the method with the choices that depend on the SDE."""
        return cls()

    def weigh(self, rule: Rule, averaging: Averaging | None) -> tuple[Tensor, ...]:
        """Return `Step.tables` for a block of steps, in float64."""
        return ()

    @abc.abstractmethod
    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """Return the next state, and the defect.

        The defect is about how far a finer rule would move the result. It has the shape and the units of the solution,
        and no graph. It leaves out the error of the formula itself, which only a second solve shows.
        """


def drift_samples(equation: Equation, step: Step, y: Tensor) -> Tensor:
    """Return f at a frozen state, on the rule's nodes and on the check node.

    Beside a single node the check would double the graph, so it is then taken by itself, without one.
    """
    if len(step.times) > 2:
        return equation.drift(step.times, y)
    sample = equation.drift(step.times[:1], y)
    with torch.no_grad():
        check = equation.drift(step.times[1:], y)
    return torch.cat((sample, check))


def defect_of(step: Step, samples: Tensor) -> Tensor:
    """Return h (f(t*) - sum_j l_j(t*) f(t_j)), from samples at a rule's nodes t_j and at its check node t*."""
    return combine(step.check, samples.detach())
