"""A large error is reported with a remedy that works, and a small one is not."""

import math
import re
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pytest
import torch
import torchsde

import torchsde_ua

from ..support import TAU, Plain, assert_close, ode, one_warning, start

W = TAU * 100
GRID = np.linspace(0, 1, 4001)


def stacked(f):
    return Plain(lambda t, y: torch.stack([x + 0 * y[:, 0] for x in f(torch, t, *y.unbind(1))], 1))


def solve(f, y0, method, dt, ts=(0, 1)):
    """The solution, and the topics and the text of its warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ys = torchsde.sdeint(stacked(f), torch.tensor([y0]), ts, method=method, dt=dt)[:, 0].numpy()
    topics = {topic for warning in caught for topic in warning.message.topics}
    return ys, topics, " ".join(str(warning.message) for warning in caught)


@cache
def truth(f, y0):
    return ode(lambda t, y: f(np, t, *y), y0, GRID, rtol=1e-8, atol=1e-9)


def error_of(f, y0, ys, stride):
    return (np.nan_to_num(np.abs(ys - truth(f, y0)[::stride]), nan=math.inf) / np.ptp(truth(f, y0), axis=0)).max()


DRIVES = {
    "additive": lambda m, t, y: [-(y**3) + 0.8 * W * m.cos(W * t)],
    "linear": lambda m, t, y: [-y + 0.8 * W * m.sin(W * t)],
    "multiplicative": lambda m, t, y: [-y * y + 0.5 * W * m.cos(W * t) * y],
    "saturating": lambda m, t, y: [-m.sin(y) + 2 * W * m.cos(W * t)],
    "dither": lambda m, t, y: [W**0.5 * m.cos(W * t + y * y)],
    "two tones": lambda m, t, y: [-(y**3) + 100 * m.cos(200 * t) + 140 * m.cos(200 * 2**0.5 * t)],
}


@pytest.mark.parametrize("name", DRIVES)
@pytest.mark.parametrize("steps", [16, 50])
def test_a_strong_drive_is_right_or_reported(method, name, steps):
    stride = (len(GRID) - 1) // steps
    ys, topics, text = solve(DRIVES[name], (1.0,), method, 1 / steps, GRID[::stride].tolist())
    error, is_resonant = error_of(DRIVES[name], (1.0,), ys, stride), steps == 50 and name != "two tones"
    assert topics or error < (0.02 if is_resonant else 0.05)  # halving a resonant step shows nothing
    assert not topics or error > 6e-3
    if topics - {"finite"}:
        stated = re.search(r"error is (?:about (\S+) of|as large as) the range", text)
        assert min(error, 1) / 5 < float(stated[1] or 1) < 5 * error


WRONG = {  # the drift, its start, the method and the step
    "strong drive": (DRIVES["additive"], (1.0,), "ua_integral", 1 / 20),
    "strong tones": (
        lambda m, t, y: [-(y**3) + 400 * m.cos(200 * t) + 500 * m.cos(283.1 * t)],
        (1.0,),
        "ua_rk2",
        1 / 8,
    ),
    "clock in the state": (lambda m, t, s, y: (1, -y + m.cos(100.5 * s)), (0.0, 0.0), "ua_rk2", 1 / 16),
    "phases": (lambda m, t, a, b: (100 + 20 * m.sin(b - a), 300 + 30 * m.sin(a - b)), (0.0, 1.0), "ua_rk2", 1 / 32),
    "edge of stability": (lambda m, t, y: [200 * (1 - y)], (0.0,), "ua_micromacro", 1 / 100),
    "pile-up": (lambda m, t, q, p: (80 * p, -80 * m.sin(q)), (2.0, 0.0), "ua_rk2", 1 / 200),
    "first order": (lambda m, t, q, p: (6 * p, -6 * m.sin(q)), (2.0, 0.0), "ua_integral", 1 / 50),
    "nonlinear decay": (lambda m, t, y: [-300 * y**3 + 300 * m.cos(3 * t) ** 2], (1.0,), "ua_rk2", 1 / 20),
    "fast orbit": (lambda m, t, q, p: (300 * p, -300 * q**3), (1.0, 0.0), "ua_collocation", 1 / 8),
}


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.slow
def test_the_remedy_works(name):
    f, y0, method, dt = WRONG[name]
    ts = GRID[::1000].tolist()
    ys, topics, text = solve(f, y0, method, dt, ts)
    assert topics and "The estimated error is" in text
    remedies = [(other, dt) for other in re.findall(r"[Uu]se `(\w+)`", text)]
    remedies += [(method, float(step)) for step in re.findall(r"ower `dt` to ([\d.e-]+\d)", text)]
    assert remedies
    for remedy in remedies:
        ys, topics, _ = solve(f, y0, *remedy, ts)
        assert not topics and error_of(f, y0, ys, 1000) < 0.01 and remedy[1] > 1e-5


def lorenz(m, t, x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


HARMLESS = {  # the drift, its start, the step and the span
    "sliding": (lambda m, t, y: [-2 * m.sign(y)], (1.0,), 1 / 400, 3),
    "dry friction": (lambda m, t, x, v: (v, -x - 0.2 * m.sign(v)), (1.5, 0.0), 1 / 100, 20),
    "chirp through resonance": (
        lambda m, t, q, p: (200 * p, -200 * q - 3 * p + 30 * m.cos(200 * t * t)),
        (0.0, 0.0),
        1 / 64,
        1,
    ),
    "chaos": (lorenz, (1.0, 1.0, 20.0), 1 / 100, 30),
    "at rest": (lambda m, t, y: [0.3 - 3 * y], (0.1,), 1 / 16, 5),
    "a transient that no output sees": (lambda m, t, y: [50 * (1 - y)], (0.0,), 1 / 40, 2),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_no_false_alarm(name):
    f, y0, dt, end = HARMLESS[name]
    assert not solve(f, y0, "ua_rk2", dt, np.linspace(0, end, 5).tolist())[2]


@pytest.mark.study
def test_chaos_is_no_excuse_for_a_step_that_is_too_long():
    assert solve(lorenz, (1.0, 1.0, 20.0), "ua_integral", 1 / 50, [0, 30])[1] == {"stiff"}


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (300, 1), (0, 1e-5)])
@pytest.mark.parametrize("cycles", [1000, 10**6])
def test_reported_in_any_units(origin, unit, cycles):
    def f(m, t, y):
        return [unit * (-(((y - origin) / unit) ** 3) + 0.8 * TAU * cycles * m.cos(TAU * cycles * t))]

    assert solve(f, (float(origin + unit),), "ua_integral", 1 / 40)[1] == {"amplitude"}


@pytest.mark.study
def test_strong_tones_of_too_many_cycles_to_resolve():
    def f(m, t, y):
        return [-(y**3) + 5e6 * m.cos(1e7 * t) + 7e6 * m.cos(1e7 * 2**0.5 * t)]

    assert solve(f, (1.0,), "ua_rk2", 1 / 16)[1] == {"amplitude"}


@pytest.mark.study
def test_a_drive_that_changes_the_noise():
    """The variance is that of g² = sin²(2 sin wt), and the method sees g = 0."""
    sde = Plain(
        lambda t, y: torch.stack((2 * W * torch.cos(W * t) + 0 * y[:, 0], 0 * y[:, 1] + 1), 1),
        lambda t, y: torch.stack((0 * y[:, 0], y[:, 0].sin()), 1),
    )
    one_warning("ua_collocation", lambda: torchsde.sdeint(sde, torch.zeros(4, 2), [0, 1], method="ua_rk2", dt=1 / 20))
    ys = torchsde.sdeint(sde, torch.zeros(4000, 2), [0, 1], method="ua_collocation", dt=1 / 4)
    assert ys[-1, :, 1].var() == pytest.approx(np.mean(np.sin(2 * np.sin(TAU * GRID[1:])) ** 2), rel=0.08)


@pytest.mark.study
def test_an_error_at_states_that_only_the_noise_reaches():
    sde = Plain(lambda t, y: -12 * y, lambda t, y: torch.ones_like(y))
    one_warning("too long", lambda: torchsde.sdeint(sde, torch.zeros(99, 1), [0, 4], method="ua_integral", dt=1 / 8))


@pytest.mark.study
def test_leaving_the_averaged_path_far_from_the_origin():
    sde = Plain(lambda t, y: (4 * torch.cos(TAU * 20.1 * t) - 1) * (y - 300) + 1)
    y0 = torch.full((1, 1), 301.0)
    one_warning("averaged path", lambda: torchsde.sdeint(sde, y0, [0, 20], method="ua_micromacro", dt=0.05))


def test_a_training_loop_is_told_once():
    rate = torch.nn.Parameter(torch.tensor(6.0))
    sde, optimiser = Plain(lambda t, y: rate * torch.stack((y[:, 1], -y[:, 0].sin()), 1)), torch.optim.SGD([rate], 1e-3)
    with pytest.warns(torchsde_ua.AccuracyWarning) as caught:
        for end in np.linspace(1, 1.1, 6).tolist():
            torchsde.sdeint(
                sde, torch.randn(8, 2), [0, end], method="ua_integral", dt=1 / 16
            ).square().mean().backward()
            optimiser.step()
    assert len(caught) == 1


def test_a_repeated_solve_is_not_measured_again(method):
    """It calls the drift only to record it and to take the steps, also from other states."""
    calls, counts = [], []
    sde = Plain(lambda t, y: calls.append(None) or y.sin() * torch.cos(300 * t) - y)
    for y0 in start(50), start(50), 1.01 * start(50):
        calls.clear()
        torchsde.sdeint(sde, y0, [0, 1], method=method, dt=1 / 16)
        counts.append(len(calls))
    assert max(counts[1:]) <= 3 * 16 + 4 and counts[0] > counts[1] + 20


def test_a_study_measures_coarse_steps_without_comment():
    sde = stacked(WRONG["first order"][0])
    study = torchsde_ua.convergence_study(sde, torch.tensor([[2.0, 0]]), [0, 1], ["ua_integral"], [1 / 8, 1 / 16])
    assert study.rows[0].strong_error > 0.3


@pytest.mark.parametrize("power", range(3, 14, 2))
@pytest.mark.slow
def test_a_shorter_step_keeps_the_frame(power):
    sde = stacked(lambda m, t, q, p: (40 * p, -40 * q))
    ys = torchsde.sdeint(sde, torch.tensor([[1.0, 0]]), [0, 1], method="ua_integral", dt=2.0**-power)
    assert_close(ys[-1, 0], [math.cos(40), -math.sin(40)], 1e-6)


def test_a_slow_nonlinear_orbit_gets_no_frame():
    def rhs(t, prey, predators):
        return prey * (1.1 - 0.4 * predators), predators * (0.1 * prey - 0.4)

    sde, ts = Plain(lambda t, y: torch.stack(rhs(t, *y.unbind(1)), 1)), np.linspace(0, 20, 21)
    ys = torchsde.sdeint(sde, torch.full((1, 2), 10.0), ts.tolist(), method="ua_rk2", dt=1 / 16)
    truth = ode(lambda t, y: rhs(t, *y), [10, 10], ts)
    assert (np.abs(ys[:, 0].numpy() - truth) / np.ptp(truth, axis=0)).max() < 0.01


@pytest.mark.study
def test_a_spread_that_the_step_loses_is_reported():
    sde = Plain(lambda t, y: torch.sin(1e3 * t) - 10 * y, lambda t, y: torch.ones_like(y))

    def spread(dt):
        return torchsde.sdeint(sde, torch.zeros(10_000, 1), [0, 3], method="ua_rk2", dt=dt)[-1].std()

    _, text = one_warning("too long", lambda: spread(0.15))
    assert spread(float(re.search(r"`dt` to ([\d.]+\d)", text)[1])) == pytest.approx(0.05**0.5, rel=0.06)


@pytest.mark.parametrize("rates", [(100.0, 137.0, 301.0), (60.0, 161.0, 262.0)])
def test_the_error_of_phases_that_the_steps_alias_is_measured(rates):
    rates, coupling = np.array(rates), np.array([[0, -0.3, -2.2], [0.6, 0, -1.4], [0.4, 0.8, 0]])

    def drift(m, y):
        return m.asarray(rates) + (m.asarray(coupling) * m.sin(y[..., None, :] - y[..., None])).sum(-1)

    sde, y0 = Plain(lambda t, y: drift(torch, y)), torch.randn(8, 3)
    found = torchsde_ua.explain(sde, y0, [0, 1], method="ua_rk2", dt=1 / 16)
    exact = np.array([ode(lambda t, y: drift(np, y), start, [0, 1])[-1] for start in y0.numpy()])
    assert found.error == pytest.approx((np.abs(found.ys[-1].numpy() - exact) / rates).max(), rel=0.3)


def test_phases_that_half_the_step_aliases_too():
    """The two phases part by one turn in half a step. So the coupling seems constant, though it averages out."""

    def f(m, t, a, b):
        return 100 + 4 * m.sin(b - a), 100 + TAU * 32 + 4 * m.sin(b - a)

    (ys, topics, _), (halved, _, _) = (solve(f, (0.0, 1.0), "ua_integral", dt) for dt in (1 / 16, 1 / 32))
    error = error_of(f, (0.0, 1.0), ys, len(GRID) - 1)
    assert topics == {"stiff"} and 6e-3 < error < 0.05
    assert error_of(f, (0.0, 1.0), halved, len(GRID) - 1) > error / 2


@pytest.mark.parametrize("method", ["ua_integral", "ua_rk2"])
def test_noise_at_a_jump_is_no_false_alarm(method):
    """The stationary law of dy = -sign(y) dt + dW is Laplace's, with E|y| = 1/2."""
    sde = Plain(lambda t, y: -y.sign(), lambda t, y: torch.ones_like(y))
    ends = torchsde.sdeint(sde, torch.zeros(10_000, 1), [0, 10], method=method, dt=0.025)[-1]
    assert ends.abs().mean() == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("w", [3e3, 1e4, 1e6])
@pytest.mark.parametrize("size", [0.8, 1.0])
def test_a_double_well_under_a_strong_tone(size, w):
    """With y = x + a sin(w t), it is averaged to x' = (1 - 3 a² / 2) x - x³."""

    def f(m, t, y):
        return [y - y**3 + size * w * m.cos(w * t)]

    (ys, topics, _), (halved, _, _) = (solve(f, (0.5,), "ua_rk2", dt) for dt in (1 / 16, 1 / 32))
    averaged = ode(lambda t, x: (1 - 1.5 * size**2) * x - x**3, [0.5], [0, 1])[-1, 0]
    error = abs(ys[-1, 0] - averaged - size * math.sin(w))
    is_revealed = error < 0.03 and abs(ys[-1, 0] - halved[-1, 0]) > error / 2
    assert topics == {"amplitude"} or is_revealed


@pytest.mark.parametrize("w", [TAU * 100, 628.0])
@pytest.mark.parametrize("size", [0.5, 0.8, 1.0, 1.5])
def test_an_error_of_averaging_that_halving_happens_to_lower(size, w):
    """The error is erratic in the step: it is 1% to 3% of the range here, and smaller at both half and twice `dt`."""

    def f(m, t, y):
        return [y - y**3 + size * w * m.cos(w * t)]

    ys, topics, _ = solve(f, (0.5,), "ua_rk2", 1 / 16)
    assert topics == {"amplitude"} or error_of(f, (0.5,), ys, len(GRID) - 1) < 6e-3


SQUARE_WAVES = {
    "floor": lambda t: 1 - 2 * (torch.floor(20 * t) % 2),
    "remainder": lambda t: 1 - 2.0 * (t % 0.1 >= 0.05),
    "table": lambda t: torch.tensor([1.0, -1.0])[(20 * t).long() % 2],
}


@pytest.mark.parametrize("name", SQUARE_WAVES)
@pytest.mark.slow
def test_a_strong_square_wave_is_reported_however_it_is_written(name):
    """FitzHugh and Nagumo's neuron. Half a period moves it by 1.5, which is a third of its range."""

    def f(m, t, v, w):
        return v - v**3 / 3 - w + 0.5 + 30 * SQUARE_WAVES[name](t), 0.08 * (v + 0.7 - 0.8 * w)

    assert solve(f, (-1.0, -0.5), "ua_rk2", 0.4, np.linspace(0, 100, 11).tolist())[1] == {"amplitude"}


@pytest.mark.study
def test_a_bias_in_a_spread_that_only_many_paths_show():
    """A colloid in a shaken lattice. Steps that are far too long for its relaxation let it diffuse too fast."""
    rate, w = 4.24, TAU * 1e5
    sde = Plain(lambda t, y: 1.5 * w * torch.cos(w * t) - 3 * rate * y.sin(), lambda t, y: (2 * rate) ** 0.5 + 0 * y)
    y0, ts = torch.full((10_000, 1), 2.5), [0, 0.25, 0.5, 1]
    one_warning("leaps over periods fail", lambda: torchsde.sdeint(sde, y0, ts, method="ua_stroboscopic", dt=0.5))


def test_micromacro_does_not_search_a_context_for_a_period():
    times, context, samples = torch.linspace(0, 2, 100), torch.randn(100, 64, 64), []

    def f(t, y):
        samples.append(None)
        return context[torch.searchsorted(times, t, right=True).clamp(max=99)][:, :4] - y.sin()

    sde = Plain(f)
    with mock.patch("torchsde_ua._signal.period_search.search", side_effect=AssertionError):
        torchsde.sdeint(sde, torch.zeros(64, 4), times, method="ua_micromacro", dt=0.01)
    assert 300 < len(samples) < 2000
