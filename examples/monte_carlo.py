"""A mean to a stated tolerance, with the paths shared among ranks.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/monte_carlo.py
"""

import torch
import torch.distributed as dist

from torchsde_ua import expectation
from torchsde_ua.problems import HenonHeiles

dist.init_process_group("gloo")
torch.manual_seed(0)  # the paths follow the seed of rank 0, however many ranks there are

y0 = torch.full((4,), 0.7, dtype=torch.float64)
result = expectation(HenonHeiles(eps=1e-6), y0, [0, 0.5, 1], atol=1e-4, distributed=True)

if dist.get_rank() == 0:
    print(f"{result}\n", end="", flush=True)
print(f"rank {dist.get_rank()}: E y1(1) = {result.mean[-1, 0]:.6f} ± {result.error[-1, 0]:.6f}\n", end="")
dist.destroy_process_group()
