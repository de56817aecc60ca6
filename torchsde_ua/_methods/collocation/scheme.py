"""The step of `ua_collocation`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.equation import Equation
from ..._equation.repeat import repeat
from ..._planning.step import Facts, Noise, Scheme, State, Step
from ..._settings import Settings
from ..rk2 import RK2
from .damped import DampedIntegrator, DampedNoise, DampedTables
from .forcing import AtNodes, AtStages, Forcing
from .integrator import Integrator, Tables

# The rows of a step's defects.
QUADRATURE, INTERPOLATION, LEAP, SWEEP = range(4)


class Solved(NamedTuple):
    """A step with all that its interpolant needs."""

    end: Tensor
    slopes: Tensor  # f at the nodes
    defects: Tensor
    calm: Tensor  # the stages without noise
    forcing: Forcing | None


def parts_of(step: Step) -> tuple[Integrator | DampedIntegrator, tuple[Tensor, ...]]:
    """Return the step's integrator, and the tables of its noise. Only a damped step begins its tables with times."""
    if step.own[0].ndim <= 2:
        count = len(DampedTables._fields)
        return DampedIntegrator(DampedTables(*step.own[:count])), step.own[count:]
    count = len(Tables._fields)
    return Integrator(step.weights, Tables(*step.own[:count])), step.own[count:]


@dataclass(frozen=True)
class CollocationScheme(Scheme):
    """Collocation, solved by Picard sweeps.

    Let s_j be nodes on which polynomials, piece by piece, resolve the drift along the solution. With Q_ij and w_j the
    integrals of the cardinal function of node j up to s_i and over the step, and N the path of the noise,

        Y_i = X_n + sum_j Q_ij f(s_j, Y_j) + N(s_i),    X_{n+1} = X_n + sum_j w_j f(s_j, Y_j) + N(h).

    Each sweep is one call of f, and adds one to the order.
    """

    name = "ua_collocation"
    weak_order = 2.0
    first_order_noises = ("additive", "diagonal", "scalar")
    follows_ripple = True

    sweeps: int = 2
    is_noisy: bool = True  # false if g is 0 at all times and states
    is_additive: bool = False  # whether g is independent of the state, whatever its declared type
    noise_at_nodes: bool = False

    @property
    def calls(self) -> int:
        return self.sweeps + 1 + self.is_noisy * self.sweeps // 2

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> "CollocationScheme":
        is_additive = facts.noise_type == "additive" or facts.noise_degree() <= 0
        coupled = not is_additive and RK2.suited_to(facts, settings).wants_halves
        return cls(wants_halves=coupled, is_noisy=facts.noise_degree() >= 0, is_additive=is_additive)

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """Take one step. In place of samples of the drift, return the defects of `solve`."""
        solved = self.solve(equation, step, noise, state[0])
        return (solved.end,), solved.defects

    def solve(self, equation: Equation, step: Step, noise: Noise, y: Tensor, checked: bool = True) -> Solved:
        """Sweep without noise first, since the increments of the noise must not depend on later ones.

        The four defects are what a finer rule adds to the step and to a value inside it, the defect of the leap over
        periods, and what the last sweep changed. The first two are left out unless the step is `checked`.
        """
        integrate, _ = parts_of(step)
        calm_sweeps = max(2, self.sweeps // 2) if self.is_noisy else self.sweeps

        def sweep(slopes: Tensor) -> Tensor:
            return integrate.slopes(equation, step.times, integrate(y, slopes).stages)

        before = repeat(calm_sweeps - 2, sweep, integrate.slopes(equation, step.times, y))
        stages = integrate(y, before).stages
        slopes = integrate.slopes(equation, step.times, stages)
        calm, end, leap_defect = result = integrate(y, slopes)
        defects = measure_defects(equation, integrate, y, before, slopes) if checked else ()
        forcing = None

        if self.is_noisy:
            forcing = self._forcing(equation, step, noise, calm, slopes)
            path = forcing.path

            def noisy_sweep(slopes: Tensor) -> Tensor:
                return integrate.slopes(equation, step.times, integrate(y, slopes).stages + path)

            stages = integrate(y, repeat(self.sweeps - 2, noisy_sweep, slopes)).stages
            slopes = integrate.slopes(equation, step.times, stages + path)
            result = integrate(y, slopes)
            end = result.end + forcing.end

        with torch.no_grad():
            change = (result.stages - stages).abs().amax(0)
            rows = torch.stack((*defects, torch.zeros_like(y) if leap_defect is None else leap_defect, change))
        return Solved(end, slopes, rows, calm, forcing)

    def _forcing(self, equation: Equation, step: Step, noise: Noise, calm: Tensor, slopes: Tensor) -> Forcing:
        assert noise.parts is not None
        (integrate, tables), pieces = parts_of(step), noise.parts.unflatten(0, (-1, 2))
        if isinstance(integrate, DampedIntegrator):
            return DampedNoise(*tables).forcing(equation, step, pieces, calm, integrate, self.noise_at_nodes)
        if self.noise_at_nodes:
            return AtNodes(*tables).forcing(equation, step, pieces, calm, self.is_additive, integrate)
        if self.is_additive:
            return AtStages(*tables).additive(equation, step, pieces, calm[0])
        return AtStages(*tables).multiplicative(equation, step, pieces, calm, slopes, self.wants_halves)


@torch.no_grad()
def measure_defects(
    equation: Equation, integrate: Integrator | DampedIntegrator, y: Tensor, before: Tensor, slopes: Tensor
) -> tuple[Tensor, Tensor]:
    """Sample f off the nodes, along the same path as the `slopes`, which is the one that the slopes `before` give."""
    return integrate.defects(
        slopes, integrate.slopes(equation, integrate.finer_times, integrate.at_finer_nodes(y, before))
    )
