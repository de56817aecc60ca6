import math
import random

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st

from torchsde_ua import find_period

from ..support import TAU, Plain, assert_close, start

SHAPES = {
    "sine": lambda a, t, y: torch.sin(a) - y,
    "harmonics": lambda a, t, y: torch.sin(a) * y + torch.cos(2 * a + 1) + torch.sin(5 * a),
    "weak fundamental": lambda a, t, y: 1e-3 * torch.sin(a) + y * torch.cos(2 * a),
    "absent fundamental": lambda a, t, y: torch.sin(2 * a) + y * torch.cos(3 * a),
    "close harmonics": lambda a, t, y: torch.sin(7 * a) + y * torch.cos(8 * a),
    "beating harmonics": lambda a, t, y: torch.sin(50 * a) + y * torch.sin(51 * a),
    "peaked": lambda a, t, y: y * torch.exp(3 * torch.cos(a)),
    "vanishes at y0": lambda a, t, y: (y - start()) * torch.cos(a),
    "weak on a large mean": lambda a, t, y: 100 * y + 0.01 * torch.cos(a),
}
ENVELOPES = {
    "growing": lambda a, t, y: (1 + t) * torch.cos(a) * y,
    "decaying, with a trend": lambda a, t, y: torch.exp(-2 * t) * torch.sin(a) + t * y,
    "two harmonics": lambda a, t, y: (1 + 0.5 * torch.sin(2 * t)) * (torch.sin(2 * a) + y * torch.cos(3 * a)),
}


def driven(shape, cycles):
    return Plain(lambda t, y: shape(TAU * cycles * t, t, y))


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("cycles", [2.6, 3, 17.3, 1024, 98765.4, 1e7])
def test_finds_the_fundamental(name, cycles):
    assert find_period(driven(SHAPES[name], cycles), start(), [0, 1]) * cycles == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("name", ENVELOPES)
@pytest.mark.parametrize("cycles", [5.5, 17.3, 1024, 98765.4, 1e7])
def test_sees_past_an_envelope(name, cycles):
    period = find_period(driven(ENVELOPES[name], cycles), start(), [0, 1])
    assert period * cycles == pytest.approx(1, rel=max(0.3 / cycles**2, 1e-9))


@given(st.floats(0.6, 7), st.floats(0, TAU), st.floats(-50, 50), st.sets(st.integers(1, 6), min_size=1, max_size=3))
def test_any_trigonometric_polynomial(exponent, phase, t0, harmonics):
    w = TAU * 10**exponent
    sde = Plain(lambda t, y: y * sum(torch.cos(k * w * t + k * k * phase) for k in harmonics))
    assert find_period(sde, start(), [t0, t0 + 1]) == pytest.approx(TAU / w / math.gcd(*harmonics), rel=1e-7)


def test_period_of_the_diffusion():
    sde = Plain(lambda t, y: y * torch.cos(600 * t), lambda t, y: y * torch.cos(400 * t))
    assert find_period(sde, start(), [0, 1]) == pytest.approx(TAU / 200)


def test_oscillation_only_far_from_y0():
    sde = Plain(lambda t, y: torch.relu(y - 1.5) * torch.cos(500 * t))
    assert find_period(sde, start(), [0, 1]) == pytest.approx(TAU / 500)


@pytest.mark.parametrize(
    "f", [lambda t, y: -y, lambda t, y: t * y, lambda t, y: y * torch.sin(t), lambda t, y: y * (t - 0.3).abs()]
)
def test_no_period(f):
    assert find_period(Plain(f), start(), [0, 1]) is None


@pytest.mark.parametrize("w", [1e3, 1e5])
@pytest.mark.parametrize(
    "wave",
    [
        lambda a, t: torch.cos(a) + torch.cos(math.sqrt(2) * a),
        lambda a, t: torch.cos(a * (1 + t)),
        lambda a, t: torch.cos(a * torch.tensor([[1.0], [1.2371], [1.7713]])),
    ],
)
def test_oscillation_without_a_period(wave, w):
    with pytest.raises(ValueError, match="no period was found"):
        find_period(Plain(lambda t, y: y * wave(w * t, t)), start(), [0, 1])


class Counting:
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, w):
        self.w, self.calls = w, 0

    def f(self, t, y):
        self.calls += 1
        return y * math.cos(self.w * t) + math.sin(2 * self.w * t)  # one call for each sample

    def g(self, t, y):
        return 0 * y


def test_cost_grows_with_the_logarithm_of_the_frequency():
    sdes = [Counting(TAU * cycles) for cycles in (1e2, 1e7)]
    for sde in sdes:
        find_period(sde, start(), [0, 1])
    assert sdes[1].calls < 3.5 * sdes[0].calls


@pytest.mark.study
@pytest.mark.parametrize("method", ["ua_micromacro", "ua_rk2"])
def test_finding_it_again_is_cheap_and_notices_a_change(method):
    sde = Counting(5000.0)

    def solve(**options):
        sde.calls = 0
        return torchsde.sdeint(sde, start(), [0, 1], method=method, dt=0.01, options=options)[-1], sde.calls

    solve()
    assert solve()[1] < 1.1 * solve(period=TAU / sde.w)[1]
    for sde.w in (5000.001, 5020.0, 10040.0, 777.0):
        assert_close(solve()[0], solve(period=TAU / sde.w)[0], 1e-8)
        assert find_period(sde, start(), [0, 1]) == pytest.approx(TAU / sde.w, rel=1e-9)


def test_a_multiple_of_the_period_is_not_remembered_for_it():
    sde = Counting(500.0)
    for sde.w in (500.0, 5500.0):
        assert find_period(sde, start(), [0, 1]) == pytest.approx(TAU / sde.w, rel=1e-9)


def test_probing_leaves_random_state_and_buffers():
    class Normalised(torch.nn.Module):
        noise_type, sde_type = "diagonal", "ito"

        def __init__(self):
            super().__init__()
            self.norm = torch.nn.BatchNorm1d(2)

        def f(self, t, y):
            return self.norm(y) * torch.cos(900 * t) + 0 * (torch.rand(()) + np.random.rand() + random.random())

        def g(self, t, y):
            return 0 * y

    def snapshot():
        return torch.get_rng_state().tolist(), np.random.get_state()[1:3][1], random.getstate(), str(sde.state_dict())

    sde = Normalised()
    before = snapshot()
    assert find_period(sde, start(), [0, 1]) == pytest.approx(TAU / 900)
    assert snapshot() == before


@pytest.mark.parametrize("cycles", [10, 100, 12345.6])
@pytest.mark.parametrize("wave", [lambda turns: turns % 1, lambda turns: torch.sin(TAU * turns).sign()])
def test_sawtooth_and_square_wave(wave, cycles):
    assert find_period(Plain(lambda t, y: wave(cycles * t) - y), start(), [0, 1]) == pytest.approx(1 / cycles, rel=1e-9)


def test_a_quick_transient_has_no_period():
    assert find_period(Plain(lambda t, y: torch.exp(-50 * t) - y), start(), [0, 1]) is None


@pytest.mark.parametrize("w", [1e3, 5e3, 3e4])
def test_beside_a_context_that_jumps(w):
    ts, calls = torch.linspace(0, 1, 21), []

    def f(t, y):
        calls[-1] += 1
        return context[min(torch.searchsorted(ts, t, right=True), 20)] - y + torch.sin(w * t) * y

    sde = Plain(f)
    for period in (None, None, TAU / w):
        context = torch.randn(21, 3, 2)
        calls.append(0)
        torchsde.sdeint(sde, start(), ts, method="ua_rk2", dt=0.05, options={"period": period})
    assert calls[1] < 1.1 * calls[2]
