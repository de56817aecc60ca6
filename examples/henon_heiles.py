"""Stochastic Hénon-Heiles in its Hamiltonian coordinates: checked at eps = 1/32, then run at eps = 1e-6."""

import torch
import torchsde
from common import QUICK, save
from matplotlib import pyplot

from torchsde_ua.problems import HamiltonianHenonHeiles

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
y0, ts = torch.full((100 if QUICK else 4000, 4), 0.2), torch.arange(2 if QUICK else 17) / 4
LABELS = ("mean of q2", "deviation of q2", "mean of (q1² + p1²) / 2")


def statistics(ys):
    return torch.stack((ys[..., 1].mean(1), ys[..., 1].std(1), (ys[..., 0] ** 2 + ys[..., 2] ** 2).mean(1) / 2), 1)


# The noise oscillates in the rotating frame, so a long step is right in law: compare statistics, not paths.
sde = HamiltonianHenonHeiles(eps=1 / 32, sigma=0.1)
reference = statistics(torchsde.sdeint(sde, y0, ts, method="srk", dt=2**-10))
ours = statistics(torchsde.sdeint(sde, y0, ts, method="ua_rk2", dt=1 / 4))
fast = statistics(torchsde.sdeint(HamiltonianHenonHeiles(eps=1e-6, sigma=0.1), y0, ts, method="ua_rk2", dt=1 / 4))
print(f"eps = 1/32: the statistics differ from srk's by at most {(ours - reference).abs().max():.4f};", end=" ")
print(f"their sampling error is about {reference[:, 1].max() * (2 / len(y0)) ** 0.5:.4f}")

figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for i, (ax, label) in enumerate(zip(axes, LABELS)):
    ax.plot(ts, reference[:, i], color="0.4", label="eps = 1/32, srk, dt = 2^-10")
    ax.plot(ts, ours[:, i], "o", fillstyle="none", label="eps = 1/32, ua_rk2, dt = 1/4")
    ax.plot(ts, fast[:, i], "x", label="eps = 1e-6, ua_rk2, dt = 1/4")
    ax.set(xlabel="t", title=label)
axes[2].legend(fontsize=8)
save(figure, "henon_heiles")
