"""Reads off a tape how t reaches the state: through which carriers, and through which other functions of t.

A carrier is a periodic operation whose argument grows evenly, as in sin(w t + phase) or (r t) % 1. A term is any other
nonlinear function of t that the SDE may depend on. The SDE is a polynomial in its sinusoids, its terms and t, or a
function of such polynomials and of the state. So whatever is narrow in t shows in a term, even if a mask, a weight of
zero or a condition on the state hides it in f.
"""

import enum
from collections import defaultdict
from functools import reduce
from operator import or_

import torch

from .._equation.functionalising import schema_of
from .._equation.tape import Tape
from .._trace.analyses import by_entries, coefficients
from .._trace.graph import TIME, Op, Value
from .._trace.operations import row_of
from .roles import Role, has_bounds, phase_of, role_of, timed_indices, timed_inputs

_WIDE = 256  # entries, past which a value is followed only if nothing narrower can stand in for it
_FEW = 8  # entries of a value that is cheap enough to join the snapshots of f
_POLYNOMIAL = Role.LINEAR, Role.PRODUCT
_PERIODIC = Role.SINUSOID, Role.SAWTOOTH


class Form(enum.Flag):
    """What a value is a sum of, as a function of t."""

    NONE = 0
    RAMP = enum.auto()  # a multiple of t
    WAVES = enum.auto()  # products of sinusoids
    STEPS = enum.auto()  # a piecewise constant function
    OTHER = enum.auto()


class TimeDependence:
    """The roles of a tape's values.

    Attributes:
        ops: The tape's operations, followed by those that `_stand_in` adds.
        carriers: The periodic operations with a ramp in their argument, by their results.
        stairs: The piecewise constant functions of a ramp, such as floor(r t), that are more than a comparison.
        outputs: The functions of t alone that meet the state, or that reach Python.
        terms: The values that must be resolved.
        features: The values in which a pulse shows whole, such as the product of the two comparisons of a box.
        state_sets_rate: Whether a carrier's argument is t times a function of the state, so that its rate is unknown.
    """

    def __init__(self, tape: Tape) -> None:
        self.ops, renewed = by_entries(tape.ops)
        *exported, self.result = (renewed.get(x, x) for x in (*tape.branches, *tape.exports, tape.result))
        self.roles: dict[Value, Role] = {}  # that of the operation which made each value that depends on t
        self.forms: dict[Value, Form] = defaultdict(lambda: Form.NONE, {tape.arguments[0]: Form.RAMP})
        self.carriers: dict[Value, Op] = {}
        self.stairs: list[Value] = []
        self.outputs = [*exported, *[self.result] * (self.result.uses == TIME)]
        self.state_sets_rate = False
        self._inputs = self.outputs[len(exported) :]  # the outputs that the result is computed from
        self._sources: dict[Value, set[Value]] = defaultdict(set)  # the functions of t that a mixed value is linear in
        self._scaled: set[Value] = set()  # the mixed values in which the state multiplies a ramp
        self._stood_in: set[tuple[Value, str]] = set()
        self._summed: set[Value] = set()  # the values that are added to others with a shape, and so may cancel
        for op in self.ops:  # it also visits the operations that are added on the way
            if op.uses & TIME and any(value.shape.numel() for value in op.results):
                self._classify(op)
        self._of_time = [op for op in self.ops if op.uses & TIME and op.results and op.results[0] in self.roles]
        self.terms, self.features = self._terms(), self._features()

    def form_of(self, op: Op) -> Form:
        """That of the operation's arguments, taken together."""
        return reduce(or_, (self.forms[value] for value in timed_inputs(op)), Form.NONE)

    def inputs(self) -> list[Value]:
        """The functions of t that the SDE is computed from. If some have many entries, a feature stands in for them."""
        own = list(dict.fromkeys(self._inputs))
        narrow = [value for value in own if value.shape.numel() <= _FEW]
        return narrow if len(narrow) == len(own) else [*narrow, *self.features[:1]]

    def indices(self) -> list[Value]:
        """The functions of t alone at which tables are read."""
        return [x for op in self._of_time for x in timed_indices(op) if x.uses == TIME and x.dtype != torch.bool]

    def has_a_shape(self, value: Value) -> bool:
        """Whether the value is more than a sum of sinusoids and t."""
        return bool(self.forms[value] & (Form.STEPS | Form.OTHER))

    def is_whole(self, term: Value) -> bool:
        return self.roles[term] is Role.STAIRCASE or term.is_whole

    def is_delicate(self, term: Value) -> bool:
        """Whether a tiny change may matter: if it is a step, or if the term is added to others, which may cancel it."""
        may_cancel = self.roles[term] is Role.OTHER and term in self._summed
        return not self.is_whole(term) and (may_cancel or self.forms[term] == Form.STEPS)

    def _classify(self, op: Op) -> None:
        role, form = role_of(op), self.form_of(op)
        if role in _PERIODIC and Form.RAMP in self.forms[phase_of(op)]:
            self.carriers[op.results[0]] = op
        if (role, form, op.uses) == (Role.STAIRCASE, Form.RAMP, TIME):
            self.stairs += [value for value in op.results if value.dtype != torch.bool]
        if op.uses != TIME:
            self._meet_the_state(op, role)
        elif role is Role.OTHER and not has_bounds(op):  # no bounds will show a pulse between the samples
            for value in timed_inputs(op):
                if value.dtype.is_floating_point and value.shape.numel() <= _FEW:
                    self._stand_in(value, "atan")
        for value in op.results:
            self.roles[value] = role
            if op.uses == TIME or role is Role.LINEAR:
                self.forms[value] = _result_form(op, role, form)

    def _meet_the_state(self, op: Op, role: Role) -> None:
        """Note the functions of t that meet the state in this operation."""
        arriving = [value for value in op.reads if value.uses == TIME]
        if op.name == "div" and role is Role.OTHER and op.args[1] in arriving:  # it is a product with the reciprocal
            arriving.remove(op.args[1])
            self._stand_in(op.args[1], "reciprocal")
            role = Role.PRODUCT
        self.outputs += arriving
        self._inputs += arriving
        sources = set(arriving).union(*(self._sources[value] for value in timed_inputs(op)))
        scaled = not self._scaled.isdisjoint(op.reads)
        if role in _POLYNOMIAL:
            scaled |= Form.RAMP in self.form_of(op) and _multiplies_by_state(op)
            self._sources.update(dict.fromkeys(op.results, sources))
            self._scaled.update(op.results * scaled)
            return
        self.state_sets_rate |= scaled and role in _PERIODIC
        for value in filter(self._needs_stand_in, sorted(sources, key=lambda value: value.number)):
            self._stand_in(value, "cos" if role in _PERIODIC else "atan")

    def _needs_stand_in(self, value: Value) -> bool:
        return Form.OTHER in self.forms[value] and value.dtype.is_floating_point and value.shape.numel() <= _WIDE

    def _stand_in(self, value: Value, name: str) -> None:
        """Add a function of t alone that varies where the state's own function of this value would.

        In exp(-(y² + s(t))) the state's function varies where s is of order one, and so does atan(s).
        """
        if (value, name) in self._stood_in or value.is_whole:
            return
        self._stood_in.add((value, name))
        result, function = Value(-len(self._stood_in), value.shape, value.dtype, TIME), getattr(torch.ops.aten, name)
        defaults = schema_of(function.default).defaults
        self.ops.append(Op(function.default, name, defaults, (value,), {}, (value,), (result,), TIME, False))
        self.outputs.append(result)

    def _adds_shapes(self, op: Op) -> bool:
        shaped = sum(value.shape.numel() for value in timed_inputs(op) if Form.OTHER in self.forms[value])
        return shaped > op.results[0].shape.numel() and not row_of(op).moves

    def _terms(self) -> list[Value]:
        """Walk back from the outputs. A value is exposed if the SDE may depend on it other than through one term."""
        exposed = set(self.outputs)
        needed, terms = set(exposed), list[Value]()
        for op in reversed(self._of_time):
            if op.uses != TIME or needed.isdisjoint(op.results):
                continue
            role, inputs = self.roles[op.results[0]], timed_inputs(op)
            is_replaceable = op.results[0].shape.numel() > _WIDE and self.form_of(op) == Form.STEPS
            is_term = role not in (*_POLYNOMIAL, Role.LOOKUP) and not is_replaceable
            shown = [value for value in op.results if value in exposed]
            terms += filter(self.has_a_shape, shown * is_term)
            needed.update(inputs)
            if (shown and not is_term) or _may_hide(op, role):
                exposed.update(inputs)
            if role is Role.LINEAR and (not self._summed.isdisjoint(op.results) or self._adds_shapes(op)):
                self._summed.update(inputs)
        return terms

    def _features(self) -> list[Value]:
        """Walk back from the outputs, through copies, multiples and wide values, to the first new shape."""
        wanted, features = set(self.outputs), []
        for op in reversed(self._of_time):
            for value in wanted.intersection(op.results * (op.uses == TIME)):
                if value.shape.numel() > _WIDE or not _gives_a_new_shape(op, self.roles[value]):
                    wanted.update(timed_inputs(op))
                elif self.has_a_shape(value):
                    features.append(value)
        return features


def _result_form(op: Op, role: Role, form: Form) -> Form:
    if role is Role.LINEAR:
        return form
    if role is Role.STAIRCASE or form == Form.STEPS:
        return Form.STEPS
    if role is Role.LOOKUP:  # the table may depend on t too
        return Form.STEPS if all(x.is_whole for x in timed_inputs(op)) else Form.OTHER
    if role is Role.SINUSOID and form == Form.RAMP and len(timed_inputs(op)) == 1:
        return Form.WAVES
    return Form.WAVES if (role, form) == (Role.PRODUCT, Form.WAVES) else Form.OTHER


def _multiplies_by_state(op: Op) -> bool:
    """Whether a function of the state alone is a factor or a divisor in a polynomial operation."""
    named, terms = op.named, row_of(op).terms or []
    factors = [*coefficients(op), *(named.get(name) for term in terms if len(term) > 1 for name in term)]
    return any(isinstance(x, Value) and x.uses and not x.uses & TIME for x in factors)


def _may_hide(op: Op, role: Role) -> bool:
    """Whether an argument could be hidden in the result: by a zero weight, by another signal, or in an unknown way."""
    is_weighted = role is Role.LINEAR and any(len(term) > 1 for term in row_of(op).terms or ()) and len(op.reads) > 1
    return is_weighted or len(set(timed_inputs(op))) > 1 or role is Role.LOOKUP or not has_bounds(op)


def _gives_a_new_shape(op: Op, role: Role) -> bool:
    """Whether the result is more than a copy or a multiple of one argument."""
    inputs = timed_inputs(op)
    return role is not Role.LINEAR or len(inputs) > 1 or op.results[0].shape.numel() < inputs[0].shape.numel()
