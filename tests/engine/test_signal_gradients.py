"""Gradients through learned rules, against backpropagation through a fine grid."""

import math

import pytest
import torch
import torchsde

from ..signals import A0, A1, Y0, linear_drift
from ..support import Plain, assert_close
from .test_gradients import ROUTES


def interpolate(table, t):
    x = t * (len(table) - 1)
    index = x.long().clamp(max=len(table) - 2)
    return table[index] + (x - index) * (table[index + 1] - table[index])


RATES = 400 * 0.7 ** torch.arange(4.0, dtype=torch.float64)
# The parameters, and the signal for any array of times.
SIGNALS = {
    "frequencies": ([900.0, 1300.7], lambda p, t: 3 * torch.cos(p[0] * t) + torch.cos(p[1] * t) ** 2),
    "chirp rate": ([700.0], lambda p, t: 10 * torch.cos(p[0] * t * (1 + t))),
    "pulse": ([0.31, 0.004, 0.3], lambda p, t: p[2] / p[1] * torch.exp(-(((t - p[0]) / p[1]) ** 2)) / 8),
    "zeroed pulse": ([0.0], lambda p, t: p[0] * 100 * torch.exp(-(((t - 0.7) / 0.002) ** 2))),
    "short table": ([math.sin(k * k) for k in range(50)], interpolate),
    "long table": ([math.sin(k * k) for k in range(1000)], interpolate),
    "zeroed table": ([0.0] * 512, lambda p, t: p[(512 * t).long().clamp(max=511)].clamp(-1, 1) * torch.cos(900 * t)),
    "zeroed layer": ([0.0] * 4, lambda p, t: torch.tanh(torch.sin(RATES * t[..., None]).cumsum(-1)) @ p),
}


def fine_grid(signal, y0):
    means = signal((torch.arange(2**17) + 0.5) / 2**17).view(2**14, -1).mean(1)
    x = (torch.tensor(A0) + means[:, None, None] * torch.tensor(A1)) / 2**14
    product = torch.eye(2) + x + x @ x / 2
    while len(product) > 1:
        product = product[1::2] @ product[::2]
    return y0 @ product[0].T


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize(("method", "route"), [*(("ua_rk2", route) for route in ROUTES), ("ua_integral", "backprop")])
def test_gradient_in_the_signal(method, route, name):
    values, shape = SIGNALS[name]
    inputs = p, y0 = torch.tensor(values, requires_grad=True), torch.tensor(Y0[None], requires_grad=True)
    exact = torch.autograd.grad(fine_grid(lambda t: shape(p, t), y0).sum(), inputs)
    named = {"adjoint_params": [p]} if route == "adjoint" else {}
    ys = ROUTES[route](Plain(linear_drift(lambda t: shape(p, t))), y0, [0, 0.3, 1], method=method, dt=1 / 128, **named)
    first_order = method != "ua_rk2"
    for got, expected in zip(torch.autograd.grad(ys[-1].sum(), inputs), exact):
        assert_close(got, expected, (0.15 if first_order else 5e-3) * expected.abs().max())


@pytest.mark.parametrize("route", ROUTES)
def test_gradient_in_a_frequency_for_each_path(route):
    w = torch.logspace(0, 5, 40)[:, None].requires_grad_()
    named = {"adjoint_params": [w]} if route == "adjoint" else {}
    sde = Plain(lambda t, y: 0 * y + torch.cos(w * t))
    ROUTES[route](sde, torch.zeros(40, 1), [0, 1], method="ua_rk2", dt=1 / 16, **named)[-1].sum().backward()
    assert_close(w * w.grad, torch.cos(w) - torch.sin(w) / w, 1e-4)


@pytest.mark.study
@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ReLU])
def test_gradient_in_a_network_of_sinusoids(activation):
    net = torch.nn.Sequential(torch.nn.Linear(6, 8), activation(), torch.nn.Linear(8, 2))
    sde = Plain(lambda t, y: net(torch.cat((y, torch.sin(RATES * t).expand(len(y), -1)), 1)), sde_type="stratonovich")

    def gradient(method, dt):
        ys = torchsde.sdeint(sde, torch.tensor(Y0[None]), [0, 0.5], method=method, dt=dt)
        return torch.cat([x.flatten() for x in torch.autograd.grad(ys[-1].sum(), list(net.parameters()))])

    exact = gradient("midpoint", 2**-11)
    assert_close(gradient("ua_rk2", 1 / 16), exact, (1e-3 if activation is torch.nn.Tanh else 1e-2) * exact.abs().max())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradient_in_the_rates_of_many_sinusoids(dtype):
    rates, mix = (1000 * torch.rand(32)).to(dtype).requires_grad_(), (torch.randn(32) / 6).to(dtype)
    times = (torch.arange(50_000)[:, None] + 0.5) / 50_000
    (exact,) = torch.autograd.grad((torch.sin(rates * times) @ mix.double()).square().mean(), rates)
    sde = Plain(lambda t, y: 0 * y + (torch.sin(rates * t) @ mix).square())
    ys = torchsde.sdeint(sde, torch.zeros(2, 1, dtype=dtype), [0, 1], method="ua_rk2", dt=1 / 16)
    assert_close(torch.autograd.grad(ys[-1, 0, 0], rates)[0], exact, 3e-3 * exact.abs().max())
