"""Two gloo ranks on loopback."""

import datetime
import os
import sys

import pytest
import torch
import torch.distributed as dist

from torchsde_ua import expectation
from torchsde_ua._tools.expectation.problem import Integrand

from ...support import Driven, assert_close


def run(seed, distributed, weight=1.0):
    torch.manual_seed(seed)
    sde, solve, solved = Driven(), Integrand.solve, []
    with pytest.MonkeyPatch.context() as patch:  # a solve with options is the one that looks for the inputs
        patch.setattr(Integrand, "solve", lambda *a, **k: solved.append(16 * len(a[2]) * (not k)) or solve(*a, **k))
        result = expectation(sde, torch.tensor([0.3, 0.5]), [0, 0.25], atol=3e-3, distributed=distributed)
    (weight * result.mean.sum()).backward()
    numbers = torch.cat((result.mean.detach().flatten(), result.error.flatten(), sde.a.grad / weight))
    return numbers, result.paths, sum(solved)


def rank_main(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), datetime.timedelta(seconds=120), 2, rank)
    torch.save([run(rank, True), run(rank, True, weight=1.0 + rank)], folder / f"{rank}.pt")

    y0 = torch.tensor([0.3, 0.5])
    with pytest.raises(ValueError, match="same call"):
        expectation(Driven(eps=0.003 * (1 + rank)), y0, [0, 0.25], distributed=True)
    with pytest.raises(ValueError, match="one state"):  # on the rank whose own call is good, too
        expectation(Driven(), y0.repeat(1 + rank, 1), [0, 0.25], distributed=True)
    dist.destroy_process_group()


@pytest.mark.study
def test_ranks_share_the_work_and_get_the_result_of_one_process(tmp_path):
    torch.multiprocessing.spawn(rank_main, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first[0][0], second[0][0])
    alone, all_paths, _ = run(0, False)
    for numbers, paths, solved in (*first, *second):
        assert_close(numbers[:4], alone[:4], 1e-12)
        assert_close(numbers[4:8], alone[4:8], 3e-4)
        assert_close(numbers[8:], alone[8:], 1e-10)
        assert paths == all_paths
        assert solved == paths / 2
