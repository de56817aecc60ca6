"""`ua_collocation` against independent truths, and on every route through the solver."""

import itertools
import math

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st

import torchsde_ua

from ... import noise_free, signals
from ...support import NOISES, TAU, Driven, Plain, assert_close, brownian, ode, start
from ...truths import Linear, periodic_flow

METHOD = "ua_collocation"


def solve(sde, y0, ts=(0, 1), dt=1 / 8, bm=None, sdeint=torchsde.sdeint, **options):
    return sdeint(sde, y0, ts, bm, METHOD, dt=dt, options=options)


def bent(signal):
    """A nonlinear drift with y = tan(∫ signal), and so a closed form for any signal."""
    return Plain(lambda t, y: signal(t) * (1 + y * y))


@given(st.integers(3, 13), st.integers(0, 10**6), st.integers(0, 2**31))
def test_a_leap_sums_polynomials_exactly_with_positive_weights(windows, more, seed):
    from torchsde_ua._rules.leap import Leap

    rule = Leap(periods := 2 * windows + more % 10 ** (1 + seed % 5), windows)
    values = np.polynomial.Polynomial(np.random.default_rng(seed).normal(size=windows))(np.arange(periods) / periods)
    ends = np.array([0, 1, periods // 3, periods])
    sums = rule.sums(ends) @ values[rule.sampled.astype(int)]
    assert np.abs(sums - np.append(0, values.cumsum())[ends]).max() < 1e-11 * periods
    assert (rule.tableau[-2] > 0).all()


@pytest.mark.parametrize("w", [1, 30, 16 * TAU, 160 * TAU, 1234.5, 1e6])
def test_outputs_inside_steps_have_the_accuracy_of_the_steps(w):
    ts = np.linspace(0, 1, 38)
    ys = solve(bent(lambda t: 0.5 + torch.cos(w * t) / 2), torch.zeros(1, 1), ts.tolist(), 1 / 16)
    assert_close(ys[:, 0, 0], np.tan(ts / 2 + np.sin(w * ts) / (2 * w)), 2e-9)


@pytest.mark.parametrize("cycles", [3.3, 16, 170.7, 20_000.2])
def test_square_wave(cycles):
    ts = np.linspace(0, 1, 12)
    ys = solve(bent(lambda t: 2.0 * (cycles * t % 1 < 0.3)), torch.zeros(1, 1), ts.tolist(), 1 / 16)
    assert_close(ys[:, 0, 0], np.tan(2 * (0.3 * (cycles * ts // 1) + (cycles * ts % 1).clip(max=0.3)) / cycles), 2e-9)


@pytest.mark.parametrize("name", signals.SIGNALS)
@pytest.mark.parametrize("w", [30, 1000])
def test_every_kind_of_signal(name, w):
    """The truth has an error of its own, of about 1e-5 where the signal jumps."""
    sde = Plain(signals.linear_drift(signals.in_torch(name, w)))
    ys = solve(sde, torch.tensor(signals.Y0)[None])
    assert_close(ys[-1, 0], signals.linear_truth(signals.cell_means(name, w)), 2e-5)


@pytest.mark.parametrize("order", [2, 4, 9, 12])
def test_order_option(order):
    ys = solve(bent(lambda t: 0.5 + torch.cos(700 * t) / 2), torch.zeros(1, 1), dt=1 / 4, order=order)
    assert_close(ys[-1, 0, 0], math.tan(0.5 + math.sin(700) / 1400), max(8.0**-order, 1e-11))


@pytest.mark.parametrize("order", [1, 13, 4.0, True, "6"])
def test_bad_order(order):
    with pytest.raises(ValueError, match="`order` must be a whole number from 2 to 12"):
        solve(Driven(), start(), order=order)


@pytest.mark.parametrize("w", [100 * TAU, 1e4])
def test_kapitza_pendulum(w):
    def f(t, x, v, m):
        return v, (1 + 3 * w * m.cos(w * t)) * m.sin(x) - 0.2 * v

    ys = solve(
        Plain(lambda t, y: torch.stack(f(t, *y.unbind(1), torch), 1)), torch.tensor([[0.4, 0]]), (0, 0.25), 1 / 32
    )
    assert_close(ys[-1, 0], ode(lambda t, y: f(t, *y, math), [0.4, 0], [0, 0.25])[-1], 1e-6)


@pytest.mark.parametrize("w", [50, 1e3, 1e6])
@pytest.mark.parametrize("declared", [False, True])
def test_in_a_rotating_frame(w, declared):
    """A Kerr oscillator keeps its modulus, and turns at a rate that depends on it."""
    sde = Plain(lambda t, z: 1j * (w + z.abs().square()) * z, **({"fast_linear": [1j * w]} if declared else {}))
    z0 = torch.tensor([[0.6 + 0.8j], [0.5]])
    assert (solve(sde, z0)[-1] - z0 * torch.exp(1j * (w + z0.abs().square()))).abs().max() < 1e-7


def test_a_fast_phase_in_the_state_is_resolved():
    sde = Plain(lambda t, y: torch.stack((1 + 0 * y[:, 0], -y[:, 1] + torch.cos(100.5 * y[:, 0])), 1))
    want = (math.cos(100.5) + 100.5 * math.sin(100.5) - math.exp(-1)) / (1 + 100.5**2)
    assert_close(solve(sde, torch.zeros(1, 2), dt=1 / 16)[-1, 0, 1], want, 1e-9)


def test_a_signal_that_only_later_states_feel():
    sde = Plain(lambda t, y: torch.stack((4 + 0 * y[:, 0], (2 * y[:, 0] ** 2 * torch.cos(3000 * t)).cos()), 1))
    times = (np.arange(2**21) + 0.5) / 2**21
    assert_close(
        solve(sde, torch.zeros(1, 2), dt=1 / 32)[-1, 0, 1], np.cos(32 * times**2 * np.cos(3000 * times)).mean(), 1e-8
    )


@pytest.mark.parametrize("period", [0.3, 1 / 8, 1e-2, 1e-5])
def test_oscillating_diffusion_has_the_right_covariance(period):
    w = TAU / period
    sde = Plain(
        lambda t, y: 0 * y,
        lambda t, y: torch.stack((torch.cos(w * t), torch.sin(w * t))).expand(len(y), 2)[..., None],
        "scalar",
    )
    _, covariance = noise_free.gaussian_moments(sde, METHOD, torch.zeros(2), 1, [0, 1], 1 / 8)
    c, s = math.sin(2 * w) / (4 * w), math.sin(w) ** 2 / (2 * w)
    assert np.abs(covariance - [[0.5 + c, s], [s, 0.5 - c]]).max() < 1e-7


def test_noise_inside_a_strong_force():
    """y = exp(sin wt) z turns the equation into dz = exp(-sin wt) dW."""
    w = 1000 * TAU
    sde = Plain(lambda t, y: w * torch.cos(w * t) * y, lambda t, y: torch.ones_like(y))
    _, variance = noise_free.gaussian_moments(sde, METHOD, torch.ones(1), 1, [0, 1], 1 / 4)
    assert variance.item() == pytest.approx(np.i0(2), rel=1e-4)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_oscillating_multiplicative_noise(sde_type):
    sde = Plain(lambda t, y: 0 * y, lambda t, y: y * (0.2 + 0.5 * torch.cos(16 * TAU * t)), sde_type=sde_type)
    logs = solve(sde, torch.ones(20_000, 1), dt=1 / 16)[-1].log()
    assert abs(logs.var() - 0.165) < 0.008 and abs(logs.mean() + 0.165 / 2 * (sde_type == "ito")) < 0.012


@pytest.mark.parametrize("given_bm", [False, True])
@pytest.mark.parametrize("w", [0, 3000])
def test_law_of_outputs_inside_steps(given_bm, w):
    paths, ts = 20_000, np.linspace(0, 1, 14)
    sde = Plain(lambda t, y: -y, lambda t, y: torch.ones_like(y) * (2**0.5 * torch.cos(w * t) if w else 1))
    ys = solve(sde, torch.ones(paths, 1), ts.tolist(), 1 / 2, brownian(paths, 1) if given_bm else None)[..., 0]
    assert_close(ys.mean(1), np.exp(-ts), 0.02)
    assert_close(ys.var(1), (1 - np.exp(-2 * ts)) / 2, 0.03)


def test_paths_follow_the_brownian_motion_between_steps():
    bm, ts = brownian(50, 1), np.linspace(0, 1, 30).tolist()
    ys = solve(Plain(lambda t, y: torch.cos(500 * t) + 0 * y, lambda t, y: 0 * y + 2), torch.zeros(50, 1), ts, bm=bm)
    assert_close(ys[1:], torch.stack([2 * bm(0, t) + math.sin(500 * t) / 500 for t in ts[1:]]), 1e-9)


def test_weak_noise_leaves_the_high_order():
    sde = Linear("general", "ito", 0.003)
    sde.noises = 1e-9 * sde.noises

    def matrix(t):
        return sde.A[0] + math.cos(TAU * t / 0.003) * sde.A[1] + math.sin(2 * TAU * t / 0.003) * sde.A[2]

    want = (periodic_flow(matrix, 0.003, 1) @ np.append(sde.y0, 1))[:2]
    assert_close(solve(sde, torch.tensor(sde.y0).repeat(4, 1))[-1], np.tile(want, (4, 1)), 3e-8)


@pytest.mark.parametrize("noise", NOISES)
def test_outputs_do_not_change_the_path(noise):
    ends = []
    for ts in ([0, 1], np.linspace(0, 1, 23).tolist()):
        torch.manual_seed(1)
        ends.append(solve(Driven(noise), start(), ts)[-1])
    assert torch.equal(*ends)


@pytest.mark.parametrize(("noise", "sde_type"), list(itertools.product(NOISES, ["ito", "stratonovich"])))
def test_gradient_routes_agree_with_differences(noise, sde_type):
    sde = Driven(noise, sde_type)

    def loss(**named):
        torch.manual_seed(1)
        return solve(sde, start(), [0, 0.2, 0.5], 1 / 4, **named).square().sum()

    routes = {}, {"checkpoint": True}, {"sdeint": torchsde.sdeint_adjoint}
    first, *others = (torch.autograd.grad(loss(**route), [sde.a, sde.b]) for route in routes)
    for other in others:
        assert_close(torch.cat([x.flatten() for x in other]), torch.cat([x.flatten() for x in first]), 1e-10)
    values = []
    for shift in (1e-6, -2e-6):
        sde.a.data[0] += shift
        sde.b.data[1, 0] += shift
        values.append(loss().item())
    assert (values[0] - values[1]) / 2e-6 == pytest.approx(float(first[0][0] + first[1][1, 0]), rel=1e-6)


@pytest.mark.parametrize("w", [20.0, 3000.0])
def test_gradient_in_the_frequency(w):
    rate = torch.tensor(w, requires_grad=True)
    solve(bent(lambda t: torch.cos(rate * t)), torch.zeros(1, 1))[-1].atan().sum().backward()
    assert rate.grad.item() == pytest.approx(math.cos(w) / w - math.sin(w) / w**2, rel=1e-5)


@pytest.mark.parametrize("noise", ["additive", "general"])
@pytest.mark.parametrize("eps", [1, 1e-4])
def test_compiled_loop_gives_the_same(noise, eps):
    sde, results = Driven(noise, eps=eps), []
    for compiled in (False, True):
        torch.manual_seed(1)
        ys = solve(sde, start(20), [0, 0.3, 1], 1 / 4, compile=compiled, order=4)
        results.append(torch.cat([ys.flatten(), *torch.autograd.grad(ys.square().sum(), [sde.a])]))
    assert_close(*results, 1e-9)


def test_logqp():
    """With f - h = cos(wt) and g = 1/2, the log-ratio is the integral of 2 cos²(wt)."""
    sde = Plain(lambda t, y: torch.cos(900 * t) - y, lambda t, y: 0 * y + 0.5, h=lambda t, y: -y)
    _, cost = torchsde.sdeint(sde, torch.ones(3, 1), [0, 1], method=METHOD, dt=1 / 8, logqp=True)
    assert_close(cost, 1 + math.sin(1800) / 1800, 1e-7)


def test_resuming():
    sde, named = bent(lambda t: 0.5 + torch.cos(700 * t)), {"method": METHOD, "dt": 1 / 16, "extra": True}
    ys, extra = torchsde.sdeint(sde, torch.zeros(1, 1), [0, 0.5], **named)
    ys, _ = torchsde.sdeint(sde, ys[-1], [0.5, 1], extra_solver_state=extra, **named)
    assert_close(ys[-1], math.tan(0.5 + math.sin(700) / 700), 1e-8)


@pytest.mark.parametrize("w", [3, 1e3, 1e5])
def test_float32(w):
    ys = solve(bent(lambda t: 0.5 + torch.cos(w * t)), torch.zeros(2, 1, dtype=torch.float32))
    assert ys.dtype == torch.float32
    assert_close(ys[-1], math.tan(0.5 + math.sin(w) / w), 3e-6)


def test_adaptive_steps():
    sde = bent(lambda t: 1.4 + torch.cos(700 * t))
    ys = torchsde.sdeint(sde, torch.zeros(1, 1), [0, 1], method=METHOD, dt=0.1, adaptive=True, rtol=1e-7, atol=1e-7)
    assert_close(ys[-1], math.tan(1.4 + math.sin(700) / 700), 1e-4)


def test_a_drift_that_leaves_torch():
    sde = Plain(lambda t, y: (0.5 + math.cos(2000 * t)) * (1 + y * y))
    assert_close(solve(sde, torch.zeros(1, 1))[-1], math.tan(0.5 + math.sin(2000) / 2000), 1e-7)


def test_expectation():
    sde = Plain(lambda t, y: (torch.cos(500 * t) - 1) * y, lambda t, y: 0.5 * y)
    found = torchsde_ua.expectation(sde, torch.ones(1), [0, 1], atol=1e-3, method=METHOD)
    assert found.converged
    assert_close(found.mean[-1], math.exp(math.sin(500) / 500 - 1), 1e-3)
