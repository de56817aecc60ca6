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
from .._equation.user_sde import UserSDE
from .._methods.collocation.scheme import Collocation
from .._methods.linear.scheme import Affine
from .._planning.plan import Plan
from .._rules.mesh import Mesh
from .._signal.signal import Signal
from .loop import StepLoop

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

    @classmethod
    def of(cls, loop: StepLoop) -> "Summary":
        plan = loop.plan
        return cls(
            plan.method.name + _details(plan),
            plan.mesh,
            plan.signal,
            plan.period or plan.signal.period,
            plan.settings.jumps,
            _linear_part(plan),
            len(plan.model.y),
            loop.backend.describe(),
        )


def _details(plan: Plan) -> str:
    method, rule = plan.method, plan.rule
    if isinstance(method, Affine):
        stages = method.noise_stages
        return ", by the exact flow" + f", with the noise at {stages} times of a step" * bool(stages)
    if isinstance(method, Collocation):
        leaps = f" in {rule.windows} periods of a step" * plan.leaps
        return f", with {method.sweeps} sweeps on panels of {rule.nodes} nodes{leaps}"
    return ""


def _linear_part(plan: Plan) -> str:
    if plan.is_exact:
        return f"the whole drift, with rates up to about {plan.model.rate:.3g}"
    parts = []
    if plan.fast is not None:
        rates = plan.fast.frequencies
        parts.append(f"rotating modes ({len(rates)}), at angular frequencies up to {rates.max():.6g}")
    if decay := plan.model.decay:
        parts.append(f"decaying modes ({np.count_nonzero(decay.rates)}), at rates up to {decay.fastest:.6g}")
    source = "found" if plan.settings.fast_linear is None else "declared"
    return f"{source}: {'; '.join(parts)}" if parts else "none"


@dataclass
class Account:
    """Collects the seconds of each stage of a solve, and the calls of the drift in it."""

    summary: Summary = field(init=False)
    seconds: dict[str, float] = field(default_factory=dict)
    calls: dict[str, np.ndarray] = field(default_factory=dict)  # the calls, and the samples on single paths
    _counted: np.ndarray = field(default_factory=lambda: np.zeros(2, int))
    _since: float = field(default_factory=time.perf_counter)

    def counting(self, user: UserSDE) -> UserSDE:
        """Return the SDE with a drift that counts its calls here."""

        def f(t: Tensor, y: Tensor) -> Tensor:
            self._counted[0] += 1
            return user.f(t, y)

        return user._replace(f=f)

    def count_samples(self, calls: int, samples: Tensor) -> None:
        self._counted[1] += math.prod(samples.shape[:-1])

    def close(self, stage: str) -> None:
        """Book all since the last stage under this name."""
        now = time.perf_counter()
        self.seconds[stage] = self.seconds.get(stage, 0) + now - self._since
        self.calls[stage] = self.calls.get(stage, 0) + self._counted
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
    token = counter.set(account.count_samples if counts_calls else None)
    try:
        yield account
    finally:
        counter.reset(token)


def _listed(numbers: np.ndarray) -> str:
    more = f", and {len(numbers) - _LISTED:,} more" if len(numbers) > _LISTED else ""
    return ", ".join(f"{x:.6g}" for x in numbers[:_LISTED]) + more or "none"
