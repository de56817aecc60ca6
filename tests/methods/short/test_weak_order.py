"""One short step against the Itô-Taylor expansion of a mean, E φ = φ + h Lφ + h² L²φ / 2 + O(h³)."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsde_ua._engine.short.noise import SPLIT, Bridged, Seeded
from torchsde_ua._methods.short.runge_kutta import DORMAND_PRINCE_5, DORMAND_PRINCE_8, HEUN
from torchsde_ua._methods.short.scheme import ShortScheme
from torchsde_ua._methods.short.splitting import Additive, Maruyama, Ninomiya, Platen

from ...support import ode, slope

START, Y0 = 0.3, [0.4, -0.7]


def drift(t, y):
    return torch.stack((y[..., 1] * torch.cos(t) - y[..., 0] ** 3, torch.sin(y[..., 0] + 2 * t)), -1)


def matrix(*rows):
    return torch.stack([torch.stack(row, -1) for row in rows], -2)


DIFFUSIONS = {
    "additive": lambda t, a, b: matrix((1 + t * t + 0 * a, t.sin() + 0 * a), (0.3 + 0 * a, (2 * t).cos() + 0 * a)),
    "scalar": lambda t, a, b: matrix(((b + t).cos(),), (a * b,)),
    "own": lambda t, a, b: matrix(((a + t).cos(), 0 * a), (0 * a, 1 + b * b / 2)),
    "general": lambda t, a, b: matrix(((b + t).cos(), a * b), (a.sin(), 1 + a * a / 2)),
}


def observable(t, y):
    return torch.sin(y[0] + 0.7 * y[1]) + y[0] * y[1] ** 2


def generator(diffusion, stratonovich):
    def g(t, y):
        return diffusion(t, *y.unbind(-1))

    def apply(function):
        def applied(t, y):
            velocity = drift(t, y)
            if stratonovich:
                velocity = velocity + torch.einsum("ijk,kj->i", torch.func.jacrev(g, 1)(t, y), g(t, y)) / 2
            in_time, in_state = torch.func.jacrev(function, (0, 1))(t, y)
            curvature = torch.func.jacrev(torch.func.jacrev(function, 1), 1)(t, y)
            return in_time + velocity @ in_state + (g(t, y) @ g(t, y).T * curvature).sum() / 2

        return applied

    return apply


def mean_after_a_step(scheme, diffusion, h):
    """By Gauss-Hermite cubature over all normal numbers of the step."""
    channels = diffusion(torch.tensor(0.0), *torch.tensor(Y0)).shape[1]
    # Rules of two sizes keep the increments of the two halves away from 0, where their signs are not defined.
    rules = [np.polynomial.hermite_e.hermegauss(4 + row % 2) for row in range(scheme.rows) for _ in range(channels)]
    nodes, weights = (torch.tensor(list(itertools.product(*column))) for column in zip(*rules))
    z, weights = nodes.view(-1, scheme.rows, channels).unbind(1), weights.prod(1)
    times = torch.tensor([START + h * node for node in scheme.flow.nodes]).unbind()

    def g(t, y, v):
        return (diffusion(t, *y.unbind(1)) @ v[..., None])[..., 0]

    y, _ = scheme.advance(drift, g, times, torch.tensor(h), z, torch.tensor([Y0]).repeat(len(nodes), 1))
    return float(observable(0, y.T) @ weights / weights.sum())


@pytest.mark.parametrize(
    ("noise", "splitting", "stratonovich", "order"),
    [
        ("additive", Additive(True), False, 2),
        ("scalar", Platen(1), False, 2),
        ("own", Platen(1), False, 2),
        ("general", Platen(2), False, 2),
        ("scalar", Ninomiya(1), True, 2),
        ("own", Ninomiya(1), True, 2),
        ("general", Ninomiya(2), True, 2),
        ("general", Platen(1), False, 1),
        ("general", Ninomiya(1), True, 1),
        ("general", Maruyama(False), False, 1),
        ("general", Maruyama(True), True, 1),
    ],
)
def test_weak_order(noise, splitting, stratonovich, order):
    apply, point = generator(DIFFUSIONS[noise], stratonovich), (torch.tensor(START), torch.tensor(Y0))
    terms = [float(x(*point)) for x in (observable, apply(observable), apply(apply(observable)))]
    steps, scheme = 2.0 ** -np.arange(8, 12), ShortScheme(DORMAND_PRINCE_5, splitting)
    errors = [mean_after_a_step(scheme, DIFFUSIONS[noise], h) - np.dot(terms, [1, h, h * h / 2]) for h in steps]
    assert slope(steps, np.abs(errors)) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.parametrize(("flow", "longest"), [(HEUN, 0.02), (DORMAND_PRINCE_5, 0.08), (DORMAND_PRINCE_8, 0.25)])
def test_order_without_noise(flow, longest):
    steps, errors, defects = longest / np.array([1, 1.4, 2]), [], []
    for h in steps:
        times = torch.tensor([START + h * node for node in flow.nodes]).unbind()
        y, defect = flow.advance(drift, times, torch.tensor(h), torch.tensor([Y0]), None)
        rhs = lambda t, y: drift(torch.tensor(t), torch.tensor(y)).numpy()  # noqa: E731
        errors.append(np.abs(y[0].numpy() - ode(rhs, Y0, [START, START + h], rtol=3e-14, atol=1e-16)[-1]).max())
        defects.append(float(defect.abs().max()))
    assert slope(steps, errors) > flow.order + 0.5
    assert slope(steps, defects) > flow.defect_order - 0.5


@given(st.integers(0, 2**62), st.integers(0, 10**6), st.integers(2, 3))
def test_the_finer_twin_lies_on_the_same_brownian_path(seed, step, rows):
    like, shape, noise = torch.zeros(()), (rows, 5, 2), Seeded(seed)
    whole = noise.draws(None, step, step + 1, shape, like).computed(like)[0]
    first, second = Bridged(noise).draws(None, 2 * step, 2 * step + 2, shape, like).computed(like)
    (w1, h1), (w2, h2) = ((x[0] * h**0.5, x[1] * (h / 12) ** 0.5) for x, h in ((first, SPLIT), (second, 1 - SPLIT)))
    torch.testing.assert_close(w1 + w2, whole[0])
    area = SPLIT * h1 + (1 - SPLIT) * h2 + ((1 - SPLIT) * w1 - SPLIT * w2) / 2
    torch.testing.assert_close(area, whole[1] / math.sqrt(12))


def test_the_numbers_of_the_finer_twin_are_independent():
    like = torch.zeros(())
    numbers = Bridged(Seeded(1)).draws(None, 0, 4, (3, 100_000, 1), like).computed(like).view(12, -1)
    torch.testing.assert_close(numbers.cov(), torch.eye(12), atol=0.02, rtol=0)
