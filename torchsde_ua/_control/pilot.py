"""Takes short steps on some of the paths: to shape a mesh, and to measure its error."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .. import _progress as progress
from .._engine.native.machine import available
from .._engine.short.noise import Bridged, Seeded
from .._engine.short.stepper import Stepper
from .._equation.closure import Swap
from .._methods.short.runge_kutta import HEUN
from .._methods.short.scheme import ShortScheme
from .._probing.rounding import to_numpy
from . import chaos, gradient
from .case import Case
from .cost import StepCost
from .goal import Extent
from .mesh import Skeleton, split
from .shaping import Pace, Shaped, Trier, allowed_defect, range_paths, shape
from .twins import BETWEEN_OUTPUTS, Gap, Twins, gap_of_laws, path_errors

APART = 0.03  # an error from which no order can be read
PATIENCE = 1e7  # microseconds
_SOLVES = 4  # of the pilot: shaping, and the two twins
_CHECKPOINTS = 32
_BACKWARD, _REVERSE_LOOP = 2, 5  # the costs of a backward pass and of compiling it, over those of the forward pass


class Round(NamedTuple):
    """One mesh, and what its twins showed."""

    scheme: ShortScheme
    points: np.ndarray
    marks: np.ndarray  # the mesh points at which they were compared
    weights: np.ndarray
    gap: Gap
    extent: Extent
    is_lost: bool  # whether a path stopped being finite
    is_chaotic: bool
    defects: np.ndarray  # the largest of each component

    @property
    def error(self) -> float:
        return self.gap.error(self.weights)

    @property
    def bias(self) -> float:
        """The largest likely error among those that sampling cannot explain."""
        return float((self.weights[:, None] * self.gap.likely)[self.gap.certain > 0].max(initial=0))


class Pilot:
    """The paths `case.pilot`, with one scheme. Its steps are compiled as soon as that should repay itself."""

    def __init__(self, case: Case, scheme: ShortScheme) -> None:
        rows = case.pilot.tolist()
        self.case, self.y0 = case, case.y0[rows]
        self.stepper = Stepper(replace(case.model, y=case.model.y[rows]), scheme)
        self._step = StepCost.of(scheme, case.work, case.y0.shape[1], case.request.user.channels)

    def costs(self, steps: float, samples: float = 1) -> tuple[float, float]:
        """Those of the pilot and of the solves to come, in so many steps: eagerly, and with compiling.

        `samples` multiplies the arithmetic of a step, but not its calls.
        """
        case, step, paths, own = self.case, self._step, len(self.case.y0), len(self.y0)
        solves = case.solves_ahead * (1 + _BACKWARD * case.is_training)
        eager, compiled = (
            steps * (_SOLVES * cost(samples * own) + solves * cost(samples * paths))
            for cost in (step.eager, step.compiled)
        )
        compiling = step.compiling * (1 + (own != paths) / 2 + _REVERSE_LOOP * case.is_training)
        return eager, compiled + compiling if case.suits_the_loop and not self.stepper.fault else math.inf

    @property
    def may_compile(self) -> bool:
        return self.case.request.settings.compile is not False and self.y0.is_cpu and self.case.suits_the_loop

    def compiles(self, steps: float) -> bool:
        """Whether a solve of so many steps should try to compile. The pilot's own steps do from then on."""
        eager, compiled = self.costs(steps)
        is_wanted = self.stepper.compiles or bool(self.case.request.settings.compile) or compiled < eager
        self.stepper.compiles = is_wanted and self.may_compile
        return self.stepper.compiles

    def cost(self, steps: float, samples: float = 1) -> float:
        """The lower of `costs`. That the steps cannot be compiled here counts only if they would take long."""
        eager, compiled = self.costs(steps, samples)
        return eager if eager > PATIENCE and not (self.may_compile and available()) else min(eager, compiled)

    def shaping(self, skeleton: Skeleton, local: float) -> Generator[Pace, None, Shaped]:
        """`local` is the error of a step that is aimed at."""
        progress.doing("shaping the mesh")
        case, allowed = self.case, allowed_defect(local, self.stepper.scheme)
        return shape(Trier.of(self.stepper), skeleton, self.y0, case.undefined[case.pilot], case.goal, allowed)

    def measured(self, points: np.ndarray, extent: Extent | None) -> Round:
        """Solve twice. Without an `extent`, it is that of the states at which the twins are compared."""
        progress.doing(f"measuring the error of {len(points) - 1:,} steps")
        self.compiles(len(points))
        case, steps = self.case, len(points) - 1
        outputs = np.searchsorted(points, case.request.times[1:])
        spaced = np.linspace(1, steps, _CHECKPOINTS), np.geomspace(1, steps, _CHECKPOINTS // 4)
        checkpoints = np.unique(np.concatenate(spaced).round().astype(int))
        marks = np.union1d(outputs, checkpoints)
        weights = np.where(np.isin(marks, outputs), 1, BETWEEN_OUTPUTS)

        twins, defects = self._twins(points, marks, 0)
        survives = twins.is_finite[-1, :, 0].cpu().numpy()
        is_lost, is_chaotic = bool((~survives & ~case.undefined[case.pilot]).any()), False
        if extent is None:  # the range of a path that runs away is no scale for the others
            rows = range_paths(len(self.y0), case.is_noisy)
            seen = to_numpy(twins.fine[:, rows])
            seen = seen[:, survives[rows]] if survives[rows].any() else seen[weights == 1]
            extent = Extent.of(to_numpy(self.y0[rows])).joined(Extent.of(seen))

        if case.is_noisy:
            again = (lambda: self._twins(points, marks, 1)[0]) if case.has_unlike_paths else None
            gap = gap_of_laws(twins, weights, extent, case.goal, len(case.y0), again)
        else:
            errors = path_errors(twins, extent, case.goal)
            errors[np.ix_(weights < 1, ~survives)] = 0
            if errors.max() > APART and not is_lost and self.stepper.scheme.flow is not HEUN:
                judged = chaos.followed(self.stepper, points, self.y0, checkpoints)
                errors, is_chaotic = errors * judged[np.searchsorted(checkpoints, marks), :, None], not judged.all()
                weights = np.ones_like(weights) if not judged[-1].any() else weights
            gap = Gap.exact(errors.max(1))
        return Round(self.stepper.scheme, points, marks, weights, gap, extent, is_lost, is_chaotic, defects)

    def gradient_error(self, points: np.ndarray, extent: Extent) -> float:
        """That on this mesh, relative to the norm."""
        case, stepper, y0 = self.case, self.stepper, self.y0
        if not self.compiles(len(points)):
            rows = gradient.few_rows(case, len(y0))
            stepper, y0 = Stepper(replace(stepper.model, y=stepper.model.y[rows]), stepper.scheme), y0[rows]

        def twin(is_finer: bool, swap: Swap, start: Tensor, seed: int) -> Tensor:
            mesh, noise = (split(points), Bridged(Seeded(seed))) if is_finer else (points, Seeded(seed))
            outputs = np.searchsorted(mesh, case.request.times[1:]).tolist()
            progress.count(len(mesh) - 1)
            return stepper.run(stepper.model.equation.tolerant.swapped(swap), mesh, noise, start, 0, outputs).states

        return gradient.gradient_error(case, twin, y0, extent)

    def _twins(self, points: np.ndarray, marks: np.ndarray, seed: int) -> tuple[Twins, np.ndarray]:
        progress.count(3 * (len(points) - 1))
        equation, noise = self.stepper.model.equation.tolerant, Seeded(2**32 + seed)
        coarse = self.stepper.run(equation, points, noise, self.y0, 0, marks.tolist())
        fine = self.stepper.run(equation, split(points), Bridged(noise), self.y0, 0, (2 * marks).tolist())
        return Twins(coarse.states, fine.states), coarse.largest_defects().max(0)
