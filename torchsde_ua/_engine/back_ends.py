"""Chooses how the steps are run.

With the option `compile`, the first of these that can run them is used: the native loop, `torch.compile`, eager torch.
"""

import contextlib
import math
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._checks.step_log import StepLog
from .._equation.ambient import transformed
from .._equation.equation import Equation
from .._error.cost import samples_in_step, solve_cost
from .._planning.plan import Block, Plan
from .._planning.schedule import Schedule
from .._planning.step import Increment, State
from .._probing.time_traits import work
from .._report import Report
from .._rules.mesh import Mesh
from .backend import Backend
from .brownian import Source
from .eager import Eager
from .flat import Closure, Uncompilable
from .inductor import compiled_kernel
from .native.graph import Unsupported
from .native.machine import NoNumba, available
from .native.stepping import Native
from .outputs import partial_steps
from .request import Request

# What compiling takes, in the units of `solve_cost`: at least, and for each entry that a batch of samples computes.
_COMPILING, _AN_ENTRY = 1e6, 500
_LARGEST = 2e4  # of those entries; the compiler's time and memory grow faster than their number


def choose_backend(schedule: Schedule, request: Request, report: Report) -> Backend:
    """Return the back end for the plan, and add a warning if compilation was asked for but is impossible."""
    plan = schedule.plan
    may_compile = request.repeats and plan.settings.compile is None and not plan.settings.plain and plan.model.y.is_cpu
    if may_compile and not transformed() and Cost.of(schedule, request).repays_compiling() and available():
        with contextlib.suppress(Uncompilable):
            return Compiled(plan, Closure(plan.model, plan.method), True, Report())
    if not plan.settings.compile or plan.settings.plain:
        return Eager(plan)
    if request.controller:
        report.add("compile", "Adaptive steps cannot be compiled, so they ran eagerly. Use a fixed `dt`.")
        return Eager(plan)
    try:
        if transformed():
            raise Uncompilable("it runs under `torch.func` or forward-mode differentiation")
        return Compiled(plan, Closure(plan.model, plan.method), request.method.has_inner_loops, report)
    except Uncompilable as reason:
        return _eagerly(plan, reason, report)


class Cost(NamedTuple):
    """Of a solve, in the units of `solve_cost`. A `factor` multiplies its steps.

    It knows neither the option `compile`, nor the device, nor whether numba is there, so none of them changes a choice.
    """

    overhead: float
    arithmetic: float
    compiling: float = math.inf  # its share of that, among the solves that are to come

    @classmethod
    def of(cls, schedule: Schedule, request: Request) -> "Cost":
        """Compiling a gradient takes several times as long as compiling the steps."""
        plan, cost = schedule.plan, cls(*solve_cost(schedule, len(request.state[0])))
        size = samples_in_step(schedule) / plan.method.calls * work(plan.model)
        if size >= _LARGEST or not request.repeats:
            return cost
        compiling = (_COMPILING + _AN_ENTRY * size) * (10 if plan.model.trained else 1)
        return cost._replace(compiling=compiling / request.repeats)

    def repays_compiling(self, factor: float = 1.0) -> bool:
        return factor * (self.overhead + self.arithmetic / 2) > self.compiling

    def expected(self, factor: float = 1.0) -> float:
        """On the back end that it would get. Any rival would be compiled too, so only a part of that counts."""
        eager = factor * (self.overhead + self.arithmetic)
        compiled = self.compiling / 3 + factor * (self.overhead / 100 + self.arithmetic / 4)
        return min(eager, compiled) if self.repays_compiling(factor) else eager


def _eagerly(plan: Plan, reason: Exception, report: Report) -> Backend:
    """Report why compilation failed, and return the eager back end."""
    message = f"The step could not be compiled, so it ran eagerly: {reason}. Drop `compile` to avoid the attempt."
    report.add("compile", message)
    return Eager(plan)


class Compiled:
    """A back end that starts with the native loop, and falls back to `torch.compile` and then to eager steps."""

    def __init__(self, plan: Plan, closure: Closure, only_native: bool, report: Report) -> None:
        self._only_native = only_native
        self._plan, self._closure, self._report = plan, closure, report
        self._chosen: Backend = Native(plan, closure)

    def run(
        self, equation: Equation, block: Block, mesh: Mesh, noise: Source, state: State, wanted: Container[int]
    ) -> StepLog:
        try:
            return self._chosen.run(equation, block, mesh, noise, state, wanted)
        except (Unsupported, Uncompilable) as reason:
            if isinstance(reason, NoNumba):
                self._report.add(
                    "numba",
                    f"`compile` could not build its loop of machine code, and took a slower route: {reason}. "
                    "Run: pip install --upgrade 'numba>=0.62'",
                )
            if isinstance(reason, Uncompilable) or self._only_native:
                self._chosen = _eagerly(self._plan, reason, self._report)
            else:
                self._chosen = Eager(self._plan, compiled_kernel(self._plan, self._closure))
        return self.run(equation, block, mesh, noise, state, wanted)

    def describe(self) -> str:
        return self._chosen.describe()

    def partial_steps(
        self,
        schedule: Schedule,
        starts: np.ndarray,
        ends: np.ndarray,
        increments: Sequence[Increment],
        states: Sequence[State],
    ) -> Iterable[tuple[np.ndarray, Iterable[Tensor]]]:
        """Take the steps to outputs between mesh points, in the native loop if the whole steps ran in it.

        The arguments and the result are those of `outputs.partial_steps`.
        """
        if isinstance(self._chosen, Native):
            with contextlib.suppress(Unsupported, Uncompilable):
                return [
                    (block.numbers, self._chosen.partial_steps(schedule.plan.model.equation, block, increments, states))
                    for block in schedule.between(starts, ends)
                ]
        return partial_steps(schedule.plan, starts, ends, increments, states)
