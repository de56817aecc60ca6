import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation import Equation, combine
from .._noise import euler_noise, node_kicks, platen_noise, total
from .._planning.habits import has_own_noise
from .._planning.plan import Plan
from .._rules import GaussRule, Rule
from .._setup import Setup
from .._solver import OwnTensors, Solver
from .._step import State, Step


class RK2(Solver):
    """A three-stage scheme of uniform weak order 2, with strong order 1 for additive, scalar and diagonal noise.

    Three batches of drift samples a step, and no derivatives. The fastest way to an accurate answer. Its orders are
    measured, not proved: docs/mathematics.md derives it.
    """

    name = "ua_rk2"
    weak_order = 2.0
    first_order_noises = ("additive", "diagonal", "scalar")

    def study(self, setup: Setup) -> None:
        kind = self.sde.noise_type
        if kind == "diagonal" and setup.equation.channels > 1:
            self.wants_halves = not has_own_noise(setup.unrotated, setup.probe.y, setup.span)
        else:
            self.wants_halves = kind == "general" and setup.equation.channels > 1

    def prepare(self, rule: Rule, plan: Plan, like: Tensor) -> OwnTensors:
        zeroth, first, nested = rule.moments()
        count, size = len(zeroth), len(rule.weights) + 1
        # Order 2 leaves these two numbers free. They give order 3 when there is neither noise nor oscillation:
        # the share of the step's drift between a node's two states, and how much the early drift corrects the late.
        separation = 0.0 if isinstance(rule, GaussRule) and count > 1 else 3**-0.5
        correction = 2 / (3 * (1 - separation)) * zeroth

        # With these offsets, the part of the later stages that is linear in them is the exact double integral.
        early = (nested - separation * first[:, None] * zeroth) / zeroth[:, None]
        late = early + separation * zeroth - correction
        mean_path = zeroth - first
        slow_change = pad(rule.weights, (0, 1)) - pad(zeroth, (0, size - count))
        from_frozen = torch.cat((pad(torch.cat((early, late, mean_path[None])), (0, size - count)), slow_change[None]))
        own = [from_frozen, torch.stack((correction, zeroth - first)), first]
        if plan.fast_diffusion:
            # How the covariance that the noise has built up at each node departs from growing evenly.
            departure = (nested / zeroth - first[:, None]) / zeroth[:, None]
            own[2:] = torch.cat((first, zeroth, -zeroth)), departure.repeat(1, (size - 1) // count) / 2
        tensors = tuple(tensor.to(like) for tensor in own)
        return lambda t: tensors

    def advance(self, equation: Equation, step: Step, state: State) -> tuple[State, Tensor]:
        (y,) = state
        from_frozen, from_early, from_late, *departure = step.own
        count = from_early.shape[1]
        times = step.times[:count]

        samples = equation.drift(step.times, y)
        early, late, mean_path, slow_change = combine(from_frozen, samples).split([count, count, 1, 1])
        early, centre = y + early, y + mean_path[0]
        correction, early_share = combine(from_early, equation.drift(times, early)).unbind()

        if step.parts is None:
            noise = platen_noise(equation, step, centre)
            late = (y + noise + correction) + late
        else:
            kicks = node_kicks(equation, step, centre)
            noise = euler_noise(equation, step, centre, kicks)
            halfway, lean = early + total(kicks) / 2, combine(departure[0], kicks)
            late, times = torch.cat(((y + noise + correction) + late, halfway + lean, halfway - lean)), times.repeat(3)

        late_share = combine(from_late, equation.drift(times, late))
        return (y + noise + early_share + late_share + slow_change[0],), samples
