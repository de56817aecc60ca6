"""Interval arithmetic: bounds on the result of an operation, from bounds on its arguments.

Most operations are monotone between their critical points. So the bounds are the least and the largest result over the
ends of each argument's interval and the critical points inside it. A product of matrices takes the midpoint-radius
form instead. A complex value is bounded in its real and imaginary parts.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._equation.tape import Op, Value
from .operations import MATRIX_PRODUCTS, Kind, is_pointwise, name_of, timed_inputs
from .program import Registers

_INSIDE = 1e-12  # the share of a tooth by which a sawtooth is sampled before and after it wraps


class Interval(NamedTuple):
    low: Tensor
    high: Tensor

    def nearest(self, point: Tensor | float) -> Tensor:
        """The point of the interval that is nearest to this one."""
        point = torch.as_tensor(point, dtype=self.low.dtype, device="cpu")
        return _by_parts(torch.minimum, _by_parts(torch.maximum, point, self.low), self.high)


def hull(*values: Tensor) -> Interval:
    """The smallest interval that holds the values. NaN, as from outside a function's domain, is passed over."""
    low, high = (reduce(lambda a, b, f=f: _by_parts(f, a, b), values) for f in (torch.fmin, torch.fmax))  # type: ignore[misc]
    return Interval(low, high)


def enclose(op: Op, kind: Kind, bounds: dict[Value, Interval], inside: Registers) -> list[Interval]:
    """Bounds on the results. `inside` holds the values at one time of the interval, and all constants."""
    if kind in (Kind.LOOKUP, Kind.UNKNOWN):  # the arguments of these are resolved in their own right
        return [Interval(x, x) for x in inside.evaluate(op, {})]
    if MATRIX_PRODUCTS.fullmatch(name_of(op)):
        return [_product(op, bounds, inside)]
    points = [_points(op, kind, value, bounds, inside) for value in bounds]
    choices = itertools.product(*points) if is_pointwise(op) else zip(*points)
    results = [inside.evaluate(op, dict(zip(bounds, choice))) for choice in choices]
    return [hull(*candidates) for candidates in zip(*results)]


def _points(op: Op, kind: Kind, value: Value, bounds: dict[Value, Interval], inside: Registers) -> Sequence[Tensor]:
    """The points of one argument's interval at which the operation may be least or largest."""
    own, name = bounds[value], name_of(op)
    if value.dtype.is_complex:
        return _complex_points(own, name, kind, is_pointwise(op))
    if kind is Kind.LINEAR or value.dtype == torch.bool:
        return own
    critical: list[Tensor | float] = [0]
    if name in ("sin", "cos") or (name == "polar" and value is op.args[1]):
        critical = [*_quarter_turns(own)]
    elif name == "tan":
        pole = ((own.low / math.pi - 0.5).ceil() + 0.5) * math.pi
        critical = [pole + side * (_INSIDE + 4e-16 * pole.abs()) for side in (-1, 1)]
    elif name in ("remainder", "fmod", "frac") and value is op.args[0]:
        tooth = 1 if name == "frac" else _operand(op.args[1], inside)
        wrap = (own.low / tooth).floor() + 1
        margin = _INSIDE + 4e-16 * wrap.abs() if value.dtype.is_floating_point else 1 / tooth
        critical = [(wrap - margin) * tooth, wrap * tooth, (wrap + margin) * tooth]
    elif name in ("eq", "ne"):
        critical = [_operand(op.args[value is op.args[0]], inside)]
    return *own, *map(own.nearest, critical)


def _quarter_turns(angles: Interval) -> list[Tensor]:
    first = (angles.low / (math.pi / 2)).ceil()
    return [(first + k) * (math.pi / 2) for k in range(4)]


def _complex_points(own: Interval, name: str, kind: Kind, is_elementwise: bool) -> Sequence[Tensor]:
    """The corners of the rectangle, its point nearest to 0, and for a wave the quarter turns of its angle."""
    if not is_elementwise:
        return own
    real, imaginary = (Interval(part(own.low), part(own.high)) for part in (torch.real, torch.imag))
    reals, imaginaries = list(real), list(imaginary)
    if name == "exp":
        imaginaries += map(imaginary.nearest, _quarter_turns(imaginary))
    elif name in ("sin", "cos"):
        reals += map(real.nearest, _quarter_turns(real))
    corners = [torch.complex(a, b) for a in reals for b in imaginaries]
    return corners if kind is Kind.LINEAR else [*corners, own.nearest(0)]


def _operand(item: Value | float, inside: Registers) -> Tensor | float:
    return inside[item] if isinstance(item, Value) else item


def _product(op: Op, bounds: dict[Value, Interval], inside: Registers) -> Interval:
    """For a multilinear map F: the radius is F(|m| + r) - F(|m|), with midpoints m and radii r."""
    middles = {value: (low + high) / 2 for value, (low, high) in bounds.items()}
    sizes = {value: middles.get(value, inside[value]).abs() for value, _ in op.reads}
    larger = sizes | {value: sizes[value] + (bounds[value].high - middles[value]).abs() for value in timed_inputs(op)}
    middle, near, far = (inside.evaluate(op, given)[0] for given in (middles, sizes, larger))
    return Interval(middle - (far - near), middle + (far - near))


def _by_parts(function: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    if a.is_complex():
        return torch.complex(function(a.real, b.real), function(a.imag, b.imag))
    return function(a, b)
