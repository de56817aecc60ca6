"""Samples drift and diffusion over time, at a few frozen states."""

import numpy as np
import torch
from torch import Tensor

from .._equation.closure import Swap
from .._equation.equation import Equation
from .._rules.times import as_double
from .model import Model
from .rounding import to_numpy
from .states import FEW_PATHS, PROBE_PATHS, random_like, some_rows

DRIFT, DIFFUSION = slice(0, None, 2), slice(1, None, 2)  # groups of a probe's signal
VALUES, TANGENTS = slice(0, 2), slice(2, None)
_ROWS_A_CALL = 2**16  # bounds the memory of a network's activations
_TANGENT_FLOOR = 1e-5  # of the largest derivative: smaller ones do not matter to a gradient


class Probe:
    """Calling it with times gives an array of shape (*times.shape, groups, rows, d).

    The groups are f and g v for a fixed v; then, if gradients are wanted, their derivatives along one random
    direction of the parameters. Those show what the values hide: a network whose last layer is zero looks constant,
    and the derivative in a frequency grows with t.
    """

    def __init__(self, model: Model, y: Tensor | None = None, rows: np.ndarray | None = None) -> None:
        self.model, self.span = model, model.span
        y = model.y if y is None else y
        self._rows = some_rows(len(y), PROBE_PATHS if model.separable else FEW_PATHS) if rows is None else rows
        if model.separable:
            y, self._rows = y[self._rows], np.arange(len(self._rows))
        self.y = y.detach()
        self.blind = model.blind
        self.scale = np.zeros((4 if model.parameters else 2, y.shape[1]))
        self._v = random_like(y.new_empty(len(y), model.equation.channels), 2)
        self._leaves = [parameter.detach().requires_grad_() for parameter in model.parameters]
        self._directions = [4 * random_like(leaf, 3 + i) - 3 for i, leaf in enumerate(self._leaves)]

    @property
    def cheap(self) -> bool:
        return len(self.y) <= 4 * FEW_PATHS

    def __call__(self, times: np.ndarray) -> np.ndarray:
        chunks = as_double(times.ravel()).split(max(1, _ROWS_A_CALL // len(self.y)))
        signal = np.concatenate([to_numpy(self._sample(chunk).nan_to_num(0, 0, 0)) for chunk in chunks])
        self.scale = np.maximum(self.scale, np.abs(signal).max(0).max(1))
        return signal.reshape(*times.shape, *signal.shape[1:])

    @property
    def floor(self) -> np.ndarray:
        noise = self.model.rounding(self.scale, self.y)
        noise[TANGENTS] += _TANGENT_FLOOR * self.scale[TANGENTS].max(-1, keepdims=True)
        return noise[:, None]

    def relative(self, signal: np.ndarray) -> np.ndarray:
        return signal / np.where(self.scale > 0, self.scale, 1)[:, None]

    def size(self, difference: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """The largest relative entry of each group, of those that stand out from rounding and from `floor`."""
        magnitude = np.abs(difference)
        magnitude *= magnitude > self.floor + floor
        return self.relative(magnitude).max((-2, -1))

    def _values(self, equation: Equation, times: Tensor) -> Tensor:
        drift, kick = equation.drift(times, self.y), equation.kick(times, self.y, self._v)
        if len(self._rows) < len(self.y):
            drift, kick = drift[:, self._rows], kick[:, self._rows]
        return torch.stack((drift, kick), 1)

    def _sample(self, times: Tensor) -> Tensor:
        if not self._leaves:
            return self._values(self.model.equation, times)
        with torch.enable_grad():
            values = self._values(self.model.equation.hooked(Swap.of(self.model.parameters, self._leaves)), times)
            dual = torch.zeros_like(values, requires_grad=True)
            try:
                pulled = torch.autograd.grad(values, self._leaves, dual, create_graph=True, allow_unused=True)
                used = [(p, direction) for p, direction in zip(pulled, self._directions) if p is not None]
                (tangents,) = torch.autograd.grad([p for p, _ in used], dual, [direction for _, direction in used])
            except RuntimeError:  # TorchScript, or an operation without a second derivative
                self.blind, tangents = True, dual
        return torch.cat((values, tangents), 1).detach()
