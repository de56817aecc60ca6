"""The loop's vector instructions, with sin, cos, exp, tanh and log accurate to a few units in the last place.

Each elementary function reduces its argument to a short interval, on which a Taylor series is exact to rounding.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from .vectors import LANES, REAL, Vector

_ROUNDER = 1.5 * 2**52  # adding this rounds a float64 to a whole number, which the low bits of the sum then hold
_LARGEST_ANGLE = 2.0**20  # up to this angle the range reduction by pi / 2 is accurate
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436026")


def _series(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Evaluate the polynomial with these coefficients, lowest degree first, by Horner's rule."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.fma(x, coefficient)
    return total


def _reduced(x: Vector, unit: Fraction, pieces: int) -> tuple[Vector, Vector]:
    """Write x = k unit + r with a whole k, by Cody-Waite range reduction, and return k + _ROUNDER and r.

    The unit is split into `pieces` parts, all but the last so short that their products with k are exact.
    """
    held = x.fma(float(1 / unit), _ROUNDER)
    for piece in range(1, pieces + 1):
        part = unit if piece == pieces else Fraction(round(unit * 2 ** (32 * piece)), 2 ** (32 * piece))
        x, unit = (held - _ROUNDER).fma(-float(part), x), unit - part
    return held, x


def wave(x: Vector, quarters: int) -> Vector:
    """Return sin(x + quarters pi / 2), for |x| up to _LARGEST_ANGLE."""
    held, rest = _reduced(x, _HALF_PI, 3)
    square, quadrant = rest * rest, held.bits + quarters
    sin = (rest * square).fma(_series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]), rest)
    cos = _series(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    return ((quadrant & 1).equals(0).choose(sin, cos).bits ^ ((quadrant & 2) << 62)).bits


def _any_wave(name: str, quarters: int) -> Callable[[Vector], Vector]:
    """Return sin or cos for any angle. Lanes with a huge angle call the C library."""
    return lambda x: x.code.rarely(x.builtin("fabs") > _LARGEST_ANGLE, lambda: x.lane_by_lane(name), wave(x, quarters))


def _exponential(x: Vector, low: float, high: float) -> tuple[Vector, Vector]:
    """Return k and m such that exp(x) = 2^k (1 + m), after clamping x to [low, high]."""
    held, rest = _reduced((x < low).choose(low, (x > high).choose(high, x)), _LOG_2, 2)
    return held - _ROUNDER, (rest * rest).fma(_series(rest, [1 / math.factorial(k) for k in range(2, 14)]), rest)


def _two_to(k: Vector) -> Vector:
    """Return 2^k for a whole k, by writing k into the exponent bits."""
    return ((k + (_ROUNDER + 1023)).bits << 52).bits


def _exp(x: Vector) -> Vector:
    k, m = _exponential(x, -746, 710)
    half = k.fma(0.5, _ROUNDER) - _ROUNDER  # two factors reach both overflow and the subnormal numbers
    return (m + 1) * _two_to(half) * _two_to(k - half)


def _expm1(x: Vector, high: float = 710) -> Vector:
    k, m = _exponential(x, -40, high)
    half = _two_to(k - 1)
    return m.fma(half, half - 0.5) * 2


def _tanh(x: Vector) -> Vector:
    """Use tanh|x| = e / (e + 2) with e = expm1(2 |x|), which has no cancellation near 0."""
    grown = _expm1(x.builtin("fabs") * 2, 40)
    return (grown / (grown + 2)).builtin("copysign", x)


def positive_log(x: Vector) -> Vector:
    """Return log(x) for a positive x that is not subnormal.

    With x = 2^k m and m near 1, log(x) = k log(2) + 2 atanh((m - 1) / (m + 1)).
    """
    # The bits of 1 and of sqrt(1/2), so that m lies in [sqrt(1/2), sqrt(2)).
    biased = (x.bits + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)) >> 52
    k = (biased | 0x4330000000000000).bits - (2.0**52 + 1023)
    m = (x.bits - ((biased - 1023) << 52)).bits
    ratio = (m - 1) / (m + 1)
    square = ratio * ratio
    return k.fma(float(_LOG_2), (ratio * square).fma(_series(square, [2 / n for n in range(3, 23, 2)]), ratio * 2))


def _log(x: Vector) -> Vector:
    """Return log(x) for any x, including subnormal, zero, negative and infinite ones."""
    tiny = x < 2.0**-1022
    log = positive_log(tiny.choose(x * 2.0**54, x)) - tiny.choose(x.like(float(54 * _LOG_2)), 0)
    return ((x > 0) & (x < math.inf)).choose(log, x.equals(0).choose(-math.inf, (x < 0).choose(math.nan, x)))


def _log1p(x: Vector) -> Vector:
    """Return log(1 + x), with a first-order correction for the rounding of 1 + x."""
    total = x + 1
    return _log(total) + ((total > 0) & (total < math.inf)).choose((x - (total - 1)) / total, 0)


def _hypot(a: Vector, b: Vector) -> Vector:
    """Return sqrt(a² + b²). Lanes where the squares may overflow or underflow call the C library."""
    size = a.fma(a, b * b).builtin("sqrt")
    extreme = (size > 1e150) | ((size < 1e-150) & (a.builtin("fabs") + b.builtin("fabs") > 0))
    return a.code.rarely(extreme, lambda: a.lane_by_lane("hypot", b), size)


def _of_library(name: str) -> Callable[..., Vector]:
    return lambda x, *others: x.lane_by_lane(name, *others)


OF_LIBRARY = ("asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh", "erf", "erfc", "atan2", "fmod")

CHEAP: dict[str, Callable[..., Vector]] = {
    "copy": lambda x: x,
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "fma": Vector.fma,
    "neg": lambda x: -x,
    "abs": lambda x: x.builtin("fabs"),
    "sqrt": lambda x: x.builtin("sqrt"),
    "floor": lambda x: x.builtin("floor"),
    "rint": lambda x: x.builtin("rint"),
    "copysign": lambda a, b: a.builtin("copysign", b),
    "single": lambda x: x.cast("fptrunc", f"<{LANES} x float>").cast("fpext", REAL),
    "lt": lambda a, b: (a < b).choose(a.like(1), 0),
    "le": lambda a, b: (a <= b).choose(a.like(1), 0),
    "eq": lambda a, b: a.equals(b).choose(a.like(1), 0),
    "where": lambda condition, yes, no: condition.equals(0).choose(no, yes),
}
DEAR: dict[str, Callable[..., Vector]] = {
    "sin": _any_wave("sin", 0),
    "cos": _any_wave("cos", 1),
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "log1p": _log1p,
    "hypot": _hypot,
    **{name: _of_library(name) for name in (*OF_LIBRARY, "pow")},
}
INSTRUCTIONS = CHEAP | DEAR
ARITY = dict.fromkeys(INSTRUCTIONS, 1) | {"fma": 3, "where": 3}
ARITY |= dict.fromkeys(("add", "sub", "mul", "div", "copysign", "lt", "le", "eq", "hypot", "atan2", "fmod", "pow"), 2)
