"""Fast linear parts that nobody declared. Any warning fails a test."""

import functools
import math

import numpy as np
import pytest
import scipy.linalg
import torch
import torchsde
from hypothesis import given, settings
from hypothesis import strategies as st

from ..support import Plain, assert_close, brownian, ode, one_warning

J = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)


def solve(sde, y0, method="ua_rk2", dt=1 / 32, **named):
    return torchsde.sdeint(sde, y0, [0, 1], method=method, dt=dt, **named)[-1]


def spring(w):
    return lambda t, y: torch.stack((w * y[:, 1], -w * y[:, 0] - y[:, 0] ** 3), 1)


@functools.cache
def spring_truth(w):
    return ode(lambda t, y: (w * y[1], -w * y[0] - y[0] ** 3), [1.0, 0.5], [0, 1], rtol=1e-9, atol=1e-9)[-1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("w", [50, 64 * math.pi, 5000])
def test_cubic_spring(method, dtype, w):
    y0 = torch.tensor([1.0, 0.5], dtype=dtype).expand(20, 2)
    tolerance = 1 / 64 if method != "ua_rk2" else 1e-4 if dtype == torch.float64 else 2e-4
    assert_close(solve(Plain(spring(w)), y0, method), spring_truth(w), tolerance)


def test_a_zero_matrix_switches_the_search_off():
    sde = Plain(spring(5000), fast_linear=torch.zeros(2))
    one_warning("[Ll]ower `dt`", lambda: solve(sde, torch.ones(1, 2)))


@pytest.mark.study
@settings(max_examples=15)
@given(units=st.tuples(*[st.floats(-6, 6)] * 2), shifts=st.tuples(*[st.sampled_from([0.0, 1.0, -300.0])] * 2))
def test_units_and_offsets_do_not_matter(units, shifts):
    unit, shift = 10 ** torch.tensor(units), torch.tensor(shifts)
    sde = Plain(lambda t, y: unit * spring(5000)(t, y / unit - shift))
    assert_close(solve(sde, unit * (torch.tensor([[1.0, 0.5]]) + shift)) / unit - shift, spring_truth(5000), 1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("y0", [(1.0, 0.0), (0.0, 3000.0), (0.0, 0.0)])
def test_mass_on_a_spring_under_a_load(dtype, y0):
    mass, stiffness, friction, load = 0.002, 18000.0, 0.001, 9000.0
    sde = Plain(lambda t, y: torch.stack((y[:, 1], (load - stiffness * y[:, 0] - friction * y[:, 1]) / mass), 1))
    affine = np.array([[0, 1, 0], [-stiffness / mass, -friction / mass, load / mass], [0, 0, 0]])
    exact = (scipy.linalg.expm(affine) @ [*y0, 1])[:2]
    units = torch.tensor([1, 3000])
    tolerance = 1e-5 if dtype == torch.float64 else 1e-3
    assert_close(solve(sde, torch.tensor([y0], dtype=dtype)) / units, exact / units.numpy(), tolerance)


def test_two_free_masses_on_a_spring():
    linear = torch.tensor([[0, 0, 1, 0], [0, 0, 0, 1], [-1e7, 1e7, 0, 0], [1e7, -1e7, 0, 0.0]])
    w, y = math.sqrt(2e7), solve(Plain(lambda t, y: y @ linear.T), torch.tensor([[0.5, -0.3, 1.0, 1.0]]))[0]
    assert_close(y[:2], [1.1 + 0.4 * math.cos(w), 1.1 - 0.4 * math.cos(w)], 1e-6)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("size", [1, 20, 1024])
def test_complex_modes(dtype, size):
    w = 3000.0 * (1 + torch.arange(size) % 2).to(dtype)
    z0 = torch.polar(torch.linspace(0.5, 1, size), torch.arange(float(size))).to(dtype)[None]
    z = solve(Plain(lambda t, z: -1j * (w + z.abs() ** 2) * z), z0)
    exact = z0.cdouble() * torch.exp(-1j * (w.cdouble() + z0.cdouble().abs() ** 2))
    assert_close((z - exact).abs(), 0, 1e-3)


@pytest.mark.study
@pytest.mark.parametrize("modulation", [0.0, 100.0])
def test_beside_a_fast_drive(modulation):
    def f(t, q, p, cos):
        return 2000 * p, -(2000 + modulation * cos(6000 * t)) * q - q**3 + 2 * cos(2000 * t)

    exact = ode(lambda t, y: f(t, *y, math.cos), [1.0, 0.5], [0, 1], rtol=1e-9, atol=1e-9)[-1]
    y = solve(Plain(lambda t, y: torch.stack(f(t, *y.T, torch.cos), 1)), torch.tensor([[1.0, 0.5]]))
    assert_close(y, exact, 0.05 if modulation else 3e-4)


@pytest.mark.parametrize("route", ["backprop", "checkpoint", "adjoint"])
def test_gradient_in_the_parameters_behind_it(route):
    k, m, c = parameters = [torch.tensor(x, requires_grad=True) for x in (8000.0, 0.002, 0.3)]
    sde = Plain(lambda t, y: torch.stack((y[:, 1] / m, -k * y[:, 0] - c * y[:, 1]), 1))
    y0 = torch.tensor([[1.0, 0.5]])
    if route == "adjoint":
        y = torchsde.sdeint_adjoint(sde, y0, [0, 1], method="ua_rk2", dt=1 / 32, adjoint_params=parameters)[-1]
    else:
        y = solve(sde, y0, options={"checkpoint": route == "checkpoint"})
    exact = y0 @ torch.linalg.matrix_exp(sde.f(0, torch.eye(2)))
    for got, expected in zip(*(torch.autograd.grad(x[0, 0], parameters) for x in (y, exact))):
        assert_close(got / expected, 1, 1e-4)


def test_equals_the_declared_solve_with_noise_logqp_and_resuming(method):
    def legs(**attributes):
        sde = Plain(spring(5000), lambda t, y: 0 * y + 0.3, h=lambda t, y: spring(5000)(t, y) - 0.3, **attributes)
        named = {"bm": brownian(3, 3), "method": method, "dt": 1 / 8, "logqp": True}
        ys, _, extra = torchsde.sdeint(sde, torch.ones(3, 2), [0, 0.25], extra=True, **named)
        return torchsde.sdeint(sde, ys[-1], [0.25, 0.5], extra_solver_state=extra, **named)

    for found, declared in zip(legs(), legs(fast_linear=5000 * J)):
        assert_close(found, declared, 1e-7)


def test_small_detunings_among_the_paths():
    w = 5000 + torch.linspace(-1, 1, 40)
    y = solve(Plain(lambda t, y: w[:, None] * y @ J.T), torch.tensor([1.0, 0.0]).expand(40, 2))
    assert_close(y, torch.stack((w.cos(), -w.sin()), 1), 1e-4)


def test_a_drift_that_is_singular_at_zero():
    def f(t, y):
        if (y.norm(dim=1) < 0.1).any():
            raise ValueError("too near the origin")
        return (5000 + 1 / y.norm(dim=1, keepdim=True)) * y @ J.T

    assert_close(solve(Plain(f), torch.tensor([[1.0, 0.0]])), [math.cos(5001), -math.sin(5001)], 1e-4)


def test_an_ordinary_drift_is_not_searched(monkeypatch):
    from torchsde_ua._linear import jacobian_search

    searched = []
    monkeypatch.setattr(jacobian_search, "_steady_part", lambda *args: searched.append(args))
    solve(Plain(spring(1.0)), torch.ones(3, 2))
    assert not searched


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("declared", [True, False])
def test_a_spectral_model_whose_fast_modes_are_empty(dtype, declared):
    k = torch.fft.fftfreq(32, 1 / 32)
    linear, c0 = (-1j * k**2).to(dtype), torch.exp(-(k**2) / 2 + 1j * k).to(dtype) / 2

    def f(t, c):
        u = torch.fft.ifft(c, norm="forward")
        return linear * c - 1j * torch.fft.fft(u * u.conj() * u, norm="forward")

    exact = ode(lambda t, c: f(t, torch.tensor(c)).numpy(), c0.cdouble().numpy(), [0, 1], rtol=1e-7, atol=1e-8)[-1]
    c = solve(Plain(f, fast_linear=linear if declared else None), c0[None])
    assert_close((c - torch.tensor(exact)).abs(), 0, 1e-3)
