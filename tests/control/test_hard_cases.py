"""Problems on which a solver can return a plausible wrong number. Each has a truth of its own."""

import math
from unittest import mock

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsde_ua
from torchsde_ua._engine.short.stepper import Stepper

from ..families import gravity, kepler_states, of_laws
from ..support import TAU, Plain, assert_close, ode, one_warning


def solve(sde, y0, ts=(0, 1), **named):
    return torchsde.sdeint(sde, y0, list(ts), method="ua_auto", **named)


def of_rates(rates, g=None):
    return Plain(lambda t, y: torch.stack(rates(torch, t, *y.unbind(1)), 1), g)


@pytest.mark.parametrize("e", [1 - 0.1, 0.99])
def test_an_eccentric_orbit_closes_and_is_not_called_chaotic(e):
    ts = [math.pi, 3 * math.pi]
    start, ranges = kepler_states(e, ts[:1]), np.ptp(kepler_states(e, np.linspace(0, TAU, 2001)), axis=0)
    found = torchsde_ua.explain(Plain(gravity), torch.tensor(start), ts)
    error = (np.abs(found.ys[-1].numpy() - start) / ranges).max()
    assert error < 1e-3 and error / 5 < found.error < 1e-3 and "chaotic" not in str(found)


def arenstorf(m, t, x, z, u, w):
    moon = 0.012277471
    near, far = (1 - moon) * ((x + moon) ** 2 + z * z) ** -1.5, moon * ((x - 1 + moon) ** 2 + z * z) ** -1.5
    return u, w, x + 2 * w - near * (x + moon) - far * (x - 1 + moon), z - 2 * u - (near + far) * z


def test_the_sensitive_orbit_of_arenstorf_closes():
    y0 = torch.tensor([[0.994, 0, 0, -2.00158510637908252]])
    assert_close(solve(of_rates(arenstorf), y0, [0, 17.06521656015796])[-1], y0, 2e-3)


def lorenz(m, t, a, b, c):
    return 10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c


@pytest.mark.parametrize(("end", "is_chaotic", "followed"), [(20, False, 21), (80, True, 5)])
def test_a_path_is_followed_while_float64_can(end, is_chaotic, followed):
    ts, y0 = np.arange(end + 1.0), [-5.8, -1.2, 29.5]
    found = torchsde_ua.explain(of_rates(lorenz), torch.tensor([y0]), ts.tolist())
    truth = ode(lambda t, y: lorenz(np, t, *y), y0, ts[:followed], rtol=3e-14, atol=1e-14)
    assert ("chaotic" in str(found)) == is_chaotic and "warning" not in str(found)
    assert_close(found.ys[:followed, 0], truth, 1e-3 * 36)


@pytest.mark.study
def test_noisy_chaos_is_not_refined_for_its_sampling_error():
    """Read as a bias of order 1, that error asks for over 30,000 steps. The truth is the mean along one long path."""

    def rates(m, t, a, b, c):
        return 10 * (b - a), a * (26 - c) - b, a * b - 2.33 * c

    torch.manual_seed(0)
    sde, y0 = of_rates(rates, lambda t, y: torch.full_like(y, 0.1)), torch.tensor([1.0, 0, 0]).repeat(1000, 1)
    found = torchsde_ua.explain(sde, y0, np.linspace(0, 100, 11).tolist())
    heights = ode(lambda t, y: rates(np, t, *y), [1.0, 0, 0], np.linspace(0, 200, 4001), rtol=1e-6)[1000:, 2]
    assert abs(found.ys[-1, :, 2].mean() - heights.mean()) < 4 * heights.std() / math.sqrt(1000)
    assert len(found.mesh) < 10_000 and "warning" not in str(found)


def test_mere_growth_is_not_chaos():
    found = torchsde_ua.explain(Plain(lambda t, y: 60 * y + y.sin() * 0), torch.ones(1, 1), [0, 1])
    assert found.ys[-1].item() == pytest.approx(math.exp(60), rel=1e-3) and "chaotic" not in str(found)


def test_a_flame_front():
    assert_close(solve(Plain(lambda t, y: y**2 - y**3), torch.tensor([[1e-3]]), [0, 1100])[-1], 1, 1e-3)


def test_a_coupling_that_is_switched_on_late():
    y0 = torch.linspace(0, 2, 20)[:, None]
    end = solve(Plain(lambda t, y: (t > 0.9) * 10.0 * (y.mean(0) - y)), y0)[-1]
    assert_close(end, 1 + (y0 - 1) / math.e, 2e-3)


@pytest.mark.study
@settings(max_examples=12)
@given(st.integers(1, 40), st.integers(1, 8), st.sampled_from([1, 2, 3, 4]))
def test_outputs_that_resonate_with_the_noise(cycles, outputs, power):
    """Every output interval is a whole number of cycles, and g² has harmonics that even steps would alias."""
    w, ts = TAU * cycles * outputs, np.linspace(0, 1, outputs + 1)
    torch.manual_seed(0)
    ys = solve(Plain(lambda t, y: 0 * y, lambda t, y: torch.cos(w * t) ** power + 0 * y), torch.zeros(20_000, 1), ts)
    variances = math.comb(2 * power, power) / 4**power * ts[:, None]
    assert of_laws(0 * variances, variances)(ys.numpy()) < 1e-3


LAWS = {
    "noise that acts only early": (lambda t, y: (t < 0.1) * 2 * y, 1.0, lambda t: np.expm1(4 * t.clip(0, 0.1))),
    "genetic drift": (lambda t, y: (y * (1 - y)).clamp(min=0).sqrt(), 0.3, lambda t: -0.21 * np.expm1(-t)),
    "growth": (lambda t, y: 0.5 * y, 1.0, lambda t: np.expm1(t / 4)),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_spread_of_a_martingale_at_every_output(name):
    g, start, variance = LAWS[name]
    ts = np.array([0, 0.01, 0.5, 2])
    ys = solve(Plain(lambda t, y: 0 * y, g), torch.full((100_000, 1), start), ts)
    assert of_laws(np.full((4, 1), start), variance(ts)[:, None])(ys.numpy()) < 1e-3


@pytest.mark.study
def test_shear_dispersion_under_a_tide():
    """x' = cos(w t) cos z, where z diffuses. The velocity has the covariance cos(w s) cos(w t) exp(-|t - s| D) / 2."""
    w, diffusivity, end, paths = 10.0, 7.0, 12.0, 40_000
    y0 = torch.stack((torch.zeros(paths), TAU * torch.arange(paths) / paths), 1)
    sde = Plain(
        lambda t, y: torch.stack((torch.cos(w * t) * y[:, 1].cos(), 0 * y[:, 1]), 1),
        lambda t, y: y.new_tensor([0, (2 * diffusivity) ** 0.5]).expand_as(y),
    )
    moments = ode(lambda t, m: [np.cos(w * t) / 2 - diffusivity * m[0], 2 * np.cos(w * t) * m[0]], [0, 0], [0, end])
    assert solve(sde, y0, [0, end])[-1, :, 0].std() == pytest.approx(moments[-1, 1] ** 0.5, rel=0.015)


@pytest.mark.study
def test_a_spin_echo_under_many_strong_pulses():
    """Pulses of π about x undo a static detuning. The truth multiplies the rotations."""
    detunings = torch.linspace(-8, 8, 200)

    def rates(m, t, x, y, z, b):
        rabi = math.pi / 0.02 * ((t % 0.8 - 0.4).abs() < 0.01)
        return -b * y, b * x - rabi * z, rabi * y, 0 * b

    def turn(rabi, length):
        b, zero = detunings, 0 * detunings
        rows = (zero, -b, zero), (b, zero, zero - rabi), (zero, zero + rabi, zero)
        return torch.linalg.matrix_exp(length * torch.stack([torch.stack(row, 1) for row in rows], 1))

    truth = torch.linalg.matrix_power(turn(0, 0.39) @ turn(math.pi / 0.02, 0.02) @ turn(0, 0.39), 16)[..., 0]
    y0 = torch.cat((torch.eye(3)[:1].repeat(200, 1), detunings[:, None]), 1)
    sde = of_rates(rates, lambda t, y: y.new_tensor([0, 0, 0, 1e-6]).expand_as(y))
    assert_close(solve(sde, y0, [0, 12.8])[-1, :, :3], truth, 2e-3)


def test_biases_of_unlike_paths_do_not_cancel_in_a_mean():
    """Rotors of many speeds under faint noise: each must keep its own phase, which no mean would show."""
    speeds = torch.linspace(-300, 300, 400)[:, None]
    sde = Plain(lambda t, z: 1j * speeds * z * z.abs(), lambda t, z: 1e-9 + 0 * z)
    assert_close((solve(sde, torch.ones(400, 1) + 0j)[-1] - torch.exp(1j * speeds)).abs(), 0, 3e-3)


def test_one_stiff_path_in_a_large_noisy_batch():
    y0 = torch.stack((torch.ones(20_000), torch.ones(20_000)), 1)
    y0[12_345, 1] = 400
    sde = Plain(lambda t, y: -y[:, 1:] * y * y.new_tensor([1, 0]), lambda t, y: y.new_tensor([1e-3, 0]).expand_as(y))
    assert abs(solve(sde, y0)[-1, 12_345, 0]) < 1e-3


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("channels", [3, 300])
def test_many_channels_that_do_not_commute(channels, sde_type):
    """dy = sum_j G_j y dW_j, with reflections G_j at even angles, whose squares add up to a multiple of 1."""
    angles = TAU * torch.arange(channels) / channels
    cos, sin = (x(angles) * 0.7 / channels**0.5 for x in (torch.cos, torch.sin))

    def g(t, y):
        a, b = y[:, :1], y[:, 1:]
        return torch.stack((cos * a + sin * b, sin * a - cos * b), 1)

    paths, growth = 40_000 if channels < 10 else 2000, 0.49 / 2 * (sde_type != "ito")
    ys = solve(Plain(lambda t, y: 0 * y, g, "general", sde_type), torch.eye(2)[:1].repeat(paths, 1))
    means = np.array([[1, 0], [math.exp(growth), 0]])
    seconds = np.array([[1, 0], math.exp(2 * growth) * (math.exp(0.49) + np.array([1, -1])) / 2])
    assert of_laws(means, seconds - means**2)(ys.numpy()) < 1e-3


def test_noise_from_two_views_of_one_tensor():
    a, b = torch.tensor([0, 0.3])
    end = solve(Plain(lambda t, y: -y, lambda t, y: a + b * y), torch.ones(4000, 1))[-1]
    assert end.std() == pytest.approx(math.sqrt(math.expm1(0.09)) / math.e, rel=0.05)


def test_a_thin_zone_on_a_detached_state():
    sde = Plain(lambda t, y: 1 - 0.99 * ((y.detach() > 0.53) & (y.detach() < 0.535)).double())
    assert_close(solve(sde, torch.zeros(1, 1))[-1], 0.5347, 1e-6)


def test_a_parameter_as_long_as_the_probe_is_no_switch():
    k, y0 = torch.ones(6, requires_grad=True), torch.linspace(0, 0.4, 20)[:, None].repeat(1, 6)
    assert_close(solve(Plain(lambda t, y: k.abs() * (2 - 1.5 * (y > 0.537))), y0)[-1], 1.037 - (0.537 - y0) / 4, 1e-6)


def test_a_jump_that_is_not_located():
    sde = Plain(lambda t, y: torch.stack((y[:, 1], -y[:, 0] / y[:, 0].abs()), 1))
    assert_close(solve(sde, torch.tensor([[1.0, 0]]), [0, 10])[-1, 0, 0], 1 - (10 - 8 * 2**0.5) ** 2 / 2, 2e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_component_is_judged_in_its_own_unit(dtype):
    scales = torch.tensor([1e8, 1e-12], dtype=dtype)
    sde = Plain(lambda t, y: torch.stack((1e8 - y[:, 0], -300 * y[:, 1] * (1 + (y[:, 1] * 1e12) ** 2) ** 0), 1))
    ts = np.array([0, 0.005, 1])
    ys = solve(sde, scales[None] * scales.new_tensor([0, 1]), ts)[:, 0] / scales
    assert_close(ys, np.stack((-np.expm1(-ts), np.exp(-300 * ts)), 1), 1e-3)


def test_a_component_that_is_only_rounding_raises_no_warning():
    sde = Plain(lambda t, y: torch.stack((y[:, 0].cos(), y[:, 0].sin() ** 2 + y[:, 0].cos() ** 2 - 1), 1))
    assert_close(solve(sde, torch.zeros(1, 2))[-1, 0], [math.atan(math.sinh(1)), 0], 1e-4)


def test_a_mesh_at_the_edge_of_stability_is_shaped_in_few_windows():
    """The solution follows y³ = 2 + sin t, and lags by y' / (3 k y²)."""
    with mock.patch.object(Stepper, "run", autospec=True, side_effect=Stepper.run) as run:
        ys = solve(Plain(lambda t, y: -1e4 * (y**3 - 2 - torch.sin(t))), torch.ones(1, 1))
    assert_close(ys[-1], (2 + math.sin(1)) ** (1 / 3), 1e-4)
    assert run.call_count < 300


@pytest.mark.study
def test_narrow_doses_behind_a_python_branch_in_float32():
    """Each dose adds 1, and the amount decays at the rate 0.01."""
    sde = Plain(lambda t, y: (30.0 if float(t) % 8 < 1 / 30 else 0.0) - y / 100)
    ts = torch.tensor([0, 716], dtype=torch.float32)
    found = torchsde_ua.explain(sde, torch.zeros(2, 1, dtype=torch.float32), ts)
    amount = 3000 * math.expm1(1 / 3000) * np.exp(-(4 + 8 * np.arange(90)) / 100).sum()
    assert_close(found.ys[-1], amount, 1e-4 * amount)
    assert len(found.mesh) < 1000


def correlated(paths, rho):
    mix = torch.tensor([[1, rho], [0, (1 - rho**2) ** 0.5]])

    class Correlated(torchsde.BrownianInterval):
        def __call__(self, *args, **named):
            return super().__call__(*args, **named) @ mix

    return Correlated(0.0, 1.0, (paths, 2), entropy=0)


@pytest.mark.parametrize("method", ["ua_auto", "ua_rk2", "ua_collocation"])
def test_a_correlated_bm_is_right_or_reported(method):
    """y_0 = ∫ W_1 dW_0 has the mean 0 by Itô, and rho / 2 by Stratonovich."""

    def g(t, y):
        return torch.stack((y[:, 1], torch.ones_like(y[:, 1])), 1)

    y0, bm = torch.zeros(10_000, 2), correlated(10_000, -0.7)

    def mean(sde_type):
        sde = Plain(lambda t, y: 0 * y, g, sde_type=sde_type)
        return torchsde.sdeint(sde, y0, [0, 1], bm, method=method, dt=1 / 16)[-1, :, 0].mean()

    assert abs(mean("stratonovich") + 0.35) < 0.03
    one_warning("put the correlation into `g`", lambda: mean("ito"))


@pytest.mark.parametrize("route", ["backpropagation", "checkpoint", "reversible"])
def test_the_gradient_at_an_equilibrium(route):
    capacity = torch.ones((), requires_grad=True)
    sde, named = Plain(lambda t, y: 3 * y * (1 - y / capacity), sde_type="stratonovich"), {}
    solver = torchsde.sdeint_adjoint if route == "reversible" else torchsde.sdeint
    if route == "reversible":
        named = {"adjoint_method": "adjoint_reversible_heun", "adjoint_params": [capacity]}
    end = solver(
        sde, torch.ones(4, 1), [0, 30], method="ua_auto", options={"checkpoint": route == "checkpoint"}, **named
    )
    assert_close(torch.autograd.grad(end[-1].mean(), capacity)[0], 1, 1e-2)


def test_explain_shows_the_error_of_the_gradient_and_one_of_zero_is_not_chased():
    unused, rate = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    for weight in unused * 0, rate:
        found = torchsde_ua.explain(Plain(lambda t, y, k=weight: -k * y**3 - y), torch.ones(3, 1), [0, 1])
        assert float(found.rows["error of the gradient"].split()[0]) < 1e-2 and len(found.mesh) < 20


@pytest.mark.study
def test_a_square_root_process_far_from_fellers_condition():
    """Andersen's hardest case. Most paths stick near 0, and the weak order is below 1."""
    rate, level, ts = 0.5, 0.04, np.linspace(0, 5, 3)
    decay = np.exp(-rate * ts)[:, None]
    variances = level / rate * (decay * (1 - decay) + (1 - decay) ** 2 / 2)
    sde = Plain(lambda t, y: rate * (level - y), lambda t, y: y.clamp(min=0).sqrt())
    assert of_laws(level + 0 * decay, variances)(solve(sde, torch.full((200_000, 1), level), ts).numpy()) < 1e-3


@pytest.mark.study
@pytest.mark.parametrize("compiles", [False, True])
def test_float32_keeps_moves_that_are_below_its_rounding(compiles):
    sde, y0 = (
        Plain(lambda t, y: 2e-3 * (1 + torch.cos(300 * t)) + 0 * y**2),
        torch.full((2, 1), 300.0, dtype=torch.float32),
    )
    end = solve(sde, y0, [0, 10], options={"compile": compiles})[-1]
    assert end.dtype == torch.float32
    assert_close(end, 300.02, 1e-4)


@pytest.mark.parametrize("has_a_clock", [False, True])
def test_a_solution_that_all_but_vanishes_and_grows_again(has_a_clock):
    sde = Plain(
        lambda t, y: torch.stack((((y[:, 1] if has_a_clock else t) - 10) * y[:, 0], 0 * y[:, 1] + has_a_clock), 1)
    )
    assert_close(solve(sde, torch.tensor([[1.0, 0]]), [0, 20])[-1, 0, 0], 1, 1e-3)


@pytest.mark.study
@given(st.floats(0.4, 0.9))
def test_a_python_branch_on_the_state(level):
    ts = np.linspace(0, 1, 5)
    ys = solve(Plain(lambda t, y: -y if y[0, 0] > level else -3 * y), torch.ones(1, 1), ts)
    truth = np.minimum(np.exp(-ts), level * np.exp(-3 * (ts + math.log(level))))
    assert_close(ys[:, 0, 0], truth, 1e-3 * np.ptp(truth))


def test_a_record_that_numpy_interpolates():
    hours, rain = np.arange(1500.0), np.zeros(1500)
    rain[[234, 1000, 1001]] = 30, 10, 20
    ys = solve(Plain(lambda t, y: 0 * y + np.interp(float(t), hours, rain)), torch.zeros(1, 1), [0, 700, 1499])
    assert_close(ys[:, 0, 0], [0, 30, 60], 0.06)


def test_paths_that_a_singular_drift_throws_far_are_reported():
    """The distance of a Brownian motion in three dimensions from the origin, near which it starts."""
    found = torchsde_ua.explain(Plain(lambda t, y: 1 / y, lambda t, y: 1 + 0 * y), torch.full((20_000, 1), 0.1), [0, 1])
    assert found.ys[-1].median() == pytest.approx(1.54, abs=0.03)
    assert "warning" in str(found) or found.ys[-1].square().mean() == pytest.approx(3.01, abs=0.07)
