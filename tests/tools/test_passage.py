"""`first_passage`, against closed forms and Fokker-Planck equations with an absorbing boundary."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats
import torch

import torchsde_ua


class SDE:
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, f, g):
        self.f, self.g = f, g if callable(g) else lambda t, y: torch.full_like(y, g)


def start(paths, value=0.0, dtype=torch.float64):
    torch.manual_seed(0)
    return torch.full((paths, 1), value, dtype=dtype)


def assert_mean(values, want):
    """Within 3.5 standard errors, and the default tolerance."""
    values = values.double()
    assert abs(values.mean() - want) < 3.5 * values.std() / len(values) ** 0.5 + 1e-3 * want


def mean_time(drift, sigma, low, high, x0, period=1.0, slices=1, cells=200):
    """From the backward equation on a grid that reflects at `low` and absorbs at `high`, over one period in slices.

    With the propagator M of a period and the time m that a path lives within it, the mean time is T = m + M T.
    """
    grid = high - (high - low) * np.linspace(1, 0, cells + 1) ** 2
    x, ahead = grid[:-1], np.diff(grid)
    behind, whole = np.append(ahead[0], ahead[:-1]), np.eye(cells + 1)
    for t in period * (np.arange(slices) + 0.5) / slices:
        variance, flow = sigma(t, x) ** 2, drift(t, x) * (x > low)
        up, down = (variance + flow * behind) / ahead, (variance - flow * ahead) / behind
        up[0], down[0] = up[0] + down[0], 0
        generator = (np.diag(-up - down) + np.diag(up[:-1], 1) + np.diag(down[1:], -1)) / (ahead + behind)[:, None]
        augmented = np.block([[generator, np.ones((cells, 1))], [np.zeros((1, cells + 1))]])
        whole = whole @ scipy.linalg.expm(period / slices * augmented)
    return np.interp(x0, x, np.linalg.solve(np.eye(cells) - whole[:-1, :-1], whole[:-1, -1]))


@pytest.mark.parametrize("solver", [{}, {"method": "ua_rk2", "dt": 1 / 4}])
def test_a_drifting_brownian_motion_in_a_strip(solver):
    drift, sigma, low, high = 0.5, 1.0, -0.5, 1.0
    sde = SDE(lambda t, y: drift + 0 * y, sigma)
    passage = torchsde_ua.first_passage(
        sde, start(40_000), [0, 1e3], lambda t, y: torch.cat((y - low, high - y), 1), **solver
    )
    k = 2 * drift / sigma**2
    upper = (1 - math.exp(-k * low)) / (math.exp(-k * high) - math.exp(-k * low))
    assert_mean(passage.which, upper)
    assert_mean(passage.time, (upper * high + (1 - upper) * low) / drift)
    torch.testing.assert_close(passage.state[:, 0], torch.where(passage.which == 1, high, low).double())


@pytest.mark.parametrize("event", [lambda t, y: 1 - y.square().sum(1), lambda t, y: 1 - y.norm(dim=1)])
def test_a_curved_boundary_and_a_generous_span(event):
    assert_mean(
        torchsde_ua.first_passage(SDE(lambda t, y: 0 * y, 1.0), start(8000).repeat(1, 2), [0, 1e3], event).time, 0.5
    )


def test_the_whole_law_is_inverse_gaussian():
    passage = torchsde_ua.first_passage(SDE(lambda t, y: 1 + 0 * y, 1.0), start(20_000), [0, 1e6], lambda t, y: 1 - y)
    assert scipy.stats.kstest(passage.time, scipy.stats.invgauss(1).cdf).pvalue > 1e-3


@pytest.mark.study
@pytest.mark.parametrize(("w", "ripple"), [(60, 0.2), (2000, 0.1)])
def test_a_leaky_integrate_and_fire_neuron_under_a_fast_tone(w, ripple):
    sde = SDE(lambda t, y: 0.9 - y + ripple * w * torch.cos(w * t), 0.4)
    passage = torchsde_ua.first_passage(sde, start(20_000), [0, 100], lambda t, y: 1 - y[:, 0])
    want = mean_time(
        lambda t, x: 0.9 - x + ripple * w * math.cos(w * t), lambda t, x: 0.4, -1, 1, 0, 2 * math.pi / w, 64
    )
    assert_mean(passage.time, want)


def test_escape_from_a_well_that_blows_up_beyond_the_boundary():
    sde, dtype = SDE(lambda t, y: y * y - y, 0.9), torch.float32
    passage = torchsde_ua.first_passage(sde, start(10_000, dtype=dtype), [0, 1e3], lambda t, y: 2 - y)
    assert_mean(passage.time, mean_time(lambda t, x: x * x - x, lambda t, x: 0.9, -2, 2, 0))
    assert passage.time.dtype == passage.state.dtype == dtype


def test_a_barrier_under_multiplicative_noise():
    sde = SDE(lambda t, y: 0.5 * y, lambda t, y: 0.6 * y)
    passage = torchsde_ua.first_passage(sde, start(8000, 1.0), [0, 500], lambda t, y: 2 - y)
    assert_mean(passage.time, math.log(2) / (0.5 - 0.6**2 / 2))


@pytest.mark.study
def test_an_oscillating_diffusion():
    sde = SDE(lambda t, y: 1 - y, lambda t, y: 0.8 * torch.cos(400 * t) + 0 * y)
    passage = torchsde_ua.first_passage(sde, start(10_000), [0, 100], lambda t, y: 1 - y)
    assert_mean(passage.time, mean_time(lambda t, x: 1 - x, lambda t, x: 0.8 / 2**0.5, -1.5, 1, 0))


def first_root(function, end, points):
    t = np.linspace(0, end, points)
    i = int((function(t) <= 0).argmax())
    return scipy.optimize.brentq(function, t[i - 1], t[i])


@pytest.mark.parametrize("w", [30.0, 3000.0])
@pytest.mark.parametrize("in_the_event", [False, True])
def test_without_noise_the_time_is_in_the_right_cycle(w, in_the_event):
    a = 0.1
    if in_the_event:
        sde, event = SDE(lambda t, y: 1.2 - y, 0.0), lambda t, y: 1 - a * torch.sin(w * t) - y
        want = first_root(lambda t: 1 - a * np.sin(w * t) - 1.2 * (1 - np.exp(-t)), 3, 10**6)
    else:
        sde = SDE(lambda t, y: 1.2 - y + a * (w * torch.cos(w * t) + torch.sin(w * t)), 0.0)
        event, want = lambda t, y: 1 - y, first_root(lambda t: 1 - a * np.sin(w * t) - 1.2 * (1 - np.exp(-t)), 3, 10**6)
    passage = torchsde_ua.first_passage(sde, start(2), [0, 10], event)
    assert (passage.time - want).abs().max() < 0.02 * 2 * math.pi / w


def test_a_quadratic_neuron_gets_shorter_steps_as_it_speeds_up():
    passage = torchsde_ua.first_passage(SDE(lambda t, y: 1 + y * y, 0.0), start(1), [0, 100], lambda t, y: 8 - y)
    assert passage.time.item() == pytest.approx(math.atan(8), rel=1e-4)


def test_parameters_and_thresholds_for_each_path():
    rates, thresholds = torch.linspace(1, 2, 40).double()[:, None], torch.linspace(2, -0.1, 40).double()
    sde = SDE(lambda t, y: rates * (1 + torch.cos(50 * t)) + 0 * y, 0.0)
    passage = torchsde_ua.first_passage(sde, start(40), [0, 1], lambda t, y: thresholds - y[:, 0])
    reached = rates[:, 0] * (passage.time + torch.sin(50 * passage.time) / 50)
    inside = passage.time.isfinite() & (thresholds > 0)
    torch.testing.assert_close(reached[inside], thresholds[inside], atol=1e-4, rtol=0)
    assert torch.equal(passage.time == 0, thresholds <= 0)
    assert torch.equal(passage.which == -1, thresholds > rates[:, 0] * (1 + math.sin(50) / 50))


def test_outputs_are_frozen_once_a_path_has_stopped():
    sde, ts = SDE(lambda t, y: -y + 5 * torch.cos(100 * t), 1.0), torch.linspace(0, 1, 14).double()
    passage = torchsde_ua.first_passage(sde, start(500), ts, lambda t, y: 1 - y)
    stopped = ts[:, None] >= passage.time
    assert 0 < stopped[-1].sum() < 500
    assert torch.equal(passage.ys[stopped], passage.state.expand(14, -1, -1)[stopped])
    assert (passage.ys[~stopped] < 1).all()
    assert torch.equal(passage.state, passage.ys[-1])
    assert torch.equal(passage.time, torchsde_ua.first_passage(sde, start(500), ts, lambda t, y: 1 - y).time)
    assert f"{stopped[-1].sum()} of 500 paths" in repr(passage)
    assert passage.plot().axes[0].lines[0].get_ydata()[-1] == pytest.approx(1 - stopped[-1].double().mean())


def test_a_complex_state_of_any_shape():
    y0 = torch.ones(3, 1, 2, dtype=torch.complex128)
    passage = torchsde_ua.first_passage(SDE(lambda t, y: 2j * y, 0.0), y0, [0, 5], lambda t, y: y[:, 0, 0].real)
    assert passage.time.tolist() == pytest.approx([math.pi / 4] * 3, rel=1e-4)
    torch.testing.assert_close(passage.state, 1j * y0, atol=1e-3, rtol=0)


@pytest.mark.study
def test_the_compiled_loop_gives_the_same_times():
    sde, event = SDE(lambda t, y: 1 - y + 5 * torch.cos(100 * t), 0.5), lambda t, y: 0.8 - y
    times = [
        torchsde_ua.first_passage(sde, start(50), [0, 1], event, method="ua_rk2", dt=0.1, options={"compile": x}).time
        for x in (False, True)
    ]
    torch.testing.assert_close(*times)


def test_a_drift_that_jumps_on_the_way():
    """T = 2/σ² ∫_0^1 ∫_-∞^x exp(U(z) - U(x)) dz dx, where U' = 2f/σ²."""

    def potential(x):
        return 8 * (2 * min(x, 0.5) + 0.5 * max(x - 0.5, 0))

    def inner(x):
        return scipy.integrate.quad(lambda z: math.exp(potential(z) - potential(x)), -3, x, points=[min(x, 0.5)])[0]

    sde = SDE(lambda t, y: torch.where(y < 0.5, 2.0, 0.5).to(y), 0.5)
    passage = torchsde_ua.first_passage(sde, start(20_000), [0, 300], lambda t, y: 1 - y[:, 0])
    assert_mean(passage.time, 8 * scipy.integrate.quad(inner, 0, 1, points=[0.5])[0])


def test_a_dt_that_is_far_too_long_is_shortened():
    sde = SDE(lambda t, y: -10 * y, 2.0)
    passage = torchsde_ua.first_passage(sde, start(20_000), [0, 100], lambda t, y: 1 - y, method="ua_rk2", dt=0.1)
    assert_mean(passage.time, mean_time(lambda t, x: -10 * x, lambda t, x: 2, -3, 1, 0))


@pytest.mark.parametrize("end", [2, 200, 1e9])
def test_a_thrown_ball_lands_whatever_the_last_time(end):
    sde = SDE(lambda t, y: torch.stack((y[:, 1], 0 * y[:, 0] - 9.8), 1), 0.0)
    passage = torchsde_ua.first_passage(sde, torch.tensor([[1.0, 5.0]]), [0, end], lambda t, y: y[:, 0])
    assert passage.time.item() == pytest.approx((5 + 44.6**0.5) / 9.8, rel=1e-5)


@pytest.mark.parametrize(
    ("g", "variance"),
    [
        (lambda t, y: torch.exp(-t) + 0 * y, (1 - math.exp(-2)) / 2),
        (lambda t, y: 10 * ((t > 0.6) & (t < 0.605)) + 0 * y, 0.5),
    ],
)
def test_noise_that_acts_briefly_in_a_generous_span(g, variance):
    passage = torchsde_ua.first_passage(SDE(lambda t, y: 0 * y, g), start(20_000), [0, 1000], lambda t, y: 0.5 - y)
    assert_mean(passage.time <= 1, math.erfc(0.5 / math.sqrt(2 * variance)))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(unit):
    sde = SDE(lambda t, y: 1 / unit + 0 * y, unit**-0.5)
    assert_mean(torchsde_ua.first_passage(sde, start(20_000), [0, 1e15], lambda t, y: 1 - y).time / unit, 1)


def test_a_brief_dip_of_the_boundary_and_a_small_target_are_found():
    def dip(t, y):
        return 1 - 2 * torch.exp(-(((t - 37.3) / 0.01) ** 2)) - y

    passage = torchsde_ua.first_passage(SDE(lambda t, y: 0 * y, 0.0), start(1), [0, 1000], dip)
    assert passage.time.item() == pytest.approx(37.3 - 0.01 * math.log(2) ** 0.5, abs=1e-4)
    sde, y0 = SDE(lambda t, y: y.new_tensor([1.0, 0.0]).expand_as(y), 0.0), torch.tensor([[-5, 0.006]])
    passage = torchsde_ua.first_passage(sde, y0, [0, 1000], lambda t, y: y.norm(dim=1) - 0.01)
    assert passage.time.item() == pytest.approx(5 - 0.008, abs=1e-3)


def test_no_path_reaches_a_farther_boundary_first():
    passage = torchsde_ua.first_passage(
        SDE(lambda t, y: 0 * y, 1.0), start(20_000), [0, 1], lambda t, y: torch.cat((1.01 - y, 1 - y, math.inf - y), 1)
    )
    assert passage.which.unique().tolist() == [-1, 1]
    assert_mean(passage.time <= 1, math.erfc(0.5**0.5))


def test_the_sides_of_a_triangle():
    """The mean time is 2/3 of the product of the distances to the sides, over the inner radius."""
    angles = 2 * math.pi / 3 * torch.arange(3).double()
    normals = torch.stack((angles.cos(), angles.sin()))
    sde, y0 = SDE(lambda t, y: 0 * y, 1.0), start(40_000).repeat(1, 2)
    assert_mean(torchsde_ua.first_passage(sde, y0, [0, 1e3], lambda t, y: 1 - y @ normals).time, 2 / 3)


def test_noise_that_reaches_the_boundary_through_a_velocity():
    """A random acceleration, from rest in the middle of an interval. The mean time is Masoliver and Porrà's."""
    sde = SDE(lambda t, y: torch.stack((y[:, 1], 0 * y[:, 0]), 1), lambda t, y: y.new_tensor([0, 1.0]).expand_as(y))
    y0 = start(20_000) + torch.tensor([0.5, 0])
    passage = torchsde_ua.first_passage(sde, y0, [0, 1e4], lambda t, y: torch.stack((y[:, 0], 1 - y[:, 0]), 1))
    assert_mean(passage.time, 2 * 0.75 ** (5 / 6) / math.gamma(4 / 3) * scipy.special.hyp2f1(1, -1 / 3, 7 / 6, 0.5))


def test_many_components():
    passage = torchsde_ua.first_passage(
        SDE(lambda t, y: 0 * y, 1.0), start(500).repeat(1, 300), [0, 10], lambda t, y: 1 - y[:, 0]
    )
    assert_mean(passage.time <= 1, math.erfc(0.5**0.5))


@pytest.mark.study
def test_a_driven_well_with_a_parameter_for_each_path():
    """The paths that have stopped are dropped, together with their parameters."""
    sizes, batches = torch.tensor([[0.0], [1.5]]).repeat(2500, 1), []

    def event(t, y):
        batches.append(len(y))
        return -y

    sde = SDE(lambda t, y: y - y**3 + sizes * torch.cos(5 * t), 0.7)
    passage = torchsde_ua.first_passage(sde, start(5000, -1.0), [0, 1e4], event)
    assert min(batches) < 500
    for size, times in zip((0.0, 1.5), passage.time.view(-1, 2).T):
        want = mean_time(
            lambda t, x, a=size: x - x**3 + a * math.cos(5 * t), lambda t, x: 0.7, -2.8, 0, -1, 2 * math.pi / 5, 32
        )
        assert_mean(times, want)


@pytest.mark.study
def test_paths_that_are_coupled_are_solved_together():
    sde = SDE(lambda t, y: 1 + 0 * y + 0 * y.mean(), 1.0)
    assert_mean(torchsde_ua.first_passage(sde, start(5000), [0, 1e4], lambda t, y: 1 - y).time, 1)


@pytest.mark.study
@pytest.mark.parametrize("place", ["under an envelope", "in the event"])
def test_a_fast_tone_elsewhere_acts_as_the_same_ripple(place):
    def f(t, y):
        return 0.9 - y + (150 * (1 + 1e-7 * t) * torch.cos(3000 * t) if place == "under an envelope" else 0)

    def event(t, y):
        return 1 - y - (0.05 * torch.sin(3000 * t) if place == "in the event" else 0)

    want = mean_time(lambda t, x: 0.9 - x + 150 * math.cos(3000 * t), lambda t, x: 0.4, -1, 1, 0, math.pi / 1500, 64)
    assert_mean(torchsde_ua.first_passage(SDE(f, 0.4), start(10_000), [0, 100], event).time, want)


@pytest.mark.study
def test_a_strip_under_a_fast_tone():
    """The ripple moves both sides in. At unit speed, the mean time to one side is its distance then."""
    width = mean_time(lambda t, x: 1 + 150 * math.cos(3000 * t), lambda t, x: 1, -5, 1, 0, math.pi / 1500, 64)
    sde = SDE(lambda t, y: 150 * torch.cos(3000 * t) + 0 * y, 1.0)
    passage = torchsde_ua.first_passage(sde, start(20_000), [0, 1e3], lambda t, y: torch.cat((1 - y, 1 + y), 1))
    assert_mean(passage.time, width**2)


@pytest.mark.study
def test_a_tone_of_a_million_radians_lowers_the_threshold_by_its_ripple():
    sde = SDE(lambda t, y: 0.9 - y + 5e4 * torch.cos(1e6 * t), 0.4)
    passage = torchsde_ua.first_passage(sde, start(20_000), [0, 100], lambda t, y: 1 - y)
    assert_mean(passage.time, mean_time(lambda t, x: 0.9 - x, lambda t, x: 0.4, -1, 0.95, 0))


def test_a_result_that_no_step_settles_gets_a_warning():
    """Whether Lorenz's system comes so high, and where it is at the end, depends on digits that float64 lacks."""

    def f(t, state):
        x, y, z = state.unbind(1)
        return torch.stack((10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z), 1)

    with pytest.warns(torchsde_ua.AccuracyWarning, match="cannot reach the tolerance"):
        torchsde_ua.first_passage(SDE(f, 0.0), torch.tensor([[1.0, 1, 20]]), [0, 60], lambda t, y: 60 - y[:, 2])


@pytest.mark.parametrize("g", [0.0, pytest.param(0.1, marks=pytest.mark.study)])
def test_a_blow_up_is_named(g):
    with pytest.raises(ValueError, match=r"stopped being finite near t=(1|0\.[89]).*blow up"):
        torchsde_ua.first_passage(SDE(lambda t, y: y * y, g), start(4, 1.0), [0, 5], lambda t, y: y + 1)


def test_a_dt_that_needs_too_many_steps_is_refused():
    with pytest.raises(ValueError, match="limit of 1e\\+07 steps"):
        torchsde_ua.first_passage(
            SDE(lambda t, y: -y, 0.3), start(4), [0, 1], lambda t, y: 2 - y, method="ua_rk2", dt=1e-12
        )


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda t, y: y[:, 0] < 1, "not a boolean"),
        (lambda t, y: (y < 1).double(), "only jumps"),
        (lambda t, y: 1 - y + torch.rand_like(y), "is random"),
        (lambda t, y: 1 - y.sum(), "must return the shape"),
        (lambda t, y: 1.0, "must return a tensor"),
        (lambda t, y: (y - 1).sqrt(), "NaN at the start"),
        (lambda t, y: 1 + (0.5 - y).sqrt(), "NaN after t="),
        (None, "must be a function"),
    ],
)
def test_a_bad_event_is_refused(event, message):
    with pytest.raises(ValueError, match=message):
        torchsde_ua.first_passage(SDE(lambda t, y: 1 + 0 * y, 0.1), start(4), [0, 2], event)


def test_a_gradient_is_refused():
    rate = torch.ones((), dtype=torch.float64, requires_grad=True)
    passage = torchsde_ua.first_passage(SDE(lambda t, y: rate + 0 * y, 0.1), start(4), [0, 2], lambda t, y: 1 - y)
    with pytest.raises(RuntimeError, match="gives no gradient"):
        (passage.time.mean() + rate).backward()
