"""The interface between the loop and the way that its steps are run."""

from collections.abc import Container
from typing import Protocol

from .._checks.step_log import StepLog
from .._equation.equation import Equation
from .._planning.plan import Block
from .._planning.step import State
from .._rules.mesh import Mesh
from .brownian import Source


class Backend(Protocol):
    """A way to run the steps of a method."""

    def run(
        self, equation: Equation, block: Block, mesh: Mesh, noise: Source, state: State, wanted: Container[int]
    ) -> StepLog:
        """Take a block of consecutive steps. The log holds the states at both ends and at the `wanted` mesh points."""

    def describe(self) -> str:
        """Say how the steps ran, and why."""
