"""A linear part that decays fast, under a remainder that is not linear."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
import torchsde
from scipy.integrate import solve_ivp

import torchsde_ua

from ...noise_free import gaussian_moments
from ...support import TAU, Plain, assert_close, one_warning, slope

METHOD = "ua_collocation"


def solve(sde, y0, ts=(0, 1), dt=1 / 8, **options):
    return torchsde.sdeint(sde, y0, ts, method=METHOD, dt=dt, options=options)


def follower_error(rate, w, dt, declared=False):
    """A fast mode follows a drive of its own size, and its square feeds x' = v² (1 + x²), so that x = tan(∫ v²)."""
    sde = Plain(lambda t, y: torch.stack((y[:, 1] ** 2 * (1 + y[:, 0] ** 2), rate * (torch.cos(w * t) - y[:, 1])), 1))
    ys = solve(sde, torch.tensor([[0.0, 0.3]]), dt=dt, **({"fast_linear": [0, -rate]} if declared else {}))
    gain = rate / (rate + 1j * w) / 2
    sizes, exponents = np.array([gain, gain.conjugate(), 0.3 - 2 * gain.real]), np.array([1j * w, -1j * w, -rate])
    sums = exponents[:, None] + exponents
    area = sizes @ np.where(sums == 0, 1, np.expm1(sums) / np.where(sums == 0, 1, sums)) @ sizes
    return np.abs(ys[-1, 0].numpy() - [math.tan(area.real), (sizes @ np.exp(exponents)).real]).max()


@pytest.mark.parametrize("rate", [10, 1e3, 1e6])
@pytest.mark.parametrize("w", [3, 16 * TAU, 1e5])
def test_a_fast_mode_follows_its_drive(rate, w):
    assert follower_error(rate, w, 1 / 8, declared=rate == 1e3) < 3e-7


@pytest.mark.study
def test_order_is_uniform_in_the_rate_and_the_frequency():
    steps, rates = [1 / 2, 1 / 4, 1 / 8, 1 / 16], [1, 10, 100, 1e3, 1e4, 1e6]
    worst = [max(follower_error(rate, w, h) for rate in rates for w in (2, TAU / h, 300, 1e4, 1e6)) for h in steps]
    print(f"slope with a fast decay: {slope(steps, worst):.2f}", *(f"{e:.1e}" for e in worst))
    assert slope(steps, worst) >= 5


@pytest.mark.parametrize("eigenvalue", [-300 + 200j, -40 + 2000j, -2e4 + 1e4j])
@pytest.mark.parametrize("declared", [False, True])
def test_a_lossy_cavity(eigenvalue, declared):
    def f(t, z, m):
        return eigenvalue * z + 2j * abs(z) ** 2 * z + abs(eigenvalue) * m.cos(5 * t) / 2

    options = {"fast_linear": [eigenvalue]} if declared else {}
    ys = solve(Plain(lambda t, z: f(t, z, torch)), torch.ones(1, 1) + 0j, [0, 0.03, 0.25], 1 / 32, **options)
    truth = solve_ivp(f, (0, 0.25), [1 + 0j], "DOP853", [0.03, 0.25], args=(np,), rtol=1e-11, atol=1e-12).y[0]
    assert np.abs(ys[1:, 0, 0].numpy() - truth).max() < 1e-6


@pytest.mark.parametrize("flow", [0, 6])
def test_a_grid_is_found(flow):
    """With the flow, the eigenvectors of the grid are nearly parallel."""
    n = 48

    def f(t, u, m):
        padded = m.concatenate((0 * u[..., :1] + 1, u, u[..., -1:]), -1)
        left, right = padded[..., :-2] - u, padded[..., 2:] - u
        return 0.2 * n * n * (left + right) + flow * n * left + u - u**3 + 10 * m.sin(600 * t) * (1 - u * u)

    u0 = np.cos(3 * np.arange(n) / n)
    found = torchsde_ua.explain(
        Plain(lambda t, u: f(t, u, torch)), torch.tensor(u0)[None], [0, 0.5], method=METHOD, dt=1 / 16
    )
    assert_close(
        found.ys[-1, 0], solve_ivp(f, (0, 0.5), u0, "DOP853", args=(np,), rtol=1e-9, atol=1e-10).y[:, -1], 1e-5
    )
    assert "decaying" in found.rows["linear part"] and found.error < 1e-4


def test_thousands_of_declared_modes():
    """Each is a Bernoulli equation, u' = -k u + u²."""
    rates = torch.linspace(2, 1e5, 3000)
    ys = solve(Plain(lambda t, u: u * u - rates * u, fast_linear=-rates), torch.ones(1, 3000), [0, 0.5], 1 / 4)
    assert_close(ys[-1, 0], 1 / (1 / rates + (1 - 1 / rates) * (rates / 2).exp()), 1e-6)


@pytest.mark.study
def test_gradient_reaches_the_rate():
    rate = torch.tensor(500.0, requires_grad=True)
    sde = Plain(lambda t, y: torch.stack((y[:, 1] ** 2, rate * (1 - y[:, 1])), 1))
    for sdeint, options in [
        (torchsde.sdeint, {}),
        (torchsde.sdeint, {"checkpoint": True}),
        (torchsde.sdeint, {"compile": True}),
    ]:
        end = sdeint(sde, torch.zeros(2, 2), [0, 1], method=METHOD, dt=1 / 4, options=options)[-1, 0, 0]
        assert torch.autograd.grad(end, rate)[0].item() == pytest.approx(1.5 / 500**2, rel=1e-4)  # x = 1 - 1.5 / rate


def barely_nonlinear(matrix, g):
    """A term that is 0, but keeps the SDE from the exact route of linear ones."""
    a, g = torch.tensor(matrix), torch.tensor(g)
    return Plain(lambda t, y: y @ a.T + 1e-300 * y.sin(), lambda t, y: g.expand(len(y), *g.shape), "additive")


def exact_covariance(matrix, g, end):
    one, flow = np.eye(len(matrix)), scipy.linalg.expm(np.array(matrix) * end)
    shifted = np.array(matrix) - 1e-9 * one
    steady = scipy.linalg.solve_continuous_lyapunov(shifted, -np.array(g) @ np.array(g).T)
    return steady - flow @ steady @ flow.T * math.exp(-2e-9 * end)


@pytest.mark.study
def test_weak_order_with_a_fast_decay():
    def error(friction, dt):
        matrix, g = [[-1.0, 1], [0, -friction]], [[0], [friction]]
        sde = barely_nonlinear(matrix, g)
        sde.fast_linear = [[0, 1], [0, -friction]]
        covariance = gaussian_moments(sde, METHOD, torch.zeros(2), 1, [0, 1], dt)[1]
        return np.abs(covariance.diagonal() / exact_covariance(matrix, g, 1).diagonal() - 1).max()

    steps = [1 / 8, 1 / 16]  # a longer one makes the solve start again on other nodes, which `gaussian_moments` misses
    worst = [max(error(friction, h) for friction in (3.0, 30.0, 300.0, 1e4)) for h in steps]
    print(f"weak slope with a fast decay: {slope(steps, worst):.2f}", *(f"{e:.1e}" for e in worst))
    assert slope(steps, worst) >= 1.8


@pytest.mark.parametrize(("friction", "declared"), [(20.0, True), (1e3, True), (20.0, False), (1e5, False)])
@pytest.mark.slow
def test_overdamped_langevin_equation(friction, declared):
    """Declared as a diagonal, the coupling x' = v stays in the remainder."""
    matrix, g = [[0, 1], [-friction / 2, -friction]], [[0], [friction]]
    sde = barely_nonlinear(matrix, g)
    sde.fast_linear = [0, -friction] if declared else None
    variances = solve(sde, torch.zeros(6000, 2), dt=1 / 4)[-1].var(0).numpy()
    assert np.abs(variances / exact_covariance(matrix, g, 1).diagonal() - 1).max() < 0.06


@pytest.mark.study
def test_variance_of_every_mode_at_every_output():
    matrix, ts = scipy.linalg.block_diag([[-3e3, 2e3], [-2e3, -3e3]], [[-50.0]], [[-1e5]]), [0, 0.1, 0.25, 0.6]
    g = [[100.0, 0], [0, 30], [5, 5], [0, 400]]
    ys = solve(barely_nonlinear(matrix, g), torch.zeros(6000, 4), ts, 1 / 4)
    for t, y in zip(ts[1:], ys[1:]):
        want = exact_covariance(matrix, g, t)
        assert np.abs((y.T.cov().numpy() - want) / np.sqrt(np.outer(want.diagonal(), want.diagonal()))).max() < 0.07


@pytest.mark.study
def test_a_slow_component_feels_the_variance_of_a_fast_one():
    sde = Plain(
        lambda t, y: torch.stack((y[:, 1] ** 2, -5e3 * y[:, 1]), 1), lambda t, y: 0 * y + y.new_tensor([0, 100])
    )
    assert solve(sde, torch.zeros(2000, 2))[-1, :, 0].mean() == pytest.approx(1, abs=0.05)


def test_the_older_methods_name_it():
    sde = Plain(lambda t, y: 100 * (torch.cos(t) - y) - y**3)
    one_warning("ua_collocation", lambda: torchsde.sdeint(sde, torch.zeros(1, 1), [0, 1], method="ua_rk2", dt=1 / 16))


def test_a_drive_that_vanishes_at_the_start_is_no_linear_part():
    sde = Plain(lambda t, y: torch.stack((y[:, 1], 2e4 * torch.cos(1250 * t) * y[:, 0].sin() - 10 * y[:, 1]), 1))
    assert torchsde_ua.explain(sde, torch.zeros(3, 2), [0, 0.1], method=METHOD, dt=0.02).rows["linear part"] == "none"


@pytest.mark.parametrize("w", [64 * TAU, 128 * TAU, 256 * TAU])
def test_a_strong_drive_is_no_linear_part(w):
    sde = Plain(lambda t, y: torch.stack((y[:, 1], (1 + 3 * w * torch.cos(w * t)) * y[:, 0].sin() - y[:, 1] / 5), 1))
    found = torchsde_ua.explain(sde, torch.full((1, 2), 0.7), [0, 1], method=METHOD, dt=1 / 4)
    assert found.rows["linear part"] == "none" and found.error < 1e-3
