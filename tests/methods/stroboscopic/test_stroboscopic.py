"""`ua_stroboscopic` on drives of size 1 / eps, against closed forms, scipy and Floquet theory."""

import math

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsde_ua import explain
from torchsde_ua.problems import Duffing, HamiltonianHenonHeiles, Kapitza

from ...driven_hard import Circle, Sheared, numerical_moments, numerical_wave, strobe, with_exact_squares
from ...support import TAU, Plain, assert_close, brownian, ode

TIMES = np.array([0, 0.3125, 0.77, 1])
START = torch.tensor([[0.5, 0.2]], dtype=torch.float64)


def averaged_pendulum(eps, times=TIMES):
    """Kapitza's pendulum from START, to O(eps)."""
    q, p = ode(lambda t, y: [y[1], math.sin(y[0]) - math.sin(2 * y[0]) - y[1] / 2], [0.5, 0.2], times).T
    return np.stack((q, p + 2 * np.sin(times / eps) * np.sin(q)), 1)


@pytest.mark.parametrize("periods", [0.02, 0.5, 1, 2.5, 7.99, 8, 9, 20.4])
def test_the_pendulum_at_any_number_of_periods_in_a_step(periods):
    eps, times = 1 / (8 * TAU * periods), TIMES / 2
    exact = ode(lambda t, y: [y[1], (1 + 2 * math.cos(t / eps) / eps) * math.sin(y[0]) - y[1] / 2], [0.5, 0.2], times)
    assert_close(strobe(Kapitza(eps, sigma=0), START, times)[:, 0], exact, 5e-5)
    if periods >= 1:
        euler = torchsde.sdeint(Kapitza(eps, sigma=0), START, torch.tensor(times), method="euler", dt=1 / 8)
        assert np.abs(euler[:, 0].numpy() - exact).max() > 0.5


@pytest.mark.study
@settings(max_examples=5)
@given(digits=st.floats(4.5, 6), steps=st.floats(6, 12), declared=st.booleans())
def test_outputs_show_the_fast_motion_whatever_the_step(digits, steps, declared):
    pendulum = Kapitza(10**-digits, sigma=0)
    sde = pendulum if declared else Plain(pendulum.f)
    assert_close(strobe(sde, START, TIMES, 1 / steps)[:, 0], averaged_pendulum(pendulum.eps), 2e-4)


E6 = 1e-6
DRIVES = {  # the drift, and the solution from y = 1
    "state": (lambda t, y: y * (torch.cos(t / E6) / (2 * E6) - 1), lambda t: np.exp(np.sin(t / E6) / 2 - t)),
    "envelope": (
        lambda t, y: (1 + t * t) * torch.cos(t / E6) / E6 + (1 + t) ** 2 * torch.sin(t / E6) - y,
        lambda t: np.exp(-t) + (1 + t * t) * np.sin(t / E6),
    ),
    "wandering phase": (
        lambda t, y: torch.cos(t / E6 + t * t / 4) * (1 / E6 + t / 2) + torch.sin(t / E6 + t * t / 4) - y,
        lambda t: np.exp(-t) + np.sin(t / E6 + t * t / 4),
    ),
    "square": (
        lambda t, y: y * (torch.cos(t / E6).sign() / (4 * E6) - 1),
        lambda t: np.exp(np.arcsin(np.sin(t / E6)) / 4 - t),
    ),
    "rectified": (
        lambda t, y: (torch.sin(t / E6).abs() - 2 / math.pi) / E6 + 0 * y,
        lambda t: 2 - np.cos(t / E6 % math.pi) - 2 * (t / E6 % math.pi) / math.pi,
    ),
    "weak subharmonic": (
        lambda t, y: torch.cos(t / E6) / E6 + torch.sin(t / E6) + torch.sin(t / (2 * E6)) - y,
        lambda t: np.exp(-t) + np.sin(t / E6),
    ),
    "switched between steps": (
        lambda t, y: (t > 0.5) * torch.cos(t / E6) / E6 + 0 * y,
        lambda t: 1 + (t > 0.5) * (np.sin(t / E6) - math.sin(0.5 / E6)),
    ),
    "no drive": (lambda t, y: -(y**3), lambda t: (1 + 2 * t) ** -0.5),
    "one jump": (lambda t, y: (t > 0.4) + 0 * y, lambda t: 1 + (t - 0.4).clip(0)),
    "two tones": (
        lambda t, y: 150 * (torch.cos(150 * t) + torch.cos(150 * 2**0.5 * t)) + 0 * y,
        lambda t: 1 + np.sin(150 * t) + np.sin(150 * 2**0.5 * t) / 2**0.5,
    ),
    "float(t)": (lambda t, y: 1e4 * math.cos(1e4 * float(t)) + 0 * y, lambda t: 1 + np.sin(1e4 * t)),
}


@pytest.mark.parametrize("name", DRIVES)
def test_drives_with_closed_forms(name):
    drift, exact = DRIVES[name]
    assert_close(strobe(Plain(drift), torch.ones(1, 1))[:, 0, 0], exact(TIMES), 1e-4)


@pytest.mark.study
def test_a_dither_of_size_one_over_root_eps_finds_the_minimum():
    def drift(t, y, xp=torch):
        return 20 * (xp.cos(400 * t) * (y - 1) ** 2 + xp.sin(400 * t))

    exact = ode(lambda t, y: drift(t, y, np), [0.1], 2 * TIMES)
    assert exact[-1] > 0.8
    assert_close(strobe(Plain(drift), torch.tensor([[0.1]]), 2 * TIMES, 1 / 7)[:, 0], exact, 1e-4)


@pytest.mark.study
def test_a_weak_drive_and_a_declared_rotation():
    exact = ode(lambda t, y: [y[1], -(y[0] ** 3) - 0.1 * y[1] - y[0]], [0.5, 0.2], TIMES)
    assert_close(strobe(Duffing(1e-6, sigma=0), START)[:, 0], exact, 1e-4)
    sde, y0 = HamiltonianHenonHeiles(1e-3, sigma=0), torch.full((1, 4), 0.2)
    other = torchsde.sdeint(sde, y0, torch.tensor(TIMES), method="ua_rk2", dt=1 / 128)
    assert_close(strobe(sde, y0), other, 1e-4)


@pytest.mark.study
def test_the_cost_does_not_grow_with_the_frequency():
    def calls(eps):
        pendulum, count = Kapitza(eps), []
        strobe(Plain(lambda t, y: count.append(1) or pendulum.f(t, y), period=pendulum.period), START, [0, 2], 1 / 16)
        return len(count)

    assert calls(1e-6) < 1.5 * calls(1e-3)


@pytest.mark.parametrize(
    ("noise", "sde_type"), [("additive", "ito"), ("coupled", "ito"), ("scalar", "stratonovich"), ("general", "ito")]
)
@pytest.mark.slow
def test_moments_against_floquet_theory(noise, sde_type):
    sde = Sheared(noise, sde_type, 1e-4)
    assert np.abs(numerical_moments(sde, 1 / 16, 0.125) - sde.moments(0.125)).max() < 3e-4


@pytest.mark.study
def test_a_nonlinear_law_against_the_kolmogorov_equation():
    sde = Circle("scalar", "stratonovich", 1 / 160)
    assert abs(numerical_wave(sde, 1 / 8, 0.5) - sde.expected_wave(0.5)) < 3e-4


@pytest.mark.parametrize("period", [0.3, 1e-4])
def test_the_pieces_of_the_brownian_motion_give_the_covariance(period):
    sde = Sheared("additive", "ito", period)
    y0 = torch.tensor(sde.y0).expand(1024, 2)
    ys = with_exact_squares(lambda bm: strobe(sde, y0, [0, 0.1], 1 / 16, bm=bm)[-1], 1024, 2)
    assert_close(ys.T @ ys / 1024, sde.moments(0.1)[:2, :2], 1e-4)


@pytest.mark.study
def test_the_default_noise_and_an_oscillating_diffusion():
    sde = Plain(lambda t, y: 1e4 * torch.cos(1e4 * t) + 0 * y, lambda t, y: (1 + 2 * torch.cos(3e4 * t)) + 0 * y)
    ys = strobe(sde, torch.zeros(10_000, 1), [0, 0.3, 0.5], 1 / 4)[1:, :, 0]
    assert_close(ys.var(1) / (3 * torch.tensor([0.3, 0.5])), 1, 4 * math.sqrt(2 / 10_000))


def test_pendulums_that_start_at_rest():
    """While the angle is small, the averaged pendulum is a damped oscillator of frequency 1."""
    sde, y0 = Kapitza(1e-5, sigma=1e-2), torch.zeros(512, 2)
    angles = with_exact_squares(lambda bm: strobe(sde, y0, [0, 1], 1 / 4, bm=bm)[-1, :, 0] / 1e-2, 512, 1)
    exact = ode(lambda t, y: [y[1], -y[0] - y[1] / 2, y[0] ** 2], [0, 1, 0], [0, 1])[-1, 2]
    assert_close(angles.square().mean(), exact, 0.02 * exact)


def test_resuming_follows_the_same_motion():
    sde = Kapitza(1e-5, sigma=0)
    first, extra = strobe(sde, START, TIMES[:3], extra=True)
    second, _ = strobe(sde, first[-1], TIMES[2:], extra=True, extra_solver_state=extra)
    assert_close(second[-1, 0], averaged_pendulum(1e-5)[-1], 1e-4)


@pytest.mark.study
def test_logqp_and_progress(capsys):
    def drive(t, y):
        return 1e4 * torch.cos(1e4 * t) + 0 * y

    sde = Plain(lambda t, y: drive(t, y) + y.cos(), lambda t, y: 1e-6 + 0 * y, h=drive)
    exact = ode(
        lambda t, y: [0.7651976866 * math.cos(y[0]), (1 + 0.2238907791 * math.cos(2 * y[0])) / 4], [0, 0], [0, 1]
    )
    _, divergence = strobe(sde, torch.zeros(2, 1), [0, 1], logqp=True, options={"progress": True})
    assert_close(divergence * 1e-12, exact[-1, 1], 2e-4)  # the two constants are J0(1) and J0(2)
    assert "8/8" in capsys.readouterr().err


@pytest.mark.study
def test_float32_keeps_the_slow_motion_beside_a_drive_a_million_times_larger():
    torch.set_default_dtype(torch.float32)
    times = TIMES.astype("float32")
    ys = strobe(Kapitza(E6, sigma=0), START.float(), times)
    assert ys.dtype == torch.float32
    assert_close(ys[:, 0], averaged_pendulum(E6, times.astype(float)), 5e-5)

    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, -0.5)

    def drift(t, y):
        slow = torch.zeros(len(y), 1)
        slow[:, 0] = -y[:, 0] / 2
        return torch.cos(t / E6) / E6 + torch.sin(t / E6) + layer(y) + slow

    end = strobe(Plain(drift), torch.ones(1, 1), [0, 1])[-1]
    assert_close(end, math.exp(-1) + math.sin(1 / E6), 1e-4)
    assert_close(torch.autograd.grad(end, layer.weight)[0], math.exp(-1), 5e-4)


@pytest.mark.parametrize(("rate", "declared"), [(1e4, False), (1e6, True)])
def test_a_float32_frequency_with_an_axis(rate, declared):
    """Its product with a 0-d float64 `t` is float32."""
    w = torch.tensor([rate], dtype=torch.float32)
    sde = Plain(lambda t, y: w * torch.cos(w * t) + torch.sin(w * t) - y, period=TAU / rate if declared else None)
    assert_close(strobe(sde, torch.ones(1, 1).float(), [0, 1])[-1], math.exp(-1) + math.sin(rate), 1e-4)


@pytest.mark.study
def test_a_complex_state_in_single_precision():
    matrix = torch.tensor([[-1 + 0j]], dtype=torch.complex64)
    sde = Plain(lambda t, y: y * 0.5e6j * torch.cos(1e6 * t) + y @ matrix)
    end = strobe(sde, torch.ones(1, 1, dtype=torch.complex64), [0, 1])[-1]
    assert abs(end.item() - np.exp(0.5j * math.sin(1e6) - 1)) < 1e-4


@pytest.mark.study
def test_a_complex_state():
    sde = Plain(lambda t, y: y * (0.5e5j * torch.cos(1e5 * t) - 1))
    ys = strobe(sde, torch.ones(1, 1, dtype=torch.complex128))
    assert np.abs(ys[:, 0, 0].numpy() - np.exp(0.5j * np.sin(1e5 * TIMES) - TIMES)).max() < 1e-4


def test_a_drive_for_each_path_and_paths_that_interact():
    ys = strobe(Kapitza(E6, torch.tensor([0.5, 2.0]), sigma=0), START.expand(2, 2))
    assert_close(ys[:, 1], averaged_pendulum(E6), 1e-4)
    sde = Plain(lambda t, y: torch.cos(t / E6) / E6 + y.mean(0) - y, lambda t, y: 0 * y)
    y0 = torch.linspace(-1, 1, 20)[:, None]
    assert_close(strobe(sde, y0, [0, 0.3, 1])[-1], y0 / math.e + math.sin(1 / E6), 1e-4)


def test_constant_noise_follows_the_given_brownian_motion():
    sde, bm = Plain(lambda t, y: 1e4 * torch.cos(1e4 * t) + 0 * y, lambda t, y: 1 + 0 * y), brownian(3, 1)
    ys = strobe(sde, torch.zeros(3, 1), [0, 0.3, 1], 1 / 4, bm=bm)
    assert_close(ys[1:], torch.stack([bm(0, t) + math.sin(1e4 * t) for t in (0.3, 1.0)]), 1e-4)


@pytest.mark.parametrize("bias", [50.0, 125.0])
def test_the_error_of_a_phase_that_slips_by_a_turn_in_a_step_is_measured(bias):
    """A junction between two Shapiro steps."""
    sde = Plain(lambda t, y: bias - y.sin() + 900 * torch.cos(500 * t))
    exact = ode(lambda t, y: bias - np.sin(y) + 900 * math.cos(500 * t), [1.0], [0, 1], rtol=1e-9)[-1]
    found = explain(sde, torch.ones(1, 1), [0, 1], method="ua_stroboscopic", dt=0.125)
    assert abs(found.ys[-1].item() - exact[0]) / bias < found.error < 6e-3
