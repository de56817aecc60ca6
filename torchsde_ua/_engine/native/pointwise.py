"""Torch's elementwise operations, on symbols. Each takes its arguments in the order of torch's schema.

Torch decomposes most other elementwise operations, such as activations and their derivatives, into these.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch

from .elementary import OF_LIBRARY
from .graph import Unsupported
from .symbols import Complex, Real, apply, equal, number, where

_LARGEST_UNROLLED = 64  # the largest power computed by repeated squaring, whose rounding error grows with the power


def _real(op: str) -> Callable[..., Real]:
    return functools.partial(apply, op)


_sin, _cos, _sqrt, _floor = map(_real, ("sin", "cos", "sqrt", "floor"))


def _exp(x: Any) -> Any:
    return _polar(_exp(x.real), x.imag) if isinstance(x, Complex) else apply("exp", x)


def _log(x: Any) -> Any:
    return Complex(_log(abs(x)), _angle(x)) if isinstance(x, Complex) else apply("log", x)


def _polar(size: Any, angle: Any) -> Complex:
    return Complex(size * _cos(angle), size * _sin(angle))


def _angle(x: Any) -> Any:
    return apply("atan2", x.imag, x.real) if isinstance(x, Complex) else where(x < 0, math.pi, 0 * x)


def _power(base: Any, exponent: Any) -> Any:
    """Raise to a power, by repeated squaring if the exponent is a small known multiple of 1/2."""
    known = exponent.value if isinstance(exponent, Real) else None
    if known is None or abs(known) > _LARGEST_UNROLLED or known % 0.5:
        return apply("pow", base, exponent)
    if known < 0:
        return 1 / _power(base, number(-known))
    if known <= 1:
        return number(1) if known == 0 else base if known == 1 else _sqrt(base)
    half = _power(base, number(max(known // 2, 1)))
    return base * _sqrt(base) if known < 2 else half * half * _power(base, number(known % 2))


def _sign(x: Any) -> Any:
    return where(equal(x, 0), 0, x / abs(x)) if isinstance(x, Complex) else (x > 0) - (x < 0)


def _truncate(x: Any) -> Any:
    return apply("copysign", _floor(abs(x)), x)


def _remainder(a: Any, b: Any) -> Any:
    """Return the remainder that has the sign of b, as Python's does."""
    rest = apply("fmod", a, b)
    return where(_sign(rest) * _sign(b) < 0, rest + b, rest)


def _divide(a: Any, b: Any, rounding: str | None = None) -> Any:
    if rounding == "floor":
        return apply("rint", (a - _remainder(a, b)) / b)
    return _truncate(a / b) if rounding else a / b


def maximum(a: Any, b: Any) -> Any:
    """Return the larger of a and b, or NaN if either is NaN."""
    return where(a > b, a, where(equal(a, a), b, a))


def minimum(a: Any, b: Any) -> Any:
    """Return the smaller of a and b, or NaN if either is NaN."""
    return where(a < b, a, where(equal(a, a), b, a))


def _clamp(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else maximum(low, x)
    return x if high is None else minimum(high, x)


def truth(x: Any) -> Any:
    return 1 - equal(x, 0)


def _is_infinite(x: Any) -> Any:
    return truth(equal(abs(x.real), math.inf) + equal(abs(x.imag), math.inf))


def _nan_to_num(dtype: torch.dtype, x: Any, *given: Any) -> Any:
    """Implement `torch.nan_to_num`, for an SDE that calls it."""
    if isinstance(x, Complex):
        return Complex(_nan_to_num(dtype, x.real, *given), _nan_to_num(dtype, x.imag, *given))
    largest = torch.finfo(dtype).max
    nan, high, low = (default if value is None else value for value, default in zip(given, (0, largest, -largest)))
    return where(abs(x) <= largest, x, where(x > 0, high, where(x < 0, low, nan)))


def convert(x: Any, source: torch.dtype, target: torch.dtype) -> Any:
    """Return the float64 symbol for the value that x has after a cast from `source` to `target`."""
    if source == target:
        return x
    if target == torch.bool:
        return truth(x)
    if target.is_complex:
        return Complex(*(convert(part, source.to_real(), target.to_real()) for part in (x.real, x.imag)))
    if not target.is_floating_point:
        return _truncate(x.real) if source.is_floating_point or source.is_complex else x
    return apply("single", x.real) if target == torch.float32 else x.real


def _bitwise(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Restrict a logical formula to booleans, where the bitwise operation equals it."""

    def on_truths(dtype: torch.dtype, *args: Any) -> Any:
        if dtype != torch.bool:
            raise Unsupported("bitwise arithmetic")
        return formula(*args)

    return on_truths


_LOGIC: dict[str, Callable[..., Any]] = {
    "and": lambda a, b: truth(a) * truth(b),
    "or": lambda a, b: 1 - equal(a, 0) * equal(b, 0),
    "xor": lambda a, b: abs(equal(a, 0) - equal(b, 0)),
    "not": lambda a: equal(a, 0),
}

FORMULAS: dict[str, Callable[..., Any]] = {
    **{op: _real(op) for op in ("tanh", "expm1", "log1p", "floor", "copysign", "hypot", *OF_LIBRARY)},
    **{f"logical_{op}": formula for op, formula in _LOGIC.items()},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "neg": lambda x: -x,
    "_neg_view": lambda x: -x,
    "abs": abs,
    "sign": _sign,
    "sgn": _sign,
    "reciprocal": lambda x: 1 / x,
    "pow": _power,
    "sqrt": _sqrt,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _sin(x) / _cos(x),
    "exp": _exp,
    "exp2": lambda x: apply("pow", 2, x),
    "log": _log,
    "log2": lambda x: _log(x) / math.log(2),
    "log10": lambda x: _log(x) / math.log(10),
    "sigmoid": lambda x: 1 / (1 + _exp(-x)),
    "relu": lambda x: where(x < 0, 0, x),
    "ceil": lambda x: -_floor(-x),
    "trunc": _truncate,
    "round": lambda x, decimals=0: (
        apply("rint", x * _power(number(10), number(decimals))) / _power(number(10), number(decimals))
    ),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: where(a > b, a, where(equal(b, b), b, a)),
    "fmin": lambda a, b: where(a < b, a, where(equal(b, b), b, a)),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "eq": equal,
    "ne": lambda a, b: 1 - equal(a, b),
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "isnan": lambda x: 1 - equal(x, x),
    "isinf": _is_infinite,
    "signbit": lambda x: apply("copysign", 1, x) < 0,
    "complex": Complex,
    "polar": _polar,
    "angle": _angle,
    **dict.fromkeys(("_conj", "_conj_physical", "conj_physical"), lambda x: x.conjugate()),
    "tanh_backward": lambda seed, y: seed * (1 - y * y),
    "sigmoid_backward": lambda seed, y: seed * (1 - y) * y,
    "threshold_backward": lambda seed, x, threshold: where(x <= threshold, 0, seed),
}

TYPED_FORMULAS: dict[str, Callable[..., Any]] = {  # these take the result's dtype first
    **{f"bitwise_{op}": _bitwise(formula) for op, formula in _LOGIC.items()},
    "nan_to_num": _nan_to_num,
}
