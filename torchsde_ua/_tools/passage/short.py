"""The route of short steps: the controller shapes their mesh on paths that stop, and they run in blocks."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._control.case import Case
from ..._control.goal import Extent
from ..._control.mesh import Skeleton, split
from ..._control.schemes import weak_order
from ..._control.shaping import Trier, allowed_defect, finished, local_error, range_paths, shape
from ..._engine.short.noise import Bridged, NormalSource, Seeded
from ..._engine.short.stepper import Stretch
from ..._probing.rounding import to_numpy
from .batch import Name
from .bridge import Chord
from .departure import NEAREST, Sampled, Segments, Yardstick, finite
from .law import Pair
from .stops import Paths, Stops, loss, taken
from .walker import Walker

_SHAPING_PATHS = 256  # of a noisy pilot
DEPLETED = 64  # a noisy pilot has too few paths once only one in so many lives
_MOST_STEPS = 2**16  # of a stretch
_UNSTABLE = 0.25  # the share of the paths whose loss in one step cannot be bad luck
_STOPPING, _STOPPING_AT_SEVERAL = 0.12, 0.04  # shares of the paths, in one step
_BRIEF = 1e-9  # of the time so far: a shorter step cannot save a path
_MARKS = 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1  # shares of the steps, after which twins are compared
_BLOCK_WORK, _BLOCK_DEATHS = 2**17, 0.2  # the steps of all paths in a block at least, and the share that should stop


class Lookout:
    """Takes the steps by which the controller shapes a mesh. To it, a path that has stopped is NaN."""

    def __init__(self, walker: Walker, yardstick: Yardstick, pilot: Paths, before: np.ndarray | None) -> None:
        self.before = before
        self._walker, self._yardstick, self._pilot, self.width = walker, yardstick, pilot, walker.width
        self._is_noisy, self._lost_at = bool(walker.channels), np.inf
        self._too_few = len(pilot.y) // DEPLETED if self._is_noisy and walker.batch.is_divisible else 0

    def is_over(self, t: float, y: Tensor, taken: int) -> bool:
        return t > self._lost_at or taken >= _MOST_STEPS or int(y[:, 0].isfinite().sum()) <= self._too_few

    def run(self, points: np.ndarray, noise: Seeded, y: Tensor) -> tuple[Stretch, np.ndarray]:
        walker, is_living = self._walker, y[:, :1].isfinite()
        start = walker.start(self._pilot.rows, y.where(is_living, self._pilot.y))
        walker.columns(start).lives[:] = is_living
        states, defects = walker.walk(points, noise, start, 0, range(1, len(points)))
        before, after = walker.columns(torch.cat((start[None], states[:-1]))), walker.columns(states)
        chord, began = walker.chord(states), (before.lives[..., 0] > 0).cpu().numpy()
        counts, lost = began.sum(1).clip(1), began & chord.is_lost.cpu().numpy()

        is_hopeless = lost.any(1) & (np.diff(points) < _BRIEF * np.abs(points[1:] - walker.batch.request.span.start))
        if is_hopeless[first := lost.any(1).argmax()] and first == 0:
            raise loss(points[0], bool(chord.has_blown_up[0, lost[0]].any()))
        self._lost_at = points[first] if lost.any() else np.inf
        a = np.where((began & ~lost)[..., None], to_numpy(chord.a), np.nan)
        errors = self._errors(Segments(points[:-1], np.diff(points), before.y, chord.move, a, to_numpy(chord.b)))
        errors = np.maximum(errors, self._haste(chord, began))
        is_unstable = (lost.sum(1) > self._is_noisy * _UNSTABLE * counts) | is_hopeless
        usual = defects / defects.new_tensor(counts)[:, None] if self._is_noisy else defects
        excess = np.where(is_unstable | np.isnan(errors), np.inf, errors ** (walker.scheme.flow.defect_order / 2))
        return Stretch(after.y.where(after.lives > 0, torch.nan), torch.stack((usual, usual), 1)), excess

    def _haste(self, chord: Chord, began: np.ndarray) -> np.ndarray:
        """The share of the paths that noise surely stops in each step, over what is allowed.

        A step that stops most paths shows nothing of the law of the time. Several entries ask for more, since each has
        a test of its own, which is right only while a path comes near few of them.
        """
        stopping = (began & (chord.crosses & (chord.squares > 0)).any(2).cpu().numpy()).sum(1)
        allowed = _STOPPING if self._walker.batch.entries == 1 else _STOPPING_AT_SEVERAL
        return (stopping - 2 * np.sqrt(stopping)) / began.sum(1).clip(1) / allowed

    def _errors(self, steps: Segments) -> np.ndarray:
        walker, batch, scales = self._walker, self._walker.batch, self._yardstick.scales(steps.a)
        rows, a = self._pilot.rows[None], steps.a
        if self._is_noisy:
            distances = np.fmin.reduce(steps.a * steps.b.clip(0) / scales[:, None] ** 2, 2)
            nearest = np.argsort(distances, 1, "stable")[:, : -(-np.isfinite(distances[0]).sum() // NEAREST) or 1]
            at = np.arange(len(nearest))[:, None], nearest
            if batch.is_divisible:
                steps, rows = steps.at(at), self._pilot.rows[nearest]
                a = steps.a
            else:
                a = np.full_like(a, np.nan)
                a[at] = steps.a[at]

        def sampled(name: Name) -> Sampled:
            return lambda times, *args: walker.sample(name, times, rows, *args)

        departures = steps.departures(sampled("f"), sampled("g_prod"), sampled("event"), walker.channels)
        return self._yardstick.errors(a, steps.b, finite(departures), scales)


@dataclass(frozen=True)
class ShortRoute:
    """Short steps over one stretch. `times` are its start and the outputs in it."""

    walker: Walker
    skeleton: Skeleton
    points: np.ndarray
    times: np.ndarray
    extent: Extent
    order: int

    @classmethod
    def shaped(
        cls,
        walker: Walker,
        yardstick: Yardstick,
        case: Case,
        times: np.ndarray,
        pilot: Paths,
        before: np.ndarray | None,
    ) -> "ShortRoute":
        """From the first of the times towards the last, for as long as enough of the pilot lives.

        `before` is the mesh of the last stretch, if that had short steps.
        """
        end = min(times[-1], times[0] + _MOST_STEPS * case.request.span.length / max(case.signal_steps, 1))
        times, is_noisy = times[times <= end], bool(walker.channels)
        skeleton = Skeleton.of(case, np.union1d(times, [end]))
        skeleton = skeleton._replace(longest=skeleton.longest.clip(max=case.request.dt))
        pilot = pilot.thinned(_SHAPING_PATHS) if is_noisy and walker.batch.is_divisible else pilot
        allowed = allowed_defect(local_error(case.goal, is_noisy), walker.scheme)
        lookout = Lookout(walker, yardstick, pilot, before)
        y = pilot.y.where(torch.from_numpy(pilot.is_living).to(pilot.y.device)[:, None], torch.nan)
        points, extent, _ = finished(
            shape(Trier.of(walker), skeleton, y, np.ones(len(y), bool), case.goal, allowed, lookout)
        )
        route = cls(walker, skeleton, points, times, extent, weak_order(walker.batch.case, walker.scheme))
        return route.until(points[-1])

    @property
    def end(self) -> float:
        return float(self.points[-1])

    @property
    def steps(self) -> int:
        return len(self.points) - 1

    def until(self, time: float) -> "ShortRoute":
        """The route up to the first mesh point that is not before this time."""
        points = self.points[: max(int(np.searchsorted(self.points, time)), 1) + 1]
        anchors = np.append(self.skeleton.anchors[self.skeleton.anchors < points[-1]], points[-1])
        skeleton = Skeleton(anchors, self.skeleton.longest[: len(anchors) - 1])
        return replace(self, skeleton=skeleton, points=points, times=self.times[self.times <= points[-1]])

    def refined(self, factor: float) -> "ShortRoute":
        return replace(self, points=self.skeleton.refined(self.points, factor))

    def solve(self, paths: Paths, seed: int) -> Stops:
        outputs = np.searchsorted(self.points, self.times[1:])
        return self._walked(paths, outputs, seed, [(self.points, Seeded(seed, is_portable=False))])[0]

    def twins(self, pilot: Paths, seed: int) -> Pair:
        marks, noise = np.unique(np.ceil(np.multiply(self.steps, _MARKS)).astype(int)), Seeded(seed)
        coarse, fine = self._walked(pilot, marks, seed, [(self.points, noise), (split(self.points), Bridged(noise))])
        extent = self.extent.joined(
            Extent.of(to_numpy(fine.y[range_paths(len(fine.y), bool(self.walker.scheme.rows))]))
        )
        return Pair(coarse, fine, self.points[0], self.points[marks], extent, self.order)

    def _walked(
        self, paths: Paths, outputs: np.ndarray, seed: int, meshes: list[tuple[np.ndarray, NormalSource]]
    ) -> list[Stops]:
        """Solve on each mesh; a second has two steps for one. A row is dropped once it has stopped on all."""
        walker, (rows, y, is_living) = self.walker, paths
        start, uniforms = walker.start(rows, y), np.random.default_rng(seed).random(len(y))
        walker.columns(start).lives[~is_living] = 0
        states, found = [start] * len(meshes), [Stops.none(walker.columns(start).y, len(outputs)) for _ in meshes]
        places, first, block = np.arange(len(y)), 0, 1
        while True:
            last = min(first + max(block, _BLOCK_WORK // len(places), 1), self.steps)
            due = np.flatnonzero((outputs > first) & (outputs <= last))
            for i, (points, noise) in enumerate(meshes):
                kept = (i + 1) * np.union1d(outputs[due], [last])
                reached = walker.walk(points, noise, states[i], (i + 1) * first, kept.tolist()).states
                states[i], found[i].ys[due[:, None], places] = reached[-1], walker.columns(reached[: len(due)]).y

            lives = np.stack([to_numpy(walker.columns(state).lives[:, 0]) > 0 for state in states])
            stays = np.asarray(lives.any(0))
            block = int(np.clip(_BLOCK_DEATHS / max(1 - stays.mean(), 1e-9), 0.5, 4) * (last - first))
            if is_done := last == self.steps or not stays.any():
                stays[:] = False
            elif not walker.batch.is_divisible:
                stays[:] = True
            for stops, state, alive, (points, _) in zip(found, states, lives, meshes):
                dead, left = (np.flatnonzero(~stays & is_living[places] & x) for x in (~alive, alive))
                stops.note(places[dead], walker.stops(taken(state, dead), points, uniforms[places[dead]]))
                stops.y[places[left]] = taken(walker.columns(state).y, left)
            if is_done:
                return found
            first, places, states = last, places[stays], [taken(state, np.flatnonzero(stays)) for state in states]
