"""The functions of t on one tape, as functions of two times.

The carriers that are at least as fast as some rate take their phase from a fast time τ, and all else sees the slow time
t. With τ = t that is the signal itself. With τ held, it is the signal's envelope; with t held, one of its cycles.
"""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import untransformed
from .._equation.tape import Tape
from .._equation.vmap import vmap_of_graph
from .._rules.times import Span, as_double
from .._trace.analyses import enclose, path_axes
from .._trace.graph import TIME, Op, Value, walk
from .._trace.intervals import Interval, Multilinear, hull
from .._trace.operations import row_of
from .dependence import Form, TimeDependence
from .roles import Role, has_bounds, phase_of, timed_indices, timed_inputs
from .subgraph import Subgraph, tensor_of

_ENTRIES_A_CALL = 2**21  # bounds the memory of one run over many times
_AT_AN_END = 1e-6  # the share of the span by which an end may be rounded, as in float32
_FAR = 2.0**20  # spans between the two times that give a rate, so that the rounding of its offset does not show
_EXACT_COUNT = 2.0**52  # up to which float64 holds every whole number


class Untraceable(Exception):
    """The tape's operations cannot be run at other times, or on the CPU in float64."""


class Carrier(NamedTuple):
    """A periodic operation whose argument is offset + slope t, and perhaps more. The tensors have its shape."""

    offset: Tensor
    slope: Tensor
    rates: Tensor  # the angular frequencies
    is_bare: bool  # whether the argument is no more than that, and the operation depends on t in no other way


class TimeGraph:
    """The carriers, terms and features of a tape.

    Attributes:
        carriers: Each under the result of its operation.
        terms, features, inputs, indices: The subgraphs that compute the values of these names in `TimeDependence`.
        whole_numbers: For each entry of the terms, whether it takes whole values only.
        shaped: For each entry of the inputs, whether it is more than a sum of sinusoids and t.
        delicate: For each entry of the terms, whether a change far below its size may matter.
        term_rates: The distinct angular frequencies of the carriers behind the terms.
        stair_rates: 2π times the steps that each staircase, such as floor(r t), takes in a unit of time.
        largest_phase: That of any carrier behind the terms. The rounding of the terms grows with it.
        has_layers: Whether a matrix product lies behind the terms. Its bounds are far wider than its values.
        is_bounded: Whether interval arithmetic knows every operation behind the terms.
    """

    def __init__(self, tape: Tape, span: Span) -> None:
        self._dependence = found = TimeDependence(tape)
        self.state_sets_rate = found.state_sets_rate
        with untransformed(), torch.no_grad(), _as_untraceable():
            self.carriers = dict(self._measured_carriers(tape, span))
            self.stair_rates = _stair_rates(Subgraph(tape, found.ops, found.stairs), span)
            self.terms, self.features, self.inputs, self.indices = (
                Subgraph(tape, found.ops, x) for x in (found.terms, found.features, found.inputs(), found.indices())
            )
        self.shaped = _by_entry(self.inputs, found.has_a_shape)
        self.whole_numbers, self.delicate = (_by_entry(self.terms, x) for x in (found.is_whole, found.is_delicate))
        self._behind_terms = [self.carriers[x] for op in self.terms.ops for x in op.results if x in self.carriers]
        self.term_rates = np.unique(np.concatenate([[], *(x.rates.numpy().ravel() for x in self._behind_terms)]))
        self.largest_phase = span.magnitude * float(self.term_rates.max(initial=0))
        self.has_layers = any(isinstance(row_of(op).bounds, Multilinear) for op in self.terms.ops)
        self._varying = {op.results[0]: _varying(op) for op in self.terms.ops}
        self.is_bounded = all(has_bounds(op) for op in self.terms.ops if op.uses & TIME)

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal for two graphs only if their terms are the same functions of the two times."""
        terms = self.terms
        steps = [(op.function, op.args, op.kwargs, [x.shape for x in op.reads]) for op in terms.ops]
        digest = hashlib.blake2b(repr((steps, terms.outputs, self.largest_phase, self.delicate.tolist())).encode())
        for x in (*terms.constants.values(), *(x for own in self._behind_terms for x in (own.offset, own.slope))):
            dense = x.to_dense().resolve_conj().resolve_neg()
            digest.update(repr(x.dtype).encode() + dense.numpy().tobytes())
        return digest.digest()

    def values(self, subgraph: Subgraph, slow: np.ndarray, fast: np.ndarray, slowest: float) -> np.ndarray:
        """Its outputs at these pairs of times: (times, entries). Carriers from the rate `slowest` on are fast."""

        def outputs(slow: Tensor, fast: Tensor) -> Tensor:
            known = self._run(subgraph, slowest, slow, fast)
            return _flat(tensor_of(x, known) for x in subgraph.outputs)

        return _in_batches(outputs, subgraph, slow, fast) if subgraph.outputs else np.zeros((len(slow), 0))

    def bounds(self, slow: np.ndarray, fast: np.ndarray, slowest: float) -> np.ndarray:
        """Bounds on the terms, (intervals, 2, entries), over intervals of both times, each given as (intervals, 2)."""
        return _in_batches(partial(self._bounds, slowest), self.terms, slow, fast)

    def repeats(self, slowest: float) -> bool:
        """Whether t acts through the fast carriers alone."""

        def is_slow(op: Op, slow: dict[Value, bool]) -> list[bool]:
            own = self.carriers.get(op.results[0])
            is_fast = own and own.is_bare and bool((own.rates[own.rates > 0] >= slowest).all())
            return [not is_fast and any(map(slow.get, timed_inputs(op)))] * len(op.results)

        slow = walk(self._dependence.ops, {self.terms.time: True}, is_slow)
        return not any(map(slow.get, self._dependence.outputs))

    def has_rows_of_paths(self, carrier: Value) -> bool:
        """Whether each row of the carrier's result reaches the path of that row alone."""
        found = self._dependence
        return bool(carrier.shape) and path_axes(found.ops, {carrier: 0}).get(found.result) == 0

    def _measured_carriers(self, tape: Tape, span: Span) -> Iterable[tuple[Value, Carrier]]:
        """Run the linear operations alone, at 0 and at a far time. The difference is the ramp of each argument."""
        found, far = self._dependence, _FAR * 2 ** math.ceil(math.log2(span.magnitude))
        arguments = [x for op in found.carriers.values() for x in op.reads]
        linear = Subgraph(tape, found.ops, arguments, lambda op: found.roles.get(op.results[0]) is Role.LINEAR)
        start, end = (linear.run(as_double(time), lambda op, known: {}) for time in (0.0, far))
        for result, op in found.carriers.items():
            offset, period = tensor_of(phase_of(op), start), _period_of(op, start)
            rise = (tensor_of(phase_of(op), end) - offset).nan_to_num(0, 0, 0)  # the state, as 0, may divide it
            whole_slope = rise / far
            # A complex argument also moves across the direction of the period. That is growth or decay: an envelope.
            turns = (whole_slope / period).real
            slope = turns * period if whole_slope.is_complex() else whole_slope
            has_envelope = whole_slope.is_complex() and bool((whole_slope / period).imag.any())
            if has_envelope and result.uses == TIME and result not in found.terms:
                found.terms.append(result)
            if result.uses == TIME and _stops_repeating(op, offset, slope, span):
                continue  # it is a term, which is resolved over the whole span
            is_bare = found.form_of(op) == Form.RAMP and len(timed_inputs(op)) == 1 and not has_envelope
            yield result, Carrier(offset, slope, slope.abs() * (2 * math.pi / period.abs().double()), is_bare)

    def _ramps(self, op: Op, slowest: float) -> Tensor | None:
        """The slopes of a carrier's fast entries, with 0 for the others; None if the operation has no fast entry."""
        own = self.carriers.get(op.results[0])
        return own.slope * fast if own and (fast := own.rates >= slowest).any() else None

    def _phase(self, op: Op, phase: Tensor, ramps: Tensor, slow: Tensor, fast: Tensor) -> Tensor:
        """A carrier's argument, in which `slow` is the ramp of t, with the ramp `fast` of τ in its place."""
        own = self.carriers[op.results[0]]
        # The first form is free of the rounding of `slow`.
        return torch.where(ramps != 0, own.offset + fast, phase) if own.is_bare else phase - slow + fast

    def _run(self, subgraph: Subgraph, slowest: float, slow: Tensor, fast: Tensor) -> dict[Value, Tensor]:
        def with_fast_phase(op: Op, known: Mapping[Value, Tensor]) -> dict[Value, Tensor]:
            if (ramps := self._ramps(op, slowest)) is None:
                return {}
            return {phase_of(op): self._phase(op, tensor_of(phase_of(op), known), ramps, ramps * slow, ramps * fast)}

        return subgraph.run(slow, with_fast_phase)

    def _bounds(self, slowest: float, slow: Tensor, fast: Tensor) -> Tensor:
        """What has no bounds, or is an index, is taken at the middle. Its arguments are resolved in their own right."""
        middle = self._run(self.terms, slowest, slow.mean(), fast.mean())

        def rule(op: Op, known: dict[Value, Interval]) -> list[Interval]:
            if not (ranges := {x: known[x] for x in self._varying[op.results[0]] if x in known}):
                return [Interval(middle[x], middle[x]) for x in op.results]
            if (ramps := self._ramps(op, slowest)) is not None:
                ends = zip(ranges[phase_of(op)], *(hull(ramps * x[0], ramps * x[1]) for x in (slow, fast)))
                ranges[phase_of(op)] = hull(*(self._phase(op, x, ramps, a, b) for x, a, b in ends))
            return enclose(op, ranges, partial(tensor_of, known=middle), partial(self.terms.evaluate, op, middle))

        known = walk(self.terms.ops, {self.terms.time: Interval(slow[0], slow[1])}, rule)
        return torch.stack([_flat(ends) for ends in zip(*(known[x] for x in self.terms.outputs))])


def width_of(subgraph: Subgraph) -> int:
    """The number of real entries in its outputs."""
    return sum(map(_entries, subgraph.outputs))


def _stair_rates(stairs: Subgraph, span: Span) -> np.ndarray:
    """Count the steps over the span, and then over as long a time as the counts keep all their digits in."""

    def steps(start: float, end: float) -> np.ndarray:
        runs = (stairs.run(as_double(time), lambda op, known: {}) for time in (start, end))
        first, last = (_flat(tensor_of(x, known) for x in stairs.outputs).numpy() for known in runs)
        return np.nan_to_num(np.abs(last - first), posinf=0)

    if not stairs.outputs or not (most := steps(*span).max()):
        return np.zeros(0)
    limit = min([_EXACT_COUNT, *(torch.iinfo(x.dtype).max / 2 for x in stairs.outputs if x.is_whole)])
    length = span.length * limit / (most + 1)
    return 2 * math.pi * steps(span.start, span.start + length) / length


def _varying(op: Op) -> list[Value]:
    """The arguments over whose intervals the operation can be bounded."""
    return [x for x in timed_inputs(op) if x not in timed_indices(op)] if has_bounds(op) else []


def _period_of(op: Op, known: Mapping[Value, Tensor]) -> Tensor:
    period = row_of(op).period
    assert period is not None
    length = period.length_in(op)
    return tensor_of(length, known) if isinstance(length, Value) else torch.from_numpy(np.array(length))


def _stops_repeating(op: Op, offset: Tensor, slope: Tensor, span: Span) -> bool:
    """Whether the operation repeats on one side of 0 only, as `fmod` does, and its argument passes 0 in the span."""
    period = row_of(op).period
    assert period is not None
    if not period.one_sided:
        return False
    zeros = (-offset / slope - span.start) / span.length
    return bool(((zeros > _AT_AN_END) & (zeros < 1 - _AT_AN_END)).any())


def _by_entry(subgraph: Subgraph, test: Callable[[Value], bool]) -> np.ndarray:
    return np.repeat(np.array([*map(test, subgraph.outputs)], bool), [*map(_entries, subgraph.outputs)])


def _entries(value: Value) -> int:
    return value.shape.numel() * (1 + value.dtype.is_complex)


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    parts = [(x.real, x.imag) if x.is_complex() else (x.double(),) for x in tensors]
    return torch.cat([x.reshape(-1) for pair in parts for x in pair])


@contextlib.contextmanager
def _as_untraceable() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, IndexError) as error:
        raise Untraceable from error


def _in_batches(function: Callable[..., Tensor], subgraph: Subgraph, slow: np.ndarray, fast: np.ndarray) -> np.ndarray:
    most = max(1, _ENTRIES_A_CALL // subgraph.entries)
    with untransformed(), torch.no_grad(), _as_untraceable():
        batches = zip(as_double(slow).split(most), as_double(fast).split(most))
        return np.concatenate([vmap_of_graph(function, times, (0, 0)).numpy() for times in batches])
