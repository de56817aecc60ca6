"""Which rule serves a step of a given length."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._probing.model import Model
from .._rules.gauss import GaussRule, gauss_count
from .._rules.periodic import Cycle, PeriodicRule, spans_periods
from .._rules.rule import Averaging, Rule
from .._rules.table import batches, tabulated
from .._rules.times import Span, as_double
from .._rules.waveform import Waveform, WaveformRule
from .interpolation.tables import Table

_SHORT = 0.75  # a step is short if it is below this share of the longest


@dataclass(frozen=True)
class Quadrature:
    step: float  # the longest step that it was measured for
    period: Tensor | None = None
    harmonics: int = 0
    windows: int = 0  # periods sampled in a long step; 0 if every step takes Gauss nodes
    nodes: int = 1  # the fewest Gauss nodes
    fast_diffusion: bool = False
    error: float = 0.0  # known in advance, relative to the drift
    misfit: float = 0.0  # how far off the rule may be at a single time without being at fault
    waveform: Waveform | None = None  # in place of the Gauss and Fourier rules
    rough: bool = False  # whether only the waveform resolves the drift, and no harmonics do
    tables: tuple[Table, ...] = ()  # in place of all these, in the steps that they serve
    short_nodes: int = 1  # the fewest Gauss nodes in a step that is much shorter than the longest

    @property
    def length(self) -> float:
        return 0.0 if self.period is None else float(self.period.detach())

    @property
    def is_gauss(self) -> bool:
        """Whether a whole step takes Gauss nodes."""
        if self.waveform or self.tables:
            return False
        return self.period is None or not self.windows or not spans_periods(self.step / self.length, self.windows)

    @property
    def allowance(self) -> float:
        """The defect at a check node that the rule may have without being at fault."""
        return 2 * max([self.misfit, *(table.misfit for table in self.tables)])

    def rules(self, model: Model, starts: np.ndarray, lengths: np.ndarray) -> Iterator[tuple[np.ndarray, Rule]]:
        """Groups of these steps, as indices, each with its rule."""
        left = np.arange(len(starts))
        for table in reversed(self.tables):  # that of a fast diffusion is last, and serves a slow one too
            served = table.serves(starts[left], lengths[left])
            index, left = left[served], left[~served]
            for some in batches(index, table.size) if len(index) else ():
                entries = [table.entry(model, *step) for step in zip(starts[some].tolist(), lengths[some].tolist())]
                yield from ((some[group], rule) for group, rule in tabulated(lengths[some], entries))
        if self.waveform:
            for index in batches(left, 64 * self.waveform.count) if len(left) else ():
                yield index, WaveformRule(self.waveform, starts[index], lengths[index])
        elif len(left):
            yield from ((left[group], rule) for group, rule in self._regular_rules(lengths[left]))

    def _regular_rules(self, lengths: np.ndarray) -> Iterator[tuple[np.ndarray, Rule]]:
        sizes, size_of = np.unique(lengths, return_inverse=True)
        counts = self._gauss_counts(sizes)[size_of]
        regular = lengths == self.step
        if regular.any():
            yield np.flatnonzero(regular), self._rule(lengths[regular][:1], counts[regular][0])
        for count in np.unique(counts[~regular]):
            group = np.flatnonzero((counts == count) & ~regular)
            for index in batches(group, (count or 2 * self.harmonics + 1) ** 2):
                yield index, self._rule(lengths[index], count)

    def _rule(self, lengths: np.ndarray, gauss: int) -> Rule:
        if gauss or self.period is None:
            return GaussRule(lengths, int(gauss), self.fast_diffusion)
        return PeriodicRule(lengths, self.period, self.harmonics, self.windows, self.fast_diffusion)

    def _gauss_counts(self, lengths: np.ndarray) -> np.ndarray:
        """0 where the periodic rule serves."""
        counts = np.where(lengths < _SHORT * self.step, max(self.nodes, self.short_nodes), self.nodes)
        if self.period is None or not self.windows:
            return counts
        periodic = spans_periods(lengths / self.length, self.windows)
        if self.fast_diffusion and periodic.any():  # the weights are then lengths of time
            periodic[periodic] = (self._rule(lengths[periodic], 0).weights > 0).all(1)[:, 0].numpy()
        slow = self.windows if self.windows > 1 else 0
        needed = gauss_count(self.harmonics * lengths * ~periodic / self.length) + slow
        return np.where(periodic, 0, np.maximum(counts, needed))

    def averaging(self, rule: Rule, starts: np.ndarray, span: Span, origin: float) -> Averaging | None:
        if self.waveform and isinstance(rule, WaveformRule):
            return self.waveform.averaging(starts, origin)
        if self.period is None or self.rough or not isinstance(rule, GaussRule | PeriodicRule):
            return None
        cycle, t, leading = Cycle(self.harmonics), as_double(starts[:, None]), isinstance(rule, PeriodicRule)
        times = t + (rule.offsets[:, : cycle.count] if leading else self.period * cycle.phases)
        if not leading and self.length <= span.length:
            times = times - self.period * (times > span.end)
        micromotion = -self.period * cycle.antiderivative((origin - t[:, 0]) / self.period)[..., None]
        mean = micromotion.new_full((1, cycle.count, 1), 1 / cycle.count)
        return Averaging(torch.cat((times, t), 1), mean, micromotion, leading)

    def covering(self, old: "Quadrature") -> "Quadrature":
        """This one, enlarged to serve wherever the old one did."""
        same_period = abs(self.length - old.length) <= 1e-6 * old.length
        if old.windows and not self.windows and self.step < old.step:
            return replace(old, waveform=None, rough=False, tables=())
        merged = replace(
            self,
            step=max(self.step, old.step),
            nodes=max(self.nodes, old.nodes),
            short_nodes=max(self.short_nodes, old.short_nodes),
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
        return self.length, self.harmonics, self.windows, self.nodes, self.fast_diffusion, self.waveform, self.tables
