"""The functions of t on one tape, as functions of two times.

The carriers that are at least as fast as some rate take their phase from a fast time τ, and all else sees the slow time
t. With τ = t that is the signal itself. With τ held, it is the signal's envelope; with t held, one of its cycles.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import untransformed
from .._equation.tape import TIME, Op, Tap, Tape, Value
from .._equation.vmap import vmap
from .._rules.times import Span, as_double
from .anatomy import Anatomy, Form, phase_of
from .budget import ENTRIES_A_UNIT, meter
from .enclosure import Interval, enclose, hull
from .operations import MATRIX_PRODUCTS, Kind, name_of, timed_inputs
from .program import Program, Registers, outputs_of

_ENTRIES_A_CALL = 2**21  # bounds the memory of one run over many times
_FAR = 2.0**20  # spans between the two times that give a rate, so that the rounding of its offset does not show


class Untraceable(Exception):
    """The tape's operations cannot be run at other times, or on the CPU in float64."""


class TimeGraph:
    """The carriers, atoms and features of a tape.

    Attributes:
        rates: The angular frequency of each carrier, in the shape of its argument.
        atoms, features, inputs: The programs that compute the anatomy's values of these names.
        whole_numbers: For each entry of the atoms, whether it takes whole values only.
        shaped: For each entry of the inputs, whether it is more than a sum of sinusoids and t.
        delicate: For each entry of the atoms, whether a change far below its size may matter.
        largest_phase: That of any carrier behind the atoms. Their rounding grows with it.
        has_layers: Whether a matrix product lies behind the atoms. Its bounds are far wider than its values.
        is_bounded: Whether interval arithmetic knows every operation behind the atoms.
    """

    def __init__(self, tape: Tape, span: Span) -> None:
        self._anatomy = anatomy = Anatomy(tape)
        self.state_sets_rate = anatomy.state_sets_rate
        self._slopes, self._offsets, self.rates = dict[int, Tensor](), dict[int, Tensor](), dict[int, Tensor]()
        with untransformed(), torch.no_grad():
            self._measure_carriers(tape, _FAR * 2 ** math.ceil(math.log2(span.magnitude)))
            self.atoms, self.features = (Program(tape, anatomy.ops, taps) for taps in (anatomy.atoms, anatomy.features))
            self.inputs = Program(tape, anatomy.ops, anatomy.inputs())
        self.shaped = _by_entry(self.inputs, anatomy.has_a_shape)
        self.whole_numbers, self.delicate = (_by_entry(self.atoms, x) for x in (anatomy.is_whole, anatomy.is_delicate))
        rates = [float(self.rates[at].max()) for at in self.atoms.ops if at in self.rates]
        self.largest_phase = span.magnitude * max(rates, default=0.0)
        self.has_layers = any(
            MATRIX_PRODUCTS.fullmatch(name_of(op)) for op in self.atoms.ops.values() if op.uses == TIME
        )
        self.is_bounded = all(anatomy.kinds.get(position) is not Kind.UNKNOWN for position in self.atoms.ops)

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal for two graphs only if their atoms are the same functions of the two times."""
        program, carriers = self.atoms, [at for at in self.atoms.ops if at in self.rates]
        steps = [(op.function, op.args, op.kwargs, [x.shape for x, _ in op.reads]) for op in program.ops.values()]
        digest = hashlib.blake2b(repr((steps, program.taps, self.largest_phase, self.delicate.tolist())).encode())
        for x in (*program.constants.values(), *(own[at] for own in (self._slopes, self._offsets) for at in carriers)):
            digest.update(repr(x.dtype).encode() + x.resolve_conj().numpy().tobytes())
        return digest.digest()

    def values(self, program: Program, slow: np.ndarray, fast: np.ndarray, slowest: float) -> np.ndarray:
        """The program's taps at these pairs of times: (times, entries). Carriers from the rate `slowest` are fast."""
        if not program.taps:
            return np.zeros((len(slow), 0))
        return _in_batches(partial(self._values, program, slowest), program, slow, fast)

    def bounds(self, slow: np.ndarray, fast: np.ndarray, slowest: float) -> np.ndarray:
        """Bounds on the atoms, (intervals, 2, entries), over intervals of both times, each given as (intervals, 2)."""
        return _in_batches(partial(self._bounds, slowest), self.atoms, slow, fast)

    def repeats(self, slowest: float) -> bool:
        """Whether t acts through the fast carriers alone."""
        anatomy, slow = self._anatomy, {self.atoms.time.memory}
        for position in anatomy.kinds:
            op = anatomy.ops[position]
            rates = self.rates.get(position)
            carried = rates is not None and anatomy.form_of(op) == Form.RAMP and (rates[rates > 0] >= slowest).all()
            if not carried and any(value.memory in slow for value in timed_inputs(op)):
                slow.update(value.memory for value in outputs_of(op))
        return not any(tap.value.memory in slow for tap in anatomy.meetings)

    def _measure_carriers(self, tape: Tape, far: float) -> None:
        """Run the linear operations alone, at 0 and at a far time. The difference is the ramp of each argument."""
        carriers = self._anatomy.carriers
        taps = [Tap(position, phase_of(op)) for position, op in carriers.items()]
        program = Program(tape, self._anatomy.ops, taps, through_state=True)
        registers = [Registers(program, as_double(time)) for time in (0.0, far)]

        def take(position: int, op: Op) -> None:
            if self._anatomy.kinds.get(position, Kind.LINEAR) is Kind.LINEAR:
                for own in registers:
                    own.store(op, own.evaluate(op, {}))

        for (position, op), start, end in zip(carriers.items(), *program.run(registers, take)):
            slope = (end - start) / far
            if slope.is_complex():  # the real part is growth or decay, which belongs to the envelope
                if slope.real.any():
                    self._anatomy.atoms.append(Tap(position + 1, op.results[0]))
                slope = 1j * slope.imag
            self._slopes[position], self._offsets[position] = slope, start
            self.rates[position] = slope.abs() * self._radians(tape, position, op)

    def _radians(self, tape: Tape, position: int, op: Op) -> Tensor | float:
        """The phase that one unit of a carrier's argument makes."""
        if self._anatomy.kinds[position] is Kind.SINUSOID:
            return 1.0
        tooth = 1.0 if name_of(op) == "frac" else op.args[1]
        if isinstance(tooth, Value):
            teeth = Program(tape, self._anatomy.ops, [Tap(position + 1, op.results[0])]).constants
            tooth = teeth.get(tooth, math.inf)
        return 2 * math.pi / abs(tooth)

    def _ramps(self, position: int, slowest: float) -> Tensor | None:
        """The slopes of a carrier's fast entries, with 0 for the others; None if it has no fast entry."""
        if position not in self.rates or not (fast := self.rates[position] >= slowest).any():
            return None
        return self._slopes[position] * fast

    def _phase(self, position: int, phase: Tensor, ramps: Tensor, slow: Tensor, fast: Tensor) -> Tensor:
        """A carrier's argument, in which `slow` is the ramp of t, with the ramp `fast` of τ in its place."""
        if self._anatomy.form_of(self._anatomy.ops[position]) == Form.RAMP and not phase.is_complex():
            return torch.where(ramps != 0, self._offsets[position] + fast, phase)  # free of the rounding of `slow`
        return phase - slow + fast

    def _take(self, own: Registers, slowest: float, slow: Tensor, fast: Tensor, position: int, op: Op) -> None:
        replaced = {}
        if (ramps := self._ramps(position, slowest)) is not None:
            replaced[phase_of(op)] = self._phase(position, own[phase_of(op)], ramps, ramps * slow, ramps * fast)
        own.store(op, own.evaluate(op, replaced))

    def _values(self, program: Program, slowest: float, slow: Tensor, fast: Tensor) -> Tensor:
        own = Registers(program, slow)
        return _flat(program.run([own], partial(self._take, own, slowest, slow, fast))[0])

    def _bounds(self, slowest: float, slow: Tensor, fast: Tensor) -> Tensor:
        low, high, inside = (Registers(self.atoms, time) for time in (slow[0].clone(), slow[1].clone(), slow.mean()))

        def take(position: int, op: Op) -> None:
            if op.uses != TIME or op.function.is_view:
                results = [low.evaluate(op, {}), high.evaluate(op, {})]
            else:
                bounds = {value: Interval(low[value], high[value]) for value in timed_inputs(op)}
                if (ramps := self._ramps(position, slowest)) is not None:
                    ends = zip(bounds[phase_of(op)], *(hull(ramps * x[0], ramps * x[1]) for x in (slow, fast)))
                    bounds[phase_of(op)] = Interval(*(self._phase(position, x, ramps, a, b) for x, a, b in ends))
                results = [list(ends) for ends in zip(*enclose(op, self._anatomy.kinds[position], bounds, inside))]
            low.store(op, results[0])
            high.store(op, results[1])
            self._take(inside, slowest, slow.mean(), fast.mean(), position, op)

        return torch.stack([_flat(taps) for taps in self.atoms.run([low, high], take)])


def width_of(program: Program) -> int:
    """The number of real entries in its taps."""
    return sum(_entries(tap.value) for tap in program.taps)


def _by_entry(program: Program, test: Callable[[Tap], bool]) -> np.ndarray:
    return np.repeat(np.array([*map(test, program.taps)], bool), [_entries(tap.value) for tap in program.taps])


def _entries(value: Value) -> int:
    return value.shape.numel() * (1 + value.dtype.is_complex)


def _flat(taps: Sequence[Tensor]) -> Tensor:
    parts = [(x.real, x.imag) if x.is_complex() else (x.double(),) for x in taps]
    return torch.cat([x.reshape(-1) for pair in parts for x in pair])


def _in_batches(function: Callable[..., Tensor], program: Program, slow: np.ndarray, fast: np.ndarray) -> np.ndarray:
    most = max(1, _ENTRIES_A_CALL // program.entries)
    if spend := meter.get():
        spend(slow.size * slow.ndim**2 * max(program.entries / ENTRIES_A_UNIT, 1))  # bounds take several runs
    try:
        with untransformed(), torch.no_grad():
            batches = zip(as_double(slow).split(most), as_double(fast).split(most))
            return np.concatenate([vmap(function, times, (0, 0)).numpy() for times in batches])
    except (RuntimeError, IndexError) as error:
        raise Untraceable from error
