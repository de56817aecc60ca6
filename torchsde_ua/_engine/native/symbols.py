"""Symbolic numbers that record the arithmetic done on them.

Each stands for one float64 on every path. A truth value is 1 or 0. Sums with a product become fused multiply-adds.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from .graph import Unsupported

# Building this many takes about two seconds, and torch's matrix kernels are then as fast as the loop.
_MOST_SYMBOLS = 400_000

made: ContextVar[dict[tuple[Any, ...], "Real"]] = ContextVar("made")  # the symbols of one step, in order


def symbol(op: str, *args: Any) -> "Real":
    """Return the symbol for op(*args). Equal formulas give the same object, which merges common subexpressions."""
    known, key = made.get(), (op, *args)
    if (found := known.get(key)) is None:
        found = known[key] = Real(op, args)
        if len(known) > _MOST_SYMBOLS:
            raise Unsupported("the step is too large")
    return found


def number(value: Any) -> Any:
    """Return the symbol for a Python number. A symbol is returned unchanged."""
    if isinstance(value, (Real, Complex)):
        return value
    if isinstance(value, complex):
        return Complex(value.real, value.imag)
    return symbol("number", float(value).hex())


def apply(op: str, *args: Any) -> "Real":
    """Return the symbol for an instruction on real symbols or numbers."""
    if any(isinstance(arg, Complex) for arg in args):
        raise Unsupported(f"`{op}` of a complex number")
    return symbol(op, *map(number, args))


def _mixed(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Let an operator of `Real` take a Python number, and defer to `Complex` for a complex operand."""

    @functools.wraps(method)
    def wrapped(self: Any, other: Any) -> Any:
        if type(other) is Real:
            return method(self, other)
        other = number(other)
        return NotImplemented if isinstance(other, Complex) else method(self, other)

    return wrapped


class _Arithmetic:
    """The reflected operators, for a Python number on the left."""

    __slots__ = ()

    def __radd__(self: Any, other: Any) -> Any:
        return self + other

    def __rmul__(self: Any, other: Any) -> Any:
        return self * other

    def __rsub__(self, other: Any) -> Any:
        return number(other) - self

    def __rtruediv__(self, other: Any) -> Any:
        return number(other) / self


class Real(_Arithmetic):
    """A node of the expression graph. `value` is its number if it is a constant, and otherwise None."""

    __slots__ = ("args", "op", "value")

    def __init__(self, op: str, args: tuple[Any, ...]) -> None:
        self.op, self.args = op, args
        self.value = float.fromhex(args[0]) if op == "number" else None

    @_mixed
    def __add__(self, other: "Real") -> "Real":
        if self.value == 0 or other.value == 0:
            return other if self.value == 0 else self
        if other.op == "mul":
            return symbol("fma", *other.args, self)
        return symbol("fma", *self.args, other) if self.op == "mul" else symbol("add", self, other)

    @_mixed
    def __sub__(self, other: "Real") -> "Real":
        return self if other.value == 0 else symbol("sub", self, other)

    @_mixed
    def __mul__(self, other: "Real") -> "Real":
        if self.value == 1 or other.value == 1:
            return other if self.value == 1 else self
        if self.value is not None and other.value is not None and 0 in (self.value, other.value):
            return number(self.value * other.value)
        return symbol("mul", self, other)  # 0 * x stays: x may not be finite

    @_mixed
    def __truediv__(self, other: "Real") -> "Real":
        return self if other.value == 1 else symbol("div", self, other)

    def __neg__(self) -> "Real":
        return self if self.value == 0 else symbol("neg", self)

    def __abs__(self) -> "Real":
        return symbol("abs", self)

    def __lt__(self, other: Any) -> "Real":
        return apply("lt", self, other)

    def __le__(self, other: Any) -> "Real":
        return apply("le", self, other)

    def __gt__(self, other: Any) -> "Real":
        return apply("lt", other, self)

    def __ge__(self, other: Any) -> "Real":
        return apply("le", other, self)

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no truth value: use `where`")

    @property
    def real(self) -> "Real":
        return self

    @property
    def imag(self) -> "Real":
        return symbol("number", (0.0).hex())

    def conjugate(self) -> "Real":
        return self


class Complex(_Arithmetic):
    """A complex number as a pair of real symbols."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real: Real = number(real)
        self.imag: Real = number(imag)

    def __add__(self, other: Any) -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other := number(other), Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real + -self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def __truediv__(self, other: Any) -> "Complex":
        if not isinstance(other := number(other), Complex):
            return Complex(self.real / other, self.imag / other)
        size = abs(other)  # dividing twice keeps the square from overflowing
        return self * (other.conjugate() / size) / size

    def __rtruediv__(self, other: Any) -> "Complex":
        return Complex(other.real, other.imag) / self

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __abs__(self) -> Real:
        return apply("hypot", self.real, self.imag)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)


def where(condition: Any, yes: Any, no: Any) -> Any:
    """Return `yes` where the condition is not 0, and `no` elsewhere. A constant condition is decided at once."""
    yes, no = number(yes), number(no)
    if isinstance(yes, Complex) or isinstance(no, Complex):
        return Complex(where(condition, yes.real, no.real), where(condition, yes.imag, no.imag))
    if (known := number(condition).value) is not None:
        return yes if known else no
    return apply("where", condition, yes, no)


def equal(a: Any, b: Any) -> Real:
    a, b = number(a), number(b)
    if isinstance(a, Complex) or isinstance(b, Complex):
        return equal(a.real, b.real) * equal(a.imag, b.imag)
    return apply("eq", a, b)
