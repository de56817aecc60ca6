"""The levels of the multilevel estimate, and the sampler that adds paths to them in batches and across ranks."""

import functools
import math
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .allotting import next_count
from .averaging import averaging_error
from .points import REPLICATES
from .problem import Discretisation, Integrand, SolvedBatch
from .ranks import Ranks
from .tally import Tally

_COMPARED = 256  # paths whose last states are kept


@dataclass
class Level:
    """The first `count` points of every replicate, solved with one scheme."""

    scheme: Discretisation
    count: int = 0  # one of those that `next_count` gives
    steps: int = 0  # the steps that a path took; a solve adds some where the SDE jumps in t
    tally: Tally = field(init=False)
    ends: Tensor = field(init=False)  # the last states of its first paths
    messages: dict[str, str] = field(default_factory=dict)  # the solves' warnings, by topic
    lost: str | None = None  # says what stopped being finite, if anything did; the tally is then incomplete
    pace: float = 0.0  # the seconds that a point took, in the latest round
    averaging: Tensor | float = 0.0  # the solves' own estimate of the error that stays when the step is halved


class _Share(NamedTuple):
    """What one rank found on its part of a level's new points."""

    tally: Tally | None
    messages: dict[str, str]
    lost: str | None
    averaging: Tensor | float
    steps: int
    paths: int
    ends: Tensor | None = None


class Sampler:
    """Solves the paths of the levels.

    Attributes:
        paths: The number of paths solved so far, on all levels and ranks.
    """

    def __init__(self, problem: Integrand, ranks: Ranks, bar: Any, deadline: float) -> None:
        self.problem, self.paths, self._ranks, self._bar, self._deadline = problem, 0, ranks, bar, deadline

    def agreed(self, value: Any) -> Any:
        """Return the value that rank 0 has."""
        return self._ranks.each(lambda: value)[0]

    def seconds_left(self) -> float:
        return self.agreed(self._deadline - time.perf_counter()) if self._deadline < math.inf else math.inf

    def extend(self, level: Level, count: int) -> None:
        """Grow the level to `count` points in each replicate. If a path is not finite, only `level.lost` says so."""
        if self._bar is not None:
            self._bar.n, self._bar.total = self.paths, self.paths + (count - level.count) * REPLICATES
            self._bar.set_postfix_str(f"{level.scheme.route.method}, dt={level.scheme.dt:.3g}")
        start = time.perf_counter()
        shares = self._ranks.each(lambda: self._solve_share(level, count))
        level.pace = self.agreed(time.perf_counter() - start) / (count - level.count)
        tallies = ([level.tally] if level.count else []) + [share.tally for share in shares if share.tally]
        for share in shares:
            self.paths += share.paths
            level.messages |= share.messages
            level.lost, level.steps = level.lost or share.lost, max(level.steps, share.steps)
            level.averaging = torch.maximum(torch.as_tensor(level.averaging), torch.as_tensor(share.averaging))
        if not level.lost:
            if not level.count:
                level.ends = next(share.ends for share in shares if share.ends is not None)
            level.tally, level.count = functools.reduce(Tally.joined, tallies), count

    def _solve_share(self, level: Level, count: int) -> _Share:
        """Solve this rank's part of the new points. The first batch is also checked for independent paths."""
        counts = [next_count(level.count) if level.count else 1]
        while counts[-1] < count:
            counts.append(next_count(counts[-1]))
        share, mine = _Share(None, {}, None, 0.0, 0, 0), self._ranks.share(range(level.count, count))
        for points in self.problem.batches(level.scheme, mine):
            with torch.no_grad():
                batch = self.problem.solve(level.scheme, points)
                paths = len(points) * REPLICATES
                if self._bar is not None:
                    self._bar.update(len(points) / len(mine) * (count - level.count) * REPLICATES)
                share = share._replace(
                    messages=share.messages | batch.report.messages, lost=self._lost(batch), paths=share.paths + paths
                )
                if share.lost:
                    break
                if points.start == mine.start:
                    self.problem.functions.check_independent(batch.ys)
                    share = share._replace(
                        averaging=averaging_error(self.problem, batch, level.scheme.route.method),
                        steps=batch.steps,
                        ends=batch.ys[-1, :_COMPARED].cpu(),
                    )
                tally = Tally.of(batch.ys, batch.values, points, counts, self.problem.observe)
            share = share._replace(tally=share.tally.joined(tally) if share.tally else tally)
        return share

    def _lost(self, batch: SolvedBatch) -> str | None:
        """Return a message if a path or a value of `fn` is not finite, and otherwise None."""
        for name, by_time in (("A path", batch.ys), ("The value of `fn`", batch.values.movedim(2, 0))):
            if not by_time.sum().isfinite():
                finite = [bool(x.isfinite().all()) for x in by_time]
                when = self.problem.times[finite.index(False) if False in finite else -1]
                return f"{name} stopped being finite by t={when:.6g}"
        return None
