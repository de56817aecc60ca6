"""Long steps serve where short ones are dear, and decline where they would be wrong."""

import math

import numpy as np
import pytest
import scipy.special
import torch
import torchsde

import torchsde_ua

from ..support import TAU, Plain, assert_close, ode


def explained(sde, y0, ts=(0, 1), **options):
    found = torchsde_ua.explain(sde, y0, list(ts), options=options)
    assert "warning" not in str(found)
    return found


SIGNALS = {
    "a tone": lambda t, w: torch.cos(w * t),
    "an envelope": lambda t, w: torch.cos(w * t) * torch.exp(-3 * t),
    "two tones": lambda t, w: torch.cos(w * t) + torch.sin(0.618 * w * t),
    "a square wave": lambda t, w: 1.0 * (w / TAU * t % 1 < 0.5) - 0.5,
}


@pytest.mark.parametrize("w", [TAU * 2**20, 1e9])
@pytest.mark.parametrize("name", SIGNALS)
def test_the_steps_do_not_depend_on_the_cycles(name, w):
    found = explained(Plain(lambda t, y: (0.5 + SIGNALS[name](t, w)) * (1 + y * y)), torch.zeros(3, 1))
    assert_close(found.ys[-1], math.tan(0.5), 5e-4)
    assert len(found.mesh) < 200


@pytest.mark.study
def test_a_linear_drift_with_a_frequency_for_each_path():
    w = torch.logspace(2, 6, 200)[:, None]
    found = explained(Plain(lambda t, y: torch.cos(w * t) - y), torch.ones(200, 1))
    assert_close(found.ys[-1], ((1 - 1 / (1 + w * w)) / math.e + (w.cos() + w * w.sin()) / (1 + w * w)), 6e-4)
    assert len(found.mesh) < 200


@pytest.mark.study
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ripple", [0.2, 1.0])
def test_the_error_of_averaging_is_seen(ripple, dtype):
    """With y = x + a sin(w t), a double well is averaged to x' = (1 - 3 a² / 2) x - x³. No halved step shows that."""
    w = TAU * 2**18
    found = explained(
        Plain(lambda t, y: y - y**3 + ripple * w * torch.cos(w * t)), torch.full((2, 1), 0.5, dtype=dtype), [0, 2]
    )
    truth = ode(lambda t, x: (1 - 1.5 * ripple**2) * x - x**3, [0.5], [0, 2])[-1]
    assert_close(found.ys[-1], truth, 1e-3 * (2 * ripple + 0.4))
    assert len(found.mesh) < 200 or dtype == torch.float32  # a leap multiplies the rounding of the drive


@pytest.mark.study
def test_noise_that_follows_a_strong_ripple():
    """The drift is exact in any long step, but the variance is that of cos y along the ripple."""
    w, sigma = TAU * 2**20, 0.05
    found = explained(
        Plain(lambda t, y: 2 * w * torch.cos(w * t) + 0 * y**2, lambda t, y: sigma * y.cos()),
        torch.zeros(1000, 1),
        tolerance=1e-4,
    )
    assert found.ys[-1].std() == pytest.approx(sigma * math.sqrt((1 + scipy.special.j0(4)) / 2), rel=0.08)


def test_a_fast_linear_part():
    found = explained(Plain(lambda t, z: 1j * (1e7 + z.abs().square()) * z), torch.ones(2, 1) + 0j)
    assert abs(found.ys[-1, 0].item() - np.exp(1j * (1e7 + 1))) < 2e-3 and len(found.mesh) < 200


def test_a_linear_sde_takes_its_exact_flow():
    sde = Plain(lambda t, y: 1e7 * torch.stack((y[:, 1], -y[:, 0]), 1), lambda t, y: y.new_tensor([0, 1]).expand_as(y))
    found = explained(sde, torch.zeros(10_000, 2))
    assert "exact flow" in found.rows["method"]
    assert_close(found.ys[-1].var(0), 0.5, 0.025)


def test_few_cycles_take_short_steps():
    assert explained(Plain(lambda t, y: torch.cos(100 * t) - y**3), torch.ones(9, 1)).rows["method"].startswith("short")


@pytest.mark.study
def test_long_steps_that_stall_are_returned_with_a_warning_if_no_others_can_serve():
    w, y0 = TAU * 2**22, torch.full((2, 1), 0.5, dtype=torch.float32)
    found = torchsde_ua.explain(Plain(lambda t, y: y - y**3 + w * torch.cos(w * t)), y0, [0, 2])
    assert "float64" in found.rows["warning: tolerance"] and found.error < 0.05
    assert_close(found.ys[-1], ode(lambda t, x: -x / 2 - x**3, [0.5], [0, 2])[-1], 3 * 2.4 * found.error)


def test_the_gradient_of_long_steps_is_measured():
    """At y = K nothing moves, so only the gradient shows that a step is unstable. y follows K, and dy/dK = 1."""
    capacity = torch.ones((), requires_grad=True)
    sde = Plain(lambda t, y: (3 + torch.cos(1e7 * t)) * y * (1 - y / capacity))
    found = explained(sde, torch.ones(4, 1), [0, 30])
    assert len(found.mesh) < 5000 and "gradient" in str(found)
    end = torchsde.sdeint(sde, torch.ones(4, 1), [0, 30], method="ua_auto")[-1]
    assert_close(torch.autograd.grad(end.mean(), capacity)[0], 1, 1e-2)


@pytest.mark.study
@pytest.mark.parametrize("gigahertz", [50, 5000])
def test_a_pulse_flips_a_dephasing_qubit_at_any_frequency(gigahertz):
    """The truth is the mean Bloch vector in the rotating frame, whose y decays at the rate sigma² / 2."""
    w, sigma = TAU * gigahertz, 0.01

    def f(t, y):
        drive = TAU**0.5 / 10 * torch.exp(-((t - 30) ** 2) / 200) * torch.cos(w * t)
        return torch.stack((-w * y[:, 1], w * y[:, 0] - drive * y[:, 2], drive * y[:, 1]), 1)

    def g(t, y):
        return sigma * torch.stack((-y[:, 1], y[:, 0], 0 * y[:, 2]), 1)[..., None]

    def averaged(t, x):
        rabi = TAU**0.5 / 20 * math.exp(-((t - 30) ** 2) / 200)
        return -rabi * x[1] - sigma**2 / 2 * x[0], rabi * x[0]

    ts = [0, 20, 30, 40, 60]
    found = explained(Plain(f, g, "scalar", "stratonovich"), torch.tensor([[0.0, 0, 1]]).repeat(500, 1), ts)
    assert_close(found.ys[..., 2].mean(1), ode(averaged, [0, 1], ts)[:, 1], 2e-3)
    assert len(found.mesh) < 500


def test_a_spin_in_the_laboratory_frame_in_float32():
    """A resonant drive of 500,000 cycles tips it by half its area, which is 1 radian."""
    w, length = TAU * 2**27, 2.0**-8

    def f(t, y):
        drive = 4 / length * torch.sin(math.pi * t / length) ** 2 * torch.cos(w * t)
        return torch.stack((w * y[:, 1], drive * y[:, 2] - w * y[:, 0], -drive * y[:, 1]), 1)

    found = explained(Plain(f), torch.tensor([[0, 0, 1]], dtype=torch.float32), [0, length])
    assert_close(found.ys[-1, 0], [0, math.sin(1), math.cos(1)], 1e-4)
    assert "exact flow" in found.rows["method"]
