"""Solves any range of paths at any step, the same paths every time."""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
import torchsde
from torch import Tensor

from ..._methods.collocation.planner import DEFAULT_ORDER
from ..._plugin.options import Options
from ..._report import Report
from ..._rules.times import Span, scattered
from ..find_period import find_period
from .bridge import FEWEST_CACHED, Bridge, coarse_first
from .contract import Functions
from .initial import Initial
from .points import REPLICATES, Points

_BATCH_PATHS = 2**15  # the largest batch; a larger one is no faster for each path
_BATCH_ENTRIES = 2**22  # the most entries in the outputs of one solve, and in the Brownian values that it keeps
_KNOTS_BEFORE_OUTPUTS = 2  # this many halvings of the span affect every output, so they take the best coordinates
_TIMES_SAMPLED = 8
_PILOTED_BATCHES = 100  # about the work of all levels, in solves of the pilot

STRONG = "ua_stroboscopic"  # its hidden error is that of resolving a period, not of averaging over one


class Scheme(NamedTuple):
    """A method and its step."""

    method: str
    dt: float


class Batch(NamedTuple):
    """The results of one solve."""

    ys: Tensor  # (times, paths, d)
    values: Tensor  # (points, replicates, times, entries)
    report: Report


class Problem:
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
        self._given_ts, self.repeats = ts, 0.0  # the latter as in `Request`
        early = self._as_ts(list(_early_times(functions.times, longest_step)))
        self.times: list[float] = sorted({*functions.times, *map(float, early)})
        places = {time: place for place, time in enumerate(self.times)}
        self.shown = [places[time] for time in functions.times]

    def steps(self, dt: float) -> int:
        return math.ceil(self.span.length / dt - 1e-7)

    @functools.cached_property
    def period(self) -> float | None:
        """The period of the SDE in t, or None if none is found."""
        sde, y0 = self.functions.sde, self.initial.draw(range(1)).detach()
        with contextlib.suppress(ValueError), Report().listening():
            return find_period(sde, y0, self._given_ts, SimpleNamespace(shape=(len(y0), self.functions.channels)))
        return None

    def batches(self, points: range, most_paths: int = _BATCH_PATHS) -> Iterator[range]:
        """Split the points into ranges that are small enough for one solve."""
        width = len(self.times) * max(self.initial.like.numel(), self.functions.shape.numel())
        width = max(width, FEWEST_CACHED * self.functions.channels)
        size = max(min(most_paths, _BATCH_PATHS, _BATCH_ENTRIES // width) // REPLICATES, 1)
        return (points[i : i + size] for i in range(0, len(points), size))

    def solve(self, scheme: Scheme, points: range, **defaults: Any) -> Batch:
        """Solve the paths of these points. `defaults` are options that the user's own options override."""
        y0 = self.initial.draw(points)
        with Report(wants="hidden").listening() as report:
            ys = self._sdeint(scheme, points, y0, self.times, defaults)
        values = self.observe(ys)
        if (score := self.initial.score(y0)) is not None:
            values = values * score.cpu().view(len(points), REPLICATES, 1, 1)
        return Batch(ys, values, report)

    def piloted(self, tolerance: float, points: range) -> Scheme:
        """The method and the step that `ua_auto` chooses for these paths, on noise of its own."""
        options = self._as_options({"tolerance": tolerance, "order": DEFAULT_ORDER})
        options["compile"] = False
        options.seed, options.repeats, options.prefers_long_steps = 0, _PILOTED_BATCHES, True
        with Report().listening() as report, torch.no_grad():
            y0, ts = self.initial.draw(points), self._as_ts(self.functions.times)
            torchsde.sdeint(self.functions.sde, y0, ts, None, "ua_auto", options=options)
        method, dt = report.account.summary.fixed_step
        return Scheme(method, math.inf if "finite" in report.messages else dt)

    def _as_options(self, defaults: Mapping[str, Any]) -> Options:
        return Options({**defaults, **self._options})

    def first_step(self, scheme: Scheme, points: range) -> None:
        """Take one step with a graph, so that the caller can measure what autograd saves."""
        times = sorted({self.span.start, min(self.span.start + scheme.dt, self.span.end)})
        with Report().listening():
            self._sdeint(scheme, points, self.initial.draw(points).detach().requires_grad_(), times, {})

    def observe(self, ys: Tensor) -> Tensor:
        """Return `fn` of each state, in double precision on the CPU, laid out as `Batch.values`."""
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

    def _sdeint(
        self, scheme: Scheme, points: range, y0: Tensor, times: list[float], defaults: Mapping[str, Any]
    ) -> Tensor:
        channels, options = self.functions.channels, self._as_options(defaults)
        options.repeats = self.repeats

        def normal(knot: int) -> Tensor:
            return self._points.normal(points, self.initial.coordinates + knot * channels, channels)

        if len(times) == 1:
            return y0[None]
        bm = Bridge(normal, self.span, self._knots(scheme.dt), y0)
        return torchsde.sdeint(self.functions.sde, y0, self._as_ts(times), bm, *scheme, options=options)

    def _as_ts(self, times: list[float]) -> Any:
        """Return the times in the form in which the user gave `ts`, since that decides the dtype of `t`."""
        given = self._given_ts
        return given.new_tensor(times) if isinstance(given, Tensor) and given.is_floating_point() else times

    def _knots(self, dt: float) -> Iterator[float]:
        """Yield the mesh points and the output times, coarsest first.

        The knots of `dt` are the first knots of `dt / 2`, so the levels share their Brownian paths.
        """
        halvings = max(math.ceil(math.log2(self.steps(dt))), 0)
        for depth in range(1, halvings + 1):
            cell = dt * 2 ** (halvings - depth)
            yield from (self.span.start + n * cell for n in range(1, self.steps(cell), 2))
            if depth == _KNOTS_BEFORE_OUTPUTS:
                yield from coarse_first(self.times[1:-1])


def _early_times(times: Sequence[float], longest_step: float) -> Iterator[float]:
    """Yield extra output times at which to measure the error of very early outputs.

    An output within the first step is the same at dt and dt / 2, so its error must be read a little later.
    """
    offset = longest_step / 2
    while len(times) > 1 and offset > times[1] - times[0]:
        if not any(offset <= time - times[0] < 1.5 * offset for time in times):
            yield times[0] + offset
        offset /= 2
