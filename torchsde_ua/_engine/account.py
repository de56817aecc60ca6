"""The account of a solve that `explain` shows."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._equation.equation import counter
from .._rules.mesh import Mesh
from .._signal.signal import Signal
from .loop import Loop

_LISTED = 4  # numbers of a longer list that are shown


class Summary(NamedTuple):
    """The steps that a solve took."""

    method: str
    mesh: Mesh
    signal: Signal
    period: float | None
    jumps: tuple[float, ...]
    linear_part: str
    paths: int
    backend: str
    fixed_step: tuple[str, float]  # a named method and a `dt` that take steps like these

    @classmethod
    def of(cls, loop: Loop) -> "Summary":
        plan = loop.plan
        return cls(
            plan.method.name + plan.details,
            plan.mesh,
            plan.signal,
            plan.quadrature.length or plan.signal.period,
            plan.settings.jumps,
            plan.linear_part,
            len(plan.model.y),
            loop.backend.describe(),
            (plan.method.name, plan.stepping.mesh.dt),
        )


@dataclass
class Account:
    """Collects the seconds of each stage of a solve, and the calls of the drift in it."""

    summary: Summary = field(init=False)
    seconds: dict[str, float] = field(default_factory=dict)
    calls: dict[str, np.ndarray] = field(default_factory=dict)  # the calls, and the samples on single paths
    _counted: np.ndarray = field(default_factory=lambda: np.zeros(2, int))
    _since: float = field(default_factory=time.perf_counter)

    def count(self, calls: int, samples: Tensor) -> None:
        self._counted += calls, math.prod(samples.shape[:-1])

    def close(self, stage: str) -> None:
        """Book all since the last stage under this name."""
        now = time.perf_counter()
        self.seconds[stage], self.calls[stage] = now - self._since, self._counted
        self._since, self._counted = now, np.zeros(2, int)

    def rows(self) -> dict[str, str]:
        summary, signal, period = self.summary, self.summary.signal, self.summary.period
        lengths = np.diff(summary.mesh.points)
        steps = (
            f"{lengths.max():.4g}"
            if np.ptp(lengths) < 1e-6 * lengths.max()
            else f"{lengths.min():.3g} to {lengths.max():.3g}"
        )
        rows = {
            "method": summary.method,
            "steps": f"{summary.mesh.steps:,} of length {steps}",
            "period": f"{period:.6g}" if period else "none",
            "frequencies": _listed(np.unique(signal.frequencies)),
            "breakpoints": _listed(np.union1d(signal.profile().breakpoints, summary.jumps)),
            "linear part": summary.linear_part,
        }
        if signal.cycle.phases:
            rows["breakpoints"] = f"{len(signal.cycle.phases)} in each period; others: {rows['breakpoints']}"
        calls, samples = self.calls["stepping"]
        others = sum(self.calls.values(), np.zeros(2, int))[0] - calls
        return rows | {
            "calls of f": f"{calls:,} in stepping, and {others:,} in planning and measuring",
            "samples of f": f"{samples / summary.paths:,.0f} for each path in stepping",
            "back end": summary.backend,
            "time": ", ".join(f"{seconds:.2g} s {stage}" for stage, seconds in self.seconds.items()),
        }


@contextlib.contextmanager
def accounting(counts_calls: bool) -> Iterator[Account]:
    account = Account()
    token = counter.set(account.count if counts_calls else None)
    try:
        yield account
    finally:
        counter.reset(token)


def _listed(numbers: np.ndarray) -> str:
    more = f", and {len(numbers) - _LISTED:,} more" if len(numbers) > _LISTED else ""
    return ", ".join(f"{x:.6g}" for x in numbers[:_LISTED]) + more or "none"
