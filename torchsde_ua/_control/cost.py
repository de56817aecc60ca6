"""What short steps cost, in microseconds. No clock is read, so a choice that rests on this can be repeated."""

import math
from typing import NamedTuple

from .._equation.tape import NOISE, STATE, Tape
from .._methods.short.scheme import ShortScheme

_OPERATION, _ENTRY, _PRODUCT = 3.0, 1e-3, 5e-5  # in torch: a call, an entry of its result, a term of a matrix product
_INSTRUCTION, _NORMAL, _LANES = 2e-4, 4e-3, 8  # in the compiled loop, which takes so many paths at once
_STEP = 0.6  # in that loop, for the table of a step's functions of t
_TRACING, _SYMBOL, _LOADING = 500.0, 25.0, 1e5  # in compiling: an operation, an instruction, and the rest
_MOST_SYMBOLS = 1e5  # past these, torch's own kernels are as fast as the loop
_OWN_OPERATIONS = 6  # of a scheme, for each call of f or g
_MATRIX_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}  # the place of the left factor


class Work(NamedTuple):
    """That of one call of f or g. The entries and the products are those of one path."""

    operations: int
    entries: float
    products: float

    @classmethod
    def of(cls, tape: Tape) -> "Work":
        paths = tape.arguments[1].shape[0]
        ops = [op for op in tape.ops if op.uses & (STATE | NOISE) and op.results and op.computes]
        entries = sum(x.shape.numel() * (3 if x.dtype.is_complex else 1) for op in ops for x in op.results)
        products = sum(
            op.results[0].shape.numel() * op.args[place].shape[-1] * (4 if op.results[0].dtype.is_complex else 1)
            for op in ops
            if (place := _MATRIX_PRODUCTS.get(op.name)) is not None
        )
        products += sum(
            op.results[0].shape.numel() * op.args[1].shape[1:].numel() for op in ops if op.name == "convolution"
        )
        return cls(len(tape.ops), entries / paths, products / paths)


class StepCost(NamedTuple):
    """That of one short step."""

    work: Work
    normals: int

    @classmethod
    def of(cls, scheme: ShortScheme, work: tuple[Work, Work], size: int, channels: int) -> "StepCost":
        calls = scheme.flow.calls, scheme.splitting.calls if scheme.splitting else 0
        own = Work(_OWN_OPERATIONS, _OWN_OPERATIONS * size, 0)
        total = (sum(n * (x[i] + own[i]) for n, x in zip(calls, work)) for i in range(3))
        return cls(Work._make(total), scheme.rows * channels)

    def eager(self, paths: float) -> float:
        operations, entries, products = self.work
        return _OPERATION * operations + paths * (_ENTRY * entries + _PRODUCT * products + 4 * _NORMAL * self.normals)

    def compiled(self, paths: float) -> float:
        return _STEP + max(paths, _LANES) * (_INSTRUCTION * self._symbols + _NORMAL * self.normals)

    @property
    def compiling(self) -> float:
        if self._symbols > _MOST_SYMBOLS:
            return math.inf
        return _LOADING + _TRACING * self.work.operations + _SYMBOL * self._symbols

    @property
    def _symbols(self) -> float:
        return self.work.entries + self.work.products
