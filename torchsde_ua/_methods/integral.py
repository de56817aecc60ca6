"""The method `ua_integral`."""

from torch import Tensor

from .._equation.equation import Equation, combine
from .method import Method, defect_of, drift_samples
from .noise import euler_noise
from .step import Noise, State, Step


class Integral(Method):
    """The integral scheme: Euler-Maruyama, with the drift at the frozen state integrated exactly over the step.

        X_{n+1} = X_n + ∫ f(t, X_n) dt + g(t_n + h/2, X_n) ΔW

    It has uniform weak order 1 and strong order 1/2, or 1 with additive noise. Its step is the cheapest: one batch of
    drift samples. It is from Almuslimani, Chartier, Lemou and Méhats, "Uniformly accurate schemes for drift-oscillatory
    stochastic differential equations", section 2.
    """

    name = "ua_integral"
    weak_order = 1.0
    first_order_noises = ("additive",)

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        (y,) = state
        samples = drift_samples(equation, step, y)
        return (y + combine(step.weights, samples) + euler_noise(equation, step, noise, y),), defect_of(step, samples)
