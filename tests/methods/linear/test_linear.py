"""Linear SDEs, which `ua_collocation` takes by their exact flow."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import torch
import torchsde

import torchsde_ua
from torchsde_ua._equation.degree import NONLINEAR, ZERO, degree_in_state

from ... import noise_free
from ...support import TAU, Plain, assert_close, brownian, ode
from ...truths import Linear, periodic_flow

METHOD = "ua_collocation"


def solve(sde, y0, ts=(0, 1), dt=1 / 4, bm=None, sdeint=torchsde.sdeint, **options):
    return sdeint(sde, y0, ts, bm, METHOD, dt=dt, options=options)


def written_in_place(t, y):
    out = torch.zeros_like(y)
    out[:, 0] = y[:, 1] * t
    out[:, 1] += 3
    return out


def squared_in_place(t, y):
    out = y.clone()
    out[:, 0] *= y[:, 1]
    return out


TRAINED = torch.zeros(2, requires_grad=True)
DEGREES = [
    (lambda t, y: torch.zeros_like(y), ZERO),
    (lambda t, y: (0 * y.sin())[:, [1, 0]] * t, ZERO),
    (lambda t, y: torch.zeros(2) * y.exp(), ZERO),
    (lambda t, y: 0 * y + 1, 0),
    (lambda t, y: torch.full_like(y, 0.1), 0),
    (lambda t, y: torch.zeros_like(y).cos(), 0),
    (lambda t, y: torch.nn.functional.pad(0 * y[:, :1], (0, 1), value=2.0), 0),
    (lambda t, y: torch.where(t > 1, 0 * y, 2.0), 0),
    (lambda t, y: TRAINED * y, 1),
    (lambda t, y: torch.where(t % 1 < 0.5, y.flip(1) / t.exp(), 1 - y), 1),
    (lambda t, y: y @ torch.ones(2, 2) + t, 1),
    (written_in_place, 1),
    (squared_in_place, NONLINEAR),
    (lambda t, y: y * y.flip(1), NONLINEAR),
    (lambda t, y: 1 / y, NONLINEAR),
    (lambda t, y: torch.where(y > 0, y, 0), NONLINEAR),
    (lambda t, y: y.long().double(), NONLINEAR),
    (lambda t, y: y.relu(), NONLINEAR),
]


@pytest.mark.parametrize(("f", "degree"), DEGREES)
def test_degree(f, degree):
    from torchsde_ua._equation.recording import record

    assert degree_in_state(record(f, torch.tensor(0.3), torch.ones(3, 2))[0]) == degree


@pytest.mark.parametrize("period", [3, 0.25, 0.0123, 1e-6])
def test_a_periodic_drive_is_exact(period):
    sde, ts = Linear("additive", "ito", period), [0, 0.1, 0.77, 1]
    sde.g = lambda t, y: torch.zeros(len(y), 2, 1)

    def matrix(t):
        return sde.A[0] + math.cos(TAU * t / period) * sde.A[1] + math.sin(2 * TAU * t / period) * sde.A[2]

    want = [(periodic_flow(matrix, period, t) @ np.append(sde.y0, 1))[:2] for t in ts[1:]]
    assert_close(solve(sde, torch.tensor(sde.y0)[None], ts)[1:, 0], np.array(want), 1e-9 if period < 1e-5 else 1e-10)


def mathieu(w):
    return Plain(
        lambda t, y: torch.stack((y[:, 1], 0.15 * w * w * torch.cos(w * t) * y[:, 0]), 1),
        lambda t, y: torch.tensor([[0.0], [1.0]]).expand(len(y), 2, 1),
        "additive",
    )


def test_an_ion_trap_is_exact_in_law():
    def rhs(t, z):
        a, m, c = np.array([[0, 1], [0.15 * math.cos(t), 0]]), z[:4].reshape(2, 2), z[4:].reshape(2, 2)
        return np.append(a @ m, a @ c + c @ a.T + np.diag([0, 1.0]))

    step, added = ode(rhs, np.append(np.eye(2), np.zeros(4)), [0, TAU], rtol=1e-13, atol=1e-14)[-1].reshape(2, 2, 2)
    mean, covariance, w = np.array([1.0, 0]), np.zeros((2, 2)), 5000 * TAU
    for _ in range(5000):
        mean, covariance = step @ mean, step @ covariance @ step.T + added
    got = noise_free.gaussian_moments(mathieu(w), METHOD, torch.tensor([1.0, 0]), 1, [0, 1], 1 / 3)
    units = np.array([1, w])
    assert np.abs(got[0] / units - mean).max() < 1e-8
    assert np.abs(got[1] / np.outer(units, units) * w**3 - covariance).max() < 1e-8 * covariance.max()


def test_the_cost_does_not_depend_on_the_cycles():
    def samples(cycles):
        found = torchsde_ua.explain(mathieu(cycles * TAU), torch.ones(2, 2), [0, 1], method=METHOD)
        return int(found.rows["samples of f"].split()[0].replace(",", ""))

    assert samples(10**6) < 2 * samples(10**3)


def test_a_switched_converter():
    def generator(on):
        return np.array([[-1400, -45_000, on * 540_000], [1e4, -4000, 0], [0, 0, 0]])

    def f(t, y):
        a = torch.tensor(generator(0)[:2, :2])
        return y @ a.T + (t * 5e5 % 1 < 0.42) * y.new_tensor([540_000, 0])

    cycle = scipy.linalg.expm(generator(0) * 0.58 / 5e5) @ scipy.linalg.expm(generator(1) * 0.42 / 5e5)
    assert_close(
        solve(Plain(f), torch.zeros(1, 2), [0, 5e-3], 1e-5)[-1, 0], np.linalg.matrix_power(cycle, 2500)[:2, 2], 1e-9
    )


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e7])
@pytest.mark.parametrize("w", [2, 1e3])
def test_a_stiff_decay_with_noise(rate, w):
    sde = Plain(lambda t, y: rate * (torch.cos(w * t) - y), lambda t, y: 0 * y + rate**0.5)
    mean, variance = noise_free.gaussian_moments(sde, METHOD, torch.zeros(1), 1, [0, 1], 1 / 2)
    assert mean.item() == pytest.approx((rate / (rate + 1j * w) * np.exp(1j * w)).real, abs=1e-9)
    assert variance.item() == pytest.approx(0.5, abs=1e-8)


@pytest.mark.parametrize("w", [1e3, 1e5])
def test_a_spring_that_stiffens(w):
    k = (w * w / 10) ** (1 / 3)
    ai, slope, _, _ = scipy.special.airy(-k * (np.array([0, 0.5, 1]) + 10))
    want = np.stack((ai, -k * slope / w), 1) / abs(ai[0] + 1j * k * slope[0] / w)
    sde = Plain(lambda t, y: w * torch.stack((y[:, 1], -(1 + t / 10) * y[:, 0]), 1))
    assert_close(solve(sde, torch.tensor(want[:1]), [0, 0.5, 1])[:, 0], want, 1e-12 * w)


def test_a_rate_for_each_path_and_its_gradient():
    rates = torch.linspace(40, 900, 7).requires_grad_()
    ys = solve(Plain(lambda t, z: 1j * (rates[:, None] + 300 * torch.cos(500 * t)) * z), torch.ones(7, 1) + 0j)
    phases = rates.detach() + 0.6 * math.sin(500)
    assert_close(ys[-1, :, 0].real, phases.cos(), 1e-10)
    assert_close(torch.autograd.grad(ys[-1].real.sum(), rates)[0], -phases.sin(), 1e-9)


def test_paths_that_are_coupled_linearly():
    y0 = torch.tensor([[1.0], [2.0], [6.0]])
    assert_close(solve(Plain(lambda t, y: y.mean(0) - y), y0)[-1], 3 + (y0 - 3) / math.e, 1e-6)


@pytest.mark.parametrize("route", [{}, {"checkpoint": True}, {"sdeint": torchsde.sdeint_adjoint}, {"compile": True}])
def test_gradient_in_a_pulse_that_starts_at_zero(route):
    class Qubit(torch.nn.Module):
        noise_type, sde_type = "diagonal", "ito"

        def __init__(self):
            super().__init__()
            self.heights = torch.nn.Parameter(torch.zeros(4))

        def f(self, t, y):
            return self.heights[(4 * t).long().clamp(max=3)[None]] * torch.cos(3000 * t) ** 2 * y

        def g(self, t, y):
            return torch.zeros_like(y)

    sde = Qubit()
    for _ in range(2):  # the second pass has other heights
        end = solve(sde, torch.ones(1, 1), [0, 0.6, 1], **route)[-1].log().sum()
        assert_close(
            torch.autograd.grad(end, sde.heights)[0], 1 / 8 + np.diff(np.sin(1500 * np.arange(5))) / 12_000, 1e-9
        )
        sde.heights.data += 0.5


def test_gradient_in_the_noise():
    scale, rate = (torch.tensor(x, requires_grad=True) for x in (0.7, 30.0))
    sde = Plain(lambda t, y: rate * torch.stack((y[:, 1], -y[:, 0] - y[:, 1] / 9), 1), lambda t, y: 0 * y + scale)

    def loss():
        torch.manual_seed(0)
        return solve(sde, torch.ones(5, 2), [0, 0.4, 1]).square().sum()

    for parameter, gradient in zip((scale, rate), torch.autograd.grad(loss(), (scale, rate))):
        values = []
        for shift in (1e-6, -2e-6):
            parameter.data += shift
            values.append(loss().item())
        parameter.data += 1e-6
        assert gradient.item() == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("given_bm", [False, True])
def test_joint_law_of_the_outputs(given_bm):
    sde, paths = Plain(lambda t, y: -20 * y, lambda t, y: 0 * y + 40**0.5), 20_000
    ys = solve(sde, torch.zeros(paths, 1), [0, 0.5, 0.53, 0.6], 1, brownian(paths, 1) if given_bm else None)[1:, :, 0]
    assert_close(ys.cov(), np.exp(-20 * np.abs(np.subtract.outer([0.5, 0.53, 0.6], [0.5, 0.53, 0.6]))), 0.04)


@pytest.mark.study
@pytest.mark.parametrize("w", [300.0, 1e5])
@pytest.mark.parametrize("turns", [False, True])
def test_dephasing_in_the_laboratory_frame(w, turns):
    """A field along z dephases a spin at the rate 1/2. One along x, which the spin sees turning, relaxes it."""
    spin = torch.tensor([[0, 1], [1, 0]] if turns else [[1, 0], [0, -1]]) + 0j
    sde = Plain(
        lambda t, z: -0.5j * w * z * torch.tensor([1, -1]),
        lambda t, z: -0.5j * (z @ spin)[..., None],
        "scalar",
        "stratonovich",
    )
    z = solve(sde, torch.tensor([[0.8, 0.6 + 0j]]).repeat(8000, 1), dt=1 / 8)[-1]
    coherence, inversion = (z[:, 0] * z[:, 1].conj()).mean().abs(), (z.abs().square() @ torch.tensor([1.0, -1])).mean()
    assert_close(
        torch.stack((coherence, inversion)),
        [0.48 * math.exp(-0.25), 0.28 * math.exp(-0.5)] if turns else [0.48 * math.exp(-0.5), 0.28],
        0.02,
    )


def test_float32():
    ys = solve(
        Plain(lambda t, y: 500 * torch.stack((y[:, 1], -y[:, 0]), 1)), torch.tensor([[1.0, 0]], dtype=torch.float32)
    )
    assert ys.dtype == torch.float32
    assert_close(ys[-1, 0], [math.cos(500), -math.sin(500)], 1e-6)


def test_a_coupling_that_no_sample_of_the_drift_shows():
    y0, sde = torch.linspace(0, 2, 20)[:, None], Plain(lambda t, y: (t > 0.9) * 10.0 * (y.mean(0) - y))
    end = torchsde.sdeint(sde, y0, [0, 1], method="ua_collocation", dt=0.05)[-1]
    assert_close(end, 1 + (y0 - 1) / math.e, 1e-4)


@pytest.mark.parametrize("cut", [torch.Tensor.detach, torch.no_grad()(torch.clone)])
def test_the_gradient_stops_where_the_drift_cuts_it(cut):
    y0 = torch.ones(1, 1, requires_grad=True)
    end = torchsde.sdeint(Plain(lambda t, y: 2 * cut(y) - y), y0, [0, 1], method="ua_collocation", dt=0.1)[-1]
    assert_close(torch.cat((end, *torch.autograd.grad(end, y0)))[:, 0], [math.e, 1 / math.e], 1e-5)
