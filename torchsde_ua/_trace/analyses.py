"""What a graph proves for all values of its inputs. Each analysis walks it with one column of the table."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import torch
from torch import Tensor

from .graph import NOISE, STATE, TIME, Op, Value, substitute, tensors_in, values_in, walk
from .intervals import Evaluate, Fixed, Interval, Ranges
from .operations import Smoothness, row_of

ZERO, NONLINEAR = -math.inf, math.inf  # the degree of the zero polynomial, and that of what may be no polynomial
MIXED = -1  # stands for the path axis of a value in which one path may depend on another


def degree_of(op: Op, degree: Callable[[Value], float]) -> float:
    """Return a bound on the degree of the results as polynomials, from those of the arguments."""
    named, terms = op.named, row_of(op).terms

    def of(item: Any) -> float:
        if isinstance(item, list):
            return max(map(of, item), default=ZERO)
        return degree(item) if isinstance(item, Value) else 0 if item else ZERO

    if any(degree(x) > 0 for x in coefficients(op)):
        return NONLINEAR
    if terms is None:
        return 0
    products = ([of(named.get(name)) for name in term] for term in terms)
    return max((ZERO if ZERO in factors else sum(factors) for factors in products), default=ZERO)


def coefficients(op: Op) -> list[Value]:
    """The arguments that are no variables of the operation's formula, such as a divisor or an index."""
    variables = {name for term in row_of(op).terms or () for name in term}
    others = [item for name, item in op.named.items() if name not in variables]
    return [x for x in values_in(others) if x in op.reads]


def degrees(ops: Iterable[Op], given: Mapping[Value, float], tracked: bool) -> dict[Value, float]:
    """Return the degree of each value. Inputs that are not `given` have degree 0.

    The degree must hold for the derivative too. So it is unknown past a `detach`, and, if the call was `tracked` by
    autograd, past `no_grad` or a custom `Function`.
    """

    def rule(op: Op, known: dict[Value, float]) -> Iterable[float]:
        degree = degree_of(op, lambda x: known.get(x, 0))
        is_cut = op.name == "detach" or (tracked and not op.tracked)
        return [NONLINEAR if degree > 0 and (is_cut or x.is_whole) else degree for x in op.results]

    return walk(ops, given, rule)


def smoothness(ops: Sequence[Op], uses: int) -> set[Smoothness]:
    """Return how smooth the operations are whose real arguments depend on all these bits.

    A whole number that is computed from them, and then used, is a step.
    """
    acting = [op for op in ops if op.uses & uses == uses and any(x.uses and not x.is_whole for x in op.reads)]
    whole = {x for op in acting for x in op.results if x.is_whole}
    steps = {Smoothness.STEP for op in ops if not whole.isdisjoint(op.reads)}
    return {row_of(op).smoothness for op in acting} | steps


def path_axes(ops: Iterable[Op], given: Mapping[Value, int]) -> dict[Value, int | None]:
    """Return the axis of the paths in each value: None if it has none, and `MIXED` if it may couple them.

    A value has the path axis k if its entries with the index i on that axis depend on path i alone. `given` holds the
    axes of the inputs, and of any results that gain one by being filled or expanded to the size of the batch.
    """

    def rule(op: Op, known: dict[Value, int | None]) -> Iterable[int | None]:
        arriving = [
            (name, x, axis)
            for name, item in op.named.items()
            for x in values_in(item)
            if x in op.reads and (axis := known.get(x)) is not None
        ]
        if not arriving:
            return map(given.get, op.results)
        follow = row_of(op).axis
        found = {follow(op, name, x, axis) if follow and axis != MIXED else None for name, x, axis in arriving}
        (_, source, axis), new = arriving[0], found.pop()
        if found or new is None:
            return itertools.repeat(MIXED)
        return [new if x.shape[new : new + 1] == (source.shape[axis],) else MIXED for x in op.results]

    return walk(ops, given, rule)


def is_bounded(op: Op, varying: Sequence[Value]) -> bool:
    """Whether interval arithmetic can bound the results as these arguments vary."""
    row = row_of(op)
    if row.formula and any(x.is_whole and x in varying for x in coefficients(op)):  # an index
        return False
    return row.bounds is not None and row.bounds.applies(op, varying)


def enclose(op: Op, ranges: Ranges, fixed: Fixed, evaluate: Evaluate) -> list[Interval]:
    """Return bounds on the results of an operation that `is_bounded`."""
    bounds = row_of(op).bounds
    assert bounds is not None
    return bounds.enclose(op, ranges, fixed, evaluate)


def by_entries(ops: Sequence[Op]) -> tuple[list[Op], dict[Value, Value]]:
    """Return the graph with the `uses` that its entries have, and the values that this replaces.

    `z = cat([t, y], 1)` depends on t and y, but `z[:, :1]` only on t. To see that, the operations that merely move
    entries are run on marks, which hold the dependence bits of each entry.
    """
    marks: dict[Value, Tensor] = {}  # for the values whose entries differ in their bits
    renewed = []

    def marks_of(x: Value) -> Tensor:
        return marks[x] if x in marks else torch.full((), x.uses, dtype=torch.uint8, device="cpu").expand(x.shape)

    def rule(op: Op, new: dict[Value, Value]) -> Iterable[Value]:
        reads, args, kwargs = substitute(lambda x: new.get(x, x), (op.reads, op.args, op.kwargs))
        op = op._replace(args=args, kwargs=kwargs, reads=reads, uses=reduce(or_, (x.uses for x in reads), 0))
        results = tuple(Value(x.number, x.shape, x.dtype, op.uses) for x in op.results)
        is_uneven = any(x in marks or x.uses != op.uses for x in reads)
        if is_uneven and row_of(op).moves and not op.named.get("value"):
            moved = op.function(*substitute(marks_of, args), **substitute(marks_of, kwargs))
            for x, own in zip(results, tensors_in(moved)):
                # A constant among the entries is not counted as one, since it is computed along with the others.
                marks[x] = own
                x.uses = sum(bit for bit in (TIME, STATE, NOISE) if (own & bit).any()) or op.uses & TIME or op.uses
        renewed.append(op._replace(results=results))
        return results

    return renewed, walk(ops, {}, rule)
