"""The step of a linear SDE."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._equation.equation import Equation, per_path
from ..method import Method
from ..noise import euler_noise, platen_noise
from ..step import Noise, State, Step


@dataclass(frozen=True)
class Affine(Method):
    """The exact flow of the drift, y -> M y + m.

    Additive noise adds N (ΔW_1, ..., ΔW_k), for k equal pieces of the step, with an N that makes it exact in law. Any
    other noise acts at a few times of the step, by Platen's scheme, and the exact flow leads from each to the next.
    """

    name = "ua_collocation"
    weak_order = 2.0
    first_order_noises = ("additive", "diagonal", "scalar")
    takes_panels = True

    adds_noise: bool = False  # whether there is noise, and it is independent of the state
    noise_stages: int = 0  # the times at which a noise that depends on the state acts
    is_weak: bool = False  # whether that noise is so weak that Euler's increment serves

    @property
    def calls(self) -> int:
        return 0

    def advance(self, equation: Equation, step: Step, noise: Noise, state: State) -> tuple[State, Tensor]:
        """`step.times` and `step.weights` are the times and the variances of the noise stages. No rule is finer."""
        y, (flows, *spread) = state[0], step.tables
        for k, flow in enumerate(flows.unbind()):
            y = _applied(flow[:, :-1], y) + per_path(flow[:, -1], y)[..., 0].T
            if k < self.noise_stages:
                assert noise.parts is not None
                pieces = noise.parts.unflatten(0, (self.noise_stages, -1))[k]
                stage = step._replace(h=per_path(step.weights[k], y), middle=step.times[k, None])
                y = y + (euler_noise if self.is_weak else platen_noise)(
                    equation, stage, Noise(pieces.sum(0), None, pieces if self.wants_halves else None), y
                )
        if spread:
            assert noise.parts is not None
            y = y + _applied(spread[0], noise.parts.transpose(0, 1).flatten(1))
        return (y,), torch.zeros_like(y)


def _applied(matrices: Tensor, x: Tensor) -> Tensor:
    """Multiply each row of x by the matrix of its group. The groups are the last axis of the matrices."""
    if matrices.shape[-1] == 1:
        return x @ matrices[..., 0].T
    return (per_path(matrices, x)[..., 0].permute(2, 0, 1) * x[:, None]).sum(2)
