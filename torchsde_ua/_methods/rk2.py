import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation.equation import Equation, combine
from .._planning.step import Facts, Noise, State, Step
from .._rules.rule import Averaging, Rule
from .._settings import Settings
from .method import Method
from .noise import euler_noise, node_kicks, platen_noise, total

_LEAST_SHARE = 0.1  # of an even share of the step: dividing by less would move a stage by many steps' worth


class RK2(Method):
    """A three-stage scheme of uniform weak order 2, with strong order 1 for additive, scalar and diagonal noise.

    Three batches of drift samples a step, and no derivatives. The fastest way to an accurate answer. Its orders are
    measured, not proved: docs/mathematics.md derives it.
    """

    name = "ua_rk2"
    weak_order = 2.0
    first_order_noises = ("additive", "diagonal", "scalar")

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> Method:
        coupled = facts.channels > 1 and (
            facts.noise_type == "general" or (facts.noise_type == "diagonal" and not facts.has_own_noise())
        )
        return cls(wants_halves=coupled)

    def weigh(self, rule: Rule, averaging: Averaging | None) -> tuple[Tensor, ...]:
        zeroth, first, nested = rule.moments()
        count, nodes, mean_path = zeroth.shape[1], rule.weights.shape[1], zeroth - first
        # Order 2 leaves these two numbers free. They give order 3 when there is neither noise nor oscillation:
        # the share of the step's drift between a node's two states, and how much the early drift corrects the late.
        separation = 0.0 if rule.ordered else 3**-0.5
        correction = 2 / (3 * (1 - separation)) * zeroth

        # With these offsets, the part of the later stages that is linear in them is the exact double integral.
        if rule.positive:
            shares, divisor = mean_path, torch.where(zeroth > 0, zeroth, 1)
            early = (nested - separation * first[:, :, None] * zeroth[:, None]) / divisor[:, :, None]
            late = early + separation * zeroth[:, None]
        else:  # one late state serves all nodes, and the frozen samples make up for an early share that was raised
            least = _LEAST_SHARE * rule.lengths[:, None, None] / count
            shares, late = (
                torch.where(mean_path.abs() > least, mean_path, least),
                (1 + separation) / 2 * zeroth[:, None],
            )
            early = (nested - first[:, :, None] * late) / shares[:, :, None]

        stages = torch.cat((early, late - correction[:, None], mean_path[:, None]), 1)
        rest = pad(rule.weights, (0, 0, 0, 1)) - pad(shares + first, (0, 0, 0, nodes + 1 - count))
        from_frozen = torch.cat((pad(stages, (0, 0, 0, nodes + 1 - count)), rest[:, None]), 1)
        own = from_frozen, torch.stack((correction, shares), 1)
        if not rule.fast_diffusion:
            return *own, first
        # How the covariance that the noise has built up at each node departs from growing evenly.
        departure = (nested / divisor[:, None] - first[:, :, None]) / divisor[:, :, None]
        return *own, torch.cat((first, zeroth, -zeroth), 1), departure.repeat(1, 1, nodes // count, 1) / 2

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        (y,) = state
        from_frozen, from_early, from_late, *departure = step.own
        count = from_early.shape[1]
        times = step.times[:count]

        samples = equation.drift(step.times, y)
        sizes = [count, len(from_frozen) - count - 2, 1, 1]
        early, late, mean_path, rest = combine(from_frozen, samples).split(sizes)
        early, centre = y + early, y + mean_path[0]
        correction, early_share = combine(from_early, equation.drift(times, early)).unbind()

        if noise.parts is None:
            moved = y + platen_noise(equation, step, noise, centre)
            late = (moved + correction) + late
        else:
            kicks = node_kicks(equation, step, noise, centre)
            moved = y + euler_noise(equation, step, noise, centre, kicks)
            halfway, lean = early + total(kicks) / 2, combine(departure[0], kicks)
            late = torch.cat(((moved + correction) + late, halfway + lean, halfway - lean))
            times = torch.cat([times] * 3)

        late_share = combine(from_late, equation.drift(times, late))
        return (moved + early_share + late_share + rest[0],), samples
