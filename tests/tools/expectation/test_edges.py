"""Barriers and rare payoffs, where a bar from the samples alone is too small."""

import math

import pytest
import torch
from scipy.stats import norm

from torchsde_ua import expectation

from ...support import Plain, one_warning


@pytest.mark.parametrize("seed", range(3))
def test_first_passage(seed):
    torch.manual_seed(seed)
    sde = Plain(lambda t, y: 0 * y, lambda t, y: (y < 1).to(y.dtype))
    result = expectation(sde, torch.zeros(1), [0, 1], lambda y: y[:, 0] >= 1, atol=0.06)
    assert abs(result.mean[-1] - 2 * norm.sf(1)) <= result.error[-1]


def test_the_gradient_through_a_barrier_gets_a_warning():
    sigma = torch.tensor(1.0, requires_grad=True)
    sde = Plain(lambda t, y: 0 * y, lambda t, y: sigma * (y < 1))
    one_warning("threshold", lambda: expectation(sde, torch.zeros(1), [0, 1], atol=0.2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_rare_payoff_in_large_units(seed):
    torch.manual_seed(seed)
    sde, z = Plain(lambda t, y: 0 * y, lambda t, y: 0 * y + 1000), 3.7
    result = expectation(sde, torch.zeros(1), [0, 1], lambda y: (y[:, 0] - 1000 * z).relu(), atol=0.02)
    exact = 1000 * (math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * norm.sf(z))
    assert abs(result.mean[-1] - exact) <= result.error[-1] <= 0.02
