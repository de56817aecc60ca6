"""The method `ua_milstein`."""

from torch import Tensor

from .._equation.equation import Equation, combine
from .._probing.facts import Facts
from .._settings import Settings
from .method import Method, defect_of, drift_samples
from .noise import milstein_noise
from .step import Noise, State, Step


class Milstein(Method):
    """The integral scheme with Milstein's term. For an Itô SDE, with g at the middle of the step:

        X_{n+1} = X_n + ∫ f(t, X_n) dt + g ΔW + g' g (ΔW² - h) / 2

    It has uniform weak order 1 and strong order 1, for additive, scalar and diagonal noise. Autograd gives g'.
    """

    name = "ua_milstein"
    weak_order = 1.0
    noise_types = first_order_noises = ("additive", "diagonal", "scalar")

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> Method:
        if facts.noise_type != "additive" and not facts.has_differentiable_noise():
            raise ValueError(
                "`ua_milstein` needs the derivative of `g`, which autograd cannot give here (numpy, `detach` or "
                "`no_grad` inside `g`?). Use `ua_rk2`, which has the same strong order and needs no derivatives."
            )
        return cls()

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        (y,) = state
        samples = drift_samples(equation, step, y)
        return (y + combine(step.weights, samples) + milstein_noise(equation, step, noise, y),), defect_of(
            step, samples
        )
