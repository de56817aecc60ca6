"""Energy passes among the stiff springs of a stochastic Fermi-Pasta-Ulam chain, over times of order 1 / eps.

Checked against `srk` at eps = 1/20, and then run at eps = 1/500.
"""

import torch
import torchsde
from common import QUICK, save
from gain import print_gain
from matplotlib import pyplot

from torchsde_ua.problems import FermiPastaUlam

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
y0 = torch.zeros(32, 12)
y0[:, ::3] = 1  # all the energy of the stiff springs starts in the first


def energies(eps, ts, method, dt, **named):
    return FermiPastaUlam.stiff_energies(
        torchsde.sdeint(FermiPastaUlam(eps), y0, ts, method=method, dt=dt, **named)
    ).mean(1)


figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
ts = torch.arange(2 if QUICK else 49) / 4
bm = torchsde.BrownianInterval(0, ts[-1], (len(y0), 3), entropy=0, levy_area_approximation="space-time", dt=2**-11)
ours, reference = energies(1 / 20, ts, "ua_rk2", 1 / 16, bm=bm), energies(1 / 20, ts, "srk", 2**-11, bm=bm)
print(f"eps = 1/20: the mean energies differ from srk's by at most {(ours - reference).abs().max():.4f}")
print_gain(FermiPastaUlam(1 / 20), y0[:1], 2)
left.plot(ts, reference)
left.set_prop_cycle(None)
left.plot(ts, ours, "o", fillstyle="none", markersize=4)
left.set(title="eps = 1/20: srk (lines) and ua_rk2 (dots)", xlabel="t", ylabel="mean energy")

ts = 5.0 * torch.arange(2 if QUICK else 201)
fast = energies(1 / 500, ts, "ua_rk2", 1 / 32 if QUICK else 1 / 16)
print(f"eps = 1/500: the total energy of the stiff springs moves by at most {(fast.sum(1) - 1).abs().max():.4f}")
right.plot(ts, fast, label=[f"spring {i}" for i in (1, 2, 3)])
right.plot(ts, fast.sum(1), "k", label="total")
right.set(title="eps = 1/500: ua_rk2, five periods a step", xlabel="t")
right.legend()
save(figure, "fermi_pasta_ulam")
