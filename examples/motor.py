"""A DC motor under pulse-width modulation with a changing duty, and a noisy load."""

import math

import numpy as np
import torch
import torchsde
from common import QUICK, save
from gain import print_gain
from matplotlib import pyplot

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
RATE, TORQUE, FRICTION, SIGMA, END = 4000, 6.0, 2.0, 0.1, 1 / 8 if QUICK else 2


def duty(cycle):
    return 0.5 + 0.45 * torch.sin(2 * math.pi * cycle / RATE)


class Motor:
    """The state is the speed, as a share of the speed without a load."""

    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, y):
        on = RATE * t % 1 < duty(torch.floor(RATE * t))
        return on * TORQUE * (1 - y) - FRICTION * y

    def g(self, t, y):
        return SIGMA * y


def exact_mean():
    """After each cycle: the mean relaxes exponentially while the switch is on, and again while it is off."""
    means, top = [0.0], TORQUE / (TORQUE + FRICTION)
    for share in duty(torch.arange(RATE * END)).tolist():
        peak = top + (means[-1] - top) * math.exp(-(TORQUE + FRICTION) * share / RATE)
        means.append(peak * math.exp(-FRICTION * (1 - share) / RATE))
    return np.array(means)


y0, ts = torch.zeros(4000, 1), torch.arange(32 * END + 1) / 32
ours, euler = (
    torchsde.sdeint(Motor(), y0, ts, method=method, dt=1 / 32).mean((1, 2)) for method in ("ua_rk2", "euler")
)
truth = exact_mean()
print(f"The mean speed is within {abs(ours.numpy() - truth[:: RATE // 32]).max():.4f} of the exact one")
print_gain(Motor(), y0[:1], END)

figure, ax = pyplot.subplots(figsize=(10, 3.2), layout="constrained")
ax.plot(np.linspace(0, END, len(truth)), truth, color="0.3", linewidth=1, label="exact mean")
ax.plot(ts, ours, "o", markersize=4, label="ua_rk2, 125 cycles a step")
ax.plot(ts, euler, "C3x", markersize=4, label="euler, the same step")
ax.set(xlabel="t", ylabel="mean speed")
ax.legend(loc="lower right", ncols=3)
save(figure, "motor")
