from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.equation import Equation, combine
from ..._planning.step import Facts, Noise, Scheme, State, Step
from ..._settings import Settings
from ..noise import platen_noise
from ..rk2 import RK2
from .inner_loop import scan

_NO_VARIANCE = 1e-30  # stands in for 0 under a root and in a divisor; float32 holds it


class Walk(NamedTuple):
    """The start of `Step.own`: all the panels that have a kick, in order. `Step.weights` is their collocation rule."""

    times: Tensor  # the nodes of every panel
    lengths: Tensor
    kick_times: Tensor
    variances: Tensor
    gains: Tensor  # 1, with the derivative of the root of the variance; 0 for an empty kick
    finer_rule: Tensor  # with one more node, for the witness
    finer_times: Tensor


class MacroStep(NamedTuple):
    """The rest of `Step.own`, if the step leaps."""

    first: Tensor  # the kick times before the leap
    times: Tensor  # the nodes of the three periods without noise
    lengths: Tensor  # of the panels of one
    weights: Tensor


@dataclass(frozen=True)
class StroboscopicScheme(Scheme):
    """One step: micro-steps through a few periods, and a macro-step over the rest."""

    name = "ua_stroboscopic"
    weak_order = 2.0
    first_order_noises = ()

    sweeps: int = 1
    moving: bool = False  # whether the kicks move with a trained period

    @classmethod
    def suited_to(cls, facts: Facts, settings: Settings) -> "StroboscopicScheme":
        return cls(wants_halves=RK2.suited_to(facts, settings).wants_halves)

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """In place of samples of the drift it returns three witnesses: what a finer rule would add to the step, the
        leap's gap from second order, and the leap."""
        walk, y = Walk(*step.own[: len(Walk._fields)]), state[0].to(step.weights.dtype)
        tables = walk.lengths, walk.kick_times[:, None], walk.variances, self._increments(step, walk, noise)

        def noisy(y: Tensor, rule: Tensor, sweeps: int, times: Tensor, some: slice) -> Tensor:
            def body(y: Tensor, times: Tensor, length: Tensor, time: Tensor, variance: Tensor, dw: Tensor) -> Tensor:
                y = y + panel(equation, rule, sweeps, times, length, y)
                kick = step._replace(h=_per_path(variance, y).clamp(min=_NO_VARIANCE), middle=time)
                drawn = Noise(dw.sum(0), halves=dw) if self.wants_halves else Noise(dw[0])
                return y + platen_noise(equation, kick, drawn, y)

            return scan(body, y, times.unflatten(0, (len(walk.lengths), -1))[some], *(x[some] for x in tables))

        if len(step.own) == len(walk):
            end = noisy(y, step.weights, self.sweeps, walk.times, slice(None))
            with torch.no_grad():
                miss = noisy(y, walk.finer_rule, self.sweeps + 1, walk.finer_times, slice(None)) - end
            return (end.to(state[0].dtype),), torch.stack((miss, 0 * miss, 0 * miss))

        jump = MacroStep(*step.own[len(walk) :])
        first, second, third = jump.times.chunk(3)
        y = noisy(y, step.weights, self.sweeps, walk.times, slice(len(jump.first)))

        def turn(times: Tensor, y: Tensor) -> Tensor:
            return displacement(equation, step.weights, self.sweeps, times, jump.lengths, y)[None]

        stages = turn(first, y)
        stages = torch.cat((stages, turn(second, y + combine(jump.weights[0, :1], stages))))
        stages = torch.cat((stages, turn(third, y + combine(jump.weights[1, :2], stages))))
        leap, gap = combine(jump.weights[2:], stages).unbind()
        with torch.no_grad():
            finer = displacement(equation, walk.finer_rule, self.sweeps + 1, walk.finer_times, jump.lengths, y)
            miss = combine(jump.weights[2].sum(0, keepdim=True), finer - stages[:1])

        end = noisy(y + leap, step.weights, self.sweeps, walk.times, slice(len(jump.first), None))
        return (end.to(state[0].dtype),), torch.stack((miss, gap, leap))

    def _increments(self, step: Step, walk: Walk, noise: Noise) -> Tensor:
        """(kicks, halves or 1, paths, channels)"""
        assert noise.parts is not None
        parts = noise.parts.to(walk.gains.dtype).unflatten(0, (len(walk.gains), -1))
        gains = _per_path(walk.gains[:, None], noise.dw)
        if not self.moving:
            return gains * parts
        # The same values. Their sum stays dw as the variances move, which keeps the gradient's own variance small.
        shares = _per_path(walk.variances[:, None], noise.dw) / (step.h * parts.shape[1])
        free = gains * (parts - shares.detach() * noise.dw)
        return free + shares * (noise.dw - free.sum((0, 1)))


def panel(equation: Equation, rule: Tensor, sweeps: int, times: Tensor, length: Tensor, y: Tensor) -> Tensor:
    """How far the drift moves y across one panel: Gauss collocation, solved by Picard's iteration."""
    weights = rule * length
    running, whole = weights[:-1], weights[-1]
    slopes = equation.drift(times, y)
    for _ in range(sweeps - 1):
        slopes = equation.drift(times, y + combine(running, slopes))
    return combine(whole, slopes)


def displacement(equation: Equation, rule: Tensor, sweeps: int, times: Tensor, lengths: Tensor, y: Tensor) -> Tensor:
    """The same across consecutive panels. It is summed apart from y, in whose rounding it could be lost."""

    def body(moved: Tensor, times: Tensor, length: Tensor) -> Tensor:
        return moved + panel(equation, rule, sweeps, times, length, y + moved)

    return scan(body, torch.zeros_like(y), times.unflatten(0, (len(lengths), -1)), lengths)


def _per_path(weights: Tensor, like: Tensor) -> Tensor:
    """Weights for groups of paths, along the last axis, as a column."""
    groups = weights.shape[-1]
    return (weights if groups == 1 else weights.repeat_interleave(len(like) // groups, -1))[..., None]
