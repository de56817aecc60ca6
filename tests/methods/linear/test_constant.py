"""A large linear drift with constant coefficients, against its eigenvectors."""

import numpy as np
import pytest
import torch
import torchsde

import torchsde_ua

from ...support import Plain, assert_close

SIZE = 100
PLACES = np.arange(1, SIZE + 1) / (SIZE + 1)
MODES = np.sin(np.pi * np.outer(PLACES, range(1, SIZE + 1))) * (2 / (SIZE + 1)) ** 0.5
RATES = (2 * (SIZE + 1) * np.sin(np.pi * PLACES / 2)) ** 2


def rod(conductivity=1.0, noise=0.0):
    def f(t, y):
        padded = torch.nn.functional.pad(y, (1, 1))
        return conductivity * (SIZE + 1) ** 2 * (padded[:, 2:] - 2 * y + padded[:, :-2])

    return Plain(f, lambda t, y: torch.full_like(y, noise))


def cooled(t):
    return MODES @ (np.exp(-RATES * t) * MODES.sum(0))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
def test_a_rod_cools_in_one_step_an_output(dtype, tolerance):
    ts = [0, 1e-4, 0.1, 0.2, 0.5]
    ys = torchsde.sdeint(rod(), torch.ones(1, SIZE, dtype=dtype), ts, method="ua_collocation", dt=1)
    assert_close(ys[:, 0], np.stack([cooled(t) for t in ts]), tolerance)


def test_each_mode_gets_its_variance():
    ys = torchsde.sdeint(rod(noise=0.3), torch.zeros(4000, SIZE), [0, 0.1], method="ua_collocation", dt=1)
    variances = 0.09 * (1 - np.exp(-0.2 * RATES)) / (2 * RATES)
    assert_close((ys[-1] @ torch.tensor(MODES)).var(0) / torch.tensor(variances), 1, 5 * (2 / 4000) ** 0.5)


def test_the_gradient_in_the_conductivity():
    conductivity = torch.ones((), requires_grad=True)
    ys = torchsde.sdeint(rod(conductivity), torch.ones(1, SIZE), [0, 0.1], method="ua_collocation", dt=1)
    truth = (-0.1 * RATES * np.exp(-0.1 * RATES) * MODES.sum(0) ** 2).sum()
    assert torch.autograd.grad(ys[-1].sum(), conductivity)[0].item() == pytest.approx(truth, rel=1e-7)


def test_ua_auto_takes_the_exponential_where_short_steps_would_be_many():
    found = torchsde_ua.explain(rod(1e4), torch.ones(1, SIZE), [0, 1e-5, 1])
    assert "exact flow" in found.rows["method"]
    assert_close(found.ys[1, 0], cooled(0.1), 1e-6)
