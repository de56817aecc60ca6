"""The Brownian bridge construction of a path, which gives its coarsest features the first quasi-random coordinates."""

import bisect
import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torchsde
from torch import Tensor

from ..._rules.times import Span

_CACHE_BYTES = 2**25
FEWEST_CACHED = 48  # a value is recomputed from its ancestors, so the cache must hold all those of the current time
_SAME_TIME = 16  # times within this many units in the last place are one time, computed in two ways


class _Knot(NamedTuple):
    """A time at which the path has been drawn."""

    number: int  # in the order of insertion
    left: float  # the neighbouring times when it was inserted
    right: float


def coarse_first(times: Sequence[float]) -> Iterator[float]:
    """Yield the middle time, then the middles of the two halves, and so on."""
    pending = [range(len(times))]
    for part in pending:
        if part:
            middle = len(part) // 2
            yield times[part[middle]]
            pending += part[:middle], part[middle + 1 :]


class Bridge(torchsde.BaseBrownian):
    """A Brownian motion by Lévy's construction, which can be queried at any time.

    A new time t between known times a and b is drawn from the Brownian bridge, with the next standard normal z:

        W(t) = W(a) + s (W(b) - W(a)) + sqrt(s (b - t)) z,  where s = (t - a) / (b - a).

    The end of the span comes first, then `knots` in their order, then other times as they are asked for. Two bridges
    are the same path on the knots that both begin with. Memory does not grow with paths times steps, since a value that
    has left the cache is recomputed.
    """

    levy_area_approximation = "none"
    shape = dtype = device = None

    def __init__(self, normal: Callable[[int], Tensor], span: Span, knots: Iterable[float], like: Tensor) -> None:
        self._normal, self._span, self._slack = normal, span, _SAME_TIME * math.ulp(span.magnitude)
        end = normal(0).double() * math.sqrt(span.length)
        self.shape, self.dtype, self.device = end.shape, like.real.dtype, like.device
        self._ends = {span.start: torch.zeros_like(end), span.end: end}
        self._times, self._knots = [span.start, span.end], dict[float, _Knot]()
        self._cache: OrderedDict[float, Tensor] = OrderedDict()
        self._capacity = max(FEWEST_CACHED, _CACHE_BYTES // end.nbytes)
        for time in knots:
            self._insert(time)

    def __call__(self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False) -> Tensor:
        if tb is None:
            ta, tb = self._span.start, ta
        before, after = (self._value(self._insert(float(t))) for t in (ta, tb))
        return (after - before).to(self.device, self.dtype)

    def __repr__(self) -> str:
        return f"Bridge({self._span.start}, {self._span.end}, {self.shape})"

    def _insert(self, time: float) -> float:
        """Make the time a knot, unless it is within rounding of one. Return the knot's time."""
        place = bisect.bisect(self._times, time, 1, len(self._times) - 1)
        left, right = self._times[place - 1 : place + 1]
        if min(time - left, right - time) <= self._slack:
            return left if time - left < right - time else right
        self._knots[time] = _Knot(len(self._knots) + 1, left, right)
        self._times.insert(place, time)
        return time

    def _known(self, time: float) -> Tensor | None:
        if time in self._cache:
            self._cache.move_to_end(time)
        return self._cache.get(time, self._ends.get(time))

    def _value(self, time: float) -> Tensor:
        """Return W at a knot, recomputing any ancestors that have left the cache."""
        pending = [time]  # an explicit stack, because the chain of ancestors can be thousands long
        while (value := self._known(time)) is None:
            now = pending[-1]
            number, left, right = self._knots[now]
            before, after = self._known(left), self._known(right)
            if before is None or after is None:
                pending.append(left if before is None else right)
                continue
            share = (now - left) / (right - left)
            mean = torch.lerp(before, after, share)
            self._cache[pending.pop()] = mean.add_(self._normal(number), alpha=math.sqrt(share * (right - now)))
            if len(self._cache) > self._capacity:
                self._cache.popitem(last=False)
        return value
