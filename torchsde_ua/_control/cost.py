"""What steps cost, in microseconds. No clock is read, so a choice that rests on this can be repeated."""

import math
from typing import NamedTuple

from .._equation.equation import Equation
from .._equation.tape import Work
from .._methods.linear.scheme import Affine
from .._methods.short.scheme import ShortScheme
from .._planning.schedule import Schedule
from .._probing.model import Model
from .._probing.time_traits import work

_OPERATION, _ENTRY, _PRODUCT = 3.0, 1e-3, 5e-5  # in torch: a call, an entry of its result, a term of a matrix product
_INSTRUCTION, _NORMAL, _LANES = 2e-4, 4e-3, 8  # in the compiled loop, which takes so many paths at once
_STEP = 0.6  # in that loop, for the table of a step's functions of t
_TRACING, _SYMBOL, _LOADING = 500.0, 25.0, 1e5  # in compiling: an operation, an instruction, and the rest
_MOST_SYMBOLS = 1e5  # past these, torch's own kernels are as fast as the loop
_OWN_OPERATIONS = 6  # of a scheme, for each call of f or g
CALL, _LONG_STEP = 100.0, 200.0  # for a call of f at many times, and for the rest of a long step
_MAPPED = 8.0  # for an operation under vmap
PLANNING = 5e4  # for a plan, beside its samples
_COMPILING, _AN_ENTRY = 1e6, 500  # at least, and for each entry that a batch of samples computes
_LARGEST = 2e4  # of those entries; the compiler's time and memory grow faster than their number
_PAST_THE_START = 31  # steps. The first ones may be far shorter than the usual, to follow a transient.


class StepCost(NamedTuple):
    """That of one short step."""

    work: Work
    normals: int

    @classmethod
    def of(cls, scheme: ShortScheme, work: tuple[Work, Work], size: int, channels: int) -> "StepCost":
        calls = scheme.flow.calls, scheme.splitting.calls if scheme.splitting else 0
        own = Work(_OWN_OPERATIONS, _OWN_OPERATIONS * size, 0)
        total = (sum(n * (x[i] + own[i]) for n, x in zip(calls, work)) for i in range(3))
        return cls(Work._make(total), scheme.rows * channels)

    def eager(self, paths: float) -> float:
        operations, entries, products = self.work
        return _OPERATION * operations + paths * (_ENTRY * entries + _PRODUCT * products + 4 * _NORMAL * self.normals)

    def compiled(self, paths: float) -> float:
        return _STEP + max(paths, _LANES) * (_INSTRUCTION * self._symbols + _NORMAL * self.normals)

    @property
    def compiling(self) -> float:
        if self._symbols > _MOST_SYMBOLS:
            return math.inf
        return _LOADING + _TRACING * self.work.operations + _SYMBOL * self._symbols

    @property
    def _symbols(self) -> float:
        return self.work.entries + self.work.products


def sample_cost(model: Model, paths: int) -> float:
    """Of the drift at one time, within a call that takes many."""
    size, decay = model.y.shape[1], model.decay
    entries = min(work(model), 1e9) + 10 * size * (4 if model.equation.frame or decay else 1)
    entries += size**2 / 8 * bool(decay and decay.basis is not None)  # to the modes and back
    return _ENTRY * paths * entries + CALL / 3 * bool(model.equation.looped)


def _noise_calls(equation: Equation, is_euler: bool) -> int:
    """The calls of g in an increment of Euler's or of Platen's scheme, with their arithmetic."""
    return (1 + equation.stratonovich) if is_euler else 9 if equation.stratonovich else 3


class SolveCost(NamedTuple):
    """That of a solve by long steps.

    It knows neither the option `compile`, nor the device, nor whether numba is there, so none changes a choice.
    """

    overhead: float  # of the calls in an eager solve, which compiling removes
    arithmetic: float
    compiling: float  # its share of that, among the solves that are to come

    @classmethod
    def of(cls, schedule: Schedule, paths: int, repeats: float = 0) -> "SolveCost":
        """With no `repeats` it is not compiled. Compiling a gradient takes several times as long as the steps do."""
        plan, n = schedule.plan, min(schedule.mesh.steps // 2, _PAST_THE_START)
        block, method, equation = next(schedule.blocks(n, n + 1)), plan.method, plan.model.equation
        calls, samples = method.calls, method.calls * (nodes := block.steps.times.shape[1])
        noise_calls = 0
        if isinstance(method, Affine) and method.noise_stages:
            noise_calls = method.noise_stages * _noise_calls(equation, method.is_weak)
        elif block.shares is not None and block.shares.shape[1] >= nodes - 1:  # g is taken at every node
            calls, samples = 2 * calls, samples * (2 + equation.channels)
        elif not equation.is_additive and method.weak_order >= 2:
            noise_calls = _noise_calls(equation, False)
        noise_samples = noise_calls * (equation.channels if method.wants_halves else 1)
        g = equation.tapes.diffusion.work if equation.tapes else Work(0, 0, 0)
        matrices = sum(x[0, ..., 0].numel() for x in block.steps.tables) * plan.is_exact
        size, compiling = nodes * work(plan.model) + matrices + plan.is_exact * noise_samples * g.entries, math.inf
        if repeats and size < _LARGEST:
            compiling = (_COMPILING + _AN_ENTRY * size) * (10 if plan.model.trained else 1) / repeats
        overhead = _LONG_STEP + calls * CALL + noise_calls * max(CALL, _MAPPED * g.operations)
        arithmetic = (samples + noise_samples) * sample_cost(plan.model, paths) + _PRODUCT * matrices * paths
        return cls(plan.mesh.steps * overhead, plan.mesh.steps * arithmetic, compiling)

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
