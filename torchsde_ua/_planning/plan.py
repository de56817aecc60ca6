"""The outcome of planning: which rule serves a step of a given length."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._rules import GaussRule, PeriodicRule, Rule, gauss_count, spans_periods


@dataclass(frozen=True)
class Plan:
    step: float  # the longest step that it was measured for
    period: Tensor | None = None
    harmonics: int = 0
    windows: int = 0  # periods sampled in a long step; 0 if every step takes Gauss nodes
    nodes: int = 1  # the fewest Gauss nodes
    fast_diffusion: bool = False
    error: float = 0.0  # known in advance, relative to the drift
    misfit: float = 0.0  # how far off the rule may be at a single time without being at fault

    @property
    def length(self) -> float:
        return 0.0 if self.period is None else float(self.period.detach())

    def rule(self, h: float) -> Rule:
        if self.period is None or not self.windows:
            return GaussRule(h, self.nodes)
        if spans_periods(h, self.length, self.windows):
            rule = PeriodicRule(h, self.period, self.harmonics, self.windows)
            if not self.fast_diffusion or rule.weights.min() > 0:  # the weights are then lengths of time
                return rule
        slow = self.windows if self.windows > 1 else 0
        return GaussRule(h, max(self.nodes, gauss_count(self.harmonics * h / self.length) + slow))

    def covering(self, old: "Plan") -> "Plan":
        """This plan, enlarged to serve wherever the old one did."""
        same_period = abs(self.length - old.length) <= 1e-6 * old.length
        if old.windows and not self.windows and self.step < old.step:
            return old
        merged = replace(
            self,
            step=max(self.step, old.step),
            nodes=max(self.nodes, old.nodes),
            fast_diffusion=self.fast_diffusion or old.fast_diffusion,
            error=max(self.error, old.error),
            misfit=max(self.misfit, old.misfit),
        )
        if not same_period:
            return merged
        windows = max(self.windows, old.windows) if self.windows else 0
        return replace(merged, period=old.period, harmonics=max(self.harmonics, old.harmonics), windows=windows)

    @property
    def sampling(self) -> tuple[object, ...]:
        """What decides the rules."""
        return self.length, self.harmonics, self.windows, self.nodes, self.fast_diffusion
