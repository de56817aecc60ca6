from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation.derivatives import Expansion
from .._equation.equation import Equation, combine
from .._planning.step import Facts, Noise, State, Step
from .._rules.rule import Averaging, Rule
from .._settings import Settings
from .integral import Integral
from .method import Method
from .noise import euler_noise, signs, unit_vectors

_MAX_EXACT_CHANNELS = 4  # the exact Itô term takes an autograd pass for each channel


@dataclass(frozen=True)
class MicroMacro(Method):
    """The micro-macro scheme: Euler-Maruyama on the averaged path X̄ and on the rest, Y = X - X̄ - εF(X̄).

    Uniform weak order 1 and strong order 1/2. Two batches of drift samples a step, and F' and F'' by autograd.
    From Almuslimani, Chartier, Lemou and Méhats, "Uniformly accurate schemes for drift-oscillatory stochastic
    differential equations", section 3. The state here is (X, X̄); docs/mathematics.md eliminates Y.
    """

    name = "ua_micromacro"
    weak_order = 1.0
    first_order_noises = ()
    state_size = 2
    wants_averaging = True

    exact: bool = True  # the Itô term; otherwise it is built from the increment
    smooth: bool = True  # F's Taylor remainder tends to 0 with h only if F'' is whole. The orders hold without it.
    padding: int = 0  # logqp's running cost feeds nothing back and has a kink; it takes the plain integral

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> Method:
        many = facts.channels - facts.padding > _MAX_EXACT_CHANNELS
        exact = settings.hessian == "exact" or (settings.hessian is None and not many)
        return cls(exact=exact, smooth=facts.has_smooth_drift(), padding=facts.padding)

    def weigh(self, rule: Rule, averaging: Averaging | None) -> tuple[Tensor, ...]:
        if averaging is None:
            return ()
        weights = torch.stack(torch.broadcast_tensors(averaging.swing, averaging.mean), 1)
        return (averaging.times, weights) if averaging.leading else (averaging.times, weights, averaging.times[:, :-1])

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        y, macro = state
        if not step.own:  # no period: F is 0 and the two paths are one
            (y,), samples = Integral().advance(equation, step, noise, (y,))
            return (y, y), samples
        h, (times, weights, *unshared) = step.h, step.own
        sampling = times, pad(weights, (0, 0, 0, 1))

        drift, kick = equation.drift(times[-1:], y)[0], euler_noise(equation, step, noise, y)
        macro_kick = kick if equation.noise_type == "additive" else euler_noise(equation, step, noise, macro)
        if self.smooth:
            differentiable = any(x.requires_grad for x in (y, macro, drift, kick, weights)) and torch.is_grad_enabled()
            expansion = Expansion(_swing_mean_and_drift, equation, macro, sampling, differentiable)
            swing, mean, macro_drift = expansion.values
        else:
            swing, mean, macro_drift = _swing_mean_and_drift(equation, macro, *sampling)
        macro_step = macro_kick + h * mean
        next_macro = macro + macro_step

        # In a long step the rule's first nodes are the cycle's; in a short one the cycle's come first.
        samples = equation.drift(torch.cat((*unshared, step.times)), next_macro)
        next_swing, next_mean = combine(weights, samples[: weights.shape[1]]).unbind()
        samples = samples[-step.times.shape[0] :]
        y = y + kick + combine(step.weights, samples) + h * (drift - macro_drift + mean - next_mean)

        if self.smooth:
            spreads = self._spreads(equation, step, noise, macro, macro_kick)
            # At the edge of a domain, such as sqrt(0), the derivatives are infinite and the term is left out.
            remainder = (next_swing - swing - expansion.terms(macro_step, spreads)).nan_to_num(0, 0, 0)
            y = y + (pad(remainder[:, : -self.padding], (0, self.padding)) if self.padding else remainder)
        return (y, next_macro), samples

    def _spreads(self, equation: Equation, step: Step, noise: Noise, macro: Tensor, kick: Tensor) -> Sequence[Tensor]:
        """Vectors a such that sum F''(a, a) / 2 is the Itô term."""
        if not self.exact or noise.parts is not None:
            return [kick]
        scaled = step.h.sqrt() * signs(noise.dw)
        channels = scaled if equation.channels == 1 else scaled * unit_vectors(scaled)
        return equation.diffusion(step.middle, macro, channels).unbind()


def _swing_mean_and_drift(equation: Equation, y: Tensor, times: Tensor, weights: Tensor) -> list[Tensor]:
    samples = equation.drift(times, y)
    return [combine(weights[0], samples), combine(weights[1], samples), samples[-1]]
