"""The gradient of the mean, against that of a closed form."""

import pytest
import torch
from torch import distributions

from torchsde_ua import expectation

from ...support import Plain, assert_close
from .exact_means import RATE


def relaxing(k, sigma):
    return Plain(lambda t, y: (torch.cos(RATE * t) - k) * y, lambda t, y: sigma.expand_as(y))


def second_moment(k, sigma, start_squared):
    """At t = 1, to 1e-5."""
    return start_squared * torch.exp(-2 * k) + sigma**2 * (1 - torch.exp(-2 * k)) / (2 * k)


def leaves(*values):
    return [torch.tensor(value, requires_grad=True) for value in values]


def same_gradients(ours, exact, inputs, tolerance):
    for a, b in zip(*(torch.autograd.grad(x, inputs, retain_graph=True) for x in (ours, exact))):
        assert_close(a, b, tolerance)


@pytest.mark.study
def test_in_the_sde_the_start_and_fn():
    inputs = k, sigma, y0, scale = leaves(0.8, 0.5, [1.2], 2.0)
    result = expectation(relaxing(k, sigma), y0, [0, 0.01, 1], lambda y: scale * y[:, 0] ** 2, atol=1e-3)
    assert not result.error.requires_grad
    exact = scale * (second_moment(k, sigma, y0[0] ** 2) + y0[0] ** 2)
    same_gradients(result.mean[-1] + result.mean[0], exact, inputs, 3e-3)
    # The mean is linear in `scale`, so this holds to rounding if the replay gives every level its weight.
    assert_close(scale * torch.autograd.grad(result.mean[-1], scale)[0], result.mean[-1], 1e-13)


@pytest.mark.study
def test_in_a_distribution():
    k, sigma, centre, width, chance = leaves(0.8, 0.1, [1.2], [0.3], [0.4])
    for law, inputs, tolerance in (
        (distributions.Normal(centre, width), (centre, width), 5e-3),
        (distributions.Bernoulli(chance), (chance,), 0.03),  # its draws carry no gradient
    ):
        result = expectation(relaxing(k, sigma), law, [0, 1], lambda y: y[:, 0] ** 2, atol=0.05)
        exact = second_moment(k, sigma, (law.mean**2 + law.variance)[0])
        same_gradients(result.mean[-1], exact, (k, *inputs), 2 * tolerance)


@pytest.mark.study
def test_derived_tensors_and_hooks_count_once():
    (raw,) = leaves(-0.2)
    k = raw.exp()
    k.register_hook(lambda gradient: 0.5 * gradient)
    raw.register_hook(lambda gradient: 3 * gradient)
    derived, free = (k, raw, raw.cos()[None]), leaves(k.item(), raw.item(), [raw.cos().item()])

    def mean(k, sigma, y0):
        torch.manual_seed(0)
        return expectation(relaxing(k, sigma), y0, [0, 1], lambda y: y[:, 0] ** 2, atol=0.01).mean[-1]

    chained = sum((x * slope).sum() for x, slope in zip(derived, torch.autograd.grad(mean(*free), free)))
    same_gradients(mean(*derived), chained, (raw, k), 1e-12)


@pytest.mark.study
def test_torch_func_and_forward_mode_agree_with_backward():
    def mean(k):
        torch.manual_seed(0)
        named = {"atol": 0.02, "method": "ua_rk2"}  # the exact linear route is off under `torch.func`
        return expectation(relaxing(k, k / 2), torch.ones(1), [0, 1], lambda y: y[:, 0] ** 2, **named).mean[-1]

    (k,) = leaves(0.8)
    (expected,) = torch.autograd.grad(mean(k), k)
    assert_close(torch.func.grad(mean)(k.detach()), expected, 1e-10)
    assert_close(torch.func.jvp(mean, (k.detach(),), (torch.ones(()),))[1], expected, 1e-10)


class Model(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.raw, self.force = torch.nn.Parameter(torch.tensor(0.0)), 0.0

    def f(self, t, y):
        return self.force - self.k * y

    def g(self, t, y):
        return torch.full_like(y, 0.1)

    def forward(self):
        self.k = self.raw.exp()
        return expectation(self, torch.ones(1), [0, 1], atol=0.01).mean[-1, 0]


def test_a_module_may_derive_its_tensors_again_but_not_change():
    model = Model()
    (model() + model()).backward()
    assert_close(model.raw.grad, -2 / torch.e, 2e-3)
    mean, model.force = model(), 1.0
    with pytest.raises(RuntimeError, match="has changed"):
        mean.backward()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(model(), model.raw, create_graph=True)


def test_the_forward_pass_keeps_no_paths():
    saved, (k, sigma) = [], leaves(0.8, 0.5)
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()) or x, lambda x: x):
        result = expectation(relaxing(k, sigma), torch.ones(1), [0, 1], atol=0.01)
    assert result.mean.requires_grad
    assert max(saved) < 1024
