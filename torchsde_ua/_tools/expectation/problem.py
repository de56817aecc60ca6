"""Solves any range of paths at any step, the same paths every time."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._report import Report
from ..._rules.times import Span, scattered
from ..find_period import find_period
from .bridge import FEWEST_CACHED
from .contract import Functions
from .initial import Initial
from .points import REPLICATES, Points
from .routes import Route, Solve, chosen, count_steps

_BATCH_PATHS = 2**15  # the largest batch; a larger one is no faster for each path
_BATCH_ENTRIES = 2**22  # the most entries in the outputs of one solve, and in the Brownian values that it keeps
_TIMES_SAMPLED = 8
_PILOTED_BATCHES = 100  # about the work of all levels, in solves of the pilot

STRONG = "ua_stroboscopic"  # the error that stays is that of resolving a period, not of averaging over one


class Discretisation(NamedTuple):
    """A route and its step."""

    route: Route
    dt: float


class SolvedBatch(NamedTuple):
    """The results of one solve."""

    ys: Tensor  # (times, paths, d)
    values: Tensor  # (points, replicates, times, entries)
    steps: int
    report: Report


class Integrand:
    """The SDE, its initial law and its noise, as a deterministic function of the points.

    Attributes:
        times: `ts`, and a few more times if its second entry is very early.
        shown: The indices of `ts` in `times`.
    """

    def __init__(
        self,
        functions: Functions,
        initial: Initial,
        points: Points,
        ts: Tensor | Sequence[float],
        longest_step: float,
        options: Mapping[str, Any],
    ) -> None:
        self.functions, self.initial, self._points, self._options = functions, initial, points, options
        self.span = Span(functions.times[0], functions.times[-1])
        self._given_ts = ts
        early = self._as_ts(list(_early_times(functions.times, longest_step)))
        self.times: list[float] = sorted({*functions.times, *map(float, early)})
        places = {time: place for place, time in enumerate(self.times)}
        self.shown = [places[time] for time in functions.times]

    def steps(self, dt: float) -> int:
        return count_steps(self.span, dt)

    @functools.cached_property
    def period(self) -> float | None:
        """The period of the SDE in t, or None if none is found."""
        sde, y0 = self.functions.sde, self.initial.draw(range(1)).detach()
        with contextlib.suppress(ValueError), Report().listening():
            return find_period(sde, y0, self._given_ts, SimpleNamespace(shape=(len(y0), self.functions.channels)))
        return None

    def batches(self, scheme: Discretisation, points: range, most_paths: int = _BATCH_PATHS) -> Iterator[range]:
        """Split the points into ranges that are small enough for one solve."""
        channels = self.functions.channels
        width = len(self.times) * max(self.initial.like.numel(), self.functions.shape.numel())
        width = max(width, FEWEST_CACHED * channels, scheme.route.width(scheme.dt, channels))
        size = max(min(most_paths, _BATCH_PATHS, _BATCH_ENTRIES // width) // REPLICATES, 1)
        return (points[i : i + size] for i in range(0, len(points), size))

    def solve(self, scheme: Discretisation, points: range, **defaults: Any) -> SolvedBatch:
        """Solve the paths of these points. `defaults` are options that the user's own options override."""
        y0 = self.initial.draw(points)
        with Report(wants="averaging").listening() as report:
            solve = self._solve(points, y0, self.times, defaults)
            ys, steps = scheme.route.solve(solve, scheme.dt) if self.span.length else (y0[None], 0)
        values = self.observe(ys)
        if (score := self.initial.score(y0)) is not None:
            values = values * score.cpu().view(len(points), REPLICATES, 1, 1)
        return SolvedBatch(ys, values, steps, report)

    def piloted(self, tolerance: float, points: range) -> Discretisation:
        """The route and the step that the controller chooses for these paths, on noise of its own."""
        with torch.no_grad():
            pilot = self._solve(points, self.initial.draw(points), self.times, {"tolerance": tolerance})
            return Discretisation(*chosen(pilot, _PILOTED_BATCHES))

    def first_step(self, scheme: Discretisation, points: range) -> None:
        """Take one step with a graph, so that the caller can measure what autograd saves."""
        end = min(self.span.start + scheme.dt, self.span.end)
        y0 = self.initial.draw(points).detach().requires_grad_()
        if end > self.span.start:
            with Report().listening():
                scheme.route.solve(self._solve(points, y0, [self.span.start, end], {}), scheme.dt)

    def observe(self, ys: Tensor) -> Tensor:
        """Return `fn` of each state, in double precision on the CPU, laid out as `SolvedBatch.values`."""
        values = self.functions.observe(ys.flatten(0, 1)).cpu()
        values = values.to(torch.complex128 if values.is_complex() else torch.float64)
        return values.reshape(len(ys), ys.shape[1] // REPLICATES, REPLICATES, -1).permute(1, 2, 0, 3)

    def fingerprint(self) -> Tensor:
        """Return one row of values of `fn`, f and g, at a few initial states and times across the span."""
        y = self.initial.draw(range(1))
        seen = [y, self.functions.observe(y), self.initial.score(y)]
        for time in self.span.places(scattered(_TIMES_SAMPLED)).tolist():
            seen += self.functions.evaluate(time, y).values()
        return torch.cat([x.cpu().to(y.dtype.to_complex()).reshape(1, -1) for x in seen if x is not None], 1)

    def _solve(self, points: range, y0: Tensor, times: list[float], defaults: Mapping[str, Any]) -> Solve:
        def normal(first: int, count: int) -> Tensor:
            return self._points.normal(points, self.initial.coordinates + first, count)

        options = {**defaults, **self._options}
        return Solve(self.functions.sde, y0, self._as_ts(times), options, normal, self.functions.channels)

    def _as_ts(self, times: list[float]) -> Any:
        """Return the times in the form in which the user gave `ts`, since that decides the dtype of `t`."""
        given = self._given_ts
        return given.new_tensor(times) if isinstance(given, Tensor) and given.is_floating_point() else times


def _early_times(times: Sequence[float], longest_step: float) -> Iterator[float]:
    """Yield extra output times at which to measure the error of very early outputs.

    An output within the first step is the same at dt and dt / 2, so its error must be read a little later.
    """
    offset = longest_step / 2
    while len(times) > 1 and offset > times[1] - times[0]:
        if not any(offset <= time - times[0] < 1.5 * offset for time in times):
            yield times[0] + offset
        offset /= 2
