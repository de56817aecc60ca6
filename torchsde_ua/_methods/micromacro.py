"""The method `ua_micromacro`."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation.derivatives import Expansion
from .._equation.equation import Equation, combine
from .._probing.facts import Facts
from .._rules.rule import Averaging, Rule
from .._settings import Settings
from .corrections import add_where_defined
from .integral import Integral
from .method import Method, defect_of
from .noise import euler_noise, signs, unit_vectors
from .step import Noise, State, Step

_MAX_EXACT_CHANNELS = 4  # the exact Itô term takes an autograd pass for each channel


@dataclass(frozen=True)
class MicroMacro(Method):
    """The micro-macro scheme: Euler-Maruyama on the averaged path X̄ and on the rest, Y = X - X̄ - G(t, X̄).

    Here <f> is the drift's mean over a period, and the micromotion G is the integral in t of f - <f>. The state is (X,
    X̄), and with Y eliminated the step is

        X̄_{n+1} = X̄_n + h <f>(X̄_n) + g(X̄_n) ΔW
        X_{n+1} = X_n + g(X_n) ΔW + ∫ f(t, X̄_{n+1}) dt + h A + R
        A = f(t_n, X_n) - f(t_n, X̄_n) + <f>(X̄_n) - <f>(X̄_{n+1})
        R = G(t_n, X̄_{n+1}) - G(t_n, X̄_n) - G' (X̄_{n+1} - X̄_n) - h sum_j G''(g_j, g_j) / 2.

    The Taylor remainder R is left out where autograd cannot give G' and G''; the orders hold without it. The scheme has
    uniform weak order 1 and strong order 1/2, and takes two batches of drift samples a step. It is from Almuslimani,
    Chartier, Lemou and Méhats, "Uniformly accurate schemes for drift-oscillatory stochastic differential equations",
    section 3, where G is written εF.
    """

    name = "ua_micromacro"
    weak_order = 1.0
    first_order_noises = ()
    state_size = 2
    wants_averaging = True

    exact: bool = True  # whether the Itô term is h sum_j G''(g_j, g_j), and not G''(g ΔW, g ΔW)
    smooth: bool = True  # whether R is included; at a kink autograd lacks a part of G'', and R would spoil the limit
    padding: int = 0  # 1 with `logqp`, whose column has a kink and feeds nothing back, and so gets no R

    @property
    def calls(self) -> int:
        return 8 if self.smooth else 3  # autograd's passes count too

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> Method:
        many = facts.channels - facts.padding > _MAX_EXACT_CHANNELS
        exact = settings.hessian == "exact" or (settings.hessian is None and not many)
        return cls(exact=exact, smooth=facts.has_smooth_drift(), padding=facts.padding)

    def weigh(self, rule: Rule, averaging: Averaging | None) -> tuple[Tensor, ...]:
        """Return the times of one period, and the weights for G and <f> on them.

        If the step's rule does not begin with those times, they follow once more, to be sampled beside its nodes.
        """
        if averaging is None:
            return ()
        weights = torch.stack(torch.broadcast_tensors(averaging.micromotion, averaging.mean), 1)
        return (averaging.times, weights) if averaging.leading else (averaging.times, weights, averaging.times[:, :-1])

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        y, macro = state
        if not step.tables:  # without a period G is 0, and the two paths coincide
            (y,), defect = Integral().advance(equation, step, noise, (y,))
            return (y, y), defect
        h, (times, weights, *unshared) = step.h, step.tables
        sampling = times, pad(weights, (0, 0, 0, 1))

        drift, g_dw = equation.drift(times[-1:], y)[0], euler_noise(equation, step, noise, y)
        macro_g_dw = g_dw if equation.is_additive else euler_noise(equation, step, noise, macro)
        if self.smooth:
            differentiable = any(x.requires_grad for x in (y, macro, drift, g_dw, weights)) and torch.is_grad_enabled()
            expansion = Expansion(_micromotion_mean_and_drift, equation, macro, sampling, differentiable)
            micromotion, mean, macro_drift = expansion.values
        else:
            micromotion, mean, macro_drift = _micromotion_mean_and_drift(equation, macro, *sampling)
        increment = macro_g_dw + h * mean
        next_macro = macro + increment

        # In a long step the rule's first nodes are the cycle's; in a short one the cycle's come first.
        samples = equation.drift(torch.cat((*unshared, step.times)), next_macro)
        next_micromotion, next_mean = combine(weights, samples[: weights.shape[1]]).unbind()
        samples = samples[-step.times.shape[0] :]
        y = y + g_dw + combine(step.weights, samples) + h * (drift - macro_drift + mean - next_mean)

        if self.smooth:
            spreads = self._spreads(equation, step, noise, macro, macro_g_dw)
            remainder = next_micromotion - micromotion - expansion.terms(increment, spreads)
            if self.padding:
                remainder = pad(remainder[:, : -self.padding], (0, self.padding))
            y = add_where_defined(y, remainder)
        return (y, next_macro), defect_of(step, samples)

    def _spreads(self, equation: Equation, step: Step, noise: Noise, macro: Tensor, g_dw: Tensor) -> Sequence[Tensor]:
        """Return vectors a such that the sum of G''(a, a) / 2 is the Itô term."""
        if not self.exact or noise.parts is not None:
            return [g_dw]
        scaled = step.h.sqrt() * signs(noise.dw)
        channels = scaled if equation.channels == 1 else scaled * unit_vectors(scaled)
        return equation.diffusion(step.middle, macro, channels).unbind()


def _micromotion_mean_and_drift(equation: Equation, y: Tensor, times: Tensor, weights: Tensor) -> list[Tensor]:
    samples = equation.drift(times, y)
    return [combine(weights[0], samples), combine(weights[1], samples), samples[-1]]
