"""The one quadrature of long steps: how finely they sample the drift, and which builder makes the rule of each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._probing.model import Model
from .._rules.gauss import gauss_count, gauss_rule
from .._rules.periodic import FourierBasis, fourier_rule, spans_periods
from .._rules.rule import Averaging, Rule
from .._rules.table import batches, tabulated
from .._rules.times import Span, as_double, scatter
from .._rules.waveform import Waveform
from .interpolation.tables import Table

_SHORT = 0.75  # a step is short if it is below this share of the longest


@dataclass(frozen=True)
class Quadrature:
    """A step of many periods samples a few of them, its `windows`. A shorter one takes Gauss `nodes`.

    A method that follows the state puts those nodes on every panel of the signal. One that freezes the state takes
    `rules`: Fourier's in the windows, or those of empirical interpolation where a `waveform` or `tables` are fitted.
    """

    step: float  # the longest step that it was measured for
    period: Tensor | None = None  # where the weights are differentiable in it
    harmonics: int = 0
    windows: int = 0  # 0 if every step takes Gauss nodes throughout
    nodes: int = 1  # in a panel, or the fewest in a step
    fast_diffusion: bool = False
    error: float = 0.0  # known in advance, relative to the drift
    residual: float = 0.0  # how far off the rule may be at a single time without being at fault
    waveform: Waveform | None = None  # in place of the Gauss and Fourier rules
    rough: bool = False  # whether only the waveform resolves the drift, and no harmonics do
    tables: tuple[Table, ...] = ()  # in place of all these, in the steps that they serve
    short_nodes: int = 1  # the fewest Gauss nodes in a step that is much shorter than the longest
    splits: int = 1  # the parts into which each of the signal's panels is divided
    dtype: torch.dtype | None = None  # in which a step computes, if not in that of the state

    @property
    def length(self) -> float:
        return 0.0 if self.period is None else float(self.period.detach())

    @property
    def is_gauss(self) -> bool:
        """Whether a whole step takes Gauss nodes."""
        if self.waveform or self.tables:
            return False
        return self.period is None or not self.windows or not spans_periods(self.step / self.length, self.windows)

    def rules(
        self, model: Model, starts: np.ndarray, lengths: np.ndarray, origin: float | None
    ) -> Iterator[tuple[np.ndarray, Rule, Averaging | None]]:
        """Groups of these steps, as indices, each with its rule. With an `origin`, that of a period follows."""
        left, span = np.arange(len(starts)), model.span
        checks = (lengths * scatter(np.round((starts - span.start) / self.step)))[:, None]
        for table in reversed(self.tables):  # that of a fast diffusion is last, and serves a slow one too
            served = table.serves(starts[left], lengths[left])
            index, left = left[served], left[~served]
            for some in batches(index, table.size) if len(index) else ():
                entries = table.entries_of(model, starts[some], lengths[some])
                yield from ((some[group], rule, None) for group, rule in tabulated(lengths[some], entries))
        if not len(left):
            return
        if self.waveform:
            for index in batches(left, 64 * self.waveform.count):
                averaging = None if origin is None else self.waveform.averaging(starts[index], origin, span.end)
                yield index, self.waveform.rule(starts[index], lengths[index], checks[index], span.end), averaging
            return
        for group, own, gauss in self._groups(lengths[left]):
            index, rule = left[group], self._regular(own, checks[left[group]], gauss)
            yield index, rule, self._averaging(rule, not gauss, starts[index], span, origin)

    def _groups(self, lengths: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Indices, their lengths and their Gauss nodes. Whole steps share one length, and so their weights."""
        sizes, size_of = np.unique(lengths, return_inverse=True)
        counts, is_whole = self._gauss_counts(sizes)[size_of], lengths == self.step
        if is_whole.any():
            yield np.flatnonzero(is_whole), np.array([self.step]), int(counts[is_whole][0])
        for count in np.unique(counts[~is_whole]).tolist():
            for index in batches(np.flatnonzero((counts == count) & ~is_whole), (count or 2 * self.harmonics + 1) ** 2):
                yield index, lengths[index], count

    def _regular(self, lengths: np.ndarray, checks: np.ndarray, gauss: int) -> Rule:
        if gauss or self.period is None:
            return gauss_rule(lengths, checks, gauss, self.fast_diffusion)
        return fourier_rule(lengths, checks, self.period, self.harmonics, self.windows, self.fast_diffusion)

    def _gauss_counts(self, lengths: np.ndarray) -> np.ndarray:
        """0 where the periodic rule serves."""
        counts = np.where(lengths < _SHORT * self.step, max(self.nodes, self.short_nodes), self.nodes)
        if self.period is None or not self.windows:
            return counts
        periodic = spans_periods(lengths / self.length, self.windows)
        if self.fast_diffusion and periodic.any():  # the weights are then lengths of time
            periodic[periodic] = (
                (self._regular(lengths[periodic], np.zeros((1, 1)), 0).weights > 0).all(1)[:, 0].numpy()
            )
        slow = self.windows if self.windows > 1 else 0
        needed = gauss_count(self.harmonics * lengths * ~periodic / self.length) + slow
        return np.where(periodic, 0, np.maximum(counts, needed))

    def _averaging(
        self, rule: Rule, leading: bool, starts: np.ndarray, span: Span, origin: float | None
    ) -> Averaging | None:
        if origin is None or self.period is None or self.rough:
            return None
        cycle, t = FourierBasis(self.harmonics), as_double(starts[:, None])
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
            residual=max(self.residual, old.residual),
        )
        if not same_period:
            return merged
        windows = max(self.windows, old.windows) if self.windows else 0
        return replace(merged, period=old.period, harmonics=max(self.harmonics, old.harmonics), windows=windows)

    @property
    def sampling(self) -> tuple[object, ...]:
        """What decides the rules."""
        fitted = self.waveform, self.tables
        return self.length, self.harmonics, self.windows, self.nodes, self.splits, self.fast_diffusion, *fitted
