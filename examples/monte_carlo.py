"""Monte Carlo split over ranks, each with its own noise.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/monte_carlo.py
"""

import torch
import torch.distributed as dist
import torchsde

from torchsde_ua.problems import HenonHeiles

PATHS_A_RANK, SEED = 10_000, 0

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
torch.manual_seed(SEED * ranks + rank)  # with no `bm`, the noise follows this seed: it must differ between ranks

y0 = torch.full((PATHS_A_RANK, 4), 0.7, dtype=torch.float64)
values = torchsde.sdeint(HenonHeiles(eps=1e-6), y0, [0, 1], method="ua_rk2", dt=1 / 16)[-1, :, 0]
print(f"rank {rank}: {values.mean():.6f}\n", end="")

sums = torch.stack((values.sum(), values.square().sum()))
dist.all_reduce(sums)
if rank == 0:
    paths = PATHS_A_RANK * ranks
    mean, square = sums / paths
    print(f"E y1(1) = {mean:.5f} ± {((square - mean**2) / paths).sqrt():.5f} from {paths} paths")
dist.destroy_process_group()
