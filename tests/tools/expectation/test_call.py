"""The result, the choices and their overrides, the limits, and the errors."""

import math
import pickle

import numpy as np
import pytest
import torch
import torchsde
from scipy.special import ndtr
from torch import distributions

from torchsde_ua import expectation
from torchsde_ua.problems import HenonHeiles

from ...support import Plain, assert_close, ode, one_warning
from .exact_means import RATE, growing, relaxed, relaxing

ONE = torch.ones(1, dtype=torch.float64)


def covers(result, truth):
    assert ((result.mean - torch.as_tensor(truth)).abs() <= result.error).all(), f"{truth} is outside\n{result}"


def moments(y):
    return torch.cat((y, y**2), 1)


@pytest.mark.study
def test_every_time_is_covered_on_and_off_the_mesh():
    ts = [0, 0.013, 0.25, 0.4, 0.77, 1]
    result = expectation(relaxing(), ONE, ts, moments, atol=2e-4)
    laws = [(1.0, 0.0), *(relaxed(t) for t in ts[1:])]
    truth = torch.tensor([[mean, mean**2 + deviation**2] for mean, deviation in laws])
    covers(result, truth)
    assert result.converged
    assert result.error.max() <= 2e-4
    assert not result.error[0].any()


@pytest.mark.study
def test_it_needs_a_hundredth_of_the_random_paths():
    result = expectation(HenonHeiles(2**-10), torch.full((4,), 0.7), [0, 1], atol=1e-4)
    ys = torchsde.sdeint(HenonHeiles(2**-10), torch.full((1000, 4), 0.7), [0, 1], method="ua_rk2", dt=1 / 8)
    assert result.converged
    assert result.paths < (1.96 * ys[-1].std(0).max() / 1e-4) ** 2 / 100


def test_an_output_inside_the_first_step_has_its_error():
    ts = torch.tensor([0, 0.05, 1])
    covers(expectation(Plain(lambda t, y: -6 * y), ONE, ts, atol=0.01), torch.exp(-6 * ts)[:, None])


def test_steps_that_end_at_jumps_are_refined_too():
    """The solves at a quarter, an eighth and a sixteenth of the span all take the same 16 steps."""
    rates, ts = 1 + 2 * torch.rand(16), torch.linspace(0, 1, 17)
    sde = Plain(lambda t, y: rates[(16 * t).long().clamp(max=15)] * y)
    truth = torch.cat((torch.zeros(1), rates.cumsum(0) / 16)).exp()[:, None]
    covers(expectation(sde, ONE, ts, atol=0.05), truth)


@pytest.mark.parametrize("tones", [(1,), (1, 2**0.5)], ids=len)
def test_an_error_that_is_the_same_at_every_step_is_seen(tones):
    """The drive is too weak for a solve to warn, and too strong for `ua_rk2` at this tolerance."""

    def f(t, y, xp=torch):
        return 30 * sum(xp.cos(600 * tone * t) for tone in tones) * y - y**3

    result = expectation(Plain(f), ONE, [0, 0.25], atol=2e-5, max_paths=3000)
    covers(result, ode(lambda t, y: f(t, y, np), [1.0], [0, 0.25]))
    assert result.converged


@pytest.mark.study
@pytest.mark.parametrize(("size", "rate", "atol"), [(100, 3000, 3e-4), (15, 500, 2e-5)], ids=["borne", "resolved"])
def test_such_an_error_in_a_velocity_counts_for_the_position(size, rate, atol):
    def f(t, y, xp=torch):
        return xp.stack((y[..., 1], (size * xp.cos(rate * t) - 1) * y[..., 0]), -1)

    named = {"atol": atol, "method": "ua_rk2", "max_paths": 3000}
    result = expectation(Plain(f), torch.tensor([1.0, 0]), [0, 0.5], lambda y: y[:, 0], **named)
    covers(result, ode(lambda t, y: f(t, y, np), [1.0, 0], [0, 0.5], rtol=1e-9)[:, 0])
    assert result.converged


@pytest.mark.study
def test_float32_rounding_in_a_resolved_period_does_not_call_for_ever_shorter_steps():
    sde = Plain(lambda t, y: y * (1 - y) + 4 * torch.cos(RATE * t), lambda t, y: 0.2 * y)
    named = {"atol": 2e-3, "method": "ua_stroboscopic", "max_steps": 128}
    result = expectation(sde, 2 * ONE.float(), [0, 1], lambda y: y[:, 0] ** 2, **named)
    assert result.converged
    assert result.dt >= 1 / 64


@pytest.mark.study
@pytest.mark.parametrize("method", [None, "ua_rk2"])
def test_it_follows_the_seed_and_not_the_batches(method, monkeypatch):
    from torchsde_ua._tools.expectation import problem

    def run(seed):
        torch.manual_seed(seed)
        y0 = distributions.Gamma(torch.tensor([20.0]), 20.0)
        return expectation(growing(0.2), y0, [0, 0.3, 1], atol=0.04, method=method).mean, torch.rand(())

    first, after = run(1)
    assert torch.equal(first, run(1)[0])
    assert not torch.equal(first, run(2)[0])
    sizes, solve = [], problem.Integrand.solve
    monkeypatch.setattr(problem, "_BATCH_PATHS", 16 * 23)
    monkeypatch.setattr(problem.Integrand, "solve", lambda *a, **k: sizes.append(len(a[2])) or solve(*a, **k))
    again, still_after = run(1)
    assert_close(again, first, 1e-13)
    assert max(sizes) == 23
    assert after == still_after


@pytest.mark.parametrize(
    "make",
    [
        lambda: distributions.Normal(torch.tensor([[1.0, 2.0]]), 0.3),
        lambda: distributions.Independent(distributions.LogNormal(torch.zeros(2), 0.3), 1),
        lambda: distributions.MultivariateNormal(torch.ones(2), torch.tensor([[0.2, 0.1], [0.1, 0.1]])),
        lambda: distributions.Dirichlet(torch.tensor([2.0, 3.0])),
        lambda: distributions.Bernoulli(0.3),
    ],
)
def test_a_random_start(make):
    y0 = make()
    result = expectation(Plain(lambda t, y: -y), y0, [0, 0.5], lambda y: y**2, atol=0.04)
    covers(result, torch.tensor([[1], [math.exp(-1)]]) * (y0.mean**2 + y0.variance).reshape(1, -1))


def test_shapes_and_dtypes():
    sde = Plain(lambda t, y: -y, lambda t, y: torch.full_like(y, 0.1))
    result = expectation(
        sde, torch.ones(1, 2).float(), torch.tensor([0, 1]).float(), lambda y: y[:, :, None], atol=0.01
    )
    assert result.mean.shape == result.error.shape == (2, 2, 1)
    assert result.mean.dtype == result.error.dtype == torch.float32
    assert not result.mean.requires_grad
    alone = expectation(sde, ONE, [0.5], lambda y: 3 * y[:, 0])
    assert (alone.mean.tolist(), alone.error.tolist(), alone.converged) == ([3], [0], True)


def test_a_complex_state():
    sde = Plain(lambda t, y: 1j * (1 + 3 * torch.cos(RATE * t)) * y, lambda t, y: 0.5j * y, sde_type="stratonovich")
    result = expectation(sde, ONE + 0j, [0, 1], atol=2e-3)
    covers(result, torch.tensor([[1], [np.exp(1j - 0.125)]]))
    assert "mean[0].imag" in str(result)


def test_a_diffusion_that_oscillates_within_a_step():
    sde = Plain(lambda t, y: -y, lambda t, y: (0.3 + 0.5 * torch.cos(RATE * t)).expand_as(y))
    variance = (0.3**2 + 0.5**2 / 2) * (1 - math.exp(-2)) / 2
    covers(expectation(sde, 0 * ONE, [0, 1], moments, atol=0.02), [[0, 0], [0, variance]])


def test_steps_that_are_unstable_at_first_are_left_behind_in_silence():
    sde = Plain(lambda t, y: -3 * y - y**3, lambda t, y: torch.full_like(y, 0.5))
    x = np.linspace(-3, 3, 601)
    density = np.exp(-(3 * x**2 + x**4 / 2) / 0.25)
    result = expectation(sde, 2 * ONE, [0, 12], lambda y: y[:, 0] ** 2, atol=0.01)
    covers(result, [4, density @ x**2 / density.sum()])
    assert result.converged


def test_a_given_step_is_kept_and_its_error_is_in_the_bar():
    def run(atol):
        return expectation(growing(0.2), ONE, [0, 1], method="ua_integral", dt=0.3, atol=atol)

    result, _ = one_warning("a step near dt=.*lower `dt`", lambda: run(1e-3))
    assert (result.converged, result.method, result.dt) == (False, "ua_integral", 0.3)
    assert result.mean[-1] < math.exp(0.3) - 0.01
    covers(result, [[1], [math.exp(0.3)]])
    assert run(0.1).converged


def test_the_limit_on_paths():
    def run():
        return expectation(growing(0.5), ONE, [0, 1], lambda y: y[:, 0] > 1, atol=1e-4, max_paths=5000)

    result, _ = one_warning(r"about \S+ to \S+ paths: raise `max_paths`", run)
    assert not result.converged
    assert 2500 < result.paths <= 5000
    covers(result, [0, ndtr(0.175 / 0.5)])


def test_the_limit_on_steps():
    def run(most):
        return expectation(Plain(lambda t, y: y), ONE, [0, 1], atol=1e-6, method="ua_rk2", max_steps=most)

    result, text = one_warning("raise `max_steps` from 16 to", lambda: run(16))
    assert (result.converged, result.dt) == (False, 1 / 16)
    covers(result, [[1], [math.e]])
    assert run(int(text.split()[-1].rstrip("."))).converged


def test_a_tolerance_below_rounding():
    def run():
        return expectation(Plain(lambda t, y: -y), ONE.float(), [0, 0.01], atol=1e-10)

    result, _ = one_warning("use float64", run)
    assert not result.converged
    assert result.paths < 10**4


@pytest.mark.parametrize("through_the_state", [False, True])
def test_an_event_that_no_path_reached_is_not_certain(through_the_state):
    def f(t, y):
        return torch.stack((-y[:, 0], (y[:, 0] > 9).to(y)), 1)

    sde = Plain(f, lambda t, y: y.new_tensor([0.5, 0]).expand_as(y))
    fn = (lambda y: y[:, 1]) if through_the_state else (lambda y: y[:, 0] > 9)
    result = expectation(sde, torch.zeros(2), [0, 1], fn, atol=1e-3)
    assert result.mean[-1] == 0
    assert 3 / result.paths < result.error[-1] <= 1e-3
    result, _ = one_warning(
        "rare event.*give `atol`",
        lambda: expectation(sde, torch.zeros(2), [0, 1], fn, atol=0, rtol=0.1, max_paths=8000),
    )
    assert not result.converged


def test_a_warning_of_the_solves_comes_once():
    sde = Plain(lambda t, y: torch.cos(RATE * t).sign() * y + 1, period=1 / 64)
    named = {"atol": 0.1, "method": "ua_rk2", "dt": 1 / 4, "options": {"harmonics": 1}}
    result, text = one_warning("harmonics", lambda: expectation(sde, ONE, [0, 1], **named))
    lines = text.splitlines()
    assert len(set(lines)) == len(lines)
    assert not result.converged


def test_it_prints_plots_pickles_and_shows_progress(capsys):
    result = expectation(growing(0.2), ONE, torch.linspace(0, 1, 17), moments, atol=0.02, progress=True)
    (bar,) = capsys.readouterr().err.strip().split("\n")
    assert "expectation: 100%|" in bar
    lines = str(pickle.loads(pickle.dumps(result))).splitlines()
    time, mean, _, error, *_ = lines[-3].split()
    assert (float(time), len(lines)) == (1, 14)
    assert abs(float(mean) - result.mean[-1, 0]) <= 0.1 * float(error)
    assert f"converged: {result.method}, dt={result.dt:.4g}, {result.paths:,} paths" in lines[-1]

    (ax,) = result.plot().axes
    assert_close(result.mean[:, 1], ax.lines[1].get_ydata(), 0)
    assert_close((result.mean + result.error)[-1, 1], ax.collections[1].get_paths()[0].vertices[:, 1].max(), 1e-15)


def noisy(f, g=lambda t, y: torch.ones_like(y)):
    return {"sde": Plain(f, g)}


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"y0": torch.ones(5, 1)}, "one state"),
        ({"y0": distributions.Normal(torch.ones(5, 1), 1)}, "one state"),
        ({"y0": [1.0]}, "tensor or a torch distribution"),
        ({"y0": torch.tensor([1])}, "dtype"),
        ({"y0": ONE * math.nan}, "finite"),
        ({"ts": [1, 0]}, "^Evaluation times"),
        (noisy(lambda t, y: -torch.ones(100, 1) * y), "batch size"),
        (noisy(lambda t, y: torch.ones(19, 1)), "batch size"),
        (noisy(lambda t, y: y, lambda t, y: torch.ones(1, 1)), "batch size"),
        (noisy(lambda t, y: y.mean(0) - y), "drift couples the paths"),
        (noisy(lambda t, y: (y > 3).double().mean(0) - 0 * y), "couples the paths"),
        (noisy(lambda t, y: y.mean(0) - y if 0.5 < t < 0.6 else -y), "couples the paths"),
        (noisy(lambda t, y: -y, lambda t, y: torch.linspace(0, 1, len(y))[:, None]), "couples the paths"),
        ({"fn": lambda y: y.mean(0)}, r"to \(paths, \.\.\.\)"),
        ({"fn": lambda y: y.sum()}, r"to \(paths, \.\.\.\)"),
        ({"fn": lambda y: y[:, 0] * y}, r"to \(paths, \.\.\.\)"),
        ({"fn": lambda y: (y, y)}, "one tensor"),
        ({"fn": lambda y: (y - y.mean()) ** 2}, "`fn` couples"),
        ({"fn": 3}, "function"),
        ({"fn": lambda y: (y - 1).log(), "dt": 0.25}, "`fn` stopped being finite"),
        ({**noisy(lambda t, y: 4 * y**2), "max_steps": 256}, "path stopped being finite.*max_steps"),
        *[({"atol": bad}, "tolerances") for bad in (0, -1e-3, math.nan, math.inf, "1e-3", None, True)],
        ({"rtol": -1}, "tolerances"),
        ({"dt": 0}, "`dt`"),
        ({"max_paths": 10}, "`max_paths`"),
        ({"max_steps": math.nan}, "`max_steps`"),
        ({"method": "rk2"}, "`method`"),
        ({"options": {"compil": True}}, "Did you mean 'compile'"),
        ({"distributed": True}, "process group"),
    ],
)
def test_what_it_refuses(change, match):
    with pytest.raises(ValueError, match=match):
        expectation(**{"sde": growing(0.2), "y0": ONE, "ts": [0, 1], "atol": 0.1, **change})
