"""Two gloo ranks on loopback."""

import datetime
import os
import sys

import pytest
import torch
import torch.distributed as dist
import torchsde

from ..support import METHODS, Driven, assert_close, start, tabulated

ROUTES = [(torchsde.sdeint, {}), (torchsde.sdeint, {"checkpoint": True}), (torchsde.sdeint_adjoint, {})]


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.sde = Driven()

    def forward(self, rows, method, solve, options):
        path = torch.randn(9, 4, 2, generator=torch.Generator().manual_seed(0)).cumsum(0) / 4
        bm = tabulated(path[:, rows], 1 / 16)
        return solve(self.sde, start(4)[rows], [0, 0.5], bm, method, dt=1 / 16, options=options)[-1].square().mean()


def gradients(model, rows):
    results = []
    for method in METHODS:
        for solve, options in ROUTES:
            model.zero_grad()
            model(rows, method, solve, options).backward()
            results += [parameter.grad.flatten().clone() for parameter in model.parameters()]
    return torch.cat(results)


def rank_main(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), datetime.timedelta(seconds=120), 2, rank)
    model = torch.nn.parallel.DistributedDataParallel(Model())
    torch.save(gradients(model, slice(2 * rank, 2 * rank + 2)), folder / f"{rank}.pt")
    del model  # if its reducer outlives the group, the process may abort as it exits
    dist.barrier()
    dist.destroy_process_group()


@pytest.mark.study
def test_data_parallel_gives_the_single_process_gradient(tmp_path):
    torch.multiprocessing.spawn(rank_main, (tmp_path,), nprocs=2)
    expected = gradients(Model(), slice(None))
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected, 1e-12)
