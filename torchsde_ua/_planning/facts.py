"""Answers what a method asks about the SDE."""

import numpy as np
import torch
from torch import Tensor

from .._equation.equation import Equation
from .._methods.derivatives import autograd_follows
from .._rules.times import as_double, scattered
from .habits import agree
from .model import Model
from .states import few_states, random_like


class ProbedFacts:
    def __init__(self, model: Model) -> None:
        self._model, self._y = model, few_states(model)
        self.noise_type, self.channels, self.padding = model.user.noise_type, model.user.channels, model.user.padding
        self.size = model.y.shape[1] - self.padding

    def _times(self, count: int) -> Tensor:
        return as_double(self._model.span.places(scattered(count)))

    def has_own_noise(self) -> bool:
        equation, y = self._model.unrotated, self._y
        size = y.shape[1]
        bits = (np.arange(size) >> np.arange(max(size - 1, 1).bit_length())[:, None]) & 1
        moved = torch.as_tensor(np.concatenate((bits, 1 - bits)) == 1, device=y.device)[:, None]  # splits every pair
        times, ones = self._times(len(moved)), torch.ones_like(y)
        unmoved = equation.kick(times, y, ones)
        values = equation.kick(times, torch.where(moved, y * random_like(y, 5), y), ones)
        return agree(unmoved, torch.where(moved, unmoved, values))

    def has_additive_noise(self) -> bool:
        """Whatever its declared type."""
        equation, y, times = self._model.unrotated, self._y, self._times(2)
        v = random_like(y.new_empty(len(y), self.channels), 0)
        return agree(equation.kick(times, y, v), equation.kick(times, y * random_like(y, 5), v))

    def has_smooth_drift(self) -> bool:
        def drift(equation: Equation, y: Tensor) -> Tensor:
            return equation.drift(self._times(2), y).sum(0)

        return autograd_follows(drift, self._model.without_logqp, self._y[:, : self.size], 2)

    def has_differentiable_noise(self) -> bool:
        def column(equation: Equation, y: Tensor) -> Tensor:
            return equation.kick(self._times(1), y, y.new_ones(len(y), self.channels))[0]

        return autograd_follows(column, self._model.equation, self._y, 1)
