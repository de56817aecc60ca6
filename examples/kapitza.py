"""Kapitza's pendulum with noise: shake the pivot hard enough, and the pendulum stands on its head."""

import math

import numpy as np
import torch
import torchsde
from common import QUICK, save
from gain import print_gain
from matplotlib import pyplot

from torchsde_ua.problems import Kapitza

END, DT, EPS, DAMPING, SIGMA = 10.0, 1 / 4 if QUICK else 1 / 8, 1e-5, 1.0, 0.4
DRIVES, PATHS = torch.linspace(0.6, 2.6, 11), 50 if QUICK else 1000


def averaged_share(drive, paths=10 * PATHS, steps=500):
    """The theory: as eps shrinks, the angle feels the potential cos q + (drive sin q)^2 / 4. By Heun's method."""

    def drift(q, p):
        return np.stack((p, np.sin(q) - drive**2 / 4 * np.sin(2 * q) - DAMPING * p))

    y, h = np.zeros((2, paths)), END / steps
    for _ in range(steps):
        slope = drift(*y)
        guess = y + h * slope + np.outer([0, SIGMA * math.sqrt(h)], np.random.randn(paths))
        y = guess + h / 2 * (drift(*guess) - slope)
    return (np.cos(y[0]) > 0).mean()


torch.manual_seed(0)
sde = Kapitza(EPS, DRIVES.repeat_interleave(PATHS), DAMPING, SIGMA)  # every drive in one batch
ts = torch.linspace(0, END, round(END / DT) + 1)
ys = torchsde.sdeint(sde, torch.zeros(len(DRIVES) * PATHS, 2), ts, method="ua_stroboscopic", dt=DT)
angles = ys[..., 0].unflatten(1, (len(DRIVES), PATHS))
shares = (angles[-1].cos() > 0).double().mean(1)
theory = [averaged_share(drive) for drive in DRIVES.tolist()]

print(f"{END / sde.period:,.0f} periods in {len(ts) - 1} steps. The share of {PATHS} pendulums upright at t={END:g}:")
for drive, share, expected in zip(DRIVES, shares, theory):
    print(f"  drive {drive:.1f}: {share:.3f}, and {expected:.3f} in the averaged theory")
print_gain(Kapitza(1e-3, 2.0, DAMPING, SIGMA), torch.tensor([[0.5, 0.0]]).double(), END, "ua_stroboscopic")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for index, colour in ((2, "C3"), (9, "C0")):
    left.plot(ts, angles[:, index, :12], colour, linewidth=0.8)[0].set_label(f"drive {DRIVES[index]:.1f}")
left.set(xlabel="t", ylabel="angle from upright", title="A dozen pendulums each")
left.legend()
right.plot(DRIVES, theory, color="0.4", label="averaged theory")
right.errorbar(DRIVES, shares, 1.96 * (shares * (1 - shares) / PATHS).sqrt(), fmt="C0o", label="ua_stroboscopic")
right.axvline(math.sqrt(2), color="0.4", linestyle=":", label="stable without noise from here")
right.set(
    xlabel="drive",
    ylabel=f"share upright at t = {END:g}",
    title=f"{END / sde.period:,.0f} periods in {len(ts) - 1} steps",
)
right.legend()
save(figure, "kapitza")
