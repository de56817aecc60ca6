"""Holds every row of the table against torch itself, on random inputs.

Each test takes one column. It asks the table what it claims for each operation of `CALLS`, and runs that operation.
"""

import itertools
from functools import cache
from typing import NamedTuple

import pytest
import torch

from torchsde_ua._equation.recording import record
from torchsde_ua._equation.vmap import vmap_of_graph
from torchsde_ua._trace.analyses import MIXED, NONLINEAR, ZERO, degree_of, enclose, is_bounded, path_axes
from torchsde_ua._trace.graph import Op, Value, evaluated, tensors_in
from torchsde_ua._trace.intervals import hull
from torchsde_ua._trace.operations import KINK, SINGULAR, SMOOTH, STEP, TABLE, row_of

from .calls import CALLS


class Sample(NamedTuple):
    """An operation, and the arguments that it was recorded with."""

    call: str
    op: Op
    given: dict

    def __repr__(self):
        return f"{self.op.function}{self.op.args} {self.op.kwargs} in '{self.call}'"

    def run(self, replaced):
        return self.op.run((self.given | replaced).__getitem__)

    def subsets(self, is_eligible=lambda x: not x.is_whole):
        """The sets of arguments that may vary together. The table may count on the others to be constant."""
        eligible = [x for x in dict.fromkeys(self.op.reads) if is_eligible(x) and x not in self._sorted()]
        for count in range(1, len(eligible) + 1):
            yield from itertools.combinations(eligible, count)

    def _sorted(self):
        return [self.op.named.get(name) for name in ("boundaries", "sorted_sequence")]

    def row(self, varying):
        """The row of the operation, if just these arguments depend on t."""
        for x in self.op.reads:
            x.uses = int(x in varying)
        return row_of(self.op)


@cache
def samples():
    """The distinct operations of all calls."""
    found = {}
    for name, call in CALLS.items():
        x = torch.linspace(0.1, 0.9, 9).view(3, 3)
        tape, _ = record(lambda t, x, call=call: next(tensors_in(call(x))), x[0, 0], x)
        inputs = dict(zip(tape.arguments, (x[0, 0], x))) | tape.captured | tape.literals
        known = evaluated(tape.ops, inputs, tape.device)
        for op in tape.ops:
            places = [(op.reads.index(x), x.shape, x.dtype) for x in op.reads]
            options = [x for x in (*op.args, *op.kwargs.values()) if not isinstance(x, Value)]
            found.setdefault(repr((op.function, places, options)), Sample(name, op, known))
    return list(found.values())


def defined():
    """The operations whose results have entries, and definite ones."""
    return [x for x in samples() if "empty" not in x.op.name and any(y.shape.numel() for y in x.op.results)]


def drawn(x, scale=2.0):
    if x.dtype == torch.bool:
        return torch.rand(x.shape) < 0.5
    return (scale * torch.randn(x.shape, dtype=torch.float64 if x.is_whole else x.dtype)).to(x.dtype)


def flat(tensors):
    """All real entries in one row."""
    parts = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in tensors]
    return torch.cat([x.double().flatten() for x in parts])


def along_line(sample, ends, places):
    """The entries of the results, with a row for each place on the line between the two ends of each argument."""
    rows = [{x: start + place * (end - start) for x, (start, end) in ends.items()} for place in places]
    return torch.stack([flat(sample.run(row)) for row in rows])


def is_single(sample):
    return any(x.dtype == torch.float32 for x in sample.op.results)


def test_every_row_is_reached():
    assert set(TABLE) <= {sample.op.name for sample in samples()}


def test_an_operation_without_a_row_is_unknown():
    tape, _ = record(lambda t, y: torch.special.bessel_j0(y), torch.tensor(0.0), torch.ones(2, 2))
    (op,), y = tape.ops, tape.arguments[1]
    assert degree_of(op, lambda x: 1) == NONLINEAR
    assert row_of(op).smoothness > KINK
    assert not is_bounded(op, [y])
    assert path_axes([op], {y: 0})[tape.result] == MIXED


def test_degrees():
    """A polynomial of degree d has no differences of order d + 1."""
    wrong, count = [], 0
    for sample in defined():
        for varying in sample.subsets():
            sample.row(varying)
            degree = degree_of(sample.op, lambda x, varying=varying: int(x in varying))
            if degree < NONLINEAR:
                order, count = int(max(degree + 1, 0)), count + 1
                values = along_line(sample, {x: (drawn(x), drawn(x)) for x in varying}, torch.linspace(0, 1, 12))
                allowed = (1e-5 if is_single(sample) else 1e-10) * values.abs().max()
                wrong += [sample] * bool(values.diff(order, 0).abs().max() > allowed)
    assert not wrong
    assert count > 200


def test_zeros():
    wrong, count = [], 0
    for sample in defined():
        for zeros in ((), *sample.subsets(lambda x: not x.is_whole or x.dtype == torch.bool)):
            if degree_of(sample.op, lambda x, zeros=zeros: ZERO if x in zeros else 0) == ZERO:
                results = sample.run({x: torch.zeros_like(sample.given[x]) for x in zeros})
                wrong, count = wrong + [sample] * bool(flat(results).nan_to_num().any()), count + 1
    assert not wrong
    assert count > 100


def roughness(sample, ends, order):
    """The largest difference of this order, over the spacing to the power `order - 1`, after zooming in on it.

    It tends to zero if the derivative of order `order - 1` is continuous, and otherwise to that derivative's jump.
    """
    start, length, size = 0.0, 1.0, None
    for _ in range(5):
        spacing = length / 32
        values = along_line(sample, ends, [start + i * spacing for i in range(33)]).nan_to_num()
        size = size or 1 + values.abs().max()
        differences = values.diff(order, 0).abs().amax(1)
        start, length = start + (int(differences.argmax()) - 0.5) * spacing, (order + 1) * spacing
    return differences.max() / spacing ** (order - 1) / size


def test_smoothness():
    """A singular function is smooth on (0.3, 0.7) or is undefined there. The others are tried across 0."""
    wrong = []
    for sample in defined():
        for varying in list(sample.subsets())[-1:]:
            claim = sample.row(varying).smoothness
            ends = {x: (-(start := drawn(x)), start + drawn(x, 0.5)) for x in varying}
            if claim is SINGULAR:
                diagonal = 3 * torch.eye(3) if sample.call == "linear algebra" else 0  # keeps a matrix regular
                ends = {x: 0.3 + 0.4 * torch.rand((2, *x.shape), dtype=x.dtype) + diagonal for x in varying}
            if claim is STEP:
                values = along_line(sample, ends, [0.4, 0.4 + 1e-9, 0.4 + 2e-9])
                wrong += [sample] * bool((values.diff(1, 0) != 0).all(0).any())
            elif claim in (SMOOTH, SINGULAR, KINK) and not is_single(sample):
                # Further results are indices, or what autograd saves.
                first = sample._replace(op=sample.op._replace(results=sample.op.results[:1]))
                rough = roughness(first, ends, 1 if claim is KINK else 2)
                wrong += [(sample, float(rough))] * bool(rough > 3e-3)
    assert not wrong


def test_the_measure_of_roughness_sees_kinks_and_jumps():
    for name, order in (("abs", 2), ("relu", 2), ("frac", 1), ("sign", 1)):
        sample = next(sample for sample in samples() if sample.op.name == name)
        (x,) = sample.op.reads
        assert roughness(sample, {x: (drawn(x), drawn(x))}, order) > 0.1


def inside(interval):
    """A random point of the interval. Some of its entries lie at an end."""
    low, high = interval
    if low.is_complex():
        return torch.complex(inside((low.real, high.real)), inside((low.imag, high.imag)))
    share = (1.2 * torch.rand(low.shape) - 0.1).clamp(0, 1)
    if not low.is_floating_point():
        return (low + share * (high.long() - low.long())).round().to(low.dtype)
    return torch.lerp(low, high, share.to(low.dtype))


@pytest.mark.parametrize("width", [0.3, 3.0])
def test_intervals_hold_the_values(width):
    wrong, count = [], 0
    for sample in defined():
        takes_indices = sample.row(()).formula is not None and sample.row(()).moves is False
        for varying in sample.subsets(lambda x, fixed=takes_indices: not (fixed and x.dtype == torch.long)):
            sample.row(varying)
            if not is_bounded(sample.op, [x for x in sample.op.reads if x in varying]):
                continue
            ranges = {x: hull(start := drawn(x), start + drawn(x, width)) for x in varying}
            bounds, count = enclose(sample.op, ranges, sample.given.__getitem__, sample.run), count + 1
            low, high = (flat(ends) for ends in zip(*bounds))
            values = torch.stack([flat(sample.run({x: inside(ranges[x]) for x in varying})) for _ in range(16)])
            slack = 1e-9 * (1 + values.abs())
            wrong += [(sample, varying)] * bool(((values < low - slack) | (values > high + slack)).any())
    assert not wrong
    assert count > 400


def test_paths_stay_apart():
    """If the table follows an axis, a change of one index on it changes the results at that index alone."""
    wrong, count = [], 0
    for sample in defined():
        for x in set(sample.op.reads):
            for axis in range(len(x.shape)):
                found = path_axes([sample.op], {x: axis})
                for path in range(x.shape[axis]) if MIXED not in found.values() else ():
                    changed = sample.given[x].clone()
                    other = changed.flatten().roll(1).view(x.shape) if x.dtype == torch.long else drawn(x)
                    changed.select(axis, path).copy_(other.select(axis, path))
                    for result, a, b in zip(sample.op.results, sample.run({}), sample.run({x: changed})):
                        moved = ~torch.isclose(a, b, equal_nan=True)
                        moved.select(found[result], path).fill_(False)
                        wrong, count = wrong + [(sample, x, axis)] * bool(moved.any()), count + 1
    assert not wrong
    assert count > 2000


@pytest.mark.filterwarnings("ignore:An output with one or more elements was resized")  # by torch's rule for PReLU
def test_every_operation_maps():
    """The signal runs its part of a graph at many times at once, with vmap."""
    for sample in defined():
        for varying in sample.subsets():

            def entries(*values, sample=sample, varying=varying):
                return flat(sample.run(dict(zip(varying, values))))

            batches = [torch.stack((sample.given[x], 0.9 * sample.given[x])) for x in varying]
            mapped = vmap_of_graph(entries, batches, (0,) * len(varying))
            assert torch.allclose(mapped[1], entries(*(x[1] for x in batches)), equal_nan=True), sample


def test_periods():
    periodic = [sample for sample in samples() if row_of(sample.op).period and not sample.op.results[0].is_whole]
    for sample in periodic:
        period = row_of(sample.op).period
        x, length = sample.op.named[period.argument], period.length_in(sample.op)
        if length is not x and (x.dtype.is_complex or not isinstance(length, complex)):
            start, length = drawn(x), sample.given[length] if isinstance(length, Value) else length
            start = start.abs().copysign(length) if period.one_sided else start
            before, after = (flat(sample.run({x: start + turns * length})) for turns in (0, 7))
            assert torch.allclose(before, after), sample
    assert {sample.op.name for sample in periodic} == {name for name, row in TABLE.items() if row.period}


def test_moves_copy_entries():
    for sample in [sample for sample in defined() if row_of(sample.op).moves]:
        sources = [sample.given[x] for x in sample.op.reads], torch.tensor([0, sample.op.named.get("value") or 0])
        assert torch.isin(flat(sample.run({})), flat(tensors_in(sources))).all(), sample
