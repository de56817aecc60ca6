"""Snapshots of the SDE: its values at several states, as the columns of one function of t.

Their span holds what the drift does in t at any nearby state. Empirical interpolation finds a basis of it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._probing.model import Model
from ..._probing.precision import time_grain
from ..._probing.probe import DIFFUSION, DRIFT, Probe
from ..._probing.rounding import LEAST_UNIT, to_numpy
from ..._probing.states import few_states, nearby
from ..._probing.time_traits import work
from ..._rules.integrals import Integrals
from ..._rules.panels import Panel
from ..._rules.selection import Shapes, leading_shapes
from ..._rules.times import as_double
from ..._signal.budget import ENTRIES_A_UNIT, Budget
from ..._signal.signal import Signal
from ..._signal.subdivision import Source

_FITTED, _HELD = 60, 2  # the most columns that are fitted, and that are held out to test the fit
_FEATURES = 4  # the most columns that the signal's own features take
_SQUARES = 24  # squares of random sums of g, which span the entries of g gᵀ
_ROWS = 2  # of each batch of states, if the SDE takes any number of paths
_ZOOMS = (1.0, 2.0, 1.0, 4.0, 0.5, 2.0)  # how far from the start each batch of states lies
_CLEAN = 1e-6  # a column counts for less if its relative rounding would be above this
_FAINT = 1e-4  # the usual size of a column is taken to be at least this share of its peak
_TALLEST = 1e6  # times its usual size, at which a feature is cut off: 100 times the largest value seen, or more
_OUT_OF_SCALE = 1e9  # a larger column was calibrated on the tail of a pulse
_TWINS, _WOBBLES = 8, 4  # pairs of samples that show the rounding, and its largest size over its median
_KINKED = 30  # a derivative that jumps with every ReLU is resolved so many times more coarsely
_ENTRIES_A_CALL = 2**21
_ENTRIES_A_SAMPLE = 96  # in the sample of a small SDE, which is the unit of work
_PASSES = 3  # through the drift, that one derivative costs
MOST_DIRECTIONS = 12


class NoBasis(Exception):
    """The SDE does more in t than a basis of bearable size can hold."""


class SketchSize(NamedTuple):
    """How many snapshots are taken."""

    batches: int = 3  # of states
    directions: int = 3  # in the space of the trained tensors, along which the SDE is differentiated
    per_path: bool = False  # whether each path has a basis of its own


class Subject(NamedTuple):
    """What is to be sampled."""

    model: Model
    signal: Signal
    calibration: np.ndarray  # times at which the drift has its usual and its largest sizes
    fast_diffusion: bool = False
    seen: Sequence[Tensor] = ()  # states at which the solve met a function of t that the basis lacked


class Snapshots(Source):
    """`columns(times)` has the shape (*times.shape, groups of paths, columns), with entries of at most about 1.

    Column 0 is constant. The columns before `fitted` hold f, its derivatives in the trained tensors, the signal's own
    features, and g gᵀ if the diffusion is fast. The others test the fit: `held_states` comes from a batch of states
    that the fit has not seen, and `held_direction` from an unseen derivative. Every sample is charged to the budget.
    """

    def __init__(self, subject: Subject, size: SketchSize, budget: Budget) -> None:
        self.subject, self.model, self.sketch_size, self.budget = subject, subject.model, size, budget
        self._probes, self._batches = _probes(self.model, size, subject.seen)
        self._rng, self._sketches = np.random.default_rng(0), dict[object, np.ndarray]()
        self._tests_direction = sum(x.numel() for x in self.model.trained) > size.directions
        self.groups = len(self.model.y) if size.per_path else 1
        self.grain, self.resolution = time_grain(self.model), subject.signal.resolution
        self.batched = self._probes[0].is_small and not self.model.equation.looped
        entries = sum(len(probe.y) * probe.scale.size for probe in self._probes)
        computed = sum(len(probe.y) * (1 + _PASSES * (len(probe.scale) // 2 - 1)) for probe in self._probes)
        self._chunk = max(1, _ENTRIES_A_CALL // entries)
        self.cost = max(1, entries / _ENTRIES_A_SAMPLE, computed * work(self.model) / ENTRIES_A_UNIT)
        self._calibrate(subject.calibration[-max(2 * _TWINS, 2 * self._chunk) :])

    def columns(self, times: np.ndarray) -> np.ndarray:
        self.budget.spend(times.size, self.cost)
        flat, result = times.ravel(), np.ones((times.size, self.groups, self.count))
        for some in (slice(i, i + self._chunk) for i in range(0, times.size, self._chunk)):
            np.concatenate(self._blocks(self._raw(flat[some]), self._features(flat[some])), -1, out=result[some, :, 1:])
        return result.reshape(*times.shape, *result.shape[1:])

    @property
    def scale(self) -> np.ndarray:
        """The largest values so far of each component of f and of g."""
        return np.max([probe.scale[:2] for probe in self._probes], 0)

    def basis(self, values: np.ndarray) -> Shapes:
        """Raises `NoBasis` if a column is far above its calibrated size, since its rounding would hide the others."""
        if (largest := np.abs(values[..., 1:]).max()) > _OUT_OF_SCALE:
            raise NoBasis
        return leading_shapes(values, self.fitted, self.noise(largest))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.columns(times).reshape(*times.shape, self.width)

    def sizes(self, peaks: np.ndarray) -> np.ndarray:
        return np.maximum(peaks, self.usual.ravel()) * self._leniency

    def noise(self, peaks: Any) -> Any:
        return self._noise * np.maximum(2 * peaks, 1)

    def integrals(self, rule: Panel, values: np.ndarray, lengths: np.ndarray) -> Integrals:
        return rule.integrals(values.reshape(*values.shape[:2], self.groups, self.count), lengths)

    def _calibrate(self, times: np.ndarray) -> None:
        """Scale each entry by its usual size. What changes with the last digits of t is rounding, and weighs less."""
        both = np.append(times, np.clip(times[-_TWINS:] + self.grain, *self.model.span))
        self.budget.spend(len(both), self.cost)
        raw = np.concatenate([self._raw(x) for x in np.array_split(both, -(-len(both) // self._chunk))])
        raw, again = np.split(raw, [len(times)])
        wobble = np.median(np.abs(again - raw[-len(again) :]), 0)
        largest = np.max([probe.scale for probe in self._probes], 0)
        unit = np.maximum(_usual(raw), _faintest(largest)[:, None, None])
        y = self._probes[0].y
        floor = self.model.rounding(unit.max((1, 2)), y)[:, None, None] + torch.finfo(y.dtype).tiny
        most = _CLEAN * unit.max((1, 2, 3), keepdims=True)  # a larger change is the signal itself, seen by a coarse t
        floor = np.maximum(floor, np.minimum(_WOBBLES * wobble, most))
        self._weights = 1 / np.where(unit > 0, np.maximum(unit, floor / _CLEAN + LEAST_UNIT), 1)
        self.unit = float((unit * self._weights).max()) or 1.0  # the size of a column that counts in full
        self._noise = float((floor * self._weights).max())
        features = self._features(times)
        least = np.clip(_FAINT * np.abs(features).max(initial=0), LEAST_UNIT, _FAINT)  # some may show only a tail
        self._feature_weights = self.unit / np.where(features.any(0), np.maximum(_usual(features), least), 1)
        blocks = self._blocks(raw, features)
        ends = np.cumsum([1, *(block.shape[-1] for block in blocks)])
        self.fitted, self.count, self.width = int(ends[-3]), int(ends[-1]), self.groups * int(ends[-1])
        self.derivatives = np.r_[ends[1] : ends[2], ends[-2] : ends[-1]]
        self.held_states, self.held_direction = slice(*ends[-3:-1]), slice(*ends[-2:])
        usual = _usual(np.concatenate((np.ones((len(raw), self.groups, 1)), *blocks), -1))
        self.usual = np.clip(usual, _FAINT * self.unit, 1)  # (groups, columns)
        leniency = np.ones_like(self.usual)
        leniency[:, self.derivatives] = _KINKED if self.model.nonsmooth_tangents else 1
        self._leniency = leniency.ravel()

    def _raw(self, times: np.ndarray) -> np.ndarray:
        """(times, the probe's groups, batches, rows, d)"""
        values = np.concatenate([probe(times) for probe in self._probes], 2)
        return values.reshape(*values.shape[:2], self._batches, -1, values.shape[-1])

    def _features(self, times: np.ndarray) -> np.ndarray:
        """With these in the basis, a rule also serves the states and weights at which f first depends on them."""
        if self.sketch_size.per_path:
            return np.zeros((len(times), 0))
        return self.subject.signal.inputs(to_numpy(self.model.equation.clock(as_double(times))), only_shaped=True)

    def _blocks(self, raw: np.ndarray, features: np.ndarray) -> list[np.ndarray]:
        """The columns after the constant one: values, derivatives, further fitted ones, and the two held out."""
        raw = raw * self._weights
        drift, last = raw[:, DRIFT], raw.shape[1] // 2 - self._tests_direction
        blocks = [drift[:, :1, :-1], drift[:, 1:last, :-1], drift[:, :last, -1:], drift[:, last:]]
        share = _FITTED // (1 + (last > 1))
        values, derivatives, *held = map(self._sketch, map(self._by_group, blocks), (share, share, _HELD, _HELD))
        # A feature may grow without bound where the SDE takes another branch.
        tallest = _TALLEST * self.unit / self._feature_weights
        features = features.clip(-tallest, tallest) * self._feature_weights
        own = self._sketch(features[:, None].repeat(self.groups, 1), _FEATURES)
        if not self.subject.fast_diffusion:
            return [values, derivatives, own, *held]
        noise = self._by_group(raw[:, DIFFUSION])
        sums = noise @ self._sketch_matrix(noise.shape[-1], _SQUARES + 1) + self._sketch_matrix(1, _SQUARES + 1)
        squares = sums**2 / 2
        return [values, derivatives, own, squares[..., 1:], np.concatenate((held[0], squares[..., :1]), -1), held[1]]

    def _by_group(self, block: np.ndarray) -> np.ndarray:
        block = np.moveaxis(block, 3, 1) if self.sketch_size.per_path else block
        return block.reshape(len(block), self.groups, block[0].size // self.groups)

    def _sketch(self, columns: np.ndarray, most: int) -> np.ndarray:
        """A few random sums of many columns span the same functions of t as all of them."""
        return columns if columns.shape[-1] <= most else columns @ self._sketch_matrix(columns.shape[-1], most)

    def _sketch_matrix(self, rows: int, columns: int) -> np.ndarray:
        if (rows, columns) not in self._sketches:
            self._sketches[rows, columns] = self._rng.standard_normal((rows, columns)) / rows**0.5
        return self._sketches[rows, columns]


def _usual(samples: np.ndarray) -> np.ndarray:
    sizes = np.abs(samples)
    return np.maximum(np.median(sizes, 0), _FAINT * sizes.max(0))


def _faintest(largest: np.ndarray) -> np.ndarray:
    """The least size by which each entry is scaled. A derivative far below the largest hardly changes a gradient."""
    faintest = _FAINT * largest
    faintest[DIFFUSION] = _FAINT**0.5 * largest[DIFFUSION]  # it is squared
    faintest[2:] = np.maximum(faintest[2:], _FAINT**0.5 * largest[2:].max(-1, keepdims=True))
    return faintest


def _probes(model: Model, size: SketchSize, seen: Sequence[Tensor]) -> tuple[list[Probe], int]:
    """Probes whose rows are the batches of states, one after another, and the number of those batches."""
    base = few_states(model)
    rows = min(_ROWS, len(base)) if model.separable else len(base)
    states = [part for y in seen for part in y[: len(y) // rows * rows].split(rows)]
    for i in range(size.batches):
        some = base[(np.arange(rows) + i * rows) % len(base)]
        zoom = _ZOOMS[(size.batches - 1 - i) % len(_ZOOMS)]
        states.append(some if i == 0 else nearby(model.equation, some, model.span, zoom, 10 * i))
    model = replace(model, parameters=model.trained)
    batches = [torch.cat(states)] if model.separable else states
    return [Probe(model, y, np.arange(len(y)), size.directions, 2 * i) for i, y in enumerate(batches)], len(states)
