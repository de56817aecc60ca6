"""A rule for each of the steps that the regular rule does not serve.

Resolving is always possible: Gauss nodes on every panel of the signal, at a cost that follows the number of cycles.
Empirical interpolation needs a few samples a step however many cycles there are, but it must be planned for. It is
given a share of what resolving would cost. When that is spent, the steps resolve the signal instead.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..._equation.isolation import undisturbed
from ..._probing.model import Model
from ..._probing.time_traits import work
from ..._rules.composite import Composite
from ..._rules.table import StepEntry
from ..._rules.times import irregular, scattered
from ..._signal.budget import ENTRIES_A_UNIT, Budget, OverBudget
from ..._signal.pilot import pilot
from ..._signal.signal import Signal
from ..._signal.subdivision import PANEL_TOLERANCE, Start, longest_panel, subdivide
from ..tried import Tried
from .cells import integrate
from .sketch import enough_snapshots, larger_sketch
from .snapshots import NoBasis, SketchSize, Snapshots, Subject
from .step_rule import StepRule, interpolate_step
from .waves import Waves, choose_waves

_SHARE = 0.5  # of the work of resolving, that planning may take
ALLOWANCE = 2e5  # the work that planning may take in any case: about a fifth of a second
_NODE_WORK, _STEP_WORK = 10, 1000  # besides the arithmetic on the paths: of a resolved node, and of planning a step
_MOST_NODES = 1e6  # that a solve may take to resolve the signal: some ten thousand steps
_STEP_NODES, _SOLVE_NODES = 1024, 2**14  # up to which a step keeps all its panels: its weights grow with their square
_PART_NODES = 96  # of each part, once steps must be divided
_TRIED_STEPS = 3
_ENTRIES = 2**22  # of the integrals and candidates of the steps that are planned at once
_FARTHER = 4  # one path may have so many times the residual of the held-out columns, which are sums over states
_GRADIENT, _KINKED_GRADIENT = 3e-3, 3e-2  # bearable relative errors of a gradient: in general, and through a ReLU
_SLIVER = 1e-6  # an overlap below this share of a step is rounding

Outputs = Mapping[float, Sequence[float]]  # from the start of a step to the offsets of the outputs inside it


@dataclass(frozen=True)
class FitOptions:
    """How the rule of an interval is made. It holds none of the user's objects."""

    signal: Signal
    scan_limit: float | None
    calibration: np.ndarray
    fast_diffusion: bool = False
    seen: tuple[Tensor, ...] = ()
    size: SketchSize = SketchSize()  # noqa: RUF009 (it is immutable)
    start: Start = Start(math.inf)  # noqa: RUF009
    strictness: float = 1.0
    candidates: int = 0
    waves: Waves | None = None

    def subject(self, model: Model) -> Subject:
        return Subject(model, self.signal, self.calibration, self.fast_diffusion, self.seen)

    def limit(self, model: Model) -> Budget:
        return Budget.of_a_scan(self.scan_limit, not model.equation.looped)

    def snapshots(self, model: Model, budget: Budget) -> Snapshots:
        snapshots = Snapshots(self.subject(model), self.size, budget)
        snapshots.strictness = self.strictness
        return snapshots


@dataclass(frozen=True, eq=False)
class Table:
    """The rules of some steps: `entries` from empirical interpolation, or a `composite` rule that resolves them."""

    starts: np.ndarray  # of the steps that it serves, rising
    lengths: np.ndarray
    options: FitOptions
    residual: float  # how far off it may be at a single time, relatively
    entries: Mapping[tuple[float, float], StepEntry]  # by start and length
    composite: Composite | None = None
    cuts: tuple[float, ...] = ()  # times at which the steps must be divided
    gradient_error: float = 0.0
    scale: np.ndarray | float = 0.0  # the sizes of f and g that resolving met, against which its defects are judged

    @cached_property
    def size(self) -> int:
        """About how many double integrals a step has."""
        return max((entry.integrals.nested.size for entry in self.entries.values()), default=_STEP_NODES**2 // 16)

    def serves(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        last = np.searchsorted(self.starts, starts + (1 - _SLIVER) * lengths) - 1
        return (last >= 0) & ((self.starts + self.lengths)[last] > starts + _SLIVER * lengths)

    def entries_of(self, model: Model, starts: np.ndarray, lengths: np.ndarray) -> list[StepEntry]:
        """Steps that were not foreseen, such as a twin's or the trials of adaptive stepping, get their rules now."""
        steps = list(zip(starts.tolist(), lengths.tolist()))
        found = {step: self._foreseen(*step) for step in steps}
        for run in _disjoint_runs(sorted(step for step, entry in found.items() if entry is None)):
            with undisturbed(model.user.owner):
                table = self._for_other_steps(model, *np.array(run).T)
            found |= {step: table._foreseen(*step) for step in run}
        entries = [entry for step in steps if (entry := found[step]) is not None]
        assert len(entries) == len(steps)
        return entries

    def _foreseen(self, start: float, length: float) -> StepEntry | None:
        last = np.searchsorted(self.starts, start + _SLIVER * length) - 1
        if self.composite and last >= 0 and start + (1 - _SLIVER) * length <= self.starts[last] + self.lengths[last]:
            return self.composite.entry(start, length, self.options.fast_diffusion)
        return self.entries.get((start, length))

    def _for_other_steps(self, model: Model, starts: np.ndarray, lengths: np.ndarray) -> "Table":
        options = self.options
        if not self.composite:
            if not options.waves:
                options = replace(options, start=options.start._replace(edges=options.signal.edges(starts, lengths)))
            with contextlib.suppress(NoBasis):
                return _interpolated(options.snapshots(model, Budget()), starts, lengths, {}, options)
        return resolved(model, starts, lengths, options, math.inf)


def _disjoint_runs(steps: list[tuple[float, float]]) -> list[list[tuple[float, float]]]:
    """Deal these starts and lengths, which are sorted, into runs in which no step overlaps the one before."""
    runs: list[list[tuple[float, float]]] = []
    for start, length in steps:
        if (run := next((x for x in runs if sum(x[-1]) <= start + _SLIVER * length), None)) is None:
            runs.append(run := [])
        run.append((start, length))
    return runs


def interpolated(
    model: Model, starts: np.ndarray, lengths: np.ndarray, outputs: Outputs, options: FitOptions, samples: float
) -> Table | None:
    """The rules by empirical interpolation; None if there are none, or if they would cost more than they save.

    `samples` is the number of calls of the drift on one path that resolving these steps would take.
    """
    budget, nodes = options.limit(model), options.signal.nodes(lengths.sum())
    if nodes <= (options.scan_limit or _MOST_NODES):
        resolving = nodes * _NODE_WORK + samples * nodes * work(model) / ENTRIES_A_UNIT
        budget = budget.capped(work=ALLOWANCE + _SHARE * resolving - _STEP_WORK * len(starts))
    try:
        snapshots, options = _fitted(model, starts, lengths, options, budget)
        table = _interpolated(snapshots, starts, lengths, outputs, options)
    except (OverBudget, NoBasis):
        return None
    if table.gradient_error > _GRADIENT:  # the basis serves the drift but not its gradient
        bearable = model.nonsmooth_tangents and table.gradient_error <= _KINKED_GRADIENT
        with contextlib.suppress(OverBudget):
            return resolved(model, starts, lengths, options, _SOLVE_NODES if bearable else None)
    return table


def resolved(model: Model, starts: np.ndarray, lengths: np.ndarray, options: FitOptions, most: float | None) -> Table:
    """Gauss nodes on every panel. Raises `OverBudget` past `most` nodes, or past the most that a solve may take."""
    most = most or options.scan_limit or _MOST_NODES
    options = replace(options, size=SketchSize(2, 1, options.size.per_path), strictness=1.0, waves=None)
    snapshots = options.snapshots(model, Budget(samples=4 * most))
    start = pilot(snapshots, starts, lengths, _first_start(snapshots, starts, lengths), Budget(samples=most))
    found = [part[:4] for part in subdivide(snapshots, starts, lengths, start, Budget())]
    owners, edges, _, counts = map(np.concatenate, zip(*found))
    before = counts.cumsum() - counts
    cuts: tuple[float, ...] = ()
    if counts.sum() > _SOLVE_NODES or np.bincount(owners, counts).max() > _STEP_NODES:
        parts = (before - before[np.searchsorted(owners, owners)]) // _PART_NODES
        cuts = tuple(edges[1:][np.diff(parts) > 0].tolist())
    return Table(starts, lengths, options, PANEL_TOLERANCE, {}, Composite(edges, counts), cuts, 0.0, snapshots.scale)


def calibration_times(signal: Signal, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Times at which the drift has its largest sizes, and then times in a few of these steps."""
    pulses = [*signal.cycle.pulses, *signal.pulses()]
    peaks = [pulse.peak for pulse in pulses[:: len(pulses) // 16 + 1]]
    tried, h = _tried(starts, lengths)
    return np.append(peaks, tried[:, None] + h * irregular(16))


def _tried(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, float]:
    """The starts of a few of the longest steps, and a length that none of them falls short of."""
    steps = Tried.longest(starts, lengths)
    return np.unique(steps.at(scattered(_TRIED_STEPS))), steps.h


def _first_start(snapshots: Snapshots, starts: np.ndarray, lengths: np.ndarray) -> Start:
    longest = min(lengths.max(), longest_panel(snapshots.resolution))
    return Start(longest, snapshots.subject.signal.edges(starts, lengths))


def _fitted(
    model: Model, starts: np.ndarray, lengths: np.ndarray, options: FitOptions, budget: Budget
) -> tuple[Snapshots, FitOptions]:
    """Choose the snapshots on a few steps, and the way to integrate them: by waves, or on panels."""
    signal, (tried, h) = options.signal, _tried(starts, lengths)
    size = SketchSize(per_path=len(signal.frequencies) > 1)
    snapshots, residual = enough_snapshots(
        options.subject(model), size, budget, lambda n: tried[:, None] + h * irregular(n)
    )
    if not residual.is_bearable(model.nonsmooth_tangents) or (snapshots.groups > 1 and options.fast_diffusion):
        raise NoBasis
    if not model.nonsmooth_tangents:  # the panels need not resolve what the basis leaves out anyway
        snapshots.strictness = PANEL_TOLERANCE / max(PANEL_TOLERANCE, _FARTHER * residual.states)
    waves = None
    if signal.is_made_of_waves(starts, lengths):
        waves = choose_waves(snapshots, signal.frequencies, tried, h, lengths.sum())
        waves = waves or choose_waves(snapshots, signal.frequencies, tried, h / 8, lengths.sum() / 8)  # between jumps
    start = Start(min(lengths.max(), longest_panel(snapshots.resolution)))
    if waves is None:
        budget.expect(signal.nodes(lengths.sum()) if signal.is_exhaustive else 0, snapshots.cost)
        start = pilot(snapshots, starts, lengths, _first_start(snapshots, starts, lengths), budget)
    changes = {"size": snapshots.sketch_size, "strictness": snapshots.strictness, "candidates": residual.candidates}
    return snapshots, replace(options, start=start, waves=waves, **changes)  # type: ignore[arg-type]


def _interpolated(
    snapshots: Snapshots, starts: np.ndarray, lengths: np.ndarray, outputs: Outputs, options: FitOptions
) -> Table:
    """A step may need a larger basis than those that were tried. Then all start again, from more snapshots."""
    model, tolerated = snapshots.model, PANEL_TOLERANCE / options.strictness * (options.strictness < 1)
    entries, worst, derivatives = dict[tuple[float, float], StepEntry](), 0.0, []
    for start, ends, (found, residual, integrals) in _step_rules(snapshots, starts, lengths, outputs, options):
        fits = residual.is_complete or max(residual.states, residual.direction) <= tolerated
        if not fits and (size := larger_sketch(snapshots, residual)):
            options = replace(options, size=size)
            return _interpolated(options.snapshots(model, snapshots.budget), starts, lengths, outputs, options)
        if found is None or not residual.is_bearable(model.nonsmooth_tangents):
            raise NoBasis
        entries |= {(start, end): entry for end, entry in zip(ends.tolist(), found)}
        worst = max(worst, residual.states)
        derivatives.append(integrals)
    return Table(starts, lengths, options, _FARTHER * worst, entries, gradient_error=_gradient_error(derivatives))


def _gradient_error(derivatives: list[np.ndarray]) -> float:
    """Relative. The derivative in a frequency nearly cancels in a step, so a small residual can be all that is left."""
    integrals, errors = np.stack(derivatives, 1)
    size = max(np.linalg.norm(integrals.sum(0)), np.linalg.norm(integrals) / len(integrals) ** 0.5)
    return float(np.linalg.norm(errors) / size) if size else 0.0


def _step_rules(
    snapshots: Snapshots, starts: np.ndarray, lengths: np.ndarray, outputs: Outputs, options: FitOptions
) -> Iterator[tuple[float, np.ndarray, StepRule]]:
    """For each step: its start, the offsets at which its cells end, and its rule."""
    ends = [np.array([*outputs.get(start, ()), length]) for start, length in zip(starts.tolist(), lengths)]
    size = snapshots.width * np.cumsum([options.candidates + len(x) * snapshots.count for x in ends])
    for some in np.split(np.arange(len(starts)), np.flatnonzero(np.diff(size // _ENTRIES)) + 1):
        cell_starts = np.concatenate([starts[i] + np.append(0, ends[i][:-1]) for i in some])
        cell_lengths = np.concatenate([np.diff(ends[i], prepend=0) for i in some])
        cells = iter(integrate(snapshots, cell_starts, cell_lengths, options.waves, options.start))
        values = snapshots.columns(starts[some, None] + lengths[some, None] * irregular(options.candidates))
        for i, own in zip(some, values):
            own_cells = [next(cells) for _ in ends[i]]
            yield float(starts[i]), ends[i], interpolate_step(snapshots, starts[i], ends[i], own_cells, own)
