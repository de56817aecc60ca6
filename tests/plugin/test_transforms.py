"""vmap and torch.compile around a solve, and states of any shape."""

import math

import pytest
import torch
import torchsde
from torch import nn

import torchsde_ua

from ..support import Plain, assert_close

TS = torch.linspace(0, 1, 3, dtype=torch.float64)


class Modulated(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)).double()

    def f(self, t, y):
        return self.net(y) * (1 + torch.sin(200 * t))

    def g(self, t, y):
        return torch.full_like(y, 0.1)

    def forward(self, y0, bm=None, method="ua_rk2"):
        return torchsde.sdeint(self, y0, TS, bm, method, dt=1 / 8)[-1]


def brownian(*shape):
    return torchsde.BrownianInterval(0.0, 1.0, shape, dtype=torch.float64, entropy=1)


@pytest.mark.parametrize("method", ["ua_rk2", "ua_auto"])
def test_an_ensemble_under_vmap_has_the_values_and_gradients_of_a_loop(method):
    models, y0, bm = [Modulated() for _ in range(3)], torch.randn(4, 2).double(), brownian(4, 2)
    want = torch.stack([model(y0, bm, method) for model in models])
    want.square().sum().backward()
    stacked = torch.func.stack_module_state(models)[0]
    got = torch.vmap(lambda own: torch.func.functional_call(models[0], own, (y0, bm, method)))(stacked)
    got.square().sum().backward()
    torch.testing.assert_close(got, want, atol=1e-4, rtol=0)
    for name, weights in stacked.items():
        wanted = torch.stack([model.get_parameter(name).grad for model in models])
        torch.testing.assert_close(weights.grad, wanted, atol=1e-3, rtol=0)


def test_per_sample_gradients_under_vmap():
    model, starts, bm = Modulated(), torch.randn(3, 1, 2).double(), brownian(1, 2)

    def loss(weights, y0):
        return torch.func.functional_call(model, weights, (y0, bm)).square().sum()

    weights = {name: x.detach() for name, x in model.named_parameters()}
    got = torch.vmap(torch.func.grad(loss), (None, 0))(weights, starts)
    for i, y0 in enumerate(starts):
        want = torch.autograd.grad(model(y0, bm).square().sum(), list(model.parameters()))
        torch.testing.assert_close([x[i] for x in got.values()], list(want), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("randomness", "shared"), [("same", True), ("different", False)])
def test_vmap_decides_whether_members_share_their_noise(randomness, shared):
    with torch.no_grad():
        ends = torch.vmap(Modulated(), randomness=randomness)(torch.ones(2, 3, 2).double())
    assert torch.allclose(ends[0], ends[1], atol=1e-5) == shared


@pytest.mark.study
def test_torch_compile_leaves_the_solve_alone():
    model, y0, bm, graphs = Modulated(), torch.randn(4, 2).double(), brownian(4, 2), []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    got = torch.compile(lambda y0: model(2 * y0, bm).square(), backend=backend)(y0)
    torch.testing.assert_close(got, model(2 * y0, bm).square())
    assert 0 < sum(len(graph.graph.nodes) for graph in graphs) < 60
    assert got.requires_grad


class Field(nn.Module):
    sde_type = "ito"

    def __init__(self, noise_type, shape):
        super().__init__()
        self.noise_type, self.shape = noise_type, shape
        self.rates = nn.Parameter(torch.linspace(0.5, 1.5, math.prod(shape)).double().view(shape))

    def f(self, t, y):
        assert y.shape[1:] == self.shape
        return -self.rates * y * (1 + torch.cos(32 * math.pi * t))

    def h(self, t, y):
        return 0 * y

    def g(self, t, y):
        return torch.full_like(y, 1e-6) if self.noise_type == "diagonal" else y.new_full((*y.shape, 2), 1e-6)


@pytest.mark.parametrize("shape", [(), (2, 3), (2, 2, 2)])
@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
@pytest.mark.parametrize("solve", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_a_state_of_any_shape(shape, noise_type, solve):
    sde, y0 = Field(noise_type, shape), torch.rand(5, *shape, dtype=torch.float64)
    bm = brownian(5, *shape) if noise_type == "diagonal" else None
    ys = solve(sde, y0, TS, bm, "ua_rk2", dt=1 / 16)
    want = y0 * torch.exp(-sde.rates * TS.view(-1, *[1] * y0.ndim))
    torch.testing.assert_close(ys, want, atol=1e-4, rtol=0)
    got, wanted = (torch.autograd.grad(x.sum(), sde.rates)[0] for x in (ys, want))
    torch.testing.assert_close(got, wanted, atol=1e-3, rtol=0)


def test_a_shaped_state_with_logqp_resuming_and_explain():
    sde, y0 = Field("diagonal", (2, 3)), torch.rand(5, 2, 3, dtype=torch.float64)
    ys, kl, extra = torchsde.sdeint(sde, y0, TS[:2], method="ua_rk2", dt=1 / 16, logqp=True, extra=True)
    assert (ys.shape, kl.shape) == ((2, 5, 2, 3), (1, 5))
    end = torchsde.sdeint(sde, ys[-1], TS[1:], method="ua_rk2", dt=1 / 16, extra_solver_state=extra)[-1]
    torch.testing.assert_close(end, y0 * torch.exp(-sde.rates), atol=1e-4, rtol=0)
    assert torchsde_ua.explain(sde, y0 + 0j, TS, method="ua_auto").ys.shape == (3, 5, 2, 3)


def test_a_drift_of_the_wrong_shape_is_refused():
    sde = Field("diagonal", (2, 3))
    sde.f = lambda t, y: y.flatten(1)
    with pytest.raises(ValueError, match=r"`f` must return the shape \(paths, 2, 3\)"):
        torchsde.sdeint(sde, torch.ones(5, 2, 3), TS, method="ua_rk2", dt=0.1)


def test_a_tensor_named_h_does_not_break_a_shaped_state():
    sde = Plain(lambda t, y: sde.h - y, h=torch.ones(3, 3))
    assert_close(torchsde.sdeint(sde, torch.zeros(4, 3, 3), [0, 1], method="ua_auto")[-1], 1 - math.exp(-1), 1e-3)
