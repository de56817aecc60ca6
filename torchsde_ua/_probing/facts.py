"""Answers a method's questions about the structure of the SDE, on which its formula depends."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._equation.derivatives import autograd_follows
from .._equation.equation import Equation
from .._equation.tape import KEEPS, STATE, WRITES
from .._rules.times import as_double
from .._trace.operations import row_of
from .capabilities import agree
from .model import Model
from .states import few_states, nearby


class Facts:
    """What a method may ask about the SDE. The recorded operations answer where they can, and otherwise trial calls.

    A wrong answer from a trial can cost an order of accuracy, but the method still converges to the right limit.
    """

    def __init__(self, model: Model) -> None:
        assert model.equation.tapes is not None
        self._model, self._tapes = model, model.equation.tapes
        self.noise_type, self.channels, self.padding = model.user.noise_type, model.user.channels, model.user.padding
        self.size = model.y.shape[1] - self.padding
        self.is_noisy, self._is_additive = model.noise_degree >= 0, model.noise_degree <= 0

    @cached_property
    def _y(self) -> Tensor:
        return few_states(self._model)

    @cached_property
    def _other(self) -> Tensor:
        return nearby(self._model.unrotated, self._y, self._model.span, seed=5)

    def _times(self, count: int) -> Tensor:
        return self._model.span.scattered_times(count)

    def has_own_noise(self) -> bool:
        """Return whether each g_i of a diagonal diffusion depends on y_i alone.

        Each trial moves the channels whose index has a given bit set, or clear, and checks that the others keep their
        value. So 2 log2(channels) trials separate every pair.
        """
        tape = self._tapes.diffusion
        if tape.pure and all(row_of(op).is_elementwise for op in tape.ops if op.uses & STATE):
            return True
        equation, y = self._model.unrotated.tolerant, self._y
        # Neighbouring components may share a channel.
        channel = np.arange(y.shape[1]) // -(-y.shape[1] // self.channels)
        bits = (channel >> np.arange(max(self.channels - 1, 1).bit_length())[:, None]) & 1
        moved = torch.as_tensor(np.concatenate((bits, 1 - bits)) == 1, device=y.device)[:, None]
        times, ones = self._times(len(moved)), y.new_ones(len(y), self.channels)
        unmoved = equation.diffusion(times, y, ones)
        values = equation.diffusion(times, torch.where(moved, self._other, y), ones)
        return agree(unmoved, torch.where(moved, unmoved, values))

    def has_coupled_noise(self) -> bool:
        """Return whether the channels act on each other, so that weak order 2 needs stand-ins for their Lévy areas."""
        if self._is_additive or self.channels == 1:
            return False
        return self.noise_type == "general" or not self.has_own_noise()

    def has_smooth_drift(self) -> bool:
        """Return whether autograd gives the first two derivatives of f."""

        def drift(equation: Equation, y: Tensor) -> Tensor:
            return equation.drift(self._times(2), y).sum(0)

        if any(tape and tape.side_effects & {KEEPS, WRITES} for tape in (self._tapes.drift, self._tapes.slow)):
            return False  # a function that keeps tensors would be left holding the solver's graph
        y, other = self._y[:, : self.size], self._other[:, : self.size]
        return autograd_follows(drift, self._model.without_logqp.tolerant, y, other - y, 2)

    def has_differentiable_noise(self) -> bool:
        """Return whether autograd gives the first derivative of g."""

        def column(equation: Equation, y: Tensor) -> Tensor:
            return equation.diffusion(as_double([self._model.span.start]), y, y.new_ones(len(y), self.channels))[0]

        return autograd_follows(column, self._model.equation, self._y, self._other - self._y, 1)
