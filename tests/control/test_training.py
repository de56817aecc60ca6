"""What training costs, counted in calls of the drift and in saved tensors."""

import pytest
import torch
import torchsde
from torch import nn

from ..support import Plain, assert_close, brownian


def network(kind="plain"):
    first = nn.Linear(4, 16)
    if kind == "spectral norm":
        first = nn.utils.parametrizations.spectral_norm(first)
    return nn.Sequential(
        first, nn.BatchNorm1d(16) if kind == "batch norm" else nn.Identity(), nn.Tanh(), nn.Linear(16, 4)
    )


@pytest.mark.parametrize("kind", ["plain", "batch norm", "spectral norm"])
def test_later_iterations_run_no_pilot(kind):
    drift, counts = network(kind), []
    optimiser = torch.optim.SGD(drift.parameters(), 1e-2)

    def f(t, y):
        counts[-1] += 1
        return drift(y) - y

    for _ in range(4):
        counts.append(0)
        optimiser.zero_grad()
        sde = Plain(f, lambda t, y: torch.full_like(y, 0.3), network=drift)
        ys = torchsde.sdeint(sde, torch.randn(64, 4), [0, 0.5, 1], method="ua_auto", options={"compile": False})
        ys.square().mean().backward()
        optimiser.step()
    assert 0 < max(counts[1:]) < counts[0] / 3


def saved_entries(method):
    drift, sizes = network(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
        sde = Plain(lambda t, y: drift(y), lambda t, y: torch.full_like(y, 0.3))
        torchsde.sdeint(sde, torch.ones(256, 4), [0, 1], method=method, dt=1 / 32)
    return sum(sizes)


@pytest.mark.parametrize(("method", "most"), [("ua_micromacro", 1.5), ("ua_rk2", 4)])
def test_the_check_node_builds_no_graph_under_a_slow_signal(method, most):
    assert saved_entries(method) < most * saved_entries("euler")


def test_a_named_method_has_the_same_paths_in_training_and_after_it():
    drift, paths = network(), []
    sde = Plain(lambda t, y: drift(y) * torch.cos(300 * t), lambda t, y: torch.full_like(y, 0.3))
    for is_training in True, False:
        torch.manual_seed(1)
        with torch.set_grad_enabled(is_training):
            paths.append(torchsde.sdeint(sde, torch.ones(8, 4), [0, 1], method="ua_rk2", dt=1 / 16).detach())
    assert_close(*paths, 1e-5)


def test_ua_auto_follows_one_bm_in_training_and_after_it():
    drift, paths, bm = network(), [], brownian(8, 4)
    sde = Plain(lambda t, y: drift(y) - y, lambda t, y: torch.full_like(y, 0.3))
    for is_training in True, False:
        with torch.set_grad_enabled(is_training):
            paths.append(torchsde.sdeint(sde, torch.ones(8, 4), [0, 1], bm, method="ua_auto").detach())
    assert_close(*paths, 2e-2)
