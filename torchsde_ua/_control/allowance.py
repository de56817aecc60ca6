"""The budget of a try of long steps, or of a twin that must be refined."""

import contextlib
import math
from collections.abc import Iterator

from torch import Tensor

from .._equation.equation import counter
from .._probing.model import Model
from .._signal.budget import meter
from .cost import CALL, sample_cost

_AROUND_A_CALL = 3  # times its own cost, with the calls of g and a planner's arithmetic beside it


class Declined(Exception):
    """A route of long steps cannot serve, or not within its budget."""


class Allowance:
    """The microseconds that a try of long steps may spend: in all, and from now on."""

    def __init__(self, whole: float) -> None:
        self.whole = self.left = whole

    def spend(self, microseconds: float) -> None:
        self.left -= microseconds
        if self.left < 0:
            raise Declined

    @contextlib.contextmanager
    def waived(self) -> Iterator[None]:
        """Nothing is paid for inside the block, which must bound its own work."""
        left, self.left = self.left, math.inf
        try:
            yield
        finally:
            self.left = left

    @contextlib.contextmanager
    def metered(self, model: Model) -> Iterator[None]:
        """Inside the block, all samples of the drift and of the signal are paid for."""
        outer, unit = counter.get(), sample_cost(model, 1) - sample_cost(model, 0)

        def count(calls: int, samples: Tensor) -> None:
            if outer:
                outer(calls, samples)
            self.spend(_AROUND_A_CALL * CALL * calls + unit * math.prod(samples.shape[:-1]))

        tokens = counter.set(count), meter.set(self.spend)
        try:
            yield
        finally:
            counter.reset(tokens[0])
            meter.reset(tokens[1])
