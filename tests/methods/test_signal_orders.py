"""The weak order of `ua_rk2` on each kind of signal, as the worst case over its speed. `pytest -rP` prints it."""

import functools

import numpy as np
import pytest
import torch

from .. import noise_free
from ..signals import A0, A1, SIGNALS, Y0, cell_means, cell_moments, flow, in_torch, linear_drift, linear_truth
from ..support import TAU, Plain, slope

pytestmark = pytest.mark.study

STEPS = [1 / 8, 1 / 16, 1 / 32]
G0, G1 = np.array([0.2, 0.7]), np.array([0.5, -0.3])  # the noise is G0, or G0 + s(t) G1 if it oscillates


@functools.cache
def exact_covariance(name, w, oscillates):
    """Lyapunov's equation for (vec C, 1), on the fine grid."""
    means, squares = cell_moments(name, w)

    def lyapunov(a):
        return np.pad(np.kron(a, np.eye(2)) + np.kron(np.eye(2), a), (0, 1))

    generators = lyapunov(A0) + means[:, None, None] * lyapunov(A1)
    generators[:, :4, 4] = np.kron(G0, G0)
    if oscillates:
        generators[:, :4, 4] += np.outer(means, np.kron(G0, G1) + np.kron(G1, G0)) + np.outer(squares, np.kron(G1, G1))
    return flow(generators / len(means))[:4, 4].reshape(2, 2)


@pytest.mark.parametrize(
    ("name", "oscillates"), [*((name, False) for name in SIGNALS), ("tones", True), ("chirp", True)]
)
def test_weak_order_two(name, oscillates):
    def error(h, w):
        signal, g0, g1 = in_torch(name, w), torch.tensor(G0), torch.tensor(G1)

        def g(t, y):
            return (g0 + signal(t) * g1 if oscillates else g0).expand(len(y), 2)[..., None]

        sde = Plain(linear_drift(signal), g, "additive")
        mean, covariance = noise_free.gaussian_moments(
            sde, "ua_rk2", torch.tensor(Y0), 1, [0, 1], h, 1500 if oscillates else 200
        )
        errors = mean - linear_truth(cell_means(name, w)), covariance - exact_covariance(name, w, oscillates)
        return max(np.abs(x).max() for x in errors)

    # A diffusion that makes under a tenth of a cycle in a step is taken at its midpoint, whose worst case has order 1.
    speeds = (8.0, 16 * TAU, 700.0, 1024 * TAU)[oscillates:]
    # Steps end at the seven jumps of the phase, so `dt` is the usual step only if it is much shorter than 1/7.
    steps = [h / 4 for h in STEPS] if name == "phase jumps" else STEPS
    worst = [max(error(h, w) for w in speeds) for h in steps]
    print(f"slope {name}{', in g too' * oscillates}: {slope(steps, worst):.2f}", *(f"{e:.1e}" for e in worst))
    assert slope(steps, worst) >= 1.8
