"""Reads off a tape how t reaches the state: through which carriers, and through which other functions of t.

A carrier is a periodic operation whose argument grows evenly, as in sin(w t + phase) or (r t) % 1. An atom is any other
nonlinear function of t that the SDE may depend on. The SDE is a polynomial in its sinusoids, its atoms and t, or a
function of such polynomials and of the state. So whatever is narrow in t shows in an atom, even if a mask, a weight of
zero or a condition on the state hides it in f.
"""

import enum
import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from operator import or_

import torch

from .._equation.tape import TIME, Op, Tap, Tape, Value
from .entries import disentangled
from .operations import Kind, is_real_valued, kind_of, name_of, timed_inputs
from .program import outputs_of

_WIDE = 256  # entries, past which a value is followed only if nothing narrower can stand in for it
_FEW = 8  # entries of a value that is cheap enough to join the snapshots of f
_POLYNOMIAL = Kind.LINEAR, Kind.PRODUCT
_PERIODIC = Kind.SINUSOID, Kind.SAWTOOTH


class Form(enum.Flag):
    """What a value is a sum of, as a function of t."""

    NONE = 0
    RAMP = enum.auto()  # a multiple of t
    WAVES = enum.auto()  # products of sinusoids
    STEPS = enum.auto()  # a piecewise constant function
    OTHER = enum.auto()


class Anatomy:
    """The roles of a tape's values. `ops` are the tape's operations, followed by those that `_stand_in` adds.

    Attributes:
        carriers: The periodic operations with a ramp in their argument, by position.
        meetings: The functions of t alone that meet the state, or that reach Python.
        atoms: The values that must be resolved.
        features: The values in which a pulse shows whole, such as the product of the two comparisons of a box.
        summed: The memories of the values that are added to others with a shape, and so may cancel.
        state_sets_rate: Whether a carrier's argument is t times a function of the state, so that its rate is unknown.
    """

    def __init__(self, tape: Tape) -> None:
        self.ops, self.kinds = disentangled(tape), dict[int, Kind]()
        self.carriers: dict[int, Op] = {}
        self.state_sets_rate, self.summed = False, set[int]()
        self.forms: dict[int, Form] = defaultdict(lambda: Form.NONE, {tape.arguments[0].memory: Form.RAMP})
        self.meetings = [*tape.branches, *tape.exports, *[Tap(len(tape.ops), tape.result)] * (tape.uses == TIME)]
        self._unseen = {*tape.branches, *tape.exports}  # the meetings that f is not computed from
        self._numbers = itertools.count(-1, -1)
        self._sources: dict[int, set[Value]] = defaultdict(set)  # the functions of t that a mixed value is linear in
        self._scaled: set[int] = set()  # the mixed values in which the state multiplies a ramp
        self._stood_in: set[tuple[Value, str]] = set()
        for position, op in enumerate(self.ops):  # it also visits the operations that are added on the way
            if op.uses & TIME and any(value.shape.numel() for value in outputs_of(op)):
                self._classify(position, op)
        self.atoms, self.features = self._atoms(), self._features()

    def form_of(self, op: Op) -> Form:
        """That of the operation's arguments, taken together."""
        return reduce(or_, (self.forms[value.memory] for value in timed_inputs(op)), Form.NONE)

    def inputs(self) -> list[Tap]:
        """The functions of t that the SDE is computed from. If some have many entries, a feature stands in for them."""
        own = [tap for tap in self.meetings if tap not in self._unseen]
        narrow = [tap for tap in own if tap.value.shape.numel() <= _FEW]
        return narrow if len(narrow) == len(own) else [*narrow, *self.features[:1]]

    def has_a_shape(self, tap: Tap) -> bool:
        """Whether the value is more than a sum of sinusoids and t."""
        return bool(self.forms[tap.value.memory] & (Form.STEPS | Form.OTHER))

    def is_whole(self, atom: Tap) -> bool:
        return self.kinds[atom.position - 1] is Kind.STAIRCASE or not is_real_valued(atom.value)

    def is_delicate(self, atom: Tap) -> bool:
        """Whether a tiny change may matter: if it is a step, or if the atom is added to others, which may cancel it."""
        may_cancel = self.kinds[atom.position - 1] is Kind.POINTWISE and atom.value.memory in self.summed
        return not self.is_whole(atom) and (may_cancel or self.forms[atom.value.memory] == Form.STEPS)

    def _classify(self, position: int, op: Op) -> None:
        self.kinds[position] = kind = kind_of(op)
        form = self.form_of(op)
        if kind in _PERIODIC and Form.RAMP in self.forms[phase_of(op).memory]:
            self.carriers[position] = op
        if op.uses != TIME:
            self._meet(position, op, kind)
        for value in outputs_of(op):
            self.forms[value.memory] |= (
                _result_form(kind, form) if op.uses == TIME or kind is Kind.LINEAR else Form.NONE
            )

    def _meet(self, position: int, op: Op, kind: Kind) -> None:
        """Note the functions of t that meet the state in this operation."""
        arriving = {value for value, uses in op.reads if uses == TIME}
        if name_of(op) == "div" and op.args[1] in arriving:
            arriving.remove(op.args[1])
            self._stand_in(op.args[1], "reciprocal")
            kind = Kind.PRODUCT
        self.meetings += [Tap(position, value) for value in arriving]
        sources = arriving.union(*(self._sources[value.memory] for value in timed_inputs(op)))
        scaled = any(value.memory in self._scaled for value, _ in op.reads)
        if kind in _POLYNOMIAL:
            scaled |= name_of(op) in ("mul", "div") and Form.RAMP in self.form_of(op) and _multiplies_by_state(op)
            for value in outputs_of(op):
                self._sources[value.memory] |= sources
                self._scaled.update([value.memory] * scaled)
            return
        self.state_sets_rate |= scaled and kind in _PERIODIC
        for value in filter(self._needs_stand_in, sorted(sources, key=lambda value: value.number)):
            self._stand_in(value, "cos" if kind in _PERIODIC else "atan")

    def _needs_stand_in(self, value: Value) -> bool:
        return Form.OTHER in self.forms[value.memory] and value.dtype.is_floating_point and value.shape.numel() <= _WIDE

    def _stand_in(self, value: Value, name: str) -> None:
        """Add a function of t alone that varies where the state's own function of this value would.

        In exp(-(y² + s(t))) the state's function varies where s is of order one, and so does atan(s).
        """
        if (value, name) in self._stood_in or not is_real_valued(value):
            return
        self._stood_in.add((value, name))
        number = next(self._numbers)
        result = Value(number, number, torch.empty(value.shape, dtype=value.dtype, device="meta"))
        function = getattr(torch.ops.aten, name).default
        self.ops.append(Op(function, (value,), {}, ((value, TIME),), (), (result,), TIME, False))
        self.meetings.append(Tap(len(self.ops), result))
        self._unseen.add(self.meetings[-1])

    def _adds_shapes(self, op: Op) -> bool:
        shaped = sum(value.shape.numel() for value in timed_inputs(op) if Form.OTHER in self.forms[value.memory])
        return shaped > outputs_of(op)[0].shape.numel()

    def _backward(self, wanted: set[int]) -> Iterator[tuple[Tap, Op, Kind]]:
        """The operations on t alone that give a wanted memory, from last to first. `wanted` may grow meanwhile."""
        for position in sorted(self.kinds, reverse=True):
            op = self.ops[position]
            if op.uses == TIME and any(value.memory in wanted for value in outputs_of(op)):
                yield Tap(position + 1, outputs_of(op)[0]), op, self.kinds[position]

    def _atoms(self) -> list[Tap]:
        """Walk back from the meetings. A value is exposed if the SDE may depend on it other than through one atom."""
        exposed = {tap.value.memory for tap in self.meetings}
        needed, atoms = set(exposed), []
        for tap, op, kind in self._backward(needed):
            inputs, is_exposed = {value.memory for value in timed_inputs(op)}, tap.value.memory in exposed
            replaceable = tap.value.shape.numel() > _WIDE and self.form_of(op) == Form.STEPS
            is_atom = kind not in (*_POLYNOMIAL, Kind.LOOKUP) and not replaceable
            if is_exposed and is_atom and self.has_a_shape(tap):
                atoms.append(tap)
            needed |= inputs
            if (is_exposed and not is_atom) or _mixes(op, kind):
                exposed |= inputs
            if kind is Kind.LINEAR and (tap.value.memory in self.summed or self._adds_shapes(op)):
                self.summed |= inputs
        return atoms

    def _features(self) -> list[Tap]:
        """Walk back from the meetings, through copies, multiples and wide values, to the first new shape."""
        wanted, features = {tap.value.memory for tap in self.meetings}, []
        for tap, op, kind in self._backward(wanted):
            if tap.value.shape.numel() > _WIDE or not _gives_a_new_shape(op, kind) or op.writes:
                wanted |= {value.memory for value in timed_inputs(op)}
            elif self.has_a_shape(tap):
                features.append(tap)
        return features


def phase_of(op: Op) -> Value:
    """The argument in which a periodic operation is periodic."""
    return op.args[name_of(op) == "polar"]


def _result_form(kind: Kind, form: Form) -> Form:
    if kind is Kind.LINEAR:
        return form
    if kind in (Kind.STAIRCASE, Kind.LOOKUP) or form == Form.STEPS:
        return Form.STEPS
    if (kind, form) in ((Kind.SINUSOID, Form.RAMP), (Kind.PRODUCT, Form.WAVES)):
        return Form.WAVES
    return Form.OTHER


def _multiplies_by_state(op: Op) -> bool:
    return any(uses and not uses & TIME for _, uses in op.reads)


def _mixes(op: Op, kind: Kind) -> bool:
    """Whether an argument could be hidden in the result: by a zero weight, by another signal, or in an unknown way."""
    weighted = kind is Kind.LINEAR and len(op.reads) > 1 and name_of(op) not in ("add", "sub", "rsub", "div")
    return weighted or len(set(timed_inputs(op))) > 1 or kind in (Kind.LOOKUP, Kind.UNKNOWN)


def _gives_a_new_shape(op: Op, kind: Kind) -> bool:
    """Whether the result is more than a copy or a multiple of one argument."""
    inputs = timed_inputs(op)
    return kind is not Kind.LINEAR or len(inputs) > 1 or outputs_of(op)[0].shape.numel() < inputs[0].shape.numel()
