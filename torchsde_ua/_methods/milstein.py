import torch
from torch import Tensor

from .._derivatives import autograd_follows
from .._equation import Equation, combine
from .._noise import milstein_noise
from .._rules import as_double
from .._setup import Setup
from .._solver import Solver
from .._step import State, Step


class Milstein(Solver):
    """The integral scheme with Milstein's term.

    Uniform weak order 1 and strong order 1, for additive, scalar and diagonal noise. It differentiates g with autograd.
    """

    name = "ua_milstein"
    weak_order = 1.0
    noise_types = first_order_noises = ("additive", "diagonal", "scalar")

    def study(self, setup: Setup) -> None:
        time = as_double([setup.span.start + 0.618 * setup.span.length])

        def column(equation: Equation, y: Tensor) -> Tensor:
            return equation.kick(time, y, torch.ones(len(y), equation.channels).to(y))[0]

        if self.sde.noise_type != "additive" and not autograd_follows(column, setup.equation, setup.probe.y, 1):
            raise ValueError(
                "`ua_milstein` needs the derivative of `g`, which autograd cannot give here (numpy, `detach` or "
                "`no_grad` inside `g`?). Use `ua_rk2`, which has the same strong order and needs no derivatives."
            )

    def advance(self, equation: Equation, step: Step, state: State) -> tuple[State, Tensor]:
        (y,) = state
        samples = equation.drift(step.times, y)
        return (y + combine(step.weights, samples) + milstein_noise(equation, step, y),), samples
