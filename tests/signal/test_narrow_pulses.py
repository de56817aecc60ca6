"""Pulses that are narrower than the gaps between planning's samples. Any warning fails a test."""

import itertools
import math

import numpy as np
import pytest
import scipy.special
import torch
import torchsde
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import torchsde_ua

from ..support import METHODS, Plain, assert_close, one_warning

ZERO = torch.zeros(1, 1, dtype=torch.float64)


def solve(f, method="ua_rk2", dt=1 / 16, ts=(0, 1), y0=ZERO, g=None, **options):
    return torchsde.sdeint(Plain(f, g), y0, ts, method=method, dt=dt, options=options)


def train(rate, duty, phase=0.3):
    """Boxes whose mean is 1."""
    return lambda t: ((t * rate - phase) % 1 < duty).to(t.dtype) / duty


def boxes(rate, duty, phase=0.3, end=1.0):
    starts = (np.arange(-1, int(rate * end) + 2) + phase) / rate
    return np.clip(starts, 0, end), np.clip(starts + duty / rate, 0, end)


def leaked(rate, duty, phase=0.3, end=1.0, height=lambda t: 1):
    """The solution of y' = train - 2 y from 0."""
    a, b = boxes(rate, duty, phase, end)
    return (height((a + b) / 2) * np.exp(-2 * (end - b)) * -np.expm1(-2 * (b - a))).sum() / (2 * duty)


def leaky(wave):
    return lambda t, y: wave(t) - 2 * y


@pytest.mark.study
@settings(max_examples=30)
@given(
    method=st.sampled_from(METHODS),
    rate=st.one_of(st.sampled_from([1024.0, 1e4]), st.floats(1, 5).map(lambda e: 10**e)),
    duty=st.floats(-4, -1).map(lambda e: 10**e),
    phase=st.floats(0, 0.9),
)
def test_any_train_has_its_area(method, rate, duty, phase):
    wave, (a, b) = train(rate, duty, phase), boxes(rate, duty, phase)
    assert_close(solve(lambda t, y: 0 * y + wave(t), method)[-1], (b - a).sum() / duty, 1e-4)


def test_euler_misses_it():
    got = torchsde.sdeint(Plain(leaky(train(1e4, 0.01))), ZERO, [0, 1], method="euler", dt=1 / 16)
    assert abs(got[-1].item() - leaked(1e4, 0.01)) > 0.4


@pytest.mark.parametrize("method", ["ua_rk2", "ua_stroboscopic"])
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(("rate", "duty"), [(1e4, 0.01), (500, 2e-3), (30, 0.01), (5, 2e-3)])
def test_a_train_into_a_leak(method, rate, duty, declared):
    ys = solve(leaky(train(rate, duty)), method, period=1 / rate if declared else None)
    assert_close(ys[-1], leaked(rate, duty), 3e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "wave",
    [
        lambda t: torch.exp(3000 * (torch.cos(6e4 * t) - 1)) / scipy.special.i0e(3000),
        lambda t: (torch.sin(6e4 * t) > 0.999) / (math.acos(0.999) / math.pi),
        lambda t: ((2e3 * (t + t * t)) % 1 < 0.01) * 100.0,
    ],
    ids=["smooth", "threshold", "chirp"],
)
def test_other_ways_to_write_one(wave, dtype):
    assert_close(solve(leaky(wave), y0=ZERO.to(dtype))[-1], (1 - math.exp(-2)) / 2, 4e-4)


@pytest.mark.study
@pytest.mark.parametrize(("rate", "duty"), [(128, 0.02), (130, 0.01)])
def test_where_vmap_cannot_look(rate, duty):
    ys = solve(leaky(lambda t: ((float(t) * rate - 0.3) % 1 < duty) / duty))
    assert_close(ys[-1], leaked(rate, duty), 3e-4)


@pytest.mark.study
def test_trains_that_do_not_repeat_exactly():
    first, second = train(2e3, 0.01), train(1234.5, 0.004, 0.1)
    ys = solve(leaky(lambda t: first(t) * (1 + torch.sin(3 * t)) + second(t)))
    assert_close(ys[-1], leaked(2e3, 0.01, height=lambda t: 1 + np.sin(3 * t)) + leaked(1234.5, 0.004, 0.1), 4e-4)


def test_sparse_kicks_get_steps_of_their_own():
    wave, y = train(5, 1e-6), 0.0
    for _ in range(5):
        y = (1 - (1 - y * math.exp(-0.12)) / math.e) * math.exp(-0.28)
    assert_close(solve(lambda t, y: 5 * wave(t) * (1 - y) - 2 * y, dt=1 / 64)[-1], y, 1e-3)


def test_two_spikes_in_each_period():
    wave = lambda t: ((((t * 5) % 1 - 0.5).abs() - 0.1).abs() < 1e-5) / 4e-5  # noqa: E731
    assert_close(solve(leaky(wave))[-1], (leaked(5, 2e-5, 0.4 - 1e-5) + leaked(5, 2e-5, 0.6 - 1e-5)) / 2, 3e-4)


@pytest.mark.study
def test_spikes_at_listed_times_and_in_a_table():
    times, table = 0.01 + 0.98 * torch.rand(30), (torch.rand(100_001) < 0.01).double()
    listed = solve(lambda t, y: 0 * y + torch.exp(-(((t - times) / 1e-5) ** 2)).sum() / (1e-5 * math.pi**0.5))
    assert_close(listed[-1], 30, 1e-3)
    assert_close(solve(lambda t, y: 0 * y + table[(t * 1e5).long()])[-1], table[:-1].mean().item(), 1e-6)


@pytest.mark.parametrize(
    "wave",
    [
        lambda t: torch.exp(-(((t - 0.31) / 1e-6) ** 2)) / (1e-6 * math.pi**0.5),
        lambda t: ((t > 0.31) & (t < 0.31 + 1e-6)) / 1e-6,
        lambda t: ((t - 0.31).abs() < 1e-9) / 2e-9,
    ],
    ids=["bell", "box", "needle"],
)
def test_a_lone_spike_that_moves_the_state_far(wave):
    assert_close(solve(lambda t, y: wave(t) * (1 - y))[-1], 1 - math.exp(-1), 2e-3)


def test_outputs_between_steps_and_resuming(method):
    sde, ts = Plain(lambda t, y: 0 * y + train(777, 1e-3)(t)), [0, 0.1003, 0.5, 0.77, 1]
    first, state = torchsde.sdeint(sde, ZERO, ts[:3], method=method, dt=1 / 16, extra=True)
    second = torchsde.sdeint(sde, first[-1], ts[2:], method=method, dt=1 / 16, extra_solver_state=state)
    areas = [np.diff(boxes(777, 1e-3, end=t), axis=0).sum() / 1e-3 for t in ts]
    assert_close(torch.cat((first, second[1:])).flatten(), areas, 1e-5)


def test_adaptive_steps():
    bm = torchsde.BrownianInterval(0.0, 1.0, (1, 1), entropy=1)
    sde = Plain(leaky(train(2e3, 0.01)))
    ys = torchsde.sdeint(sde, ZERO, [0, 1], bm, "ua_rk2", dt=1 / 64, adaptive=True, rtol=1e-4, atol=1e-4)
    assert_close(ys[-1], leaked(2e3, 0.01), 2e-3)


def test_compiled_and_solved_again():
    sde = Plain(leaky(train(2e3, 0.01)))
    for _ in range(2):
        ys = torchsde.sdeint(sde, ZERO, [0, 1], method="ua_rk2", dt=1 / 16, options={"compile": True})
        assert_close(ys[-1], leaked(2e3, 0.01), 3e-4)


def test_an_expectation():
    sde = Plain(leaky(train(2e3, 0.01)), lambda t, y: 0.1 + 0 * y)
    found = torchsde_ua.expectation(sde, ZERO, [0, 1], lambda y: y[:, 0], atol=1e-3)
    assert_close(found.mean[-1], leaked(2e3, 0.01), 1e-3)


@pytest.mark.parametrize("rate", [5, 2e3])
def test_noise_in_bursts(rate):
    wave = train(rate, 1e-4 if rate == 5 else 0.01)
    ys = solve(lambda t, y: 0 * y, y0=torch.zeros(20_000, 1), g=lambda t, y: 0 * y + wave(t).sqrt())
    assert_close(ys[-1].var(), 1, 0.04)  # four standard errors


@pytest.mark.parametrize("rate", [5, 2e3])
@pytest.mark.parametrize("height", [0.0, 1.0])
@pytest.mark.parametrize("solver", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_gradients_in_the_height_and_the_width(solver, height, rate):
    a, width = torch.tensor(height, requires_grad=True), torch.tensor(1e-5, requires_grad=True)
    sde = Plain(lambda t, y: 0 * y + a * torch.exp(-((((t * rate) % 1 - 0.5) / (rate * width)) ** 2)) / (rate * 1e-5))
    named = {"adjoint_params": (a, width)} if solver is torchsde.sdeint_adjoint else {}
    solver(sde, ZERO, [0, 1], method="ua_rk2", dt=1 / 16, **named)[-1].sum().backward()
    assert_close(torch.stack((a.grad, 1e-5 * width.grad)), math.pi**0.5 * np.array([1, height]), 2e-3)


@pytest.mark.study
def test_a_rate_for_each_path():
    rates = torch.tensor([[300.0], [1100.0], [2500.0]])
    ys = solve(leaky(train(rates, 0.02)), y0=torch.zeros(3, 1))
    assert_close(ys[-1, :, 0], [leaked(rate, 0.02) for rate in rates.flatten().tolist()], 3e-4)


@pytest.mark.parametrize("declared", [False, True])
def test_nine_needles(declared):
    wave, times = (lambda t: ((t - times).abs() < 1e-7).sum() / 2e-7), torch.linspace(0.1, 0.95, 9) ** 2
    jumps = torch.cat((times - 1e-7, times + 1e-7)) if declared else None
    assert_close(solve(lambda t, y: 0 * y + wave(t), jumps=jumps)[-1], 9, 1e-3)


def test_a_coarse_t_is_reported():
    one_warning("blurs pulses", lambda: solve(leaky(lambda t: train(1e3, 0.01)(t.float())), y0=ZERO.float()))


def test_the_stroboscopic_method_says_when_it_cannot_see_them():
    first, second = train(5e4, 1e-4), train(5e4 * 2**0.5, 1e-4)
    with pytest.raises(ValueError, match="too fast in t"):
        solve(leaky(lambda t: first(t) + second(t)), "ua_stroboscopic")


@pytest.mark.study
@pytest.mark.parametrize(("rate", "duty"), [(200, 0.05), (1000, 0.01)])
def test_strong_kicks_are_reported_and_the_remedy_is_right(rate, duty):
    up, down = train(rate, duty, 0.2), train(rate, duty, 0.7)

    def kicked(size):
        return lambda t, y: size * rate * (up(t) - down(t)) + 2 * torch.cos(2 * y) - y

    def truth(size):
        y = [0.0]
        for a, b in itertools.pairwise(np.unique([*boxes(rate, duty, 0.2), *boxes(rate, duty, 0.7)])):
            force = size * rate * (up(t := torch.tensor((a + b) / 2)) - down(t)).item()
            y = solve_ivp(lambda _, y, force=force: force + 2 * np.cos(2 * y) - y, (a, b), y, rtol=1e-8).y[:, -1]
        return y[0]

    assert_close(solve(kicked(0.02))[-1], truth(0.02), 2e-3)
    one_warning("Use `ua_collocation`", lambda: solve(kicked(1.5)))
    assert_close(solve(kicked(1.5), "ua_collocation")[-1], truth(1.5), 1e-3)
    assert_close(solve(kicked(1.5), "ua_stroboscopic")[-1], truth(1.5), 1e-3)


def test_narrow_features_that_carry_nothing_cost_nothing():
    ys = solve(lambda t, y: 0 * y + 1 + ((t * 1e3 + 0.5) % 1 < 1e-7), scan_limit=1e5)
    assert_close(ys[-1], 1, 1e-6)


@pytest.mark.parametrize("w", [1500, 1777, 2100, 2500, 3100])
def test_a_square_wave_is_not_taken_for_a_fraction_of_its_period(w):
    for phase in np.linspace(0, 1, 12):
        sde = Plain(lambda t, y, phase=phase: torch.sign(torch.cos(w * t + phase)) - y)
        assert torchsde_ua.find_period(sde, ZERO, [0, 1]) == pytest.approx(2 * math.pi / w, rel=1e-6)


@pytest.mark.parametrize(("count", "width"), [(4, 1e-5), (8, 1e-5), (8, 1e-3)])
def test_a_sequence_of_half_turns(count, width):
    starts = (torch.arange(count) + 0.5) / count

    def f(t, y):
        return math.pi / width * ((t >= starts) & (t < starts + width)).sum() * torch.stack((-y[:, 1], y[:, 0]), 1)

    assert_close(solve(f, dt=1 / 32, y0=torch.tensor([[0.0, 1.0]]))[-1, 0], [0, 1], 1e-3)


def test_more_turns_than_the_steps_can_follow_are_reported(monkeypatch):
    monkeypatch.setattr("torchsde_ua._planning.meshing._MOST", 60)
    monkeypatch.setattr("torchsde_ua._planning.meshing._MOST_EACH", 0)
    wave, y0 = train(20, 1e-3), torch.tensor([[0.0, 1.0]])
    one_warning("radians in all", lambda: solve(lambda t, y: 60 * wave(t) * y.flip(1) * torch.tensor([-1, 1]), y0=y0))


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize("time", [0.4371, 0.5])
def test_the_gradient_in_the_time_of_a_pulse_that_acts_on_the_state(time, width):
    def f(t, y):
        return -y + torch.exp(-(((t - centre) / width) ** 2)) / (width * math.pi**0.5) * torch.cos(y)

    def truth(time):
        return math.atan(math.sinh(math.asinh(math.tan(0.3 * math.exp(-time))) + 1)) * math.exp(time - 1)

    centre = torch.tensor(time, requires_grad=True)
    solve(f, dt=1 / 32, y0=ZERO + 0.3)[-1].sum().backward()
    assert_close(centre.grad, (truth(time + 1e-4) - truth(time - 1e-4)) / 2e-4, 1e-4 + width / 2)


@pytest.mark.parametrize(
    "wave",
    [
        lambda t: torch.distributions.Normal(0.31, 1e-6).log_prob(t).exp(),
        lambda t: 2 ** (-(((t - 0.31) / 1e-6) ** 2)) / (1e-6 * (math.pi / math.log(2)) ** 0.5),
        lambda t: 1 / (math.pi * 1e-6) / (1 + ((t - 0.31) / 1e-6) ** 2),
    ],
    ids=["distribution", "power", "Lorentzian"],
)
def test_other_ways_to_write_a_lone_spike(wave):
    assert_close(solve(leaky(wave))[-1], math.exp(-1.38), 2e-4)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(3))
def test_the_tails_of_many_bells_do_no_harm(seed):
    times = torch.tensor(np.random.default_rng(seed).uniform(0.1, 9.9, 30))

    def f(t, y):
        return -y / 2 + torch.exp(-(((t - times) / 1e-4) ** 2) / 2).sum() / (1e-4 * (2 * math.pi) ** 0.5)

    assert_close(solve(f, ts=(0, 10), dt=0.1)[-1], torch.exp((times - 10) / 2).sum(), 2e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [1, 12])
def test_tall_spikes_do_not_hide_a_wave_between_them(count, dtype):
    times = 0.03 + 0.9 * torch.rand(count)

    def f(t, y):
        return (0 * y + ((t > times) & (t < times + 4e-6)).float().sum() / 4e-6 + torch.cos(2e4 * t)).to(y.dtype)

    assert_close(solve(f, y0=ZERO.to(dtype))[-1], count + math.sin(2e4) / 2e4, 2e-4 * count)


def test_doses_in_a_python_branch():
    ys = solve(lambda t, y: 0 * y + (60.0 if (t - 7.3) % 12 < 1 / 60 else 0.0), ts=(0, 120), dt=2.0)
    assert_close(ys[-1], 10, 1e-4)


@pytest.mark.study
@pytest.mark.parametrize("dt", [2.0, 10.0])
def test_a_burst_of_biphasic_pulses_keeps_the_square_of_its_response(dt):
    def f(t, y):
        phase = t % 7.7
        current = 10 * ((phase < 0.06).double() - ((phase >= 0.06) & (phase < 0.12)).double())
        return torch.stack((0 * y[:, 0] + current * ((t > 100) & (t < 130)), y[:, 0] ** 2), 1)

    ys = solve(f, ts=(0, 2000), dt=dt, y0=torch.zeros(1, 2))
    assert_close(ys[-1, 0, 1] / (4 * 0.6**2 * 0.12 / 3), 1, 5e-3)
