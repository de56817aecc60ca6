"""Interval arithmetic: the rules by which the table bounds an operation's results from bounds on its arguments.

A complex value is bounded in its real and its imaginary part.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .graph import Op, Value

_TINY = torch.finfo(torch.float64).tiny
_INSIDE = 1e-12  # the share of a period by which a function is sampled before and after it wraps


class Interval(NamedTuple):
    low: Tensor
    high: Tensor

    def nearest(self, point: Tensor | float) -> Tensor:
        """The point of the interval that is nearest to this one."""
        point = torch.as_tensor(point, dtype=self.low.dtype, device="cpu")
        return _by_parts(torch.minimum, _by_parts(torch.maximum, point, self.low), self.high)


Ranges = Mapping[Value, Interval]  # of the arguments that vary
Fixed = Callable[[Value], Tensor]  # gives the other arguments
Evaluate = Callable[[Mapping[Value, Tensor]], list[Tensor]]  # runs the operation with these arguments replaced
# Gives the points at which an operation may turn or jump, from an argument's interval and the ends of the others.
Critical = Callable[[Interval, Sequence[Any]], Iterable[Tensor | float]]


def hull(*values: Tensor) -> Interval:
    """The smallest interval that holds the values. NaN, as from outside a function's domain, is passed over."""
    return Interval(reduce(partial(_by_parts, torch.fmin), values), reduce(partial(_by_parts, torch.fmax), values))


@dataclass(frozen=True)
class Bounds:
    """A rule of interval arithmetic. `fixed` names the arguments that it cannot let vary."""

    fixed: tuple[str, ...] = ()

    def applies(self, op: Op, varying: Sequence[Value]) -> bool:
        """Whether the rule holds if these arguments vary. A value that is given twice is listed twice."""
        return not any(op.named.get(name) in varying for name in self.fixed)

    def enclose(self, op: Op, ranges: Ranges, fixed: Fixed, evaluate: Evaluate) -> list[Interval]:
        raise NotImplementedError


@dataclass(frozen=True)
class Monotone(Bounds):
    """Each entry of the result rises with all the entries that it depends on, or falls with all of them."""

    def enclose(self, op: Op, ranges: Ranges, fixed: Fixed, evaluate: Evaluate) -> list[Interval]:
        low, high = (evaluate(dict(zip(ranges, ends))) for ends in zip(*ranges.values()))
        return list(map(hull, low, high))


@dataclass(frozen=True)
class OfMagnitudes(Bounds):
    """The result rises with the magnitude of each entry, as a norm does."""

    def enclose(self, op: Op, ranges: Ranges, fixed: Fixed, evaluate: Evaluate) -> list[Interval]:
        farthest = {x: _by_parts(torch.maximum, -low, high) for x, (low, high) in ranges.items()}
        magnitudes = {x: Interval(own.nearest(0), farthest[x]) for x, own in ranges.items()}
        return Monotone().enclose(op, magnitudes, fixed, evaluate)


@dataclass(frozen=True)
class Multilinear(Bounds):
    """For a product F of matrices with midpoints m and radii r, the radius of the result is F(|m| + r) - F(|m|)."""

    def applies(self, op: Op, varying: Sequence[Value]) -> bool:
        return op.kwargs.get("alpha", 1) == op.kwargs.get("beta", 1) == 1

    def enclose(self, op: Op, ranges: Ranges, fixed: Fixed, evaluate: Evaluate) -> list[Interval]:
        middles = {x: (low + high) / 2 for x, (low, high) in ranges.items()}
        sizes = {x: (middles[x] if x in ranges else fixed(x)).abs() for x in op.reads}
        larger = sizes | {x: sizes[x] + (own.high - middles[x]).abs() for x, own in ranges.items()}
        (middle,), (near,), (far,) = map(evaluate, (middles, sizes, larger))
        radius = (far - near) * (1 + 1j) if middle.is_complex() else far - near
        return [Interval(middle - radius, middle + radius)]


@dataclass(frozen=True)
class Corners(Bounds):
    """An elementwise operation that is monotone in each argument between critical points.

    Its bounds are its least and its largest value over the ends of the intervals and the critical points inside them.
    `imaginary` gives the critical points of the imaginary part, if the rule holds for complex numbers. With `shares`,
    it also holds if one value stands for two arguments.
    """

    real: Critical = lambda own, others: ()
    imaginary: Critical | None = None
    shares: bool = False

    def applies(self, op: Op, varying: Sequence[Value]) -> bool:
        is_real = not any(x.dtype.is_complex for x in op.reads)
        is_distinct = len(set(varying)) == len(varying)
        return (is_real or bool(self.imaginary)) and (is_distinct or self.shares) and super().applies(op, varying)

    def enclose(self, op: Op, ranges: Ranges, fixed: Fixed, evaluate: Evaluate) -> list[Interval]:
        def ends(item: Any) -> Sequence[Any]:
            return ranges.get(item) or [fixed(item)] if isinstance(item, Value) else [item]

        points = [
            self._points(own, [end for item in op.args if item is not x for end in ends(item)])
            for x, own in ranges.items()
        ]
        results = [evaluate(dict(zip(ranges, corner))) for corner in itertools.product(*points)]
        return list(itertools.starmap(hull, zip(*results)))

    def _points(self, own: Interval, others: Sequence[Any]) -> list[Tensor]:
        def along(part: Interval, critical: Critical | None) -> list[Tensor]:
            return [*part, *map(part.nearest, critical(part, others) if critical else ())]

        if not own.low.is_complex():
            return along(own, None if own.low.dtype == torch.bool else self.real)
        reals = along(Interval(own.low.real, own.high.real), self.real)
        imaginaries = along(Interval(own.low.imag, own.high.imag), self.imaginary)
        return [torch.complex(a, b) for a in reals for b in imaginaries]


def at(*points: float) -> Critical:
    """Critical points that are the same for every interval."""
    return lambda own, others: points


around_zero = at(-_TINY, 0, _TINY)


def at_the_others(own: Interval, others: Sequence[Any]) -> Sequence[Any]:
    return others


def quarter_turns(angles: Interval, others: Sequence[Any]) -> list[Tensor]:
    first = (angles.low / (math.pi / 2)).ceil()
    return [(first + k) * (math.pi / 2) for k in range(4)]


def poles_of_tan(angles: Interval, others: Sequence[Any]) -> list[Tensor]:
    return _around((angles.low / math.pi - 0.5).ceil() + 0.5, math.pi)


def teeth(own: Interval, others: Sequence[Any]) -> list[Tensor]:
    """The first and the last point at which a remainder wraps. They differ in sign if `fmod` passes through 0."""
    tooth = abs(others[0]) if others else 1
    first, last = (own.low / tooth).ceil(), (own.high / tooth).floor()
    if not own.low.is_floating_point():
        return [wrap.long() * tooth + side for wrap in (first, last) for side in (-1, 0, 1)]
    return [*_around(first, tooth), *_around(last, tooth)]


def _around(turns: Tensor, period: Tensor | float) -> list[Tensor]:
    margin = _INSIDE + 4e-16 * turns.abs()
    return [(turns - margin) * period, (turns + margin) * period]


def _by_parts(function: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    if a.is_complex():
        return torch.complex(function(a.real, b.real), function(a.imag, b.imag))
    return function(a, b)
