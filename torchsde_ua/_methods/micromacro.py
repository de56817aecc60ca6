import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._derivatives import Expansion, autograd_follows
from .._equation import Equation, combine
from .._mesh import Mesh
from .._noise import euler_noise, signs, unit_vectors
from .._planning.amplitude import worth_warning
from .._planning.plan import Plan
from .._planning.probe import undisturbed
from .._rules import Cycle, PeriodicRule, Rule, as_double, scattered
from .._setup import Setup
from .._solver import OwnTensors
from .._step import State, Step
from .integral import Integral

_MAX_EXACT_CHANNELS = 4


class MicroMacro(Integral):
    """The micro-macro scheme: Euler-Maruyama on the averaged path X̄ and on the rest, Y = X - X̄ - εF(X̄).

    Uniform weak order 1 and strong order 1/2. Two batches of drift samples a step, and F' and F'' by autograd.
    From Almuslimani, Chartier, Lemou and Méhats, "Uniformly accurate schemes for drift-oscillatory stochastic
    differential equations", section 3. The state here is (X, X̄); docs/mathematics.md eliminates Y.
    """

    name = "ua_micromacro"
    first_order_noises = ()
    state_size = 2
    wants_cycle = True

    def study(self, setup: Setup) -> None:
        self._probe, self._origin = setup.probe, setup.origin
        many = setup.equation.channels - setup.source.padding > _MAX_EXACT_CHANNELS
        self._exact = (self.settings.hessian or ("increment" if many else "exact")) == "exact"
        # logqp's running cost feeds nothing back and has a kink; it takes the plain integral.
        self._size = setup.probe.y.shape[1] - setup.source.padding
        times = as_double(setup.span.places(scattered(2)))

        def drift(equation: Equation, y: Tensor) -> Tensor:
            return equation.drift(times, y).sum(0)

        # The Taylor remainder of F tends to 0 with h only if F'' is whole. Without it the scheme keeps its orders.
        self._smooth = autograd_follows(drift, setup.without_logqp, setup.probe.y[:, : self._size], 2)

    def traits(self) -> tuple[object, ...]:
        return self._exact, self._smooth, self._size

    def weights_key(self) -> Hashable:
        return self.name, self._origin, self._probe.span

    def prepare(self, rule: Rule, plan: Plan, like: Tensor) -> OwnTensors:
        period, length, span, origin = plan.period, plan.length, self._probe.span, self._origin
        if period is None:
            return lambda t: ()
        shared = isinstance(rule, PeriodicRule)
        cycle = Cycle(plan.harmonics)
        offsets = torch.cat((rule.offsets[: cycle.count] if shared else period * cycle.phases, as_double([0.0])))
        mean = like.new_full((cycle.count,), 1 / cycle.count)

        def own(t: float) -> tuple[Tensor, ...]:
            times = t + offsets
            if not shared and length <= span.length:
                times = times - period * (times > span.end)
            weights = (cycle.swing((origin - t) / period) * -period).to(like)  # εF, which is 0 at the origin
            return (times, weights, mean) if shared else (times, weights, mean, times[:-1])

        return own

    def advance(self, equation: Equation, step: Step, state: State) -> tuple[State, Tensor]:
        y, macro = state
        if not step.own:  # no period: F is 0 and the two paths are one
            (y,), samples = super().advance(equation, step, (y,))
            return (y, y), samples
        h, (times, swing_weights, mean_weights, *unshared) = step.h, step.own
        weights = torch.stack((swing_weights, mean_weights))
        sampling = times, torch.nn.functional.pad(weights, (0, 1))

        drift, noise = equation.drift(times[-1:], y)[0], euler_noise(equation, step, y)
        macro_noise = noise if equation.noise_type == "additive" else euler_noise(equation, step, macro)
        if self._smooth:
            differentiable = any(x.requires_grad for x in (y, macro, drift, noise, weights)) and torch.is_grad_enabled()
            expansion = Expansion(_swing_mean_and_drift, equation, macro, sampling, differentiable)
            swing, mean, macro_drift = expansion.values
        else:
            swing, mean, macro_drift = _swing_mean_and_drift(equation, macro, *sampling)
        macro_step = torch.add(macro_noise, mean, alpha=h)
        next_macro = macro + macro_step

        # In a long step the rule's first nodes are the cycle's; in a short one the cycle's come first.
        samples = equation.drift(torch.cat((*unshared, step.times)), next_macro)
        next_swing, next_mean = combine(weights, samples[: weights.shape[1]]).unbind()
        samples = samples[-step.times.shape[0] :]
        y = torch.add(y + noise + combine(step.weights, samples), drift - macro_drift + mean - next_mean, alpha=h)

        if self._smooth:
            spreads = self._spreads(equation, step, macro, macro_noise)
            # At the edge of a domain, such as sqrt(0), the derivatives are infinite and the term is left out.
            remainder = (next_swing - swing - expansion.terms(macro_step, spreads)).nan_to_num(0, 0, 0)
            if self._size < y.shape[1]:
                remainder = torch.nn.functional.pad(remainder[:, : self._size], (0, y.shape[1] - self._size))
            y = y + remainder
        return (y, next_macro), samples

    def watch(self, n: int, state: State) -> None:
        pair = torch.stack(state).detach()[:, :: max(1, len(state[0]) // 64) if self._probe.subject.separable else 1]
        gap = (pair[0] - pair[1])[:, : self._size].nan_to_num(0, 0, 0).norm()
        if n > 0:
            pair, gap = torch.where(gap > self._gap, pair, self._farthest), torch.maximum(gap, self._gap)
        self._farthest: Tensor = pair
        self._gap: Tensor = gap

    def review(self, equation: Equation, plan: Plan, mesh: Mesh) -> None:
        """f(t, X) - f(t, X̄) is sampled once a step, as Euler would. That is harmless only while X is near X̄."""

        def size(x: Tensor) -> float:
            return float(x[:, : self._size].nan_to_num(0, 0, 0).square().mean().sqrt())

        (y, macro), span = self._farthest, mesh.span
        scale = max(size(y), size(macro), size(self._probe.y), 1e-300)
        gap = size(y - macro) / scale
        if not 0 < plan.length <= span.length or not worth_warning(gap, plan.step, span.length):
            return
        cycle = Cycle(plan.harmonics)
        turns = [(mesh.time(n) - span.start) / plan.length for n in range(min(mesh.steps, 4000))]
        aliased = plan.step * (cycle.cardinal(as_double(turns)) - 1 / cycle.count).cumsum(0)
        times = span.start + plan.length * cycle.phases
        with undisturbed(self.source.owner, y.device):
            difference = equation.drift(times, y) - equation.drift(times, macro)
        bias = max(size(combine(weights.to(y), difference)) for weights in aliased[:: max(1, len(aliased) // 64)])
        if worth_warning(damage := min(gap, bias / scale), plan.step, span.length):
            self.report.add(
                "macro",
                "The solution has left the averaged path of `ua_micromacro`, near a resonant step. The estimated "
                f"error is up to {damage:.1g} of the state's size. Use `ua_rk2` or `ua_integral` instead.",
            )

    def _spreads(self, equation: Equation, step: Step, macro: Tensor, noise: Tensor) -> Sequence[Tensor]:
        """Vectors a such that sum F''(a, a) / 2 is the Itô term."""
        if not self._exact or step.parts is not None:
            return [noise]
        scaled = math.sqrt(step.h) * signs(step.dw)
        channels = scaled if equation.channels == 1 else scaled * unit_vectors(scaled)
        return equation.kick(step.middle, macro, channels).unbind()


def _swing_mean_and_drift(equation: Equation, y: Tensor, times: Tensor, weights: Tensor) -> list[Tensor]:
    samples = equation.drift(times, y)
    return [combine(weights[0], samples), combine(weights[1], samples), samples[-1]]
