"""The interface between the loop and the way that its steps are run."""

from collections.abc import Container
from typing import Protocol

from .._checks.trace import Trace
from .._equation.equation import Equation
from .._methods.method import State
from .._planning.plan import Block
from .._rules.mesh import Mesh
from .brownian import Source


class Backend(Protocol):
    def run(
        self, equation: Equation, block: Block, mesh: Mesh, noise: Source, state: State, wanted: Container[int]
    ) -> Trace:
        """Take a block of consecutive steps. The trace holds the states at its ends and at the `wanted` points."""
