"""The slope of the worst error over all periods, resonant ones included. `pytest -rP` prints the slopes."""

import functools
import math

import numpy as np
import pytest
import torch
import torchsde
from scipy.integrate import quad

from .. import noise_free
from ..support import CASES, METHODS, NOISES, TAU, Plain, Scripted, periods_for, slope, tabulated
from ..truths import Linear, Pendulum

pytestmark = [pytest.mark.study, pytest.mark.usefixtures("unmeasured")]  # a slope needs coarse steps too

NEEDED = {2: 1.8, 1: 0.9, 0.5: 0.42}
TYPES = ["ito", "stratonovich"]


def weak_order(method):
    return 2 if method == "ua_rk2" else 1


def strong_order(method, noise):
    first = {"ua_integral": NOISES[:1], "ua_micromacro": []}.get(method, NOISES[:3])
    return 1 if noise in first else 0.5


def check(label, order, steps, error):
    worst = [max(error(h, period) for period in periods_for(h)) for h in steps]
    print(f"slope {label}: {slope(steps, worst):.2f}", *(f"{e:.1e}" for e in worst))
    assert slope(steps, worst) >= NEEDED[order]


def with_types(cases):
    return [(m, n, t) for m, n in cases for t in TYPES if (n, t) != ("additive", "stratonovich")]


pendulum = functools.cache(Pendulum)


@functools.cache
def exact_moments(noise, sde_type, period):
    return Linear(noise, sde_type, period).moments(0.25)


def kolmogorov_error(method, noise, sde_type, h, period):
    sde = pendulum(noise, sde_type, period)
    return np.abs(noise_free.expected_cosine(sde, method, round(0.5 / h), 0.5) - sde.expected_cosine).max()


# In one dimension, diagonal and general noise are scalar noise. The grid pairs every X with every averaged path.
@pytest.mark.filterwarnings("ignore:The solution has left the averaged path")
@pytest.mark.parametrize(("method", "noise", "sde_type"), with_types((m, n) for m in METHODS for n in NOISES[:2]))
def test_weak_order_against_the_kolmogorov_equation(method, noise, sde_type):
    error = functools.partial(kolmogorov_error, method, noise, sde_type)
    check(f"Kolmogorov {method} {noise} {sde_type}", weak_order(method), [1 / 8, 1 / 16, 1 / 32], error)


@pytest.mark.parametrize(
    ("method", "noise", "sde_type"), with_types([*CASES, ("ua_milstein", "coupled"), ("ua_rk2", "coupled")])
)
def test_weak_order_against_exact_moments(method, noise, sde_type):
    def error(h, period):
        moments = noise_free.linear_moments(Linear(noise, sde_type, period), method, round(0.25 / h), 0.25)
        return np.abs(moments - exact_moments(noise, sde_type, period)).max()

    check(f"moments {method} {noise} {sde_type}", weak_order(method), [1 / 8, 1 / 16, 1 / 32], error)


@pytest.mark.parametrize(
    ("noise", "sde_type"),
    [(n, t) for n in (*NOISES, "coupled") for t in TYPES if (n, t) != ("additive", "stratonovich")],
)
def test_strong_order(noise, sde_type):
    fine, paths, channels = 2**-11, 500, len(Linear.B[noise])
    increments = torch.randn(1024, paths, channels) * math.sqrt(fine)
    bm = tabulated(torch.cat((0 * increments[:1], increments.cumsum(0))), fine)
    truth = functools.cache(lambda period: Linear(noise, sde_type, period).along(increments.numpy(), fine))

    def error(method, h, period):
        sde = Linear(noise, sde_type, period)
        ys = torchsde.sdeint(sde, torch.tensor(sde.y0).expand(paths, 2), [0, 0.5], bm, method, dt=h)
        return np.linalg.norm(ys[-1].numpy() - truth(period)) / math.sqrt(paths)

    steps = [2.0**-k for k in range(4, 8)]
    for method in METHODS:
        if (method, noise) != ("ua_milstein", "general"):
            check(
                f"strong {method} {noise} {sde_type}",
                strong_order(method, noise),
                steps,
                functools.partial(error, method),
            )
    assert error("euler" if sde_type == "ito" else "euler_heun", steps[-1], steps[-1]) > 0.5  # resonant: no convergence


def test_euler_fails_the_weak_tests():
    with pytest.raises(AssertionError):
        check("Euler", 0.5, [1 / 8, 1 / 16, 1 / 32], functools.partial(kolmogorov_error, "euler", "scalar", "ito"))


def slow_geometric(period, sde_type, end):
    """dy = a(t) y dt + b(t) y dW, with slow factors in both. Returns it with the integral of a up to `end`."""
    w = TAU / period
    sde = Plain(
        lambda t, y: y * (torch.sin(3 * t) + (1 + 2 * t) * torch.cos(w * t + 1) * 2),
        lambda t, y: y * torch.exp(-2 * t),
        sde_type=sde_type,
        period=period,
    )
    fast = np.diff([(1 + 2 * t) * math.sin(w * t + 1) / w + 2 * math.cos(w * t + 1) / w**2 for t in (0, end)])[0]
    return sde, (1 - math.cos(3 * end)) / 3 + 2 * fast


@pytest.mark.parametrize("sde_type", TYPES)
@pytest.mark.filterwarnings("ignore:The channels of `bm`")  # they are nodes of a quadrature, and no sample
def test_slow_time_keeps_the_weak_order(method, sde_type):
    variance = quad(lambda t: math.exp(-4 * t), 0, 0.125)[0]

    def error(h, period):
        sde, growth = slow_geometric(period, sde_type, 0.125)
        steps = round(0.125 / h)
        nodes, weights = noise_free.hermite(3, steps)  # the whole tree of three-point increments, in one solve
        bm = Scripted(lambda a, b: torch.tensor(nodes[:, round(a / h), None]) * math.sqrt(h), (len(nodes), 1))
        ys = torchsde.sdeint(sde, torch.ones(len(nodes), 1), [0, 0.125], bm, method, dt=h)[-1, :, 0].numpy()
        return abs(weights @ ys**2 - math.exp(2 * growth + variance * (1 if sde_type == "ito" else 2)))

    check(f"slow weak {method} {sde_type}", weak_order(method), [1 / 32, 1 / 48, 1 / 64], error)


def test_slow_time_keeps_the_strong_order(method):
    fine = 2**-12
    increments = torch.randn(2048, 400, 1) * math.sqrt(fine)
    bm = tabulated(torch.cat((0 * increments[:1], increments.cumsum(0))), fine)
    martingale = torch.tensordot(torch.exp(-2 * fine * (torch.arange(2048) + 0.5)), increments, 1)

    def error(h, period):
        sde, growth = slow_geometric(period, "ito", 0.5)
        ys = torchsde.sdeint(sde, torch.ones(400, 1), [0, 0.5], bm, method, dt=h)
        return float((ys[-1] - torch.exp(growth + martingale - (1 - math.exp(-2)) / 8)).square().mean().sqrt())

    check(f"slow strong {method}", strong_order(method, "diagonal"), [2.0**-k for k in range(4, 8)], error)


def test_oscillating_diffusion_has_the_right_covariance(method):
    def error(h, period):
        w = TAU / period
        sde = Plain(
            lambda t, y: 0 * y,
            lambda t, y: torch.stack((torch.cos(w * t), torch.sin(w * t))).expand(len(y), 2)[..., None],
            "scalar",
        )
        _, covariance = noise_free.gaussian_moments(sde, method, torch.zeros(2), 1, [0, 1], h)
        c, s = math.sin(2 * w) / (4 * w), math.sin(w) ** 2 / (2 * w)
        return np.abs(covariance - [[0.5 + c, s], [s, 0.5 - c]]).max()

    assert max(error(1 / 8, period) for period in periods_for(1 / 8)[2:]) < 1e-8
    assert max(error(h, period) / h for h in (1 / 8, 1 / 32) for period in periods_for(h)) < 0.1


@pytest.mark.parametrize("sde_type", TYPES)
def test_oscillating_multiplicative_noise(method, sde_type):
    w, paths = 16 * TAU, 100_000
    sde = Plain(lambda t, y: 0 * y, lambda t, y: y * (0.2 + 0.5 * torch.cos(w * t)), sde_type=sde_type)
    logs = torchsde.sdeint(sde, torch.ones(paths, 1), [0, 1], method=method, dt=1 / 16)[-1].log()
    variance = 0.04 + 0.125  # a frozen g gives 0.49, or 0.09 at the midpoint
    assert abs(logs.var() - variance) < 0.01
    assert abs(logs.mean() + variance / 2 * (sde_type == "ito")) < 0.005


def test_micromacro_converges_on_a_kinked_drift():
    """With F'' = 0 almost everywhere, the paper's Itô term would leave a bias that no step removes."""
    sde = Plain(lambda t, y: 2 * y.abs() * torch.cos(t), lambda t, y: 0 * y + 1, period=TAU)
    bm = torchsde.BrownianInterval(0, 1, (2000, 1), entropy=0)
    ours, euler = (
        torchsde.sdeint(sde, torch.zeros(2000, 1), [0, 1], bm, m, dt=2**-8)[-1] for m in ("ua_micromacro", "euler")
    )
    assert abs((ours - euler).mean()) < 0.01


def test_drift_that_autograd_cannot_see(method):
    sde = Plain(lambda t, y: torch.from_numpy(np.cos(float(t)) * y.detach().numpy()), period=TAU)
    ys = torchsde.sdeint(sde, torch.ones(1, 1), [0, 1], method=method, dt=2**-7)
    assert abs(ys[-1] - math.exp(math.sin(1))) < 0.02
