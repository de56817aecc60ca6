"""Pulses that samples of the drift would miss: too narrow, on few paths, or at other states. Any warning fails a test.

The truths are closed forms. Most drifts are a pulse times a function of y, so that only the pulse's area matters.
"""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.special
import torch
import torchsde
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.nn.functional import softplus
from torch.overrides import TorchFunctionMode

from torchsde_ua import explain, find_period

from ..support import Plain, assert_close

# Each is 1 for 0 < x < 1, and 0 outside.
BOXES = {
    "comparisons": lambda x: ((x > 0) & (x < 1)).to(x.dtype),
    "abs": lambda x: ((x - 0.5).abs() < 0.5).to(x.dtype),
    "floor": lambda x: (torch.floor(x) == 0).to(x.dtype),
    "two floors": lambda x: torch.floor(x + 1).clamp(0, 1) - torch.floor(x).clamp(0, 1),
    "ceil": lambda x: torch.ceil(x).clamp(0, 1) * torch.ceil(1 - x).clamp(0, 1),
    "round": lambda x: torch.relu(1 - torch.round(x - 0.5) ** 2),
    "sign": lambda x: (torch.sign(x) - torch.sign(x - 1)) / 2,
    "heaviside": lambda x: torch.heaviside(x, x.new_zeros(())) - torch.heaviside(x - 1, x.new_zeros(())),
    "clamp": lambda x: (x.clamp(0, 1) == x).to(x.dtype),
    "where": lambda x: torch.where(x < 0, 0.0, torch.where(x < 1, 1.0, 0.0)),
}
# Each has unit area, and all but 1e-12 of it lies within |x| < 30.
BUMPS = {
    "bell": lambda x: torch.exp(-x * x) / math.sqrt(math.pi),
    "sech": lambda x: (1 - torch.tanh(x) ** 2) / 2,
    "sigmoids": lambda x: torch.sigmoid(4 * x) - torch.sigmoid(4 * (x - 1)),
    "erfs": lambda x: (torch.erf(x) - torch.erf(x - 1)) / 2,
    "triangle": lambda x: torch.relu(1 - x.abs()),
    "parabola": lambda x: 0.75 * (1 - x * x).clamp(min=0),
}
SHAPES = BOXES | BUMPS


def pulse(shape, start, width):
    """A function of t with unit area."""
    return lambda t: SHAPES[shape]((t - start) / width) / width


def end(f, y0, method="ua_rk2", dt=1 / 16, g=None):
    return torchsde.sdeint(Plain(f, g), y0, [0, 1], method=method, dt=dt)[-1]


def area(wave, method="ua_rk2"):
    return end(lambda t, y: 0 * y + wave(t), torch.zeros(1, 1), method)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_shapes_have_unit_area(shape):
    x = (torch.arange(-30_000.0, 30_000.0) + 0.5) / 1000
    assert_close(SHAPES[shape](x).sum() / 1000, 1, 1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_pulse_of_a_millionth_of_the_span(shape):
    assert_close(area(pulse(shape, 0.371234, 1e-6)), 1, 1e-4)


def test_each_method_finds_a_box_written_with_floor(method):
    assert_close(area(lambda t: (torch.floor(t * 1e6) == 618_033) * 1e6, method), 1, 1e-4)


@pytest.mark.study
@settings(max_examples=25)
@given(
    shape=st.sampled_from(list(SHAPES)),
    start=st.floats(0.05, 0.95),
    width=st.floats(-8, -3).map(lambda exponent: 10**exponent),
)
@example(shape="floor", start=0.5 - 5e-9, width=1e-8)
def test_a_pulse_anywhere_of_any_width_however_written(shape, start, width):
    wave = pulse(shape, start, width)
    assert_close(area(lambda t: wave(t) + torch.cos(300 * t)), 1 + math.sin(300) / 300, 1e-4)


@pytest.mark.parametrize("width", [1e-3, 1e-5])
@pytest.mark.parametrize("ramp", [softplus, torch.relu], ids=["softplus", "relu"])
def test_a_hat_of_three_ramps(ramp, width):
    """The ramps cancel only in their sum: each alone grows to 1 / width."""

    def hat(t):
        x = (t - 0.5813) / width
        return (ramp(x + 1) - 2 * ramp(x) + ramp(x - 1)) / width

    assert_close(area(hat), 1, 1e-4)


@pytest.mark.parametrize(
    ("count", "shape", "written"),
    [
        (5, "abs", "broadcast"),
        (5, "abs", "loop"),
        (5, "bell", "loop"),
        (9, "comparisons", "broadcast"),
        (12, "floor", "loop"),
        (40, "bell", "broadcast"),
    ],
)
def test_many_needles(count, shape, written):
    starts = torch.linspace(0.2, 0.97, count) ** 2
    together, apart = pulse(shape, starts, 2e-7), [pulse(shape, start, 2e-7) for start in starts.tolist()]
    waves = {"broadcast": lambda t: together(t).sum(), "loop": lambda t: sum(wave(t) for wave in apart)}
    assert_close(area(waves[written]) / count, 1, 1e-4)


@pytest.mark.parametrize(
    ("paths", "chosen", "shape", "width"),
    [
        (65, [7], "comparisons", 3e-3),
        (65, [64], "bell", 1e-3),
        (257, [3, 130], "floor", 1e-5),
        (1000, [613], "sech", 1e-5),
    ],
)
def test_a_pulse_on_a_few_paths(paths, chosen, shape, width):
    mask, wave = torch.zeros(paths, 1), pulse(shape, 0.43, width)
    mask[chosen] = 1
    assert_close(end(lambda t, y: -mask * y * wave(t), torch.ones(paths, 1)), torch.exp(-mask), 1e-2)


def test_a_pulse_that_only_one_path_has_within_the_span():
    starts = torch.full((130, 1), 5.0)
    starts[77] = 0.29
    wave = pulse("where", starts, 1e-4)
    assert_close(end(lambda t, y: -y * wave(t), torch.ones(130, 1)), torch.exp(-(starts < 1).double()), 1e-2)


def test_a_pulse_on_one_component_of_many():
    mask, wave = torch.arange(300) == 211, pulse("bell", 0.66, 1e-5)
    ys = end(lambda t, y: torch.where(mask, -y * wave(t), 0), torch.ones(2, 300))
    assert_close(ys, torch.exp(-mask.double()), 1e-2)


# Each is 0 near y = 0, and 1 for 5.5 < y < 8.5.
GATES = {
    "comparison": lambda y: y > 4,
    "band": lambda y: (y - 7).abs() < 2.5,
    "clamp": lambda y: (y - 4).clamp(0, 1),
    "sigmoid": lambda y: torch.sigmoid(40 * (y - 4)),
}


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize(("shape", "width"), [("comparisons", 1e-2), ("bell", 1e-5)])
def test_a_pulse_that_acts_only_at_later_states(gate, shape, width):
    wave = pulse(shape, 0.71, width)
    assert_close(end(lambda t, y: 10 - GATES[gate](y) * wave(t), torch.zeros(2, 1)), 9, 1e-2)


@pytest.mark.parametrize(("start", "width"), [(0.73, 1e-2), (0.55, 1e-3), (0.9, 1e-6)])
def test_a_pulse_that_pulls_later_states_back(start, width):
    """Within the box, y - 4 relaxes towards 10 * width for one time constant."""
    wave = pulse("comparisons", start, width)
    after = 4 + 10 * width + (10 * start - 4 - 10 * width) / math.e
    ys = end(lambda t, y: 10 - torch.relu(y - 4) * wave(t), torch.zeros(2, 1))
    assert_close(ys, after + 10 * (1 - start - width), 5e-2)


READERS = {
    "long": lambda t, edges: (t * (len(edges) - 1)).long(),
    "floor": lambda t, edges: torch.floor(t / edges[1]).to(torch.int64),
    "bucketize": lambda t, edges: torch.bucketize(t, edges, right=True) - 1,
    "searchsorted": lambda t, edges: torch.searchsorted(edges, t, right=True) - 1,
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("length", "events"), [(100_000, 20), (300_000, 1)])
@pytest.mark.slow
def test_rare_events_in_a_long_record(reader, length, events):
    edges, record = torch.linspace(0, 1, length + 1), torch.zeros(length + 1)
    record[torch.randperm(length)[:events]] = 0.5 * length / events
    ys = end(lambda t, y: record[READERS[reader](t, edges)] * y, torch.ones(2, 1), dt=1 / 32)
    assert_close(ys, math.exp(0.5), 1e-2)


@pytest.mark.parametrize("reader", ["bucketize", "searchsorted"])
def test_a_record_with_one_very_short_cell(reader):
    edges, record = torch.tensor([0, 0.2, 0.613, 0.613 + 1e-7, 0.8, 1]), torch.tensor([1, 0, 1e7, 0, -2, -2])
    assert_close(area(lambda t: record[READERS[reader](t, edges)]), 0.2 + 1 - 0.4, 1e-4)


@pytest.mark.parametrize(
    ("sharpness", "rate", "shape", "start"),
    [(3e4, 6639.3, "bell", 0.0625), (1e3, 2000.0, "floor", 0.777), (1e4, 900.0, "sech", 0.5)],
)
def test_a_train_and_a_lone_pulse(sharpness, rate, shape, start):
    """The train is a von Mises density with mean 1, whose Fourier coefficients are Bessel functions."""
    phase, n, lone = 2.69, np.arange(1, 4000), pulse(shape, start, 4e-6)
    mean, coefficients = float(scipy.special.ive(0, sharpness)), scipy.special.ive(n, sharpness)
    ripple = 2 / mean * coefficients @ ((np.sin(n * (rate - phase)) + np.sin(n * phase)) / (n * rate))

    def f(t, y):
        return y * (torch.exp(sharpness * (torch.cos(rate * t - phase) - 1)) / mean + 0.7 * lone(t))

    assert_close(end(f, torch.ones(2, 1), dt=1 / 32).log(), 1 + ripple + 0.7, 2e-3)


# Each takes the number of cycles so far and the duty, and has mean 1.
TRAINS = {
    "remainder": lambda x, duty: (x % 1 < duty) / duty,
    "frac": lambda x, duty: torch.where(torch.frac(x) < duty, 1 / duty, 0.0),
    "floor": lambda x, duty: (torch.floor(x) - torch.floor(x - duty)) / duty,
    "round": lambda x, duty: ((x - torch.round(x)).abs() < duty / 2) / duty,
    "cosine": lambda x, duty: (torch.cos(2 * math.pi * x) > math.cos(math.pi * duty)) / duty,
    "bells": lambda x, duty: BUMPS["bell"]((x % 1 - 0.5) / duty) / duty,
}


@pytest.mark.parametrize("train", TRAINS)
@pytest.mark.parametrize(("period", "duty"), [(0.002, 0.002), (0.0137, 1e-4)])
def test_the_period_of_a_narrow_train(train, period, duty):
    sde = Plain(lambda t, y: TRAINS[train](t / period, duty) - y)
    assert find_period(sde, torch.ones(2, 1), [0, 1]) == pytest.approx(period, rel=1e-6)


@pytest.mark.parametrize("drive", [0, 1])
@pytest.mark.parametrize(("shape", "width"), [("comparisons", 1e-5), ("floor", 1e-6), ("bell", 1e-5)])
def test_the_stroboscopic_method_meets_a_lone_pulse(shape, width, drive):
    lone, rate = pulse(shape, 0.4321, width), 2 * math.pi * 1000
    wave = (lambda t: lone(t) + 50 * torch.cos(rate * t)) if drive else lone
    assert_close(area(wave, "ua_stroboscopic"), 1, 1e-3)


@pytest.mark.study
@pytest.mark.parametrize(("train", "duty"), [("remainder", 1e-4), ("floor", 2e-3), ("bells", 1e-4)])
def test_the_stroboscopic_method_meets_a_narrow_train(train, duty):
    """Each pulse adds 1 / rate, which then decays; the first comes at 0.3 cycles, or 0.8 for the bells."""
    rate, first = 2000, 0.8 if train == "bells" else 0.3
    ys = end(lambda t, y: TRAINS[train](rate * t + 0.7, duty) - y, torch.zeros(1, 1), "ua_stroboscopic")
    assert_close(ys, np.exp((np.arange(rate) + first) / rate - 1).sum() / rate, 2e-3)


def pumped(t, y):
    return -y + y * torch.cos(1000 * t)


PUMPED_GAIN = math.exp(-1 + math.sin(1000) / 1000)
SUBNORMAL = {
    "a profile in float64": lambda: torch.exp(-(torch.linspace(-27, 27, 17) ** 2))[None],
    "a profile in float32": lambda: torch.exp(-(torch.linspace(-10, 10, 17) ** 2))[None].float(),
    "the least float64": lambda: torch.tensor([[1.0, 5e-324, 0.0]]),
    "one path in float32": lambda: torch.tensor([[1.0, -0.5], [1e-42, -1e-44]], dtype=torch.float32),
}


@pytest.mark.parametrize("name", SUBNORMAL)
def test_subnormal_entries(name):
    y0 = SUBNORMAL[name]()
    assert ((y0 != 0) & (y0.abs() < torch.finfo(y0.dtype).tiny)).any()
    assert_close(end(pumped, y0), PUMPED_GAIN * y0, 1e-3)


class LargestTensor(TorchFunctionMode):
    """Notes the bytes of the largest tensor that torch returns, with the dimensions that vmap hides."""

    bytes = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = whole = func(*args, **(kwargs or {}))
        if isinstance(whole, torch.Tensor):
            while torch._C._functorch.is_functorch_wrapped_tensor(whole):
                whole = torch._C._functorch.get_unwrapped(whole)
            stored = (size for size, stride in zip(whole.shape, whole.stride()) if stride)
            self.bytes = max(self.bytes, math.prod(stored) * whole.element_size())
        return result


@pytest.mark.parametrize(("paths", "components"), [(4, 4000), (1, 10_000), (32, 1000)])
def test_memory_follows_the_size_of_a_wide_state(paths, components):
    """The state has at most 256 kB. tracemalloc sees numpy's arrays, but not torch's."""
    end(pumped, torch.ones(2, 2))  # what a first solve imports does not count
    y0 = torch.ones(paths, components)
    tracemalloc.start()
    try:
        with LargestTensor() as largest:
            ys = end(pumped, y0, g=lambda t, y: 0.1 * y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_close(ys.mean(), PUMPED_GAIN, 3e-3)
    assert y0.nbytes <= largest.bytes < 64 * 2**20
    assert peak < 128 * 2**20


DOSES = torch.tensor([0.11, 0.26, 0.77], dtype=torch.float64)


def causal(x):
    return torch.where(x > 0, torch.exp(-x), 0.0)


def branched(x):
    return torch.exp(-x) if x > 0 else 0 * x


@pytest.mark.parametrize("width", [2e-3, 1e-5, 1e-7])
@pytest.mark.parametrize(
    "shape",
    [causal, branched, lambda x: torch.where(x > 0, x * torch.exp(-x), 0.0), lambda x: 2 * (causal(x) - causal(2 * x))],
    ids=["where", "if", "alpha", "two rates"],
)
def test_a_pulse_whose_formula_overflows_where_it_is_not_used(shape, width):
    assert_close(area(lambda t: shape((t - 0.3137) / width) / width), 1, 1e-4)


def assigned(t, y):
    rates = torch.zeros_like(y)
    rates[(t >= DOSES) & (t < DOSES + 1e-5)] = 1e5
    return rates


def selected(t, y):
    return 0 * y + torch.full((3,), 1e5 / 3)[(t >= DOSES) & (t < DOSES + 1e-5)].sum()


def past_doses(t, y):
    return 0 * y + torch.exp(-(t - DOSES[t >= DOSES]) / 1e-5).sum() * 1e5 / 3


def joined(t, y):
    z = torch.cat([t.expand(len(y), 1), y], 1)
    return pulse("bell", 0.333, 1e-5)(z[:, :1]) + 0 * z[:, 1:]


def written_beside_the_state(t, y):
    z = y.repeat(1, 2)
    z[:, 0] = t
    return pulse("triangle", 0.333, 1e-5)(z[:, :1]) + 0 * z[:, 1:]


def exported(t, y):
    return torch.tensor([[pulse("bell", 0.333, 1e-5)(t)]]) + 0 * y


@pytest.mark.parametrize("f", [assigned, selected, past_doses, joined, written_beside_the_state, exported])
def test_a_pulse_in_masks_in_a_tensor_with_the_state_and_on_its_way_to_python(f):
    assert_close(end(f, torch.zeros(3, 1)), 1, 1e-4)


@pytest.mark.parametrize(("cells", "speed", "width"), [(32, 50, 0.01), (32, 2, 0.03), (16, 20, 0.02), (100, 10, 0.01)])
def test_a_spot_that_moves_over_a_grid(cells, speed, width):
    x = torch.linspace(0, 1, cells)

    def f(t, y):
        return 0 * y + BUMPS["bell"]((x - speed * (t - 0.3)) / width) * speed / width

    assert_close(end(f, torch.zeros(1, cells), dt=1 / 32), 1, 1e-4)


@pytest.mark.parametrize(
    "wave",
    [
        lambda t: (
            torch.exp(-(((1 + torch.exp(1j * (20 * t - 1.234))).abs() / 1e-3) ** 2)) / (1e-3 * math.pi**0.5) * 20 / 3
        ),
        lambda t: (torch.tan(20 * t - 1.234) > 1e3) / math.atan(1e-3) * 20 / 6,
    ],
    ids=["a complex exponential", "a tangent"],
)
def test_pulses_at_zeros_and_poles(wave):
    assert_close(area(wave), 1, 1e-3)


@pytest.mark.parametrize(("period", "duty"), [(0.05, 0.01), (0.02, 0.03), (1 / 300, 0.01)])
def test_the_period_of_a_narrow_train_outside_torch(period, duty):
    sde = Plain(lambda t, y: float((float(t) / period + 0.7) % 1 < duty) / duty - y)
    assert find_period(sde, torch.ones(2, 1), [0, 1]) == pytest.approx(period, rel=1e-9)


@pytest.mark.parametrize(("count", "duty"), [(10, 0.3), (40, 1e-3), (12, 1e-6)])
def test_the_period_of_pulses_that_are_listed(count, duty):
    starts = (torch.arange(count) + 0.3) / count
    sde = Plain(lambda t, y: ((t >= starts) & (t < starts + duty / count)).sum() / duty - y)
    assert find_period(sde, torch.ones(2, 1), [0, 1]) == pytest.approx(1 / count, rel=1e-9)


@pytest.mark.parametrize("every", [2, 3, 4, 7])
def test_the_period_of_a_divided_clock(every):
    def f(t, y):
        ticks = torch.floor(2000 * t)
        return (ticks % every == 1) * (2000 * t - ticks < 1e-6) * 1e6 - y

    assert find_period(Plain(f), torch.ones(2, 1), [0, 1]) == pytest.approx(every / 2000, rel=1e-9)


@pytest.mark.parametrize("train", ["floor", "round"])
@pytest.mark.parametrize(("rate", "duty"), [(2000, 2e-3), (1600, 1e-4), (10**5, 1e-3)])
@pytest.mark.parametrize("method", ["ua_integral", "ua_micromacro"])
def test_no_node_falls_on_an_edge_of_a_train(train, rate, duty, method):
    """Each step starts on an edge, or in a pulse. The mean of the train is 1."""
    assert_close(area(lambda t: TRAINS[train](rate * t, duty), method), 1, 1e-6)


@pytest.mark.parametrize("start", [17 / 32, 3 / 64, 0.25, 35 / 48])
@pytest.mark.parametrize("method", ["ua_rk2", "ua_collocation"])
def test_a_sampled_pulse_that_starts_at_a_round_time(start, method):
    assert_close(area(lambda t: float(start < float(t) < start + 0.004) / 0.004, method), 1, 1e-5)


def test_a_pulse_that_is_computed_in_every_branch_and_used_in_one():
    def wave(t):
        tone, bell = torch.cos(3 * t), pulse("bell", 0.7, 1e-6)(t)
        return tone if t < 0.5 else bell

    assert_close(area(wave), 1 + math.sin(1.5) / 3, 1e-4)


def test_a_chain_of_conditions_that_ends_sooner_at_some_times():
    starts = [0.05 + 0.08 * n for n in range(12)]
    assert_close(area(lambda t: 1e4 if any(a <= t < a + 1e-4 for a in starts) else 0.0), 12, 1e-6)


@pytest.mark.parametrize(("duty", "options"), [(0.02, {"period": 0.01}), (0.1, {}), (0.98, {})])
@pytest.mark.slow
def test_a_sampled_train_whose_edges_fall_on_the_ends_of_steps(duty, options):
    sde, starts = Plain(lambda t, y: (float(t) % 0.01 < 0.01 * duty) / duty - y), 0.01 * np.arange(200)
    ys = torchsde.sdeint(sde, torch.zeros(1, 1), [0, 2], method="ua_collocation", dt=0.1, options=options)
    assert_close(ys[-1], (np.exp(starts - 2) * np.expm1(0.01 * duty) / duty).sum(), 1e-5)


@pytest.mark.parametrize("pattern", [[1.0], [0.0, 2.0], [0.0, 0.0, 1.0, 3.0]], ids=str)
@pytest.mark.parametrize("method", ["ua_rk2", "ua_micromacro"])
@pytest.mark.slow
def test_one_event_in_a_record_that_otherwise_repeats(pattern, method):
    record = torch.tensor(pattern).repeat(100_004 // len(pattern))
    record[61_237] += 100_000
    assert_close(area(lambda t: record[(100_000 * t).long()], method), 2, 1e-4)


def test_a_pulse_within_a_pulse_has_no_period():
    wide, narrow = pulse("bell", 5, 0.1), pulse("bell", 4.95, 0.005)
    sde = Plain(lambda t, y: wide(t) - y, lambda t, y: narrow(t) + 0 * y)
    assert find_period(sde, torch.ones(2, 1), [0, 10]) is None


def test_a_carrier_that_one_branch_alone_has():
    """The second component is at rest, and shifts the phase."""

    def f(t, y):
        rate = t * y[:, 1] + torch.sin(t) if t < 0.5 else 100 * torch.cos(1000 * (t - y[:, 1]))
        return torch.stack((rate, 0 * y[:, 1]), 1)

    found = explain(Plain(f), torch.zeros(1, 2), [0, 1], method="ua_rk2", dt=1 / 16)
    assert found.rows["frequencies"].endswith("1000")
    assert_close(found.ys[-1, 0, 0], 1 - math.cos(0.5) + (math.sin(1000) - math.sin(500)) / 10, 1e-5)
