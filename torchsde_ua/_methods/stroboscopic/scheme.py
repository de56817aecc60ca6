"""The step of `ua_stroboscopic`."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.equation import Equation, combine, per_path
from ..._probing.facts import Facts
from ..._settings import Settings
from ..method import Method
from ..noise import platen_noise
from ..picard import picard
from ..step import Noise, State, Step

_NO_VARIANCE = 1e-30  # stands in for 0 under a root and in a divisor; float32 holds it


class MicroSteps(NamedTuple):
    """The first fields of `Step.tables`: the panels that a step resolves with noise, each followed by a noise stage.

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
    """The remaining fields of `Step.tables`, in a step that leaps."""

    first: Tensor  # the times of the noise stages that come before the macro-step
    times: Tensor  # the nodes of the three periods without noise
    lengths: Tensor  # the lengths of the panels of one period
    weights: Tensor  # the multi-revolution tableau, from `leap_weights`
    finer_head: Tensor  # the nodes of the finer rule on the panels up to the fixed phase


@dataclass(frozen=True)
class Stroboscopic(Method):
    """Stroboscopic averaging, for drives that move the state by order one in every period.

    Let Φ be the flow of the drift over one period from a fixed phase, and D(y) = Φ(y) - y. The macro-step is

        Φ^n(y) ≈ y + sum_i b_i D_i,   D_i = D(y + sum_j a_ij D_j),   i = 1, 2, 3,

    with each D_i resolved in a period of its own. A step that holds n whole periods goes as follows.

    1. Resolve the SDE up to the fixed phase.
    2. Resolve one period, with the noise's variance multiplied by (n + 1) / 2.
    3. Take the macro-step over n periods, without noise.
    4. Resolve one period backward, with the variance multiplied by (n - 1) / 2.
    5. Resolve the SDE up to the end of the step.

    To resolve is to alternate panels of Gauss collocation for the drift with noise stages of Platen's scheme. A step
    with few periods is resolved throughout. Φ must be near the identity. The scheme has uniform weak order 2, and its
    paths are right in law. The orders are measured, not proved: docs/strong-drives.md derives the scheme.
    """

    name = "ua_stroboscopic"
    weak_order = 2.0
    first_order_noises = ()
    takes_panels = True

    sweeps: int = 3  # the Picard iterations in a panel
    is_noisy: bool = True  # false if g is 0 at all times and states
    noise_stages: int = 2  # in a piece, each of which ends a panel
    moving: bool = False  # whether the noise stages move with a trained period

    @property
    def calls(self) -> int:
        return 20 * self.sweeps

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> "Stroboscopic":
        return cls(wants_halves=facts.has_coupled_noise(), is_noisy=facts.is_noisy)

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """The finer rule of the defect has one node and one sweep more.

        In a leap, the last stage stands for all periods, and the head of the step for both of its ends.
        """
        micro, y = MicroSteps(*step.tables[: len(MicroSteps._fields)]), state[0].to(step.weights.dtype)
        increments = self._increments(step, micro, noise).unbind() if self.is_noisy else ()

        def resolve(y: Tensor, rule: Tensor, sweeps: int, times: Tensor, panels: range) -> Tensor:
            nodes = times.unflatten(0, (-1, rule.shape[1]))
            for k in panels:
                y = y + panel(equation, rule, sweeps, nodes[k], micro.lengths[k], y)
                if increments:
                    variance, dw = per_path(micro.variances[k], y).clamp(min=_NO_VARIANCE), increments[k]
                    stage = step._replace(h=variance, middle=micro.noise_times[k, None])
                    drawn = Noise(dw.sum(0), halves=dw) if self.wants_halves else Noise(dw[0])
                    y = y + platen_noise(equation, stage, drawn, y)
            return y

        panels = range(len(micro.lengths))
        if len(step.tables) == len(micro):
            end = resolve(y, step.weights, self.sweeps, micro.times, panels)
            with torch.no_grad():
                defect = resolve(y, micro.finer_rule, self.sweeps + 1, micro.finer_times, panels) - end
            return (end.to(state[0].dtype),), defect
        macro = MacroStep(*step.tables[len(micro) :])
        first, second, third = macro.times.chunk(3)
        head = len(macro.finer_head) // micro.finer_rule.shape[1]
        start, y = y, resolve(y, step.weights, self.sweeps, micro.times, panels[:head])
        with torch.no_grad():
            of_head = resolve(start, micro.finer_rule, self.sweeps + 1, macro.finer_head, panels[:head]) - y
        y = resolve(y, step.weights, self.sweeps, micro.times, panels[head : len(macro.first)])

        def turn(times: Tensor, y: Tensor) -> Tensor:
            return displacement(equation, step.weights, self.sweeps, times, macro.lengths, y)[None]

        stages = turn(first, y)
        stages = torch.cat((stages, turn(second, y + combine(macro.weights[0, :1], stages))))
        last = y + combine(macro.weights[1, :2], stages)
        stages = torch.cat((stages, turn(third, last)))
        with torch.no_grad():
            finer = displacement(equation, micro.finer_rule, self.sweeps + 1, micro.finer_times, macro.lengths, last)
            defect = combine(macro.weights[2].sum(0, keepdim=True), finer - stages[2:]).abs() + 2 * of_head.abs()
        y = y + combine(macro.weights[2], stages)
        end = resolve(y, step.weights, self.sweeps, micro.times, panels[len(macro.first) :])
        return (end.to(state[0].dtype),), defect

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
    drift = partial(equation.drift, times)
    return combine(weights[-1], picard(drift, lambda slopes: y + combine(weights[:-1], slopes), drift(y), sweeps - 1))


def displacement(equation: Equation, rule: Tensor, sweeps: int, times: Tensor, lengths: Tensor, y: Tensor) -> Tensor:
    """Return how far the drift moves y across consecutive panels.

    The moves are summed apart from y, in whose rounding they could be lost.
    """

    moved = torch.zeros_like(y)
    for nodes, length in zip(times.unflatten(0, (len(lengths), -1)).unbind(), lengths.unbind()):
        moved = moved + panel(equation, rule, sweeps, nodes, length, y + moved)
    return moved
