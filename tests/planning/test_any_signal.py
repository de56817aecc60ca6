"""Drifts with no single smooth period. Any warning fails a test."""

import itertools
import math

import numpy as np
import pytest
import scipy.interpolate
import torch
import torchsde
from hypothesis import example, given, settings
from hypothesis import strategies as st

from .. import noise_free
from ..signals import RECORD, SIGNALS, Y0, cell_means, in_torch, linear_drift, linear_truth
from ..support import CASES, METHODS, TAU, Driven, Plain, assert_close, brownian, ode, one_warning, start

ZERO = torch.zeros(1, 1, dtype=torch.float64)


def solve(f, method="ua_rk2", dt=1 / 16, ts=(0, 1), y0=ZERO, **options):
    return torchsde.sdeint(Plain(f), y0, ts, method=method, dt=dt, options=options)


def forced(wave):
    return lambda t, y: 0 * y + wave(t)


class Counted:
    """A drift that counts the times it is asked for, under vmap too.

    A call with 200 paths or more counts as stepping, and one with fewer as planning.
    """

    def __init__(self, f):
        self.f, self.planning, self.stepping = f, 0, 0

    def __call__(self, t, y):
        times = t
        while torch._C._functorch.is_functorch_wrapped_tensor(times):
            times = torch._C._functorch.get_unwrapped(times)
        if len(y) >= 200:
            self.stepping += times.numel()
        else:
            self.planning += times.numel()
        return self.f(t, y)


def test_the_counter_sees_through_vmap():
    f, times = Counted(lambda t, y: t * y), torch.ones(3, 5)
    torch.vmap(torch.vmap(lambda t: f(t, ZERO)))(times)
    f(times[0, 0], torch.ones(200, 1))
    assert (f.planning, f.stepping) == (15, 1)


@pytest.mark.study
@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("w", [16 * TAU, 1024 * TAU])
def test_each_kind_of_signal(method, name, w):
    ts, f, y0 = [0, 5 / 128, 41 / 128, 1], linear_drift(in_torch(name, w)), torch.tensor(Y0)[None]
    truth = np.array([linear_truth(cell_means(name, w), t) for t in ts])
    tolerance = 2e-3 if method == "ua_rk2" else 0.12
    assert_close(solve(f, method, 1 / 32, ts, y0)[:, 0], truth, tolerance)
    integrals = [cell_means(name, w)[: round(t * 2**15)].sum() / 2**15 for t in ts]
    assert_close(solve(forced(in_torch(name, w)), method, 1 / 32, ts).flatten(), integrals, 2e-5)


@pytest.mark.parametrize("name", SIGNALS)
def test_euler_fails_on_it(name):
    got = torchsde.sdeint(Plain(forced(in_torch(name, 1024 * TAU))), ZERO, [0, 1], method="euler", dt=1 / 32)
    assert abs(got[-1].item() - cell_means(name, 1024 * TAU).mean()) > 0.01


def test_two_tones(method):
    ys = solve(lambda t, y: (torch.cos(9000 * t) + torch.cos(9000 * 2**0.5 * t)) ** 2 * y, method, y0=ZERO + 1)
    assert_close(ys[-1], math.e, 1e-3 if method == "ua_rk2" else 0.1)


@pytest.mark.study
@settings(max_examples=25)
@given(
    method=st.sampled_from(METHODS),
    centre=st.floats(0.01, 0.99),
    width=st.floats(-4, -1.5).map(lambda e: 10**e),
    shape=st.sampled_from(["bell", "box"]),
    background=st.sampled_from([0.0, 1.0]),
    carrier=st.sampled_from([0.0, 2e6]),
)
@example(method="ua_integral", centre=0.03125, width=1e-3, shape="box", background=0.0, carrier=0.0)
@example(method="ua_rk2", centre=0.5, width=1e-3, shape="box", background=1.0, carrier=2e6)
def test_any_pulse_is_found(method, centre, width, shape, background, carrier):
    width = min(width, centre / 6, (1 - centre) / 6)

    def wave(t):
        x = (t - centre) / width
        envelope = torch.exp(-x * x) / math.sqrt(math.pi) if shape == "bell" else (x.abs() < 0.5).double()
        return envelope / width * torch.cos(carrier * t) ** 2 + background * torch.cos(300 * t)

    edges = math.cos(2 * carrier * centre) * np.sinc(carrier * width / math.pi) if shape == "box" else carrier == 0
    assert_close(solve(forced(wave), method)[-1], (1 + edges) / 2 + background * math.sin(300) / 300, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dt", [1 / 16, 1 / 32])
def test_a_pulse_on_a_carrier(method, dtype, dt):
    wave = forced(lambda t: torch.exp(-(((t - 0.31) / 0.002) ** 2)) / (0.002 * math.pi**0.5) * torch.cos(5e4 * t) ** 2)
    assert_close(solve(wave, method, dt, y0=ZERO.to(dtype))[-1], 0.5, 2e-5)


def test_a_pulse_where_vmap_cannot_look():
    wave = forced(lambda t: 1 / 0.0021 if 0.4321 < t < 0.4342 else 0.0)
    assert_close(solve(wave)[-1], 1, 1e-5)


@pytest.mark.study
@pytest.mark.parametrize("duty", [0.3, 0.01])
def test_pwm_with_narrow_pulses(duty):
    wave = forced(lambda t: (torch.remainder(3000.5 * t, 1) < duty * (1 + t)).double())
    ends = duty * (1 + np.arange(3001) / 3000.5) / (3000.5 - duty)
    ends[-1] = min(ends[-1], 0.5 / 3000.5)
    assert_close(solve(wave)[-1], ends.sum(), 2e-5)


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.usefixtures("unmeasured")
def test_few_samples_a_step(name):
    counted = Counted(linear_drift(in_torch(name, 5000.0)))
    solve(counted, "ua_integral", y0=torch.tensor(Y0).repeat(200, 1))
    assert 16 <= counted.stepping <= 16 * 8


@pytest.mark.study
@pytest.mark.parametrize("library", ["numpy", "scipy"])
def test_records_outside_torch(library):
    knots = (
        np.sort(np.append([0, 1], np.random.default_rng(2).random(400)))
        if library == "numpy"
        else np.linspace(0, 1, 1000)
    )
    values = RECORD[: len(knots)]
    spline = scipy.interpolate.make_interp_spline(knots, values, 1 if library == "numpy" else 3)
    read = (lambda t: np.interp(t, knots, values)) if library == "numpy" else spline
    assert_close(solve(forced(lambda t: float(read(float(t)))))[-1], spline.integrate(0, 1), 2e-5)


def test_a_record_for_each_path(method):
    records = torch.randn(1001, 100, 1) + torch.linspace(-1, 1, 100)[:, None]
    ys = solve(lambda t, y: y * records[(1000 * t).long()], method, 1 / 32, [0, 0.3, 1], torch.ones(100, 1))
    exact = torch.stack([records[:n].sum(0) / 1000 for n in (0, 300, 1000)])
    assert_close(ys.log(), exact, 1e-4 if method == "ua_rk2" else 0.05)


@pytest.mark.parametrize("declared", [None, "period", "frequencies"])
@pytest.mark.slow
def test_a_frequency_for_each_path(method, declared):
    w = torch.logspace(0, 7, 100)[:, None]
    options = {declared: TAU / w[:, 0] if declared == "period" else w} if declared else {}
    ys = solve(lambda t, y: y * torch.cos(w * t) ** 2, method, 1 / 32, [0, 0.3, 1], torch.ones(100, 1), **options)
    exact = torch.stack([t / 2 + torch.sin(2 * w * t) / (4 * w) for t in (0, 0.3, 1)])
    assert_close(ys.log(), exact, 1e-4 if method == "ua_rk2" else 0.02)


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ReLU])
def test_network_of_many_sinusoids(activation):
    rates = 500 * 0.8 ** torch.arange(8.0)
    net = torch.nn.Sequential(torch.nn.Linear(18, 16), activation(), torch.nn.Linear(16, 2)).requires_grad_(False)
    w1, b1, w2, b2 = (parameter.numpy() for parameter in net.parameters())
    bend = np.tanh if activation is torch.nn.Tanh else lambda x: np.maximum(x, 0)

    def f(t, y):
        return 2 * net(torch.cat((y, torch.cat((torch.sin(rates * t), torch.cos(rates * t))).expand(len(y), -1)), 1))

    def rhs(t, y):
        return 2 * (w2 @ bend(w1 @ np.concatenate((y, np.sin(rates.numpy() * t), np.cos(rates.numpy() * t))) + b1) + b2)

    assert_close(solve(f, y0=torch.tensor(Y0)[None])[-1], ode(rhs, Y0, [0, 1], rtol=1e-7, atol=1e-8)[-1], 5e-4)


@pytest.mark.parametrize(
    ("where", "w"),
    [
        *itertools.product(["outputs", "declared"], [0.0, 40.0, 1e5]),
        *itertools.product(["unsaid"], [0.0, 40.0]),
        pytest.param("unsaid", 1e5, marks=pytest.mark.study),  # a scan in which each sample is a call
    ],
)
def test_context_that_jumps_at_the_times_of_data(method, w, where):
    knots = torch.linspace(0, 1, 24)
    context = torch.randn(24, 5, 1)

    def f(t, y):
        return 0 * y + context[min(torch.searchsorted(knots, t, right=True), 23)] * torch.cos(w * t) ** 2

    options = {"jumps": knots} if where == "declared" else {}
    ys = solve(f, method, 1 / 32, knots if where == "outputs" else [0, 1], torch.zeros(5, 1), **options)
    primitive = knots / 2 + (torch.sin(2 * w * knots) / (4 * w) if w else knots / 2)
    assert_close(ys[-1], torch.tensordot(primitive.diff(), context[1:], 1), 1e-5)


@pytest.mark.parametrize("declared", [True, False])
def test_cost_of_known_frequencies_ignores_the_cycles(declared):
    costs = []
    for w in (1e4, 1e9):
        time = float if declared else lambda t: t
        cos = math.cos if declared else torch.cos
        wave = forced(lambda t, w=w, time=time, cos=cos: (cos(w * time(t)) + cos(3**0.5 * w * time(t))) ** 2)
        counted = Counted(wave)
        assert_close(solve(counted, frequencies=[w, 3**0.5 * w] if declared else None)[-1], 1, 4 / w + 1e-6)
        costs.append(counted.planning)
    assert 16 <= costs[1] <= 1.2 * costs[0]


@pytest.mark.parametrize(
    "attribute", ["monthly", {"a": 1}, torch.ones(2, 2, 2), [1.0, 2.0], [math.nan], torch.nn.Identity()]
)
def test_an_unrelated_attribute_called_frequencies(attribute):
    sde = Plain(forced(lambda t: torch.cos(300 * t)), frequencies=attribute)
    assert_close(torchsde.sdeint(sde, ZERO, [0, 1], method="ua_rk2", dt=1 / 16)[-1], math.sin(300) / 300, 1e-9)


@pytest.mark.parametrize(
    "options", [{"frequencies": "fast"}, {"frequencies": torch.ones(2, 2)}, {"jumps": [math.nan]}, {"scan_limit": -1}]
)
def test_bad_settings(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        solve(lambda t, y: -y, **options)


def test_a_scan_past_its_limit_is_refused_quickly():
    counted = Counted(forced(in_torch("chirp", 1e5)))
    with pytest.raises(ValueError, match=r"`frequencies`.*`scan_limit`"):
        solve(counted, scan_limit=1e5)
    assert 0 < counted.planning < 1e5
    assert_close(solve(forced(in_torch("chirp", 1e5)), scan_limit=1e7)[-1], 0.5, 1e-4)


@pytest.mark.parametrize("name", ["tones", "chirp", "pulse", "pwm", "looked up"])
@pytest.mark.slow
def test_oscillating_diffusion_has_the_right_variance(method, name):
    signal, times = in_torch(name, 2000.0), (np.arange(2**21) + 0.5) / 2**21
    sde = Plain(lambda t, y: 0 * y, lambda t, y: 0 * y + signal(t))
    for end in (0.33, 1):
        variance = noise_free.gaussian_moments(sde, method, torch.zeros(1), 1, [0, end], 1 / 8, 200)[1].item()
        exact = end * (SIGNALS[name](end * times, 2000.0, np) ** 2).mean()
        assert variance == pytest.approx(exact, rel=1e-4)


def test_noise_that_is_switched_on_is_followed_path_by_path(method):
    bm, sde = brownian(3, 2), Plain(lambda t, y: 0 * y, lambda t, y: 0 * y + (t > 0.3))
    assert_close(torchsde.sdeint(sde, 0 * start(), [0, 1], bm, method, dt=1 / 8)[-1], bm(0.3, 1.0), 1e-3)


class Chirped(Driven):
    def __init__(self, *args):
        super().__init__(*args)
        self.period = None

    def f(self, t, y):
        return super().f(t * (1 + t), y)

    def h(self, t, y):
        g = self.g(t, y)
        return self.f(t, y) - torch.cos(t * (1 + t) / self.eps) * (g if g.ndim == 2 else g[..., 0])


@pytest.mark.parametrize(("method", "noise"), CASES)
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_every_noise_with_logqp_and_resuming(method, noise, sde_type):
    sde = Chirped(noise, sde_type, 0.01).requires_grad_(False)
    bm = brownian(3, sde.channels + (noise == "diagonal"), t1=0.25)

    def run(method, ts, y0, dt=1 / 64, **named):
        return torchsde.sdeint(sde, y0, ts, bm, method, dt=dt, logqp=True, **named)

    whole, cost = run(method, [0, 0.125, 0.25], start())
    truth, true_cost = run("euler" if sde_type == "ito" else "euler_heun", [0, 0.125, 0.25], start(), 2**-10)
    assert_close(whole, truth, 0.03)
    assert_close(cost / true_cost, 1, 0.08)
    first, _, extra = run(method, [0, 0.125], start(), extra=True)
    assert_close(run(method, [0.125, 0.25], first[-1], extra_solver_state=extra)[0], whole[1:], 1e-5)


@pytest.mark.study
@pytest.mark.parametrize("name", ["chirp", "pulse", "square"])
def test_adaptive_steps(name):
    sde = Plain(linear_drift(in_torch(name, 1024 * TAU)), lambda t, y: 0 * y[..., None], "additive")
    ys = torchsde.sdeint(sde, torch.tensor(Y0)[None], [0, 1], method="ua_rk2", dt=0.1, adaptive=True, rtol=0, atol=1e-4)
    assert_close(ys[-1, 0], linear_truth(cell_means(name, 1024 * TAU)), 3e-3)


def test_a_shape_that_appears_only_at_later_states(method):
    def f(t, y):
        late = (y[:, 0] > 1.99) * torch.cos(5000 * t * (1 + t)) ** 2
        return torch.stack((4 + 0 * y[:, 0], late + torch.cos(3000 * t * t)), 1)

    ys = solve(f, method, 1 / 64, y0=torch.zeros(1, 2))
    assert_close(ys[-1], [4, 0.25 + math.sqrt(math.pi / 24000)], 0.01)


@pytest.mark.parametrize("width", [1e-4, 3e-3])
@pytest.mark.parametrize("shape", ["bell", "box"])
def test_a_pulse_that_turns_the_state_around(width, shape):
    def f(t, y):
        x = (t - 0.4) / width
        envelope = torch.exp(-x * x) / math.sqrt(math.pi) if shape == "bell" else (x.abs() < 0.5).double()
        return math.pi * envelope / width * y.flip(1) * y.new_tensor([1, -1])

    assert_close(solve(f, dt=1 / 32, y0=torch.tensor([[1.0, 0.0]]))[-1], [-1, 0], 5e-3)


@pytest.mark.study
def test_a_pulse_for_each_path():
    centres = 0.1 + 0.8 * torch.rand(40, 1)
    ys = solve(lambda t, y: y * torch.exp(-(((t - centres) / 0.005) ** 2)) / 0.005, y0=torch.ones(40, 1))
    assert_close(ys[-1].log(), math.sqrt(math.pi), 5e-3)


@pytest.mark.usefixtures("unmeasured")
def test_a_shared_signal_is_scanned_on_a_few_paths_of_a_fixed_batch():
    damping = torch.rand(500, 1).requires_grad_()
    counted = Counted(lambda t, y: y * (torch.cos(9000 * t * (1 + t)) ** 2 - damping))
    ys = solve(counted, y0=torch.ones(500, 1))
    assert 16 <= counted.stepping < 1000  # of the 5,700 cycles, the whole batch meets only a few
    assert_close(ys[-1], torch.exp(0.5 - damping), 2e-4)
    assert_close(torch.autograd.grad(ys[-1].sum(), damping)[0], -torch.exp(0.5 - damping), 2e-4)


def test_pwm_whose_duty_follows_the_state():
    def f(t, y):
        return 2 * (1.3 - 0.8 * y > (2000 * t) % 1) - y

    ys, _ = one_warning("move with the state", lambda: solve(f, y0=torch.tensor([[0.5], [1.4]])))
    assert_close(ys[-1, :, 0], 1 + torch.tensor([-0.5, 0.4]) * math.exp(-2.6), 5e-3)


@pytest.mark.parametrize("method", ["ua_integral", "ua_rk2"])
def test_steps_that_a_table_did_not_foresee(method):
    """Adaptive steps under a chirp, whose integral is a sine."""
    sde, ts = Plain(lambda t, y: 2 * t * 400 * torch.cos(400 * t**2) + 0 * y), np.linspace(0, 1, 8)
    ys = torchsde.sdeint(sde, torch.zeros(1, 1), ts.tolist(), method=method, adaptive=True, rtol=1e-3, atol=1e-3)
    assert_close(ys[:, 0, 0], np.sin(400 * ts**2), 1e-3)
