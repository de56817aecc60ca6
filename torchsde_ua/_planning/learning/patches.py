"""Learns the rules of the steps that the regular rule does not serve."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from ..._equation.isolation import undisturbed
from ..._probing.model import Model
from ..._probing.resolution import Steps
from ..._rules.composite import Composite
from ..._rules.panels import panel
from ..._rules.table import Entry
from ..._rules.times import irregular, scattered
from .breadth import broad_enough, wider
from .cells import integrate
from .columns import Breadth, Columns
from .entries import Lesson, learn_step
from .lattice import Waves, choose_waves
from .pilot import survey
from .scanning import Layout, TooLong, scan

_TRIED_STEPS = 3
_ENTRIES = 2**22  # of the integrals and candidates of the steps that are learned at once
_STEP_NODES, _SOLVE_NODES = 1024, 2**14  # up to which a step keeps all its panels: its weights grow with the square
_PART_NODES = 96  # of each part, once steps must be divided
PANEL_MISFIT = 1e-3  # what the scan lets pass on a panel
_FARTHER = 4  # times the misfit of the held-out columns, which are sums over states, that a single path may have
_GRADIENT, _KINKED_GRADIENT = 3e-3, 3e-2  # relative errors: about that of a step, and that of harmonics on a ReLU
_SLIVER = 1e-6  # of a step: an overlap this short is rounding

Outputs = Mapping[float, Sequence[float]]  # from the start of a step to the offsets of the outputs inside it


@dataclass(frozen=True)
class Recipe:
    """How to learn the rule of an interval."""

    fast_diffusion: bool
    limit: float  # of the samples of a scan
    node_limit: float  # of those that all paths take, where no rule can be learned
    weighs_samples: bool  # whether a sample of a large model counts as several
    layout: Layout
    calibration: np.ndarray  # times at which the drift has its usual and its largest sizes
    seen: tuple[Tensor, ...] = ()  # states at which the solve met a shape that was missing
    breadth: Breadth = field(default_factory=Breadth)
    candidates: int = 0
    waves: Waves | None = None

    def columns(self, model: Model, breadth: Breadth) -> Columns:
        return Columns(model, breadth, self.seen, self.fast_diffusion, self.calibration)


@dataclass(frozen=True, eq=False)
class Patch:
    starts: np.ndarray  # of the steps that it serves, rising
    lengths: np.ndarray
    recipe: Recipe
    misfit: float  # how far off it may be at a single time
    entries: Mapping[tuple[float, float], Entry]  # by start and length
    composite: Composite | None = None  # in place of entries
    cuts: tuple[float, ...] = ()  # times at which the steps must be divided
    gradient_error: float = 0.0

    @cached_property
    def size(self) -> int:
        """About how many double integrals a step has."""
        return max((entry.integrals.nested.size for entry in self.entries.values()), default=_STEP_NODES**2 // 16)

    def serves(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        last = np.searchsorted(self.starts, starts + (1 - _SLIVER) * lengths) - 1
        return (last >= 0) & ((self.starts + self.lengths)[last] > starts + _SLIVER * lengths)

    def entry(self, model: Model, start: float, length: float) -> Entry:
        """An interval that was not foreseen, such as a trial of adaptive stepping, is learned now."""
        if (known := self.entries.get((start, length))) is not None:
            return known
        last = np.searchsorted(self.starts, start + _SLIVER * length) - 1
        if self.composite and last >= 0 and start + (1 - _SLIVER) * length <= self.starts[last] + self.lengths[last]:
            return self.composite.entry(start, length, self.recipe.fast_diffusion)
        with undisturbed(model.user.owner, model.y.device):
            columns = self.recipe.columns(model, self.recipe.breadth)
            patch = _learned(columns, np.array([start]), np.array([length]), {}, self.recipe, False)
        return patch.entry(model, start, length)


def learn(
    model: Model,
    starts: np.ndarray,
    lengths: np.ndarray,
    outputs: Outputs,
    recipe: Recipe,
    frequencies: np.ndarray | None,
    optional: bool = False,
) -> Patch:
    """Raises `TooLong` past the recipe's limit; and if it is `optional`, where it would save no samples."""
    steps = Steps.longest(starts, lengths)
    tried, h = np.unique(steps.at(scattered(_TRIED_STEPS))), steps.h
    recipe = replace(recipe, calibration=np.append(recipe.calibration, tried[:, None] + h * irregular(16)))
    per_path = frequencies is not None and len(frequencies) > 1

    def sample(columns: Columns, count: int) -> np.ndarray:
        return columns(tried[:, None] + h * irregular(count))

    columns, misfit = broad_enough(partial(recipe.columns, model), Breadth(per_path=per_path), sample)
    hopeless = not misfit.bearable(model.nonsmooth_tangents) or (columns.groups > 1 and recipe.fast_diffusion)
    if hopeless and optional:
        raise TooLong
    waves = None
    if hopeless:
        columns = recipe.columns(model, Breadth(directions=1, per_path=columns.breadth.per_path))
    elif frequencies is not None:
        waves = choose_waves(columns, frequencies, tried, h, lengths.sum())
        waves = waves or choose_waves(columns, frequencies, tried, h / 8, lengths.sum() / 8)  # between jumps
    layout = (
        recipe.layout
        if hopeless or model.nonsmooth_tangents
        else recipe.layout._replace(tolerance=_FARTHER * misfit.states)
    )
    if recipe.weighs_samples:
        recipe = replace(recipe, limit=recipe.limit / columns.cost)
    if waves is None:
        layout = survey(columns, starts, lengths, layout, recipe.node_limit if hopeless else recipe.limit)
    recipe = replace(recipe, layout=layout, breadth=columns.breadth, candidates=misfit.candidates, waves=waves)
    return _learned(columns, starts, lengths, outputs, recipe, hopeless)


def _learned(
    columns: Columns, starts: np.ndarray, lengths: np.ndarray, outputs: Outputs, recipe: Recipe, hopeless: bool
) -> Patch:
    """A step may show more shapes than those that were tried. Then all are learned again, from more columns."""
    model, tolerated = columns.model, recipe.layout.tolerance
    while not hopeless:
        entries, worst, derivatives, more = dict[tuple[float, float], Entry](), 0.0, [], None
        for start, ends, (found, misfit, integrals) in _steps(columns, starts, lengths, outputs, recipe):
            more = None if misfit.complete or max(misfit[:2]) <= tolerated else wider(columns, misfit)
            hopeless = more is None and (found is None or not misfit.bearable(model.nonsmooth_tangents))
            if more or hopeless or found is None:
                break
            entries |= {(start, end): entry for end, entry in zip(ends.tolist(), found)}
            worst = max(worst, misfit.states)
            derivatives.append(integrals)
        if more:
            columns, recipe = recipe.columns(model, more), replace(recipe, breadth=more)
        elif not hopeless:
            patch = Patch(
                starts, lengths, recipe, _FARTHER * worst, entries, gradient_error=_gradient_error(derivatives)
            )
            return _for_the_gradient(patch, columns)
    return _composite(columns, starts, lengths, recipe)


def _gradient_error(derivatives: list[np.ndarray]) -> float:
    """Relative. The derivative in a frequency nearly cancels in a step, so a small misfit can be all that is left."""
    integrals, errors = np.stack(derivatives, 1)
    size = max(np.linalg.norm(integrals.sum(0)), np.linalg.norm(integrals) / len(integrals) ** 0.5)
    return float(np.linalg.norm(errors) / size) if size else 0.0


def _for_the_gradient(patch: Patch, columns: Columns) -> Patch:
    """Every panel gets its nodes if the shapes serve the drift but not its gradient, and that is affordable."""
    recipe, model = patch.recipe, columns.model
    if patch.gradient_error <= _GRADIENT:
        return patch
    columns = recipe.columns(model, Breadth(directions=1, per_path=recipe.breadth.per_path))
    limit = _SOLVE_NODES if model.nonsmooth_tangents and patch.gradient_error <= _KINKED_GRADIENT else recipe.node_limit
    try:
        layout = survey(columns, patch.starts, patch.lengths, recipe.layout._replace(tolerance=0.0), limit)
        return _composite(columns, patch.starts, patch.lengths, replace(recipe, layout=layout))
    except TooLong:
        return patch


def _steps(
    columns: Columns, starts: np.ndarray, lengths: np.ndarray, outputs: Outputs, recipe: Recipe
) -> Iterator[tuple[float, np.ndarray, Lesson]]:
    ends = [np.array([*outputs.get(start, ()), length]) for start, length in zip(starts.tolist(), lengths)]
    size = columns.groups * columns.width * np.cumsum([recipe.candidates + len(x) * columns.width for x in ends])
    limit = columns.samples + recipe.limit
    for some in np.split(np.arange(len(starts)), np.flatnonzero(np.diff(size // _ENTRIES)) + 1):
        cell_starts = np.concatenate([starts[i] + np.append(0, ends[i][:-1]) for i in some])
        cell_lengths = np.concatenate([np.diff(ends[i], prepend=0) for i in some])
        cells = iter(integrate(columns, cell_starts, cell_lengths, recipe.waves, recipe.layout, limit))
        values = columns(starts[some, None] + lengths[some, None] * irregular(recipe.candidates))
        for i, own in zip(some, values):
            yield (
                float(starts[i]),
                ends[i],
                learn_step(columns, starts[i], ends[i], [next(cells) for _ in ends[i]], own),
            )


def _composite(columns: Columns, starts: np.ndarray, lengths: np.ndarray, recipe: Recipe) -> Patch:
    found = [x[:4] for x in scan(columns, starts, lengths, recipe.layout, columns.samples + 2 * recipe.node_limit)]
    owners, edges, _, counts = map(np.concatenate, zip(*found))
    before = counts.cumsum() - counts
    cuts: tuple[float, ...] = ()
    if counts.sum() > _SOLVE_NODES or np.bincount(owners, counts).max() > _STEP_NODES:
        parts = (before - before[np.searchsorted(owners, owners)]) // _PART_NODES
        cuts = tuple(edges[1:][np.diff(parts) > 0].tolist())
    return Patch(starts, lengths, recipe, PANEL_MISFIT, {}, Composite(edges, counts), cuts)


def first_layout(resolution: float) -> Layout:
    return Layout(resolution, resolution / panel(32).gap)
