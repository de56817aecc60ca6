import math

import numpy as np
import pytest
import scipy.linalg
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st

from torchsde_ua.problems import Schrodinger

from .. import noise_free
from ..support import METHODS, TAU, Plain, assert_close, brownian, ode, one_warning, periods_for, slope

J = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)
STEPS = [1 / 8, 1 / 16, 1 / 32]


def oscillator(linear, slow, g=None, noise_type="diagonal", split=True, **attributes):
    sde = Plain(lambda t, y: y @ linear.T + slow(t, y), g, noise_type, fast_linear=linear, **attributes)
    if split:
        sde.f_slow = slow
    return sde


def damped(period, noise_type):
    """Returns the SDE with its exact mean and covariance at t = 1."""
    slow, y0 = torch.tensor([[0.0, 0.0], [-0.5, -0.8]]), torch.tensor([1.0, 0.5])
    g = torch.tensor([0.0, 0.7]) if noise_type == "diagonal" else torch.tensor([[0.0], [0.7]])
    sde = oscillator(J * TAU / period, lambda t, y: y @ slow.T, lambda t, y: g.expand(len(y), *g.shape), noise_type)
    a = (J * TAU / period + slow).numpy()
    values, vectors = np.linalg.eig(a)
    flow = (vectors * np.exp(values) @ np.linalg.inv(vectors)).real
    steady = scipy.linalg.solve_continuous_lyapunov(a, -np.diag([0, 0.49]))
    return sde, y0, flow @ y0.numpy(), steady - flow @ steady @ flow.T


@pytest.mark.study
@pytest.mark.parametrize("noise_type", ["additive", "diagonal"])
def test_damped_noisy_oscillator(method, noise_type):
    def error(h, period):
        sde, y0, mean, covariance = damped(period, noise_type)
        got = noise_free.gaussian_moments(sde, method, y0, 1 if noise_type == "additive" else 2, [0, 1], h)
        return max(np.abs(got[0] - mean).max(), np.abs(got[1] - covariance).max())

    worst = [max(error(h, period) for period in periods_for(h)) for h in STEPS]
    print(f"slope oscillator {method} {noise_type}: {slope(STEPS, worst):.2f}", *(f"{e:.1e}" for e in worst))
    assert slope(STEPS, worst) > (1.8 if method == "ua_rk2" else 0.9)
    assert worst[-1] < 0.03


def test_euler_cannot_solve_it():
    sde, y0, mean, _ = damped(1 / 32, "additive")
    assert np.abs(noise_free.gaussian_moments(sde, "euler", y0, 1, [0, 1], 1 / 32)[0] - mean).max() > 1


@pytest.mark.study
def test_rk2_keeps_order_two_on_henon_heiles():
    def forces(q1, q2, p2):
        return [0 * q1, p2, -2 * q1 * q2, q2**2 - q2 - q1**2]

    def error(h, period):
        w, linear = TAU / period, torch.zeros(4, 4)
        linear[0, 2], linear[2, 0] = w, -w
        sde = oscillator(linear, lambda t, y: torch.stack(forces(y[:, 0], y[:, 1], y[:, 3]), 1), split=False)
        exact = ode(lambda t, y: linear.numpy() @ y + forces(y[0], y[1], y[3]), [0.7] * 4, [0, 0.4, 1])
        return np.abs(
            torchsde.sdeint(sde, torch.full((1, 4), 0.7), [0, 0.4, 1], method="ua_rk2", dt=h)[:, 0].numpy() - exact
        ).max()

    worst = [max(error(h, period) for period in periods_for(h) if period > 1e-3) for h in STEPS]
    print(f"slope Hénon-Heiles in its own coordinates: {slope(STEPS, worst):.2f}")
    assert slope(STEPS, worst) > 1.8


@pytest.mark.study
@given(
    method=st.sampled_from(METHODS),
    multiples=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    zeros=st.integers(0, 2),
    exponent=st.floats(0, 5),
    seed=st.integers(0, 100),
)
def test_any_periodic_matrix(method, multiples, zeros, exponent, seed):
    size, w, ts = 2 * len(multiples) + zeros, 10**exponent, [0.2, 0.53, 1.2]
    basis = torch.eye(size) + 0.3 * torch.rand(size, size, generator=torch.Generator().manual_seed(seed))
    linear = basis @ torch.block_diag(*(k * w * J for k in multiples), torch.zeros(zeros, zeros)) @ basis.inverse()
    y0 = torch.ones(1, size)
    ys = torchsde.sdeint(oscillator(linear, lambda t, y: -0.01 * y), y0, ts, method=method, dt=0.125)
    for t, y in zip(ts, ys):
        s = t - ts[0]
        turns = [math.cos(k * w * s) * torch.eye(2) + math.sin(k * w * s) * J for k in multiples]
        flow = basis @ torch.block_diag(*turns, torch.eye(zeros)) @ basis.inverse()
        assert_close(y, math.exp(-0.01 * s) * y0 @ flow.T, 3e-5)


@pytest.mark.parametrize("w", [30.0, 1e3, 1e6])
@pytest.mark.parametrize("split", [True, False])
def test_position_and_velocity(method, w, split):
    linear, damping = torch.tensor([[0, 1], [-w * w, 0]]), torch.tensor([0.0, -0.4])
    sde = oscillator(linear, lambda t, y: damping * y, split=split)
    ys = torchsde.sdeint(sde, torch.tensor([[1.0, 0.0]]), [0, 1], method=method, dt=1 / 32)
    v = math.sqrt(w * w - 0.04)
    exact = math.exp(-0.2) * np.array([math.cos(v) + 0.2 / v * math.sin(v), -w / v * math.sin(v)])
    assert_close(ys[-1] / torch.tensor([1, w]), exact, 1e-5 if method == "ua_rk2" else 3e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_phase_after_ten_million_turns(method, dtype):
    w, ts = 2.0**26, [0, 0.3, 1]
    sde = oscillator(w * J.to(dtype), lambda t, y: 0 * y)
    ys = torchsde.sdeint(sde, torch.tensor([[1.0, 0.0]], dtype=dtype), ts, method=method, dt=1 / 8)
    assert_close(ys[:, 0], [[math.cos(w * t), -math.sin(w * t)] for t in ts], 1e-6)


@pytest.mark.parametrize("ratio", [1, 1.5, 1e-4])
@pytest.mark.parametrize("declared", [True, False])
def test_periodic_forcing(method, ratio, declared):
    w, push = 1e4, torch.tensor([0.0, 1.0])
    sde = oscillator(
        w * J, lambda t, y: 0 * y + push * torch.cos(ratio * w * t), period=TAU / (ratio * w) if declared else None
    )
    ys = torchsde.sdeint(sde, torch.zeros(1, 2), [0, 1], method=method, dt=1 / 8)
    q = math.sin(w) / 2 if ratio == 1 else (math.cos(ratio * w) - math.cos(w)) / (w * (1 - ratio**2))
    assert_close(ys[-1, 0, 0], q, 1e-7 if ratio >= 1 else 8**-2 / w)  # slow forcing is resolved to order 2


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_noise_that_commutes_with_the_rotation_is_followed_path_by_path(method, sde_type):
    sde = oscillator(1e5 * J, lambda t, y: 0 * y, lambda t, y: 0.3 * (y @ J.T)[..., None], "scalar", sde_type=sde_type)
    bm = brownian(50, 1)
    ys = torchsde.sdeint(sde, torch.tensor([1.0, 0.0]).expand(50, 2), [0, 1], bm, method, dt=1 / 64)
    angle, radius = 1e5 + 0.3 * bm(0, 1), math.exp(0.045 * (sde_type == "ito"))
    assert_close(ys[-1], radius * torch.cat((angle.cos(), -angle.sin()), 1), 0.03)


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize("w", [5.0, 16 * TAU, 1e4])
@pytest.mark.parametrize("route", ["backprop", "checkpoint", "adjoint"])
def test_gradients_reach_the_matrix_and_the_remainder(method, split, w, route):
    matrix, damping = (w * J).requires_grad_(), torch.tensor(0.3, requires_grad=True)
    sde, y0 = oscillator(matrix, lambda t, y: -damping * y, split=split), torch.tensor([[1.0, 0.5]])
    solve = torchsde.sdeint_adjoint if route == "adjoint" else torchsde.sdeint
    named = (
        {"adjoint_params": [matrix, damping]}
        if route == "adjoint"
        else {"options": {"checkpoint": route == "checkpoint"}}
    )
    got = torch.autograd.grad(solve(sde, y0, [0, 1], method=method, dt=1 / 16, **named)[-1, 0, 0], (matrix, damping))
    exact = torch.autograd.grad(
        (y0 @ torch.linalg.matrix_exp(matrix - damping * torch.eye(2)).T)[0, 0], (matrix, damping)
    )
    for a, b in zip(got, exact):
        assert_close(a, b, 2e-4 if method == "ua_rk2" else 0.03)


def test_gradcheck_in_the_diffusion(method):
    bm = brownian(2, 2)

    def solve(sigma):
        sde = oscillator(900 * J, lambda t, y: -(y**3), lambda t, y: sigma * y.cos())
        return torchsde.sdeint(sde, torch.ones(2, 2), [0, 0.2], bm, method, dt=1 / 8)

    assert torch.autograd.gradcheck(solve, torch.tensor([0.2, 0.4], requires_grad=True))


def test_resuming_and_logqp(method):
    sde = oscillator(900 * J, lambda t, y: -(y**3), lambda t, y: 0 * y + 0.5)
    sde.h = lambda t, y: sde.f(t, y) - 1
    bm, y0 = brownian(2, 3), torch.ones(2, 2)
    whole, cost = torchsde.sdeint(sde, y0, [0, 0.5, 1], bm, method, dt=1 / 8, logqp=True)
    assert_close(cost, 2.0, 1e-9)
    first, _, extra = torchsde.sdeint(sde, y0, [0, 0.5], bm, method, dt=1 / 8, logqp=True, extra=True)
    second, _ = torchsde.sdeint(sde, first[-1], [0.5, 1], bm, method, dt=1 / 8, logqp=True, extra_solver_state=extra)
    assert_close(second, whole[1:], 1e-9)


def test_dense_float32_matrix_with_many_frequencies():
    basis = torch.linalg.qr(torch.randn(16, 16))[0]
    linear = (basis @ torch.block_diag(*(1e4 * k * k * J for k in range(1, 9))) @ basis.T).float()
    ys = torchsde.sdeint(
        oscillator(linear, lambda t, y: -0.1 * y), torch.ones(1, 16).float(), [0, 1], method="ua_rk2", dt=1 / 16
    )
    assert_close(ys[-1].norm(), 4 * math.exp(-0.1), 0.02)


def test_cancellation_is_reported_until_the_remainder_is_given(method):
    def run(split):
        sde = oscillator(1e5 * J.float(), lambda t, y: -0.1 * y, split=split)
        return torchsde.sdeint(sde, torch.ones(1, 2).float(), [0, 1], method=method, dt=1 / 8)[-1].norm()

    one_warning("f_slow", lambda: run(False))
    assert_close(run(True), math.sqrt(2) * math.exp(-0.1), 1e-3)


@pytest.mark.parametrize(
    ("linear", "message"),
    [
        (torch.eye(3), r"shape \(4, 4\)"),
        ("L", r"shape \(4, 4\)"),
        (torch.full((4, 4), math.nan), "finite"),
        (torch.block_diag(J, J) * 1e3 - 50 * torch.eye(4), "damping that is fast"),
        (torch.block_diag(J, J) * 1e3 + 50 * torch.eye(4), "growth that is fast"),
        (torch.block_diag(1e3 * J, J.clamp(min=0)), "defective"),
        (1e3 * (torch.block_diag(J, J) + torch.diag(torch.ones(2), 2)), "defective"),
        (1e3j * torch.ones(4), "`y0` is real"),
        (-1e3 * torch.block_diag(J, J), "not the fast part"),
    ],
)
def test_bad_matrices(linear, message):
    sde = oscillator(1e3 * torch.block_diag(J, J), lambda t, y: -y, split=False)
    with pytest.raises(ValueError, match=message):
        torchsde.sdeint(sde, torch.ones(1, 4), [0, 1], method="ua_rk2", dt=0.1, options={"fast_linear": linear})


def test_wrong_remainder():
    sde = oscillator(1e3 * J, lambda t, y: -y, split=False, f_slow=lambda t, y: y)
    with pytest.raises(ValueError, match="`f_slow"):
        torchsde.sdeint(sde, torch.ones(1, 2), [0, 1], method="ua_rk2", dt=0.1)


@pytest.mark.study
def test_logqp_needs_float64_when_the_matrix_is_large(method):
    def log_ratio(dtype):
        linear = 1e4 * J.to(dtype)
        sde = oscillator(linear, lambda t, y: -0.3 * y, lambda t, y: 0 * y + 0.2)
        sde.h = lambda t, y: sde.f(t, y) + 0.02
        return torchsde.sdeint(sde, torch.ones(4, 2, dtype=dtype), [0, 1], method=method, dt=1 / 8, logqp=True)[1]

    assert_close(log_ratio(torch.float64), 0.01, 1e-9)
    one_warning("log-ratio can be off", lambda: log_ratio(torch.float32))


@pytest.mark.usefixtures("unmeasured")
def test_modes_that_hold_only_rounding():
    sde, y0 = Schrodinger(1 / 4, sigma=0.0), torch.zeros(1, 32)
    y0[0, [0, 1, 15]] = torch.tensor([1, 0.5, 0.3])
    exact = ode(lambda t, y: sde.f(t, torch.tensor(y)[None])[0].numpy(), y0[0].numpy(), [0, 0.5], rtol=1e-6, atol=1e-8)
    assert_close(torchsde.sdeint(sde, y0, [0, 0.5], method="ua_rk2", dt=1 / 32)[-1, 0], exact[-1], 1e-2)


@pytest.mark.usefixtures("unmeasured")
def test_a_lively_remainder_is_not_taken_for_a_wrong_matrix():
    linear, c0 = -4j * np.fft.fftfreq(16, 1 / 16) ** 2, np.zeros(16, complex)
    c0[[0, 1, -1]] = 0.8, 0.5, 0.3

    def drift(xp, c):
        u = xp.fft.ifft(c, norm="forward")
        return xp.asarray(linear) * c - 1j * xp.fft.fft(u * u.conj() * u, norm="forward")

    sde, options = Plain(lambda t, c: drift(torch, c)), {"fast_linear": torch.tensor(linear)}
    end = torchsde.sdeint(sde, torch.tensor(c0)[None], [0, 1], method="ua_rk2", dt=1 / 8, options=options)[-1, 0]
    truth = ode(lambda t, x: drift(np, x.copy().view(complex)).view(float), c0.view(float), [0, 1])[-1]
    assert_close(torch.view_as_real(end).flatten(), truth, 0.05)
