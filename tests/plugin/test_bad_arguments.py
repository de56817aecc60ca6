"""Arguments of the wrong form get an error that names them."""

import pytest
import torch
import torchsde

import torchsde_ua

from ..support import Plain

SDE = Plain(lambda t, y: -y)


@pytest.mark.parametrize("solve", [torchsde.sdeint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize("ts", [[], torch.zeros(0), torch.tensor(1.0), torch.tensor([[0.0, 1.0], [0.0, 2.0]])])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_times_that_are_not_one_row(solve, ts, dtype):
    more = {"adjoint_params": ()} if solve is torchsde.sdeint_adjoint else {}
    with pytest.raises(ValueError, match="`ts` must be one row of times"):
        solve(SDE, torch.ones(2, 1, dtype=dtype), ts, method="ua_rk2", dt=0.1, **more)


@pytest.mark.parametrize("options", ["compile", ["compile"], {"compile"}, True])
def test_options_that_are_no_dict(options):
    with pytest.raises(ValueError, match="`options` must be a dict"):
        torchsde.sdeint(SDE, torch.ones(2, 1), [0, 1], method="ua_rk2", dt=0.1, options=options)


def test_an_expectation_on_the_cpu_seeds_no_accelerator(monkeypatch):
    seeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    start = torch.distributions.Poisson(torch.full((1,), 3.0))
    result = torchsde_ua.expectation(SDE, start, [0, 1], atol=0.05)
    assert abs(result.mean[-1].item() - 3 / torch.e) < 0.1
    assert seeded == []
