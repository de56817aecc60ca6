"""Drifts as people write them: a right answer, or a message with the cause."""

import math

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st

from torchsde_ua import problems

from ..support import METHODS, TAU, Driven, Plain, Scripted, assert_close, brownian, ode, one_warning, slope, start

ONE = torch.ones(1, 1, dtype=torch.float64)


def solve(f, method, dt=1 / 16, ts=(0, 1), y0=ONE, **options):
    return torchsde.sdeint(Plain(f), y0, ts, method=method, dt=dt, options=options)


def forced(wave):
    return lambda t, y: 0 * y + wave(t)


@pytest.mark.study
@given(
    method=st.sampled_from(METHODS),
    cycles=st.one_of(st.floats(-2, 5).map(lambda e: 10**e), st.sampled_from([0.5, 1, 2, 2.5, 3])),
    phase=st.floats(0, TAU),
    harmonic=st.integers(1, 9),
    t0=st.floats(-100, 100),
    dt=st.floats(0.01, 0.06),
    declared=st.booleans(),
)
def test_linear_sde_against_its_exact_solution(method, cycles, phase, harmonic, t0, dt, declared):
    w, ts = TAU * cycles / dt, [t0, t0 + 0.37, t0 + 1]

    def rate(t):
        return torch.cos(w * t + phase) + 0.5 * torch.sin(harmonic * w * t)

    # The second component is geometric; on the first, forced alone, every method is exact.
    sde = Plain(
        lambda t, y: rate(t) * torch.stack((y[:, 0] ** 0, y[:, 1]), 1),
        lambda t, y: torch.stack((0.5 * y[:, 0] ** 0, 0.1 * y[:, 1]), 1),
    )
    bm = brownian(8, 2, ts[0], ts[-1])
    ys = torchsde.sdeint(
        sde, torch.ones(8, 2), ts, bm, method, dt=dt, options={"period": TAU / w if declared else None}
    )
    for t, y in zip(ts[1:], ys[1:]):
        integral = np.diff(
            [math.sin(w * s + phase) / w - math.cos(harmonic * w * s) / (2 * harmonic * w) for s in (t0, t)]
        )[0]
        assert_close(y[:, 0], 1 + integral + 0.5 * bm(t0, t)[:, 0], 1e-5)
        assert_close(
            y[:, 1].log(),
            integral - 0.005 * (t - t0) + 0.1 * bm(t0, t)[:, 1],
            0.1 * dt if method == "ua_rk2" else 2 * dt,
        )


@pytest.mark.parametrize("f", [lambda t, y: -y, lambda t, y: y * torch.sin(3 * t), lambda t, y: t**2 - y])
def test_slow_drifts_just_solve(method, f):
    exact = ode(lambda t, y: f(torch.tensor(t), torch.tensor(y)).numpy(), [1.0], [0, 1])[-1, 0]
    steps = [1 / 16, 1 / 32, 1 / 64]
    errors = [abs(solve(f, method, dt)[-1].item() - exact) for dt in steps]
    assert slope(steps, errors) > (1.8 if method == "ua_rk2" else 0.9)


@pytest.mark.study
@pytest.mark.parametrize("w", [30.0, 16 * TAU, 40 * TAU, 2000.0])
@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ReLU])
@pytest.mark.parametrize("declared", [True, False])
def test_network_of_slow_and_fast_time(method, w, activation, declared):
    net = torch.nn.Sequential(torch.nn.Linear(4, 16), activation(), torch.nn.Linear(16, 1)).requires_grad_(False)

    def f(t, y):
        return 2 * net(torch.cat((y, torch.stack((t, torch.cos(w * t), torch.sin(w * t))).expand(len(y), 3)), 1))

    w1, b1, w2, b2 = (parameter.numpy() for parameter in net.parameters())
    bend = np.tanh if activation is torch.nn.Tanh else lambda x: np.maximum(x, 0)

    def rhs(t, y):
        return 2 * (w2 @ bend(w1 @ [y[0], t, math.cos(w * t), math.sin(w * t)] + b1) + b2)

    exact = ode(rhs, [1.0], [0, 0.5], rtol=1e-7, atol=1e-8)[-1]
    ys = solve(f, method, ts=[0, 0.5], period=TAU / w if declared else None)
    assert_close(ys[-1], exact, 5e-4 if method == "ua_rk2" else 1e-2)


def test_outputs_between_steps(method):
    ts = torch.linspace(0, 3, 301)
    ys = solve(forced(lambda t: 100 * torch.cos(100 * t)), method, 0.25, ts, 0 * ONE)
    assert_close(ys.flatten(), torch.sin(100 * ts), 1e-8)


@pytest.mark.parametrize("given_bm", [True, False])
def test_more_outputs_leave_the_steps_alone(method, given_bm):
    def run(count):
        torch.manual_seed(3)
        bm = brownian(3, 2) if given_bm else None
        return torchsde.sdeint(Driven(), start(), torch.linspace(0, 1, count + 1), bm, method, dt=1 / 8)

    assert torch.equal(run(8), run(160)[::20])


def test_default_noise_is_brownian_at_every_output(method):
    ts = [0, 0.1, 0.2, 0.5, 0.9, 1]
    sde = Plain(lambda t, y: 0 * y, lambda t, y: 0 * y + 1)
    ys = torchsde.sdeint(sde, torch.zeros(100_000, 1), ts, method=method, dt=0.5)[..., 0]
    assert_close(ys.cov(), np.minimum.outer(ts, ts), 0.02)


def test_default_noise_follows_the_seed(method):
    def run(seed=None):
        if seed is not None:
            torch.manual_seed(seed)
        return torchsde.sdeint(Driven(), start(), [0, 0.2], method=method, dt=0.1)

    first = run(1)
    assert not torch.equal(run(), first)
    assert not torch.equal(run(2), first)
    assert torch.equal(run(1), first)


@pytest.mark.study
@pytest.mark.parametrize("period", [1e-5, 0.01, 0.07, 0.3, 0.93, 0.95, 5.0])
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("growth", [0, 1])
def test_stays_in_range(method, period, declared, growth):
    ts, w, seen = [2.0, 2.4, 2.94], TAU / period, []

    def wave(t):
        seen.append(float(t))
        return (1 + growth * float(t)) * math.cos(w * t)

    sde = Plain(forced(wave), lambda t, y: 0 * y * wave(t), period=period if declared else None)
    ys = torchsde.sdeint(sde, ONE, ts, method=method, dt=0.15)
    exact = np.diff([(1 + growth * t) * math.sin(w * t) / w + growth * math.cos(w * t) / w**2 for t in ts[::2]])
    assert_close(ys[-1], 1 + exact, 1e-6)
    assert min(seen) >= ts[0]
    assert max(seen) <= ts[-1] or (method == "ua_micromacro" and period > 0.94 and declared)


def test_interpolated_data(method):
    knots = np.linspace(0, 1, 23)
    values = np.sin(5 * knots)

    def wave(t):
        if not 0 <= t <= 1:
            raise ValueError("out of range")
        return float(np.interp(float(t), knots, values))

    assert_close(solve(forced(wave), method, period=3.0)[-1], 1 + np.trapezoid(values, knots), 2e-4)


def test_a_switch_inside_a_step(method):
    assert_close(solve(forced(lambda t: 1.0 if t < 0.3 else -1.0), method)[-1], 0.6, 2e-3)


@pytest.mark.parametrize(("pieces", "w"), [(16, 0.0), (16, 160 * TAU), (16, 1e5), (23, 0.0)])
def test_piecewise_constant_context(method, pieces, w):
    """As in a latent SDE. Jumps between steps cost nothing; small ones inside steps are an ordinary error."""
    context = torch.cos(torch.arange(pieces + 1) / 8)
    ys = solve(forced(lambda t: context[int(t * pieces)] * torch.cos(w * t) ** 2), method)
    assert_close(ys[-1], 1 + context[:-1].mean() * (0.5 if w else 1), 1e-5 if pieces == 16 else 1e-3)


def single(cycles, style):
    eps = 1 / (TAU * cycles)
    time = {
        "plain": lambda t: t,
        "rounded": lambda t: t.float(),
        "joined": lambda t: (t.expand(1, 1) @ torch.ones(1, 1).float())[0, 0],
    }[style]
    return eps, lambda t: torch.cos(time(t) / eps)


@pytest.mark.parametrize("cycles", [10, 1024, 2**17, 1e7])
@pytest.mark.parametrize("style", ["plain", "rounded", "joined"])
def test_float32_with_a_declared_period(method, cycles, style):
    eps, wave = single(cycles, style)
    ys = solve(forced(lambda t: wave(t) + wave(t) ** 2), method, y0=ONE.float(), period=TAU * eps)
    assert ys.dtype == torch.float32
    # Up to about a thousand cycles t is not folded, so that slow time is kept; its rounding is then the error.
    assert_close(ys[-1], 1.5, 6e-8 * TAU * cycles / 4 if (cycles, style != "plain") == (1024, True) else 2e-5)


@pytest.mark.parametrize("declared", [True, False])
def test_float32_with_slow_time(method, declared):
    def run(style):
        eps, wave = single(2**22, style)
        return solve(
            forced(lambda t: (1 - t / 2) * wave(t) ** 2), method, y0=ONE.float(), period=TAU * eps if declared else None
        )

    assert_close(run("plain")[-1], 1.375, 1e-5)
    with pytest.raises(ValueError, match="float64"):
        run("rounded")


def test_float32_at_a_large_start_time(method):
    eps, wave = single(1e4, "rounded")
    with pytest.raises(ValueError, match="float64"):
        solve(forced(wave), method, ts=[1000, 1001], y0=ONE.float(), period=TAU * eps)


@pytest.mark.parametrize(("t0", "length", "dt"), [(0, 1, 0.1), (0, 0.7, 0.001), (1000, 3.3, 0.1), (0, 300, 0.3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_slivers_and_no_drifting_grid(t0, length, dt, dtype):
    queries = []
    bm = Scripted(lambda a, b: queries.append((a, b)) or torch.zeros(1, 1), (1, 1))
    ts = torch.tensor([t0, t0 + length], dtype=dtype)
    torchsde.sdeint(Plain(lambda t, y: -y), ONE.to(dtype), ts, bm, "ua_integral", dt=dt)
    np.testing.assert_allclose([a for a, _ in queries], t0 + dt * np.arange(round(length / dt)), rtol=1e-15)
    assert queries[-1][1] == ts[-1].item()


@pytest.mark.parametrize(
    ("declared", "hint"),
    [
        (1e-4, "looks like eps"),
        (1e4, "angular frequency"),
        (1e4 / TAU, "the frequency"),
        (TAU * 0.5e-4, ""),
        (6.2e-4, ""),
    ],
)
def test_wrong_period(method, declared, hint):
    with pytest.raises(ValueError, match=f"does with 0.000628318.*{hint}"):
        solve(forced(lambda t: torch.cos(1e4 * t)), method, period=declared)


def test_nearly_right_period(method):
    ys = solve(forced(lambda t: torch.cos(1e4 * t) ** 2), method, period=6.2832e-4)
    assert_close(ys[-1], 1.5 + math.sin(2e4) / 4e4, 1e-5)


APERIODIC = {
    "incommensurate": lambda w, t: torch.cos(w * t) + torch.cos(math.sqrt(2) * w * t),
    "chirp": lambda w, t: torch.cos(w * t * (1 + t)),
}


@pytest.mark.parametrize("name", APERIODIC)
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("w", [300, 2e4])
def test_without_a_period(method, name, declared, w):
    exact = APERIODIC[name](w, (torch.arange(2**20) + 0.5) / 2**20).mean()
    ys = solve(forced(lambda t: APERIODIC[name](w, t)), method, period=TAU / w if declared else None)
    assert_close(ys[-1], 1 + exact, 1e-5)


def test_one_odd_path_among_many(method):
    w = torch.full((500, 1), 1e5)
    w[123] = 141421356.237
    ys = solve(forced(lambda t: torch.cos(w * t)), method, y0=torch.ones(500, 1))
    assert_close(ys[-1], 1 + torch.sin(w) / w, 1e-6)


@pytest.mark.parametrize("duty", [0.5, 0.01])
@pytest.mark.parametrize("cycles", [4, 1024, 2**24])
def test_square_waves_and_pulses(method, duty, cycles):
    wave = forced(lambda t: (torch.remainder(cycles * t + 0.3, 1) < duty).double())
    assert_close(solve(wave, method, period=1 / cycles)[-1], 1 + duty, 1e-6)


@pytest.mark.parametrize("harmonic", [3, 17, 61, 64, 251, 252, 700])
@pytest.mark.parametrize("dt", [1 / 16, 1 / 64])
def test_high_harmonics_do_not_alias(harmonic, dt):
    wave = forced(lambda t: torch.cos(TAU * 64 * t) + torch.cos(harmonic * TAU * 64 * t))
    assert_close(solve(wave, "ua_integral", dt, period=1 / 64)[-1], 1, 1e-9)


def test_too_few_harmonics_given(method):
    wave = forced(lambda t: torch.cos(TAU * 64 * t) + torch.cos(3 * TAU * 64 * t))
    one_warning("Raise `harmonics`", lambda: solve(wave, method, period=1 / 64, harmonics=1))
    assert_close(solve(wave, method, period=1 / 64, harmonics=3)[-1], 1, 1e-10)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("cycles", [16, 1024])
def test_content_that_grows_along_the_solve(method, declared, cycles):
    def f(t, y):
        return torch.stack((y[:, 0] ** 0 * 8, torch.cos(y[:, 0] * torch.sin(TAU * cycles * t))), 1)

    times = (np.arange(2**20) + 0.5) / 2**20
    exact = [8, np.cos(8 * times * np.sin(TAU * cycles * times)).mean()]
    ys = solve(f, method, 1 / 64, y0=torch.zeros(1, 2), period=1 / cycles if declared else None)
    assert_close(ys[-1], exact, 3e-4 if method == "ua_rk2" else 0.03)


@pytest.mark.parametrize("declared", [True, False])
def test_oscillation_that_starts_only_at_later_states(method, declared):
    def f(t, y):
        return torch.stack((y[:, 0] ** 0 * 4, (y[:, 0] > 1.99) * torch.cos(TAU * 1024 * t) ** 2), 1)

    ys = solve(f, method, 1 / 64, y0=torch.zeros(1, 2), period=1 / 1024 if declared else None)
    assert_close(ys[-1], [4, 0.25], 0.01)


def test_diffusion_that_oscillates_only_at_later_states(method):
    sde = Plain(
        lambda t, y: 0 * y + torch.tensor([4.0, 0.0]),
        lambda t, y: torch.tensor([0.0, 1.0]) * (y[:, :1] > 1.99) * torch.cos(TAU * 1024 * t),
    )
    ys = torchsde.sdeint(sde, torch.zeros(20_000, 2), [0, 1], method=method, dt=1 / 32)
    assert abs(ys[-1, :, 1].var() - 0.25) < 0.03


def test_a_burst(method):
    def wave(t):
        return torch.exp(-(((t - 0.47) / 0.02) ** 2)) * torch.cos(TAU * 4096 * t) ** 2

    assert_close(solve(forced(wave), method, 1 / 64)[-1], 1 + 0.01 * math.sqrt(math.pi), 2e-5)


def test_random_drift(method):
    with pytest.raises(ValueError, match="dropout"):
        solve(lambda t, y: torch.nn.functional.dropout(y), method, y0=torch.ones(40, 3))


def test_blow_up_is_reported_with_its_time(method):
    def f(t, y):
        return torch.where(y < 1.52, 1 + 0 * y, math.inf)

    _, text = one_warning("stopped being finite", lambda: solve(f, method, 0.01))
    assert 0.51 < float(text.split("t=")[1].split(",")[0]) < 0.55


@pytest.mark.parametrize("cycles", [1, 2, 5])
@pytest.mark.parametrize("bystander", [0.0, 300.0])
def test_oscillation_too_strong_for_the_theory(method, cycles, bystander):
    def kapitza(t, y):
        return torch.stack((y[:, 1], (1 + 400 * torch.cos(32 * TAU * t)) * y[:, 0].sin(), -0.1 * y[:, 2]), 1)

    one_warning("too strong", lambda: solve(kapitza, method, cycles / 32, y0=torch.tensor([[0.3, 0.0, bystander]])))


@pytest.mark.study
def test_micromacro_near_a_resonance():
    def f(t, y):  # the error grows and dies away with the beat between step and period
        return (4 * torch.cos(TAU * 20.1 * t) - 1) * y + 1

    one_warning("averaged path", lambda: solve(f, "ua_micromacro", 0.05, [0, 20]))


def test_small_components_are_resolved_and_cancelled_zeros_are_not(method):
    def f(t, y):
        cos, sin = torch.cos(16 * TAU * t), torch.sin(16 * TAU * t)
        return torch.stack((-y[:, 0], 0 * y[:, 1] + 2e-8 * cos**2, y[:, 0] * cos**2 + y[:, 0] * sin**2 - y[:, 0]), 1)

    ys = solve(f, method, y0=torch.tensor([[1.0, 0.0, 0.0]]).float(), period=1 / 16)
    assert_close(ys[-1, 0, 1:] * torch.tensor([1e8, 1]), [1, 0], 1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("slow_input", [0.0, 1.0])
def test_relu_network_with_gradients(seed, slow_input):
    torch.manual_seed(seed)
    net = torch.nn.Sequential(torch.nn.Linear(4, 16), torch.nn.ReLU(), torch.nn.Linear(16, 1)).float()

    def f(t, y):
        inputs = torch.stack((slow_input * t / 10, torch.sin(300 * t), torch.cos(300 * t))).expand(len(y), 3)
        return net(torch.cat((y, inputs), 1)) - y

    tracked = solve(f, "ua_rk2", 0.5, [0, 10], ONE.float(), period=TAU / 300)
    with torch.no_grad():
        assert_close(solve(f, "ua_rk2", 0.5, [0, 10], ONE.float(), period=TAU / 300), tracked, 1e-3)


@pytest.mark.parametrize("y0", [0.0, 0.99])
def test_starting_at_the_edge_of_the_domain(method, y0):
    sde = Plain(
        lambda t, y: 0.5 - y + 0.1 * y.sqrt() * torch.cos(1000 * t) ** 2, lambda t, y: 0.02 * (y * (1 - y)).sqrt()
    )
    ys = torchsde.sdeint(sde, torch.full((2, 1), y0).float(), [0, 0.2], method=method, dt=0.01)
    assert_close(ys[-1], 0.5 + (y0 - 0.5) * math.exp(-0.2), 0.03)


@pytest.mark.study
def test_micromacro_far_from_its_averaged_path():
    def double_well(t, y):  # the averaged path rests on the barrier; the true one falls off
        return 2 * y - y**3 + 0.5 * y * torch.cos(48 * TAU * t) + torch.sin(24 * TAU * t)

    one_warning("averaged path", lambda: solve(double_well, "ua_micromacro", ts=[0, 6], y0=0 * ONE))


def test_milstein_needs_a_differentiable_diffusion():
    sde = Plain(lambda t, y: -y, lambda t, y: y.detach().sin())
    with pytest.raises(ValueError, match="ua_rk2"):
        torchsde.sdeint(sde, start(), [0, 1], method="ua_milstein", dt=0.1)


@pytest.mark.parametrize("coupled", [False, True])
def test_large_batches_are_split_only_if_paths_are_independent(method, coupled, monkeypatch):
    sde, y0, bm = problems.HenonHeiles(1e-3, "multiplicative"), torch.rand(1500, 4), brownian(1500, 1)
    if coupled:
        sde = Plain(lambda t, y, f=sde.f: f(t, y) + y.mean(0), sde.g, "scalar")
    whole = torchsde.sdeint(sde, y0, [0, 0.25], bm, method, dt=1 / 16)
    monkeypatch.setattr("torchsde_ua._engine.eager._SAMPLE_BYTES", 2**16)
    assert_close(torchsde.sdeint(sde, y0, [0, 0.25], bm, method, dt=1 / 16), whole, 1e-13)


@pytest.mark.parametrize("mean", [30, 100, 300])
def test_small_ripple_on_a_large_mean_in_float32(method, mean):
    ys = solve(forced(lambda t: mean + torch.cos(160 * TAU * t)), method, dt=1 / 8, y0=ONE.float())
    assert_close(ys[-1], 1 + mean, 1e-3)
