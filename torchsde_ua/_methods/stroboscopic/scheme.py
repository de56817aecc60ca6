"""The step of `ua_stroboscopic`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.equation import Equation, combine, per_path
from ..._planning.step import Facts, Noise, Scheme, State, Step
from ..._settings import Settings
from ..noise import platen_noise
from ..rk2 import RK2
from .inner_loop import scan

_NO_VARIANCE = 1e-30  # stands in for 0 under a root and in a divisor; float32 holds it


class MicroSteps(NamedTuple):
    """The first fields of `Step.own`: the panels that a step resolves with noise, each followed by a noise stage.

    `Step.weights` holds the collocation tableau of a panel.
    """

    times: Tensor  # the nodes of every panel
    lengths: Tensor
    noise_times: Tensor  # the time at which each noise stage samples g
    variances: Tensor  # the variance of each noise stage's Brownian increment
    gains: Tensor  # equal to 1, with the relative derivative of the variance's root; 0 for an empty stage
    finer_rule: Tensor  # the tableau with one more node, against which the defect is measured
    finer_times: Tensor  # the nodes at which the defect is measured with that tableau


class MacroStep(NamedTuple):
    """The remaining fields of `Step.own`, in a step that leaps."""

    first: Tensor  # the times of the noise stages that come before the macro-step
    times: Tensor  # the nodes of the three periods without noise
    lengths: Tensor  # the lengths of the panels of one period
    weights: Tensor  # the multi-revolution tableau, from `leap_weights`


@dataclass(frozen=True)
class StroboscopicScheme(Scheme):
    """Stroboscopic averaging with a multi-revolution Runge-Kutta macro-step.

    Let Φ be the flow of the drift over one period from a fixed phase, and D(y) = Φ(y) - y. The macro-step is

        Φ^n(y) ≈ y + sum_i b_i D_i,   D_i = D(y + sum_j a_ij D_j),   i = 1, 2, 3,

    with each D_i resolved in a period of its own. A step that holds n whole periods goes as follows.

    1. Resolve the SDE up to the fixed phase.
    2. Resolve one period, with the noise's variance multiplied by (n + 1) / 2.
    3. Take the macro-step over n periods, without noise.
    4. Resolve one period backward, with the variance multiplied by (n - 1) / 2.
    5. Resolve the SDE up to the end of the step.

    To resolve is to alternate panels of Gauss collocation for the drift with noise stages of Platen's scheme. A step
    with few periods is resolved throughout.
    """

    name = "ua_stroboscopic"
    weak_order = 2.0
    first_order_noises = ()
    follows_ripple = True

    sweeps: int = 1  # the Picard iterations in a panel
    moving: bool = False  # whether the noise stages move with a trained period

    @property
    def calls(self) -> int:
        return 20 * self.sweeps

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> "StroboscopicScheme":
        return cls(wants_halves=RK2.suited_to(facts, settings).wants_halves)

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """Take one step. In place of samples of the drift, return three error indicators with the state.

        They are the defect, which is what a finer collocation rule would add to the step; the macro-step's difference
        from the embedded one of order 2; and the macro-step's increment.
        """
        micro, y = MicroSteps(*step.own[: len(MicroSteps._fields)]), state[0].to(step.weights.dtype)
        tables = micro.lengths, micro.noise_times[:, None], micro.variances, self._increments(step, micro, noise)

        def noisy(y: Tensor, rule: Tensor, sweeps: int, times: Tensor, some: slice) -> Tensor:
            def body(y: Tensor, times: Tensor, length: Tensor, time: Tensor, variance: Tensor, dw: Tensor) -> Tensor:
                y = y + panel(equation, rule, sweeps, times, length, y)
                stage = step._replace(h=per_path(variance, y).clamp(min=_NO_VARIANCE), middle=time)
                drawn = Noise(dw.sum(0), halves=dw) if self.wants_halves else Noise(dw[0])
                return y + platen_noise(equation, stage, drawn, y)

            return scan(body, y, times.unflatten(0, (len(micro.lengths), -1))[some], *(x[some] for x in tables))

        if len(step.own) == len(micro):
            end = noisy(y, step.weights, self.sweeps, micro.times, slice(None))
            with torch.no_grad():
                defect = noisy(y, micro.finer_rule, self.sweeps + 1, micro.finer_times, slice(None)) - end
            return (end.to(state[0].dtype),), torch.stack((defect, 0 * defect, 0 * defect))

        macro = MacroStep(*step.own[len(micro) :])
        first, second, third = macro.times.chunk(3)
        y = noisy(y, step.weights, self.sweeps, micro.times, slice(len(macro.first)))

        def turn(times: Tensor, y: Tensor) -> Tensor:
            return displacement(equation, step.weights, self.sweeps, times, macro.lengths, y)[None]

        stages = turn(first, y)
        stages = torch.cat((stages, turn(second, y + combine(macro.weights[0, :1], stages))))
        stages = torch.cat((stages, turn(third, y + combine(macro.weights[1, :2], stages))))
        leap, gap = combine(macro.weights[2:], stages).unbind()
        with torch.no_grad():
            finer = displacement(equation, micro.finer_rule, self.sweeps + 1, micro.finer_times, macro.lengths, y)
            defect = combine(macro.weights[2].sum(0, keepdim=True), finer - stages[:1])

        end = noisy(y + leap, step.weights, self.sweeps, micro.times, slice(len(macro.first), None))
        return (end.to(state[0].dtype),), torch.stack((defect, gap, leap))

    def _increments(self, step: Step, micro: MicroSteps, noise: Noise) -> Tensor:
        """Return the Brownian increments of the noise stages, as (stages, halves or 1, paths, channels)."""
        assert noise.parts is not None
        parts = noise.parts.to(micro.gains.dtype).unflatten(0, (len(micro.gains), -1))
        gains = per_path(micro.gains[:, None], noise.dw)
        if not self.moving:
            return gains * parts
        # What follows changes the derivatives only. The increments keep the sum ΔW as the period moves their variances,
        # which keeps the variance of the gradient small.
        shares = per_path(micro.variances[:, None], noise.dw) / (step.h * parts.shape[1])
        free = gains * (parts - shares.detach() * noise.dw)
        return free + shares * (noise.dw - free.sum((0, 1)))


def panel(equation: Equation, rule: Tensor, sweeps: int, times: Tensor, length: Tensor, y: Tensor) -> Tensor:
    """Return how far the drift moves y across one panel, by Gauss collocation solved by Picard iteration.

    The slopes start as k_i = f(t_i, y), and each sweep sets k_i = f(t_i, y + length sum_j a_ij k_j) in one call of f.
    The result is length sum_i b_i k_i.
    """
    weights = rule * length
    running, whole = weights[:-1], weights[-1]
    slopes = equation.drift(times, y)
    for _ in range(sweeps - 1):
        slopes = equation.drift(times, y + combine(running, slopes))
    return combine(whole, slopes)


def displacement(equation: Equation, rule: Tensor, sweeps: int, times: Tensor, lengths: Tensor, y: Tensor) -> Tensor:
    """Return how far the drift moves y across consecutive panels.

    The moves are summed apart from y, in whose rounding they could be lost.
    """

    def body(moved: Tensor, times: Tensor, length: Tensor) -> Tensor:
        return moved + panel(equation, rule, sweeps, times, length, y + moved)

    return scan(body, torch.zeros_like(y), times.unflatten(0, (len(lengths), -1)), lengths)
