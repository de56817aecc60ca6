"""What long steps cost, in microseconds. No clock is read, so a choice that rests on this can be repeated."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._equation.equation import counter
from .._planning.schedule import Schedule
from .._probing.model import Model
from .._probing.time_traits import work
from .._signal.budget import meter

CALL, _ENTRY, _STEP = 100.0, 1e-3, 200.0  # for a call of f, for each entry that it computes, and for a step
PLANNING = 5e4  # for a plan, beside its samples
_COMPILING, _AN_ENTRY = 1e6, 500  # at least, and for each entry that a batch of samples computes
_LARGEST = 2e4  # of those entries; the compiler's time and memory grow faster than their number
_PAST_THE_START = 31  # steps. The first ones may be far shorter than the usual, to follow a transient.


def sample_cost(model: Model, paths: int) -> float:
    """Of the drift at one time, within a call that takes many."""
    size, decay = model.y.shape[1], model.decay
    entries = min(work(model), 1e9) + 10 * size * (4 if model.equation.frame or decay else 1)
    entries += size**2 / 8 * bool(decay and decay.basis is not None)  # to the modes and back
    return _ENTRY * paths * entries + CALL / 3 * bool(model.equation.looped)


class SolveCost(NamedTuple):
    """It knows neither the option `compile`, nor the device, nor whether numba is there, so none changes a choice."""

    overhead: float  # of the calls in an eager solve, which compiling removes
    arithmetic: float
    compiling: float  # its share of that, among the solves that are to come

    @classmethod
    def of(cls, schedule: Schedule, paths: int, repeats: float = 0) -> "SolveCost":
        """With no `repeats` it is not compiled. Compiling a gradient takes several times as long as the steps do."""
        plan, n = schedule.plan, min(schedule.mesh.steps // 2, _PAST_THE_START)
        block, method, equation = next(schedule.blocks(n, n + 1)), plan.method, plan.model.equation
        calls, samples = method.calls, method.calls * (nodes := block.steps.times.shape[1])
        if block.shares is not None and block.shares.shape[1] >= nodes - 1:  # g is taken at every node
            calls, samples = 2 * calls, samples * (2 + equation.channels)
        elif not equation.is_additive and method.weak_order >= 2:
            of_noise = 9 if equation.stratonovich else 3
            calls, samples = calls + of_noise, samples + of_noise * (equation.channels if method.wants_halves else 1)
        size, compiling = nodes * work(plan.model), math.inf
        if repeats and size < _LARGEST:
            compiling = (_COMPILING + _AN_ENTRY * size) * (10 if plan.model.trained else 1) / repeats
        return cls(
            plan.mesh.steps * (_STEP + calls * CALL),
            plan.mesh.steps * samples * sample_cost(plan.model, paths),
            compiling,
        )

    @property
    def eager(self) -> float:
        return self.overhead + self.arithmetic

    @property
    def repays_compiling(self) -> bool:
        return self.overhead + self.arithmetic / 2 > self.compiling

    @property
    def expected(self) -> float:
        """On the back end that it would get. Any rival would be compiled too, so only a part of that counts."""
        compiled = self.compiling / 3 + self.overhead / 100 + self.arithmetic / 4
        return min(self.eager, compiled) if self.repays_compiling else self.eager


class Declined(Exception):
    """A route of long steps cannot serve, or not within its budget."""


@dataclass
class Allowance:
    """The microseconds that a try of long steps may still spend."""

    left: float

    def spend(self, microseconds: float) -> None:
        self.left -= microseconds
        if self.left < 0:
            raise Declined

    @contextlib.contextmanager
    def metered(self, model: Model) -> Iterator[None]:
        """Inside the block, all samples of the drift and of the signal are paid for."""
        outer, unit = counter.get(), sample_cost(model, 1) - sample_cost(model, 0)

        def count(calls: int, samples: Tensor) -> None:
            if outer:
                outer(calls, samples)
            self.spend(CALL * calls + unit * math.prod(samples.shape[:-1]))

        tokens = counter.set(count), meter.set(self.spend)
        try:
            yield
        finally:
            counter.reset(tokens[0])
            meter.reset(tokens[1])
