"""The times of the steps, and where the output times fall among them."""

import bisect
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .times import Span

MAX_STEPS = 10**7  # hours of stepping: more is a mistake in `dt`
_SLIVER = 1e-6  # of a step: a jump this near to its end does no harm


class Mesh:
    """Steps of size `dt` and a last one that ends the span.

    Times are origin + n dt, never a running sum. `origin` is where the first leg of a resumed solve started.
    Times within `precision` of each other, relatively, are taken as one, so rounding leaves no sliver of a step.
    """

    _sliver = math.inf
    _latest = (-1, -1), np.zeros(0), np.zeros(0)  # of `intervals`, which a second solve asks for again

    def __init__(self, span: Span, dt: float, origin: float, precision: float) -> None:
        if span.length / dt > MAX_STEPS + 0.5:
            raise ValueError(
                f"dt={dt:.3g} needs {span.length / dt:.3g} steps, past the limit of {MAX_STEPS:.0e}. Raise `dt`: it "
                "need not resolve the oscillation. For a longer run, solve in legs with `extra=True`."
            )
        if dt < 16 * math.ulp(span.magnitude):
            raise ValueError(
                f"dt={dt:.3g} is lost in the rounding of t={span.magnitude:.3g}. Shift `ts` to start at 0."
            )
        self.span, self.dt = span, dt
        self._slack = min(precision * span.magnitude, dt / 4)
        self._first = round((span.start - origin) / dt)
        if abs(origin + self._first * dt - span.start) > self._slack:
            origin, self._first = span.start, 0
        self._origin, self._rounding = origin, 4 * math.ulp(max(span.magnitude, abs(origin)))
        self.steps = max(1, math.ceil((span.length - max(self._slack, 1e-7 * dt)) / dt))

    def time(self, n: int) -> float:
        if n == 0:
            return self.span.start
        return self.span.end if n == self.steps else self._origin + (self._first + n) * self.dt

    def size(self, n: int) -> float:
        """The length of step n: exactly `dt` wherever it differs by rounding alone, so that steps share weights."""
        h = self.time(n + 1) - self.time(n)
        return self.dt if abs(h - self.dt) <= self._rounding else h

    def intervals(self, first: int = 0, last: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the lengths of the steps from mesh point `first` to `last`: by default, of all."""
        last = self.steps if last is None else last
        ends, starts, lengths = self._latest
        if ends != (first, last):
            times = self._points(first, last)
            starts, gaps = times[:-1], np.diff(times)
            lengths = np.where(np.abs(gaps - self.dt) <= self._rounding, self.dt, gaps)
            self._latest = (first, last), starts, lengths
        return starts.copy(), lengths.copy()

    def _points(self, first: int, last: int) -> np.ndarray:
        times = self._origin + (self._first + np.arange(first, last + 1)) * self.dt
        times[[0, -1]] = self.time(first), self.time(last)
        return times

    @cached_property
    def points(self) -> np.ndarray:
        return self._points(0, self.steps)

    @property
    def margin(self) -> float:
        """A breakpoint that is this near to a mesh point lies on it."""
        return min(max(self._slack, _SLIVER * self.dt), self._sliver)

    def cut(self, times: Sequence[float] | np.ndarray, sliver: float = math.inf) -> "Mesh":
        """With more points, but none that leaves a sliver of a step. A narrow pulse may ask for a shorter `sliver`."""
        new = np.sort(times)
        new = new[(new > self.span.start) & (new < self.span.end)]
        if not len(new):
            return self
        points, margin = self.points, min(self.margin, max(sliver, 4 * self._rounding))
        after = np.searchsorted(points, new)
        apart = np.minimum(points[after] - new, new - points[after - 1]) > margin
        new = new[apart & (np.diff(new, prepend=-math.inf) > margin)]
        return ListedMesh(np.union1d(points, new).tolist(), self, margin) if len(new) else self

    def locate(self, t: float) -> tuple[int, bool]:
        """The last mesh point not after t, and whether t is that point."""
        n = max(bisect.bisect_right(range(self.steps + 1), t, key=self.time) - 1, 0)
        slack = min(self._slack, 1e-4 * self.dt)
        if n < self.steps and self.time(n + 1) - t <= slack:
            return n + 1, True
        return n, t - self.time(n) <= slack


class ListedMesh(Mesh):
    """The steps that adaptive stepping chose, or those of a `parent` that was cut."""

    def __init__(
        self, times: Sequence[float] | np.ndarray, parent: Mesh | None = None, sliver: float = math.inf
    ) -> None:
        self._times, self._sliver = times, min(sliver, parent._sliver) if parent else sliver
        self.span, self.steps = Span(times[0], times[-1]), len(times) - 1
        self.dt, self._slack = (parent.dt, parent._slack) if parent else (float(np.diff(times).max()), 0.0)
        self._rounding = parent._rounding if parent else 4 * math.ulp(self.span.magnitude)

    def time(self, n: int) -> float:
        return self._times[n]

    def _points(self, first: int, last: int) -> np.ndarray:
        return np.array(self._times[first : last + 1])
