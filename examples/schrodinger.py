"""The stochastic cubic Schrödinger equation with 16 Fourier modes: checked at eps = 1/4, then run at eps = 1e-6."""

import torch
import torchsde
from common import QUICK, save
from matplotlib import pyplot

from torchsde_ua.problems import Schrodinger

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
y0, ts = torch.zeros(4 if QUICK else 64, 32), torch.arange(2 if QUICK else 17) / 16
y0[:, [0, 1, 15]] = torch.tensor([0.8, 0.5, 0.3])  # the modes 0, 1 and -1


def mode_masses(ys):
    return ys.square().unflatten(-1, (2, 16)).sum(-2)


def mass_error(ys):
    return (ys.square().sum(2) / y0.square().sum(1) - 1).square().mean(1).sqrt()


figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
sde, bm = Schrodinger(eps=1 / 4), torchsde.BrownianInterval(0, 1, (len(y0), 1), entropy=0)
ours = mode_masses(torchsde.sdeint(sde, y0, ts, bm, "ua_rk2", dt=2**-6)).mean(1)
reference = mode_masses(torchsde.sdeint(sde, y0, ts, bm, "midpoint", dt=2**-13)).mean(1)
print(f"eps = 1/4: the mean masses of the modes differ from midpoint's by at most {(ours - reference).abs().max():.4f}")
for color, mode in enumerate((0, 1, -1, 2)):
    left.plot(ts, reference[:, mode], f"C{color}", label=f"mode {mode}")
    left.plot(ts, ours[:, mode], f"C{color}o", fillstyle="none")
left.set(title="eps = 1/4: midpoint (lines) and ua_rk2 (dots)", xlabel="t", ylabel="mean mass")
left.legend(loc="center left", bbox_to_anchor=(0, 0.65), ncols=2)

for power in (4,) if QUICK else (4, 6, 8):
    error = mass_error(torchsde.sdeint(Schrodinger(eps=1e-6), y0, ts, method="ua_rk2", dt=2.0**-power))
    print(f"eps = 1e-6, dt = 2^-{power}: the mass is kept to {error[-1]:.1e} (relative, root mean square)")
    right.semilogy(ts[1:], error[1:], label=f"dt = 2^-{power}")
right.set(title="eps = 1e-6: ua_rk2", xlabel="t", ylabel="relative error of the mass")
right.legend()
save(figure, "schrodinger")
