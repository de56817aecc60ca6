"""`ua_stroboscopic` is right, or says why not."""

import math

import numpy as np
import pytest
import torch

from torchsde_ua.problems import Kapitza

from ...driven_hard import strobe
from ...support import TAU, Plain, assert_close, ode, one_warning

ONE, PAIR = torch.ones(1, 1).double(), torch.tensor([[1.0, 0.0]]).double()


def mathieu(rate, xp):
    """At its principal resonance: one period turns the state round."""

    def drift(t, y):
        return rate / 2 * xp.stack((y[..., 1], -y[..., 0] * (1 + 0.01 * xp.cos(rate * t))), -1)

    return drift


@pytest.mark.study
def test_parametric_resonance_is_resolved_if_that_is_affordable():
    ys, text = one_warning("parametric resonance", lambda: strobe(Plain(mathieu(1e3, torch)), PAIR, [0, 0.12], 0.06))
    assert "resolved instead" in text
    assert_close(ys[:, 0], ode(mathieu(1e3, np), [1, 0], [0, 0.12]), 3e-4)


@pytest.mark.study
def test_parametric_resonance_otherwise():
    one_warning("leaps over periods fail", lambda: strobe(Plain(mathieu(1e6, torch)), PAIR, [0, 0.5], 1 / 4))


@pytest.mark.study
def test_chaos():
    def drift(t, y):
        return 1e5 * torch.stack((y[:, 1], 2.6 * torch.cos(1e5 * t) - 2.25 * y[:, 0].sin() - 0.75 * y[:, 1]), 1)

    one_warning("chaos", lambda: strobe(Plain(drift), PAIR, [0, 1], 1 / 2))


@pytest.mark.study
def test_fast_motion_that_sets_in_later():
    def late(t, y):
        spin = 2e4 * (y[:, 2] - 2).clamp(0, 1) ** 3
        return torch.stack((spin * y[:, 1], -spin * y[:, 0] + torch.cos(1e5 * t), 4 + 0 * spin), 1)

    one_warning(
        "leaps over periods fail|could not be resolved",
        lambda: strobe(Plain(late), torch.tensor([[1.0, 0, 0]]), [0, 1], 1 / 4),
    )


def test_a_strong_drive_with_no_period():
    rate = 1e5
    sde = Plain(lambda t, y: rate * (torch.cos(rate * t) + torch.cos(rate * 2**0.5 * t)) + 0 * y)
    ys, _ = one_warning("no period", lambda: strobe(sde, ONE, [0, 0.25]))
    assert_close(ys[-1], 1 + math.sin(rate / 4) + math.sin(rate * 2**0.5 / 4) / 2**0.5, 1e-4)


def test_a_frequency_for_each_path():
    rates = torch.tensor([[1e4], [1.2345678e4], [math.pi * 1e4]])
    sde = Plain(lambda t, y: rates * torch.cos(rates * t) + 0 * y)
    ys, _ = one_warning("different frequencies", lambda: strobe(sde, torch.ones(3, 1), [0, 1]))
    assert_close(ys[-1], 1 + rates.sin(), 1e-4)


@pytest.mark.study
def test_one_path_in_many_with_another_frequency():
    def drift(t, y):
        rate = 1e5 * (1 + 0.0123 * y[:, 1])
        return torch.stack((torch.cos(rate * t) - y[:, 0], 0 * rate), 1)

    y0 = torch.zeros(500, 2)
    y0[123, 1] = 1
    one_warning(
        "leaps over periods fail|could not be resolved", lambda: strobe(Plain(drift, period=TAU / 1e5), y0, [0, 1])
    )


@pytest.mark.study
def test_a_step_too_long_for_the_slow_motion():
    one_warning("leaps over periods fail", lambda: strobe(Kapitza(1e-5, drive=8.0), 0.3 * PAIR, [0, 1], 1 / 4))


@pytest.mark.parametrize(
    ("rate", "on", "off"),
    [
        (1e6, 0.49, 2),
        (1e6, 0.2, 0.500003),
        (1e3, 0.377, 0.81),
        (200, 0.4, 2),
        (1e6, -1, 0.25 + 1e-8),
        (1e5, 0.4, 0.405),
    ],
)
@pytest.mark.slow
def test_a_drive_that_is_switched_inside_a_step(rate, on, off):
    sde = Plain(lambda t, y: ((t > on) & (t < off)) * rate * torch.cos(rate * t) + 0 * y)
    assert_close(strobe(sde, ONE, [0, 1])[-1], 1 + math.sin(rate * min(off, 1)) - math.sin(rate * max(on, 0)), 1e-4)


def test_a_weak_force_that_is_switched_beside_a_strong_drive():
    sde = Plain(lambda t, y: 1e5 * torch.cos(1e5 * t) + (t > 0.49) + 0 * y)
    assert_close(strobe(sde, ONE, [0, 1])[-1], 1.51 + math.sin(1e5), 1e-4)


@pytest.mark.parametrize("steps", [3, 20])
def test_a_context_that_jumps(steps):
    sde = Plain(lambda t, y: 1e5 * torch.cos(1e5 * t) + torch.floor(20 * t).square().sin() + 0 * y)
    assert_close(strobe(sde, ONE, [0, 1], 1 / steps)[-1], 1 + math.sin(1e5) + np.sin(np.arange(20) ** 2).mean(), 1e-4)


def test_a_drift_that_rounds_to_float32():
    sde = Plain(lambda t, y: (1e6 * torch.cos(1e6 * t) + torch.sin(1e6 * t) - y).float())
    ys, _ = one_warning("Rounding", lambda: strobe(sde, ONE.float(), [0, 1]))
    assert_close(ys[-1], math.exp(-1) + math.sin(1e6), 0.05)


@pytest.mark.study
def test_a_short_burst_on_top_of_the_drive():
    sde = Plain(lambda t, y: (1 + ((t > 0.4) & (t < 0.402))) * 1e5 * torch.cos(1e5 * t) + 0 * y)
    assert_close(strobe(sde, ONE, [0, 1])[-1], 1 + math.sin(1e5) + math.sin(40200) - math.sin(4e4), 1e-4)
    smooth = Plain(lambda t, y: (1 + torch.exp(-((1e3 * (t - 0.4)) ** 2))) * 1e5 * torch.cos(1e5 * t) + 0 * y)
    assert_close(strobe(smooth, ONE, [0, 1])[-1], 1 + math.sin(1e5), 1e-4)


@pytest.mark.study
def test_a_pulse_with_a_smooth_envelope():
    def drift(t, y):
        envelope, (x, _) = torch.exp(-((20 * (t - 0.4)) ** 2)), y.unbind(1)
        return torch.stack(
            (envelope * (1e5 * torch.cos(1e5 * t) - 800 * (t - 0.4) * torch.sin(1e5 * t)) + 0 * x, x**2), 1
        )

    assert_close(strobe(Plain(drift), 0 * PAIR, [0, 1], 1 / 48)[-1, 0], [0, math.sqrt(math.pi / 2) / 40], 1e-4)


@pytest.mark.study
def test_a_ramp_of_a_few_periods():
    sde = Plain(lambda t, y: torch.sigmoid(3e4 * (t - 0.49)) * 1e5 * torch.cos(1e5 * t) + 0 * y)
    blur = (math.pi * 10 / 3) / math.sinh(math.pi * 10 / 3)  # the Fourier transform of the ramp's slope, at the carrier
    assert_close(strobe(sde, ONE, [0, 1])[-1], 1 + math.sin(1e5) - blur * math.sin(0.49e5), 1e-6)


def test_rounding_at_a_hundred_million_radians():
    sde = Plain(lambda t, y: 1e8 * torch.cos(1e8 * t) - y)
    one_warning("Rounding", lambda: strobe(sde, ONE, [0, 1]))


@pytest.mark.study
def test_a_state_that_later_needs_a_finer_resolution():
    """The second component is the depth of a drive of the first, and grows from nothing."""

    def drift(t, y):
        wave = y[:, 1] * 1e4 * torch.cos(1e4 * t) + 1.5 * torch.sin(1e4 * t)
        return torch.stack((y[:, 0] * wave, 1.5 + 0 * wave), 1)

    end = strobe(Plain(drift), torch.tensor([[1.0, 0.01]]), [0, 1], 1 / 4)[-1, 0, 0]
    assert_close(end, math.exp(1.51 * math.sin(1e4)), 1e-4)


def test_a_period_computed_in_float32_is_polished_and_a_wrong_one_refused():
    def drift(t, y):
        return 1e6 * torch.cos(1e6 * t).sign() + 0 * y

    end = strobe(Plain(drift, period=float(np.float32(TAU / 1e6))), ONE, [0, 1])[-1]
    assert_close(end, 1 + math.asin(math.sin(1e6)), 1e-4)
    with pytest.raises(ValueError, match="does not repeat with the declared"):
        strobe(Plain(drift, period=6.28e-6), ONE, [0, 1])


@pytest.mark.parametrize(
    ("named", "text"), [({"adaptive": True}, "adaptive steps"), ({"options": {"harmonics": 3}}, "no `harmonics`")]
)
def test_what_does_not_combine(named, text):
    with pytest.raises(ValueError, match=text):
        strobe(Kapitza(1e-3), PAIR, **named)
