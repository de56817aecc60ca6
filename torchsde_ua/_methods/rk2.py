import torch
from torch import Tensor
from torch.nn.functional import pad

from .._equation import Equation, combine
from .._noise import euler_noise, node_kicks, platen_noise, total
from .._planning.habits import has_own_noise
from .._planning.plan import Plan
from .._rules import Rule
from .._setup import Setup
from .._solver import OwnTensors, Solver
from .._step import State, Step

# The share of the step's drift that separates the two stage states of a node. Any value gives order 2;
# this one puts them at the Gauss points of the step.
_SEPARATION = 3**-0.5


class RK2(Solver):
    """A two-stage scheme of uniform weak order 2, with strong order 1 for additive, scalar and diagonal noise.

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
        # Stage offsets such that the part of the second stage that is linear in them is the exact double integral.
        offsets = (nested - _SEPARATION * first[:, None] * zeroth) / zeroth[:, None]
        mean_path = zeroth - first
        slow_change = pad(rule.weights, (0, 1)) - pad(zeroth, (0, size - count))
        rows = torch.cat((offsets, offsets + _SEPARATION * zeroth, mean_path[None]))
        first_stage = torch.cat((pad(rows, (0, size - count)), slow_change[None]))
        own = [first_stage, torch.cat((zeroth - first, first))]
        if plan.fast_diffusion:
            # How the covariance that the noise has built up at each node departs from growing evenly.
            departure = (nested / zeroth - first[:, None]) / zeroth[:, None]
            own[1] = torch.cat((own[1], zeroth, -zeroth))
            own.append(departure.repeat(1, (size - 1) // count) / 2)
        tensors = tuple(tensor.to(like) for tensor in own)
        return lambda t: tensors

    def advance(self, equation: Equation, step: Step, state: State) -> tuple[State, Tensor]:
        (y,) = state
        first_stage, second_stage, *departure = step.own
        count = len(first_stage) // 2 - 1
        samples = equation.drift(step.times, y)
        early, late, (mean_path,), (slow_change,) = combine(first_stage, samples).split([count, count, 1, 1])

        if step.parts is None:
            noise = platen_noise(equation, step, y + mean_path)
            stages = [y + early, (y + noise) + late]
        else:
            kicks = node_kicks(equation, step, y + mean_path)
            noise = euler_noise(equation, step, y + mean_path, kicks)
            halfway, lean = y + total(kicks) / 2 + (early + late) / 2, combine(departure[0], kicks)
            stages = [y + early, (y + noise) + late, halfway + lean, halfway - lean]

        drifts = equation.drift(step.times[:count].repeat(len(stages)), torch.cat(stages))
        return (y + combine(second_stage, drifts) + slow_change + noise,), samples
