"""The method `ua_rk2`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation.equation import Equation, combine
from .._probing.facts import Facts
from .._rules.rule import Averaging, Rule
from .._settings import Settings
from .method import Method, defect_of, drift_samples
from .noise import diffusion_terms, euler_noise, platen_noise, total
from .step import Noise, State, Step

_LEAST_SHARE = 0.1  # the least weight by which a stage is divided, over h / nodes; less would move it by many steps


class RK2(Method):
    """A three-stage scheme of uniform weak order 2, with strong order 1 for additive, scalar and diagonal noise.

    Let w_j, m_j and B_ji be the rule's `Moments`, k_i = f(t_i, X_n), D = sum_i w_i k_i, and M Platen's increment. The
    early stages U, the late stages V and the step are

        U_j = X_n + (sum_i B_ji k_i - c m_j D) / w_j
        V_j = U_j + c D + M + κ sum_i w_i (f(t_i, U_i) - k_i)
        X_{n+1} = X_n + M + sum_j (w_j - m_j) f(t_j, U_j) + m_j f(t_j, V_j).

    The part that is linear in the stages' offsets is the exact double integral of f' f, however fast f oscillates. A
    step takes three batches of drift samples and no derivatives, and is the fastest way to an accurate answer. The
    orders are measured, not proved. docs/mathematics.md derives the scheme, and its form for weights near 0.
    """

    name = "ua_rk2"
    weak_order = 2.0
    first_order_noises = ("additive", "diagonal", "scalar")

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> Method:
        return cls(wants_halves=facts.has_coupled_noise())

    def weigh(self, rule: Rule, averaging: Averaging | None) -> tuple[Tensor, ...]:
        """Return the weights of the samples at the frozen state, at the early stages and at the late stages.

        For an oscillating diffusion a fourth tensor follows, which weighs the noise's terms in the late stages.
        """
        zeroth, first, nested = rule.moments()
        count, nodes, mean_path = zeroth.shape[1], rule.weights.shape[1], zeroth - first
        # Order 2 leaves c (`separation`) and κ (in `correction`) free. These values give order 3 when there is neither
        # noise nor oscillation.
        separation = 0.0 if rule.ordered else 3**-0.5
        correction = 2 / (3 * (1 - separation)) * zeroth

        if rule.positive:
            shares, divisor = mean_path, torch.where(zeroth > 0, zeroth, 1)
            early = (nested - separation * first[:, :, None] * zeroth[:, None]) / divisor[:, :, None]
            late = early + separation * zeroth[:, None]
        else:
            # A weight may be near 0. One late stage then serves all nodes, the early stages' weights are kept away
            # from 0, and the samples at the frozen state make up the difference.
            least = _LEAST_SHARE * rule.lengths[:, None, None] / count
            shares, late = (
                torch.where(mean_path.abs() > least, mean_path, least),
                (1 + separation) / 2 * zeroth[:, None],
            )
            early = (nested - first[:, :, None] * late) / shares[:, :, None]

        stages = torch.cat((early, late - correction[:, None], mean_path[:, None]), 1)
        rest = pad(rule.weights, (0, 0, 0, 1)) - pad(shares + first, (0, 0, 0, nodes + 1 - count))
        from_frozen = torch.cat((pad(stages, (0, 0, 0, nodes + 1 - count)), rest[:, None]), 1)
        tables = from_frozen, torch.stack((correction, shares), 1)
        if not rule.fast_diffusion:
            return *tables, first
        # How the covariance that the noise has built up at each node departs from growing evenly.
        departure = (nested / divisor[:, None] - first[:, :, None]) / divisor[:, :, None]
        return *tables, torch.cat((first, zeroth, -zeroth), 1), departure.repeat(1, 1, nodes // count, 1) / 2

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        (y,) = state
        from_frozen, from_early, from_late, *departure = step.tables
        count = from_early.shape[1]
        times = step.times[:count]

        samples = drift_samples(equation, step, y)
        sizes = [count, len(from_frozen) - count - 2, 1, 1]
        early, late, mean_path, rest = combine(from_frozen, samples).split(sizes)
        early, centre = y + early, y + mean_path[0]
        correction, early_share = combine(from_early, equation.drift(times, early)).unbind()

        if noise.parts is None:
            moved = y + platen_noise(equation, step, noise, centre)
            late = (moved + correction) + late
        else:
            terms = diffusion_terms(equation, step, noise, centre)
            moved = y + euler_noise(equation, step, noise, centre, terms)
            halfway, lean = early + total(terms) / 2, combine(departure[0], terms)
            late = torch.cat(((moved + correction) + late, halfway + lean, halfway - lean))
            times = torch.cat([times] * 3)

        late_share = combine(from_late, equation.drift(times, late))
        return (moved + early_share + late_share + rest[0],), defect_of(step, samples)
