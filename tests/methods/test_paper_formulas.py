"""Each of the paper's schemes, written out with F, F' and F'' in closed form."""

import math

import numpy as np
import pytest
import torch
import torchsde

from ..support import TAU, Plain, assert_close, tabulated

SIGMA = np.array([[0.3, -0.1], [0.2, 0.25]])


# f(theta, x) = mean(x) + cos(theta) u(x) + sin(3 theta) v(x), with x[..., ::-1] written as z.
def drift(theta, x, xp=np):
    z = x[:, [1, 0]]
    return z - x**3 / 4 + xp.cos(theta) * x * z + xp.sin(3 * theta) * xp.sin(z)


def mean(x):
    return x[:, ::-1] - x**3 / 4


def primitive(theta, theta0, u, v):
    return (np.sin(theta) - np.sin(theta0)) * u - (np.cos(3 * theta) - np.cos(3 * theta0)) / 3 * v


def F(theta, theta0, x):
    return primitive(theta, theta0, x * x[:, ::-1], np.sin(x[:, ::-1]))


def dF(theta, theta0, x, a):
    return primitive(theta, theta0, a * x[:, ::-1] + x * a[:, ::-1], np.cos(x[:, ::-1]) * a[:, ::-1])


def ddF(theta, theta0, x, a):
    return primitive(theta, theta0, 2 * a * a[:, ::-1], -np.sin(x[:, ::-1]) * a[:, ::-1] ** 2)


def sigma(x):
    return np.cos(x[:, ::-1])[..., None] * SIGMA


def kick(x, dw):
    return (sigma(x) @ dw[..., None])[..., 0]


def integral(x, eps, t0, h, increments, hessian):
    for n, dw in enumerate(increments):
        x = x + h * mean(x) + eps * F((t0 + (n + 1) * h) / eps, (t0 + n * h) / eps, x) + kick(x, dw)
    return x


def micromacro(x, eps, t0, h, increments, hessian):
    y, anchor = 0 * x, t0 / eps
    for n, dw in enumerate(increments):
        theta = (t0 + n * h) / eps
        full = x + eps * F(theta, anchor, x) + y
        if hessian == "exact":
            ito = h * sum(ddF(theta, anchor, x, sigma(x)[..., j]) for j in range(2))
        else:
            ito = ddF(theta, anchor, x, kick(x, dw))
        y = y + h * (drift(theta, full) - drift(theta, x)) - eps * (h * dF(theta, anchor, x, mean(x)) + ito / 2)
        y = y + kick(full, dw) - kick(x, dw) - eps * dF(theta, anchor, x, kick(x, dw))
        x = x + h * mean(x) + kick(x, dw)
    return x + eps * F((t0 + len(increments) * h) / eps, anchor, x) + y


def solve(method, eps, t0, h, hessian, declared=True):
    path = torch.randn(9, 5, 2).cumsum(0) * math.sqrt(h)
    sde = Plain(
        lambda t, y: drift(t / eps, y, torch), lambda t, y: y.flip(1).cos()[..., None] * torch.tensor(SIGMA), "general"
    )
    bm = tabulated(torch.cat((path.new_zeros(round(t0 / h), 5, 2), path)), h)
    y0, options = torch.rand(5, 2), {"period": TAU * eps if declared else None, "hessian": hessian}
    ys = torchsde.sdeint(sde, y0, [t0, t0 + 8 * h], bm, method, dt=h, options=options)
    formula = integral if method == "ua_integral" else micromacro
    return ys[-1], formula(y0.numpy(), eps, t0, h, path.diff(dim=0).numpy(), hessian or "exact")


SCHEMES = [("ua_integral", None), ("ua_micromacro", None), ("ua_micromacro", "exact"), ("ua_micromacro", "increment")]
RESONANT = [1 / (8 * TAU * k) for k in (0.5, 1, 2, 2.5, 3)]


@pytest.mark.parametrize(("method", "hessian"), SCHEMES)
@pytest.mark.parametrize("eps", [1, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, *RESONANT])
@pytest.mark.parametrize("t0", [0.0, 0.375])
@pytest.mark.usefixtures("unmeasured")
def test_equals_the_closed_form(method, hessian, eps, t0):
    assert_close(*solve(method, eps, t0, 1 / 8, hessian), 1e-8)


@pytest.mark.parametrize("method", ["ua_integral", "ua_micromacro"])
@pytest.mark.parametrize("eps", [0.05, 1e-3, 1e-5])
def test_equals_the_closed_form_with_a_found_period(method, eps):
    assert_close(*solve(method, eps, 0.0, 1 / 8, None, declared=False), 1e-8)


def test_milstein_term_uses_the_jacobian_not_its_transpose():
    sde = Plain(lambda t, y: 0 * y, lambda t, y: torch.stack((y[:, 1] ** 2, 0.5 * y[:, 0]), 1)[..., None], "scalar")
    y0, h, dw = torch.rand(4, 2), 0.25, torch.randn(4, 1)
    ys = torchsde.sdeint(sde, y0, [0, h], tabulated(torch.stack((0 * dw, dw)), h), "ua_milstein", dt=h)
    a, b = y0.T
    expected = y0 + sde.g(0, y0)[..., 0] * dw + torch.stack((a * b, 0.5 * b**2), 1) * (dw**2 - h) / 2
    assert_close(ys[-1], expected, 1e-12)


@pytest.mark.study
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.usefixtures("unmeasured")
def test_cost_of_a_step_is_bounded_as_eps_shrinks(method, declared):
    def samples_a_step(eps):
        calls = []

        def f(t, y):
            calls.append(None)
            return y * math.cos(t / eps) + math.sin(2 * t / eps)  # one call for each sample

        counts = []
        for steps in (4, 8):
            calls.clear()
            options = {"period": TAU * eps} if declared else {}
            torchsde.sdeint(Plain(f), torch.ones(1, 1), [0, 0.5], method=method, dt=0.5 / steps, options=options)
            counts.append(len(calls))
        return (counts[1] - counts[0]) / 4 if declared else counts[1]

    counts = [samples_a_step(10.0**-k) for k in range(3, 9)]
    assert max(counts) <= (20 if declared else 2.5 * counts[0])
