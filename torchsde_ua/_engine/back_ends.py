"""Chooses how the steps are run.

With the option `compile`, the first of these that can run them is used: the native loop, `torch.compile`, eager torch.
"""

import contextlib
from collections.abc import Container, Iterable, Sequence

import numpy as np
from torch import Tensor

from .._equation.ambient import transformed
from .._equation.equation import Equation
from .._methods.step import Block, Increment, State
from .._planning.plan import Plan
from .._planning.schedule import Schedule
from .._report import Report
from .._rules.mesh import Mesh
from .backend import Backend, StepLog
from .brownian import NoiseSource
from .eager import Eager
from .flat import Closure, Uncompilable
from .inductor import compiled_kernel
from .native.graph import Unsupported
from .native.machine import NoNumba, available
from .native.stepping import Native
from .outputs import partial_steps

UNDER_A_TRANSFORM = "it runs under `torch.func` or forward-mode differentiation"


def choose_backend(plan: Plan, repays: bool, report: Report) -> Backend:
    """Without the option, only the native loop is tried, and only if it `repays` its compiling."""
    option = False if plan.settings.plain else plan.settings.compile
    if option is None and repays and plan.model.y.is_cpu and not transformed() and available():
        with contextlib.suppress(Uncompilable):
            return Compiled(plan, Closure(plan.model, plan.method), True, Report())
    if not option:
        return Eager(plan)
    try:
        if transformed():
            raise Uncompilable(UNDER_A_TRANSFORM)
        return Compiled(plan, Closure(plan.model, plan.method), plan.method.takes_panels, report)
    except Uncompilable as reason:
        report_eager_steps(reason, report)
        return Eager(plan)


def report_eager_steps(reason: object, report: Report) -> None:
    if isinstance(reason, NoNumba):
        _report_no_numba(reason, report)
    else:
        text = f"The step could not be compiled, so it ran eagerly: {reason}. Drop `compile` to avoid the attempt."
        report.add("compile", text)


def _report_no_numba(reason: NoNumba, report: Report) -> None:
    report.add(
        "numba",
        f"`compile` could not build its loop of machine code, and took a slower route: {reason}. "
        "Run: pip install --upgrade 'numba>=0.62'",
    )


class Compiled:
    """A back end that starts with the native loop, and falls back to `torch.compile` and then to eager steps."""

    def __init__(self, plan: Plan, closure: Closure, only_native: bool, report: Report) -> None:
        self._only_native = only_native
        self._plan, self._closure, self._report = plan, closure, report
        self._chosen: Backend = Native(plan, closure)

    def run(
        self, equation: Equation, block: Block, mesh: Mesh, noise: NoiseSource, state: State, wanted: Container[int]
    ) -> StepLog:
        try:
            return self._chosen.run(equation, block, mesh, noise, state, wanted)
        except (Unsupported, Uncompilable) as reason:
            if isinstance(reason, NoNumba):
                _report_no_numba(reason, self._report)
            if isinstance(reason, Uncompilable) or self._only_native:
                report_eager_steps(reason, self._report)
                self._chosen = Eager(self._plan)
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
