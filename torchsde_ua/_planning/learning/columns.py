"""Samples the SDE at several states as one matrix of times by columns, from which its shapes in t are learned."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._probing.model import Model
from ..._probing.precision import time_grain
from ..._probing.probe import DIFFUSION, DRIFT, Probe
from ..._probing.states import few_states, nearby
from ..._rules.selection import Shapes, leading_shapes

_FITTED, _HELD = 60, 2  # columns at most: a few more than the shapes, and enough to see a shape that is missing
_SQUARES = 24  # of random sums of g, which span the entries of g gᵀ
_ROWS = 2  # of each variant, where the SDE takes any number
_ZOOMS = (1.0, 2.0, 1.0, 4.0, 0.5, 2.0)  # later variants lie farther out, where the paths may go
_QUIET = 1e-6  # a column counts for less if its rounding would be above this
_FAINT = 1e-4  # of a column's peak: its usual size is taken to be no less
_TWINS, _WOBBLES = 8, 4  # pairs of samples that show the rounding, and its largest size against its median
_ENTRIES_A_CALL = 2**21
_USUAL_ENTRIES = 96  # in the sample of a small model, for which the limit of a scan is set
MOST_DIRECTIONS = 12  # each costs a backward pass over the whole scan


class Breadth(NamedTuple):
    variants: int = 3  # of the states
    directions: int = 3  # in the space of the trained tensors
    per_path: bool = False  # whether each path has shapes of its own


class Columns:
    """Calling it with times gives (*times.shape, groups of paths, columns), with entries of about `size`, at most 1.

    Column 0 is constant. The columns before `fitted` hold f and its derivatives in the trained tensors, and g gᵀ if
    the diffusion is fast. The others test the fit: `held_states` comes from a variant of the states that it has not
    seen, and `held_direction` from an unseen derivative.
    """

    def __init__(
        self, model: Model, breadth: Breadth, seen: Sequence[Tensor], fast_diffusion: bool, calibration: np.ndarray
    ) -> None:
        self.model, self.breadth, self.fast_diffusion = model, breadth, fast_diffusion
        self.samples = 0
        self._probes, self._variants = _probes(model, breadth, seen)
        self._rng, self._sketches = np.random.default_rng(0), dict[object, np.ndarray]()
        self._tests_direction = sum(x.numel() for x in model.trained) > breadth.directions
        self.groups = len(model.y) if breadth.per_path else 1
        entries = sum(len(probe.y) * probe.scale.size for probe in self._probes)
        self._chunk, self.cost = max(1, _ENTRIES_A_CALL // entries), max(1, entries // _USUAL_ENTRIES)  # of one sample

        # What changes with the last digits of t is rounding, though it may be all that a tiny component holds.
        twins = np.clip(calibration[-_TWINS:] + time_grain(model), *model.span)
        times = np.append(calibration, twins)
        raw = np.concatenate([self._raw(x) for x in np.array_split(times, -(-len(times) // self._chunk))])
        raw, again = np.split(raw, [len(calibration)])
        wobble = np.median(np.abs(again - raw[-len(twins) :]), 0)
        largest = np.max([probe.scale for probe in self._probes], 0)
        unit = np.maximum(_usual(raw), _faintest(largest)[:, None, None])
        floor = model.rounding(unit.max((1, 2)), self._probes[0].y)[:, None, None]
        most = _QUIET * unit.max((1, 2, 3), keepdims=True)  # more is the signal itself, seen through a coarse t
        floor = np.maximum(floor, np.minimum(_WOBBLES * wobble, most))
        self._weights = 1 / np.where(unit > 0, np.maximum(unit, floor / _QUIET), 1)
        self.size = float((unit * self._weights).max()) or 1.0  # of a column that counts in full
        self._noise = float((floor * self._weights).max())

        blocks = self._blocks(raw)
        ends = np.cumsum([1, *(block.shape[-1] for block in blocks)])
        self.fitted, self.width = int(ends[-3]), int(ends[-1])
        self.derivatives = np.r_[ends[1] : ends[2], ends[-2] : ends[-1]]
        self.held_states, self.held_direction = slice(*ends[-3:-1]), slice(*ends[-2:])
        usual = _usual(np.concatenate((np.ones((len(raw), self.groups, 1)), *blocks), -1))
        self.usual = np.clip(usual, _FAINT * self.size, 1)  # (groups, columns)

    @property
    def cheap(self) -> bool:
        return self._probes[0].cheap and not self.model.equation.looped

    def noise(self, size: Any) -> Any:
        """The rounding in entries of up to this size."""
        return self._noise * np.maximum(2 * size, 1)

    def shapes(self, values: np.ndarray) -> Shapes:
        return leading_shapes(values, self.fitted, self.noise(np.abs(values[..., 1:]).max()))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        flat, result = times.ravel(), np.ones((times.size, self.groups, self.width))
        self.samples += times.size
        for i in range(0, times.size, self._chunk):
            np.concatenate(
                self._blocks(self._raw(flat[i : i + self._chunk])), -1, out=result[i : i + self._chunk, :, 1:]
            )
        return result.reshape(*times.shape, *result.shape[1:])

    def _raw(self, times: np.ndarray) -> np.ndarray:
        """(times, kinds, variants, rows, d), where the kinds are the probe's groups."""
        signal = np.concatenate([probe(times) for probe in self._probes], 2)
        return signal.reshape(*signal.shape[:2], self._variants, -1, signal.shape[-1])

    def _blocks(self, raw: np.ndarray) -> list[np.ndarray]:
        raw = raw * self._weights
        drift, last = raw[:, DRIFT], raw.shape[1] // 2 - self._tests_direction
        blocks = [drift[:, :1, :-1], drift[:, 1:last, :-1], drift[:, :last, -1:], drift[:, last:]]
        share = _FITTED // (1 + (last > 1))
        values, derivatives, *held = map(self._sketch, blocks, (share, share, _HELD, _HELD))
        if not self.fast_diffusion:
            return [values, derivatives, *held]
        noise = self._by_group(raw[:, DIFFUSION])
        sums = noise @ self._sketch_matrix(noise.shape[-1], _SQUARES + 1) + self._sketch_matrix(1, _SQUARES + 1)
        squares = sums**2 / 2
        return [values, derivatives, squares[..., 1:], np.concatenate((held[0], squares[..., :1]), -1), held[1]]

    def _by_group(self, block: np.ndarray) -> np.ndarray:
        block = np.moveaxis(block, 3, 1) if self.breadth.per_path else block
        return block.reshape(len(block), self.groups, block[0].size // self.groups)

    def _sketch(self, block: np.ndarray, most: int) -> np.ndarray:
        """A few random sums of the columns show the same shapes as all of them."""
        columns = self._by_group(block)
        return columns if columns.shape[-1] <= most else columns @ self._sketch_matrix(columns.shape[-1], most)

    def _sketch_matrix(self, rows: int, columns: int) -> np.ndarray:
        if (rows, columns) not in self._sketches:
            self._sketches[rows, columns] = self._rng.standard_normal((rows, columns)) / rows**0.5
        return self._sketches[rows, columns]


def _usual(samples: np.ndarray) -> np.ndarray:
    sizes = np.abs(samples)
    return np.maximum(np.median(sizes, 0), _FAINT * sizes.max(0))


def _faintest(largest: np.ndarray) -> np.ndarray:
    """A derivative far below the largest does not matter to a gradient."""
    faintest = _FAINT * largest
    faintest[DIFFUSION] = _FAINT**0.5 * largest[DIFFUSION]  # it is squared
    faintest[2:] = np.maximum(faintest[2:], _FAINT**0.5 * largest[2:].max(-1, keepdims=True))
    return faintest


def _probes(model: Model, breadth: Breadth, seen: Sequence[Tensor]) -> tuple[list[Probe], int]:
    """Their rows are the variants, one after another. The states that the solve has `seen` come first."""
    base = few_states(model)
    rows = min(_ROWS, len(base)) if model.separable else len(base)
    states = [part for y in seen for part in y[: len(y) // rows * rows].split(rows)]
    for i in range(breadth.variants):
        some = base[(np.arange(rows) + i * rows) % len(base)]
        zoom = _ZOOMS[(breadth.variants - 1 - i) % len(_ZOOMS)]
        states.append(some if i == 0 else nearby(model.equation, some, model.span, zoom, 10 * i))
    model = replace(model, parameters=model.trained)
    batches = [torch.cat(states)] if model.separable else states
    return [Probe(model, y, np.arange(len(y)), breadth.directions, 2 * i) for i, y in enumerate(batches)], len(states)
