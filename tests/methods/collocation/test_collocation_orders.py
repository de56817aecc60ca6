"""The orders of `ua_collocation`, as the slope of the worst error over all frequencies. `pytest -rP` prints them."""

import functools
import math

import numpy as np
import pytest
import torch
import torchsde

from ... import noise_free
from ...support import NOISES, TAU, Plain, ode, periods_for, slope, tabulated
from ...truths import Linear, Pendulum

pytestmark = pytest.mark.study

METHOD = "ua_collocation"
FLOOR = 1e-10


@pytest.fixture(autouse=True)
def _sweeps(monkeypatch, unmeasured):
    """The linear SDEs here stand for any, and the increments are laid out for the sweeps. So the exact flow is off."""
    monkeypatch.setattr("torchsde_ua._planning.planner.is_affine", lambda problem: False)


def check(label, needed, steps, errors):
    """The slope is that of the errors above the floor, and of the first that reaches it."""
    count = min(len(errors), 1 + sum(error > FLOOR for error in errors))
    found = slope(steps[:count], errors[:count])
    print(f"slope {label}: {found:.2f}", *(f"{e:.1e}" for e in errors))
    assert found >= needed


def henon_heiles(w, t, x, m):
    q = x[0] * m.cos(w * t) + x[2] * m.sin(w * t)
    return 2 * m.sin(w * t) * q * x[1], x[3], -2 * m.cos(w * t) * q * x[1], -2 * q * q + x[1] ** 2 - x[1]


def kapitza(w, t, x, m):
    return x[1], (1 + 3 * w * m.cos(w * t)) * m.sin(x[0]) - 0.2 * x[1]


def junction(w, t, x, m):
    return (0.4 - 2 * m.sin(x[0]) + 1.5 * w * m.cos(w * t),)


@functools.cache
def truth(f, size, w):
    return ode(lambda t, y: f(w, t, y, math), [0.7] * size, [0, 1], rtol=1e-13, atol=1e-14)[-1]


@pytest.mark.parametrize(
    ("f", "size", "order"),
    [*((henon_heiles, 4, order) for order in (2, 4, 6, 8)), (kapitza, 2, 6), (junction, 1, 6)],
)
def test_order_without_noise(f, size, order):
    def error(h, w):
        sde = Plain(lambda t, y: torch.stack(f(w, t, y.unbind(1), torch), 1))
        ys = torchsde.sdeint(sde, torch.full((1, size), 0.7), [0, 1], method=METHOD, dt=h, options={"order": order})
        return np.abs(ys[-1, 0].numpy() - truth(f, size, w)).max()

    steps, rates = [1 / 2, 1 / 4, 1 / 8, 1 / 16], [1, 8, *(TAU * 2**k for k in range(1, 9)), 300, 1024]
    check(f"{f.__name__} {order}", 5 / 6 * order, steps, [max(error(h, w) for w in rates) for h in steps])


# Each gives a signal in torch, and its integral over [0, 1].
INTEGRABLE = {
    "tone": lambda w: (lambda t: torch.cos(w * t), math.sin(w) / w),
    "tones": lambda w: (
        lambda t: torch.cos(w * t) + torch.sin(2**0.5 * w * t),
        (math.sin(w) + (1 - math.cos(2**0.5 * w)) / 2**0.5) / w,
    ),
    "chirp": lambda w: (lambda t: (0.5 + t) * torch.cos(w * t * (1 + t) / 2), math.sin(w) / w),
    "envelope": lambda w: (lambda t: t * torch.cos(w * t), math.sin(w) / w + (math.cos(w) - 1) / w**2),
    "square": lambda w: (lambda t: 1.0 * (w * t % TAU < 2) - 0.5, (2 * (w // TAU) + min(w % TAU, 2)) / w - 0.5),
}


@pytest.mark.parametrize("name", INTEGRABLE)
def test_order_up_to_a_million_radians(name):
    def error(h, w):
        signal, integral = INTEGRABLE[name](w)
        sde = Plain(lambda t, y: (1 + signal(t) / 4) * (1 + y * y))
        ys = torchsde.sdeint(sde, torch.full((1, 1), -1.0), [0, 1], method=METHOD, dt=h)
        return abs(ys[-1].item() - math.tan(1 + integral / 4 - math.pi / 4))

    steps = [1 / 2, 1 / 4, 1 / 8, 1 / 16]
    errors = [
        max(error(h, w) for w in (1, 10, TAU / h, 20 * TAU / h, 1e3, 1e4, *[1e6] * (name not in ("tones", "chirp"))))
        for h in steps
    ]
    check(name, 5, steps, errors)


@pytest.mark.parametrize(("noise", "sde_type"), [("additive", "ito"), ("scalar", "ito")])
@pytest.mark.filterwarnings("ignore:The channels of `bm`")  # they are nodes of a quadrature, and no sample
def test_weak_order_against_the_kolmogorov_equation(noise, sde_type):
    def worst(method, h):
        sdes = [Pendulum(noise, sde_type, period) for period in periods_for(h)]
        return max(
            np.abs(noise_free.expected_cosine(x, method, round(0.5 / h), 0.5) - x.expected_cosine).max() for x in sdes
        )

    steps = [1 / 4, 1 / 8, 1 / 16]
    errors = [worst(METHOD, h) for h in steps]
    check(f"Kolmogorov {noise} {sde_type}", 1.8, steps, errors)
    gain = worst("ua_rk2", 1 / 8) / errors[1]
    print(f"times less than ua_rk2: {gain:.0f}")
    assert gain >= 20


@pytest.mark.parametrize("noise", ["diagonal", "coupled", "general"])
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_weak_order_against_exact_moments(noise, sde_type):
    """The error of one step must fall as h³."""

    def error(h, period):
        sde = Linear(noise, sde_type, period)
        nodes, weights = noise_free.fifth_degree(12)
        after = noise_free.collocation_step(sde, sde.y0[None], 0, h, nodes)[0]
        return np.abs(np.einsum("k,ki,kj->ij", weights, after, after) - sde.moments(h)[:2, :2]).max() / h

    steps = [1 / 8, 1 / 16, 1 / 32]
    errors = [max(error(h, period) for period in periods_for(h)[2::2]) for h in steps]
    check(f"moments {noise} {sde_type}", 1.8, steps, errors)


@pytest.mark.parametrize("noise", NOISES)
def test_strong_order(noise):
    fine, paths, channels = 1 / (36 * 64), 300, len(Linear.B[noise])
    increments = torch.randn(36 * 32, paths, channels) * math.sqrt(fine)
    bm = tabulated(torch.cat((0 * increments[:1], increments.cumsum(0))), fine)

    def error(h, period):
        sde = Linear(noise, "ito", period)
        ys = torchsde.sdeint(sde, torch.tensor(sde.y0).expand(paths, 2), [0, 0.5], bm, METHOD, dt=h)
        return np.linalg.norm(ys[-1].numpy() - sde.along(increments.numpy(), fine)) / math.sqrt(paths)

    steps = [1 / 4, 1 / 8, 1 / 16, 1 / 32]
    check(
        f"strong {noise}",
        0.42 if noise == "general" else 0.9,
        steps,
        [max(error(h, p) for p in (1, h, 0.004)) for h in steps],
    )


def spin(t, m):
    """Precession in a field that depends on the spin, at about one turn in a unit of time."""
    return TAU * torch.linalg.cross(m, m * m.new_tensor([0.3, 0.1, 0.5]) + m.new_tensor([0, 0, 0.7]))


def spring(t, y):
    return TAU * torch.stack((y[:, 1], -0.6 * y[:, 0] - 0.55 * y[:, 0] ** 3), 1)


@pytest.mark.parametrize(
    ("f", "y0", "invariant"),
    [
        (spin, [0.6, 0, 0.8], lambda m: m.norm(dim=-1)),
        (spring, [1.0, 0], lambda y: y[..., 1] ** 2 + 0.6 * y[..., 0] ** 2 + 0.275 * y[..., 0] ** 4),
    ],
)
def test_nothing_is_damped_in_ten_thousand_turns(f, y0, invariant):
    ts = torch.linspace(0, 10_000, 11)
    ys = torchsde.sdeint(Plain(f), torch.tensor([y0]), ts, method=METHOD, dt=1 / 12, options={"compile": True})
    assert (invariant(ys) / invariant(ys[0]) - 1).abs().max() < 1e-4
