"""The one budget that bounds the cost of reading a signal and of planning for it."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

from .. import _progress as progress

MOST_WORK = 6e7  # of one scan through the span, which then takes about a minute
MOST_CALLS = 1e6  # of one scan through the span, where each sample is a call from Python
ENTRIES_A_UNIT = 500  # of plain arithmetic on tensors, that take as long as one sample of a small SDE
_ANALYSED = 4  # microseconds for a unit of work, with the analysis of its samples

# If set, it is told the microseconds of work on the signal, so that a caller can bound a whole try.
meter: ContextVar[Callable[[float], None] | None] = ContextVar("meter", default=None)


class OverBudget(Exception):
    """A scan has cost more than it may, or is sure to."""


@dataclass
class Budget:
    """What is left to spend. The unit of work is one batched sample of a small SDE: about a microsecond."""

    samples: float = math.inf
    work: float = math.inf

    @classmethod
    def of_a_scan(cls, scan_limit: float | None, batched: bool) -> "Budget":
        """The limit past which a solve is refused. The option `scan_limit` replaces it by a number of samples."""
        if scan_limit is not None:
            return cls(samples=scan_limit)
        return cls(work=MOST_WORK) if batched else cls(samples=MOST_CALLS)

    def capped(self, samples: float = math.inf, work: float = math.inf) -> "Budget":
        """A separate budget, no larger than this one."""
        return Budget(min(self.samples, samples), min(self.work, work))

    def expect(self, samples: float, cost: float) -> None:
        """Raise `OverBudget` unless so many samples, of this work each, can still be paid for."""
        if samples > self.samples or samples * cost > self.work:
            raise OverBudget

    def spend(self, samples: float, cost: float) -> None:
        self.expect(samples, cost)
        progress.advance(0)
        if pay := meter.get():
            pay(_ANALYSED * samples * cost)
        self.samples -= samples
        self.work -= samples * cost
