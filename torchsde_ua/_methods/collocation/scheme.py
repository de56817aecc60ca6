"""The step of `ua_collocation`."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.equation import Equation, per_path
from ..._probing.facts import Facts
from ..._settings import Settings
from ..method import Method
from ..picard import picard
from ..step import Noise, State, Step
from .damped import DampedIntegrator, DampedNoise, DampedTables
from .forcing import AtNodes, AtStages, Forcing
from .integrator import Integrator, PanelTables

DEFAULT_ORDER = 6


class Solved(NamedTuple):
    """A step with all that its interpolant needs."""

    end: Tensor
    slopes: Tensor  # f at the nodes
    noise_free: Tensor  # the stages without noise
    forcing: Forcing | None
    defect: Tensor | None


@dataclass(frozen=True)
class Collocation(Method):
    """Collocation on the signal's own panels: high order, uniformly in the frequency.

    Let s_j be nodes on which polynomials, piece by piece, resolve the drift along the solution. With Q_ij and w_j the
    integrals of the cardinal function of node j up to s_i and over the step, and N the path of the noise,

        Y_i = X_n + sum_j Q_ij f(s_j, Y_j) + N(s_i),    X_{n+1} = X_n + sum_j w_j f(s_j, Y_j) + N(h).

    Picard sweeps solve this. Each is one call of f, and adds one to the order. A step that resolves the signal is Gauss
    collocation, which damps nothing. A step of many periods resolves a few of them, and sums the rest as a polynomial
    in their number. Without noise it has the order of the option `order`. With noise it has weak order 2, or 1 if g
    oscillates. The orders are measured, not proved: docs/collocation.md derives the scheme.
    """

    name = "ua_collocation"
    weak_order = 2.0
    first_order_noises = ("additive", "diagonal", "scalar")
    takes_panels = True

    sweeps: int = 2
    is_noisy: bool = True  # false if g is 0 at all times and states
    is_damped: bool = False  # whether the weights carry a fast decay
    noise_at_nodes: bool = False

    @property
    def calls(self) -> int:
        return self.sweeps + 1 + self.is_noisy * self.sweeps // 2

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> "Collocation":
        return cls(facts.has_coupled_noise(), settings.order or DEFAULT_ORDER, facts.is_noisy)

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        solved = self.solve(equation, step, noise, state[0])
        assert solved.defect is not None
        return (solved.end,), solved.defect

    def solve(self, equation: Equation, step: Step, noise: Noise, y: Tensor, checked: bool = True) -> Solved:
        """Sweep without noise first, since the increments of the noise must not depend on later ones."""
        integrate = self._integrator(step)
        drift, first_sweeps = partial(integrate.slopes, equation, step.times), self.sweeps // (1 + self.is_noisy)
        before = picard(drift, lambda slopes: integrate(y, slopes).stages, drift(y), first_sweeps - 2)
        stages = integrate(y, before).stages
        slopes = drift(stages)
        noise_free, end, leap_defect = result = integrate(y, slopes)
        of_panels = _defect_of_panels(equation, step, integrate, y, before, slopes, stages) if checked else None
        forcing = None
        if self.is_noisy:
            forcing = self._forcing(equation, step, noise, noise_free, slopes)
            path = forcing.path
            slopes = picard(drift, lambda slopes: integrate(y, slopes).stages + path, slopes, self.sweeps - 2)
            stages = integrate(y, slopes).stages
            slopes = drift(stages + path)
            result = integrate(y, slopes)
            end = result.end + forcing.end
        if of_panels is None:
            return Solved(end, slopes, noise_free, forcing, None)
        with torch.no_grad():
            defect = of_panels + self._defect_of_sweeps(y, stages, result.stages)
            return Solved(
                end, slopes, noise_free, forcing, defect if leap_defect is None else defect + leap_defect.abs()
            )

    def _integrator(self, step: Step) -> Integrator | DampedIntegrator:
        if self.is_damped:
            return DampedIntegrator(DampedTables(*step.tables[: len(DampedTables._fields)]))
        return Integrator(step.weights, PanelTables(*step.tables[: len(PanelTables._fields)]))

    def _defect_of_sweeps(self, y: Tensor, before: Tensor, last: Tensor) -> Tensor:
        """What one more sweep would change: the last change, times the mean factor by which each sweep has gained."""
        change = (last - before).abs().amax(0)
        return change * _share(change, (last - y).abs().amax(0)) ** (1 / (self.sweeps - 1))

    def _forcing(self, equation: Equation, step: Step, noise: Noise, noise_free: Tensor, slopes: Tensor) -> Forcing:
        assert noise.parts is not None
        integrate, pieces = self._integrator(step), noise.parts.unflatten(0, (-1, 2))
        if isinstance(integrate, DampedIntegrator):
            damped = DampedNoise(*step.tables[len(DampedTables._fields) :])
            return damped.forcing(equation, step, pieces, noise_free, integrate, self.noise_at_nodes)
        tables = step.tables[len(PanelTables._fields) :]
        if self.noise_at_nodes:
            return AtNodes(*tables).forcing(equation, step, pieces, noise_free, integrate)
        if equation.is_additive:
            return AtStages(*tables).additive(equation, step, pieces, noise_free[0])
        return AtStages(*tables).multiplicative(equation, step, pieces, noise_free, slopes, self.wants_halves)


@torch.no_grad()
def _defect_of_panels(
    equation: Equation,
    step: Step,
    integrate: Integrator | DampedIntegrator,
    y: Tensor,
    before: Tensor,
    slopes: Tensor,
    stages: Tensor,
) -> Tensor:
    """What a rule with one node more adds. It samples f along the path that the slopes `before` give, as `slopes` do.

    An error I inside a panel counts twice more, with the two weights of `step.check`. It is that of the outputs there,
    and does not pile up. And a strong force turns it into an error of about 2n I² / (the move of the step) at the end
    of each panel of n nodes, which no comparison on one path shows.
    """
    finer = integrate.slopes(equation, integrate.finer_times, integrate.at_finer_nodes(y, before))
    at_end, inside = integrate.defects(slopes, finer)
    once, squared = per_path(step.check, y).unbind()
    return at_end.abs() + inside * (once + squared * _share(inside, (stages - y).abs().amax(0)))


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return part / torch.maximum(part, whole).clamp(min=1e-30)
