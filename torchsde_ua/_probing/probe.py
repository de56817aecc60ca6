"""Samples drift and diffusion over time, at a few frozen states."""

import copy
import itertools

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import leaves_for, untransformed
from .._equation.closure import Swap
from .._equation.equation import Equation
from .._rules.times import as_double, scattered
from .model import Model
from .rounding import LEAST_UNIT, flushed, to_numpy
from .states import FEW_PATHS, PROBE_PATHS, random_like, typical_rows
from .time_traits import uses_time, work

DRIFT, DIFFUSION = slice(0, None, 2), slice(1, None, 2)  # groups of a probe's signal
VALUES, TANGENTS = slice(0, 2), slice(2, None)
_CHEAP_WORK = 2**14  # entries that a call computes, up to which its overhead is most of its cost
_ROWS_A_CALL, _ENTRIES_A_CALL = 2**16, 2**20  # bounds the memory of a network's activations
_NARROW = 2**10  # entries of the probed states, past which a search through time takes random sums of them
_SUMS = 32
_CLEAN = 1e-6  # in such a sum, an entry counts for less if its relative rounding is above this
_FEW_ROWS = 2  # a feature in t shows at almost any state
_TANGENT_FLOOR = 1e-5  # of the largest derivative: smaller ones do not matter to a gradient


class Probe:
    """Calling it with times gives an array of shape (*times.shape, groups, rows, d).

    The groups are f and g v for a fixed v; then, if gradients are wanted, their derivatives along each of a few
    directions of the parameters. Those show what the values hide: a network whose last layer is zero looks constant,
    and the derivative in a frequency grows with t.
    """

    def __init__(
        self, model: Model, y: Tensor | None = None, rows: np.ndarray | None = None, directions: int = 1, seed: int = 0
    ) -> None:
        self.model, self.span, self._equation = model, model.span, model.equation.tolerant
        y = model.y if y is None else y
        self._rows = typical_rows(y, PROBE_PATHS if model.separable else FEW_PATHS) if rows is None else rows
        if model.separable:
            y, self._rows = y[self._rows], np.arange(len(self._rows))
        self.y, self.nonsmooth_tangents, self._varies = y.detach(), model.nonsmooth_tangents, uses_time(model)
        self.is_small = (len(y) <= 4 * FEW_PATHS and y.numel() <= _NARROW) or len(y) * work(model) <= _CHEAP_WORK
        self._v = random_like(y.new_empty(len(y), model.equation.channels), 2 + seed)
        self._leaves = leaves_for(model.parameters)
        self._directions = _directions(self._leaves, directions)
        self.scale = np.zeros((2 + 2 * len(self._directions), y.shape[1]))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        rows = min(_ROWS_A_CALL, _ENTRIES_A_CALL // self.y.shape[1])
        chunks = as_double(times.ravel()).split(max(1, rows // len(self.y)))
        signal = np.concatenate([to_numpy(_within_domain(self._sample(chunk))) for chunk in chunks])
        self.scale = self.model.rounding.raised(np.maximum(self.scale, np.abs(signal).max(0).max(1)))
        return signal.reshape(*times.shape, *signal.shape[1:])

    @property
    def few_rows(self) -> Tensor:
        """The states at which to search through time: all of them only if the SDE has its batch built in."""
        return self.y[:_FEW_ROWS] if self.model.separable else self.y

    @property
    def floor(self) -> np.ndarray:
        """The rounding in a sample, for each group and component."""
        noise = self.model.rounding(self.scale, self.y) + torch.finfo(self.y.dtype).tiny
        noise[TANGENTS] += _TANGENT_FLOOR * self.scale[TANGENTS].max(-1, keepdims=True)
        return noise[:, None]

    def is_defined_at(self, times: np.ndarray) -> bool:
        """Whether f and g give a finite value for some state at each of these times."""
        return bool(self._values(self._equation, as_double(times)).isfinite().all(3).all(1).any(1).all())

    def narrowed(self) -> "Probe":
        """A probe for taking many samples. Its memory does not grow with the state."""
        return self if len(self._rows) * self.y.shape[1] <= _NARROW else _RandomSums(self)

    def afresh(self) -> "Probe":
        """A copy that has forgotten the sizes which it has seen."""
        other = copy.copy(self)
        other.scale = np.zeros_like(self.scale)
        return other

    def relative(self, signal: np.ndarray) -> np.ndarray:
        return signal / np.where(flushed(self.scale, self.y.dtype) > 0, self.scale, 1)[:, None]

    def size(self, difference: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """The largest relative entry of each group, of those that stand out from rounding and from `floor`."""
        magnitude = np.abs(difference)
        magnitude *= magnitude > self.floor + floor
        return self.relative(magnitude).max((-2, -1))

    def _values(self, equation: Equation, times: Tensor) -> Tensor:
        drift_times, noise_times = (times if varies else times[:1] for varies in self._varies)
        values = equation.drift(drift_times, self.y), equation.diffusion(noise_times, self.y, self._v)
        if len(self._rows) < len(self.y):
            values = values[0][:, self._rows], values[1][:, self._rows]
        return torch.stack([x.expand(len(times), -1, -1) for x in values], 1)

    def _sample(self, times: Tensor) -> Tensor:
        if not self._leaves:
            return self._values(self._equation, times)
        with untransformed(), torch.enable_grad():
            values = self._values(self._equation.hooked(Swap.of(self.model.parameters, self._leaves)), times)
            dual = torch.zeros_like(values, requires_grad=True)
            try:
                pulled = torch.autograd.grad(values, self._leaves, dual, create_graph=True, allow_unused=True)
                used = [i for i, x in enumerate(pulled) if x is not None]
                tangents = [
                    torch.autograd.grad([pulled[i] for i in used], dual, [along[i] for i in used], retain_graph=True)[0]
                    for along in self._directions
                ]
            except RuntimeError:  # TorchScript, or an operation without a second derivative
                self.nonsmooth_tangents, tangents = True, [dual] * len(self._directions)
        return torch.cat((values, *tangents), 1).detach()


class _RandomSums(Probe):
    """A few random sums of another probe's entries, as one row. They vary in t in every way that the entries do."""

    def __init__(self, whole: Probe) -> None:
        vars(self).update(vars(whole))
        first = whole(whole.span.places(scattered(8)))[0]
        self._whole, self.scale = whole, np.zeros((len(first), _SUMS))
        units = np.where(whole.scale > 0, whole.scale, whole.scale.max(1, keepdims=True))[:, None]
        self._weights = 1 / np.where(units > 0, np.maximum(units, whole.floor / _CLEAN + LEAST_UNIT), 1)
        self._matrix = np.random.default_rng(0).standard_normal((first[0].size, _SUMS)) / first[0].size ** 0.5

    def __call__(self, times: np.ndarray) -> np.ndarray:
        chunks = np.array_split(times.ravel(), -(-times.size // max(1, _ENTRIES_A_CALL // len(self._matrix) // 4)))
        sums = [
            (self._whole(chunk) * self._weights).reshape(len(chunk), len(self.scale), -1) @ self._matrix
            for chunk in chunks
        ]
        signal = np.concatenate(sums)
        self.scale = np.maximum(self.scale, np.abs(signal).max(0))
        return signal.reshape(*times.shape, len(self.scale), 1, _SUMS)

    @property
    def floor(self) -> np.ndarray:
        return 2 * np.sqrt(np.square(self._whole.floor * self._weights).mean(-1, keepdims=True))

    def narrowed(self) -> Probe:
        return self


def _within_domain(samples: Tensor) -> Tensor:
    """An entry that is undefined at any of the times says nothing about the variation in t, and is left out at all.

    The states of a probe are invented, and may lie outside the SDE's domain though no path ever does.
    """
    return samples if samples.sum().isfinite() else torch.where(samples.isfinite().all(0), samples, 0)


def _directions(leaves: list[Tensor], count: int) -> list[list[Tensor]]:
    """The axes, if there are no more of them than that; otherwise random ones."""
    sizes = [leaf.numel() for leaf in leaves]
    if sum(sizes) <= count:
        axes = torch.eye(sum(sizes), device="cpu")
        return [[x.view(leaf.shape).to(leaf) for x, leaf in zip(axis.split(sizes), leaves)] for axis in axes]
    seeds = itertools.count(3)
    return [[4 * random_like(leaf, next(seeds)) - 3 for leaf in leaves] for _ in range(count)]
