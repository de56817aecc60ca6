"""A neuron under two fast tones fires in time with their slow beat, as in temporal interference stimulation."""

import math

import numpy as np
import scipy.integrate
import torch
import torchsde
from common import QUICK, save
from gain import print_gain
from matplotlib import pyplot

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
TONE, BEAT, BIAS, SIGMA, END = 2000.0, 2**-0.5, -0.7, 0.3, 2 if QUICK else 24


def velocity(cos, current):
    return 1 - cos + (1 + cos) * (BIAS + current)


class Neuron:
    """The theta model: a spike is a passage of the angle through π. The membrane rectifies the field."""

    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, y):
        field = torch.cos(TONE * t) + torch.cos((TONE + BEAT) * t)
        return velocity(y.cos(), field**2)

    def g(self, t, y):
        return torch.full_like(y, SIGMA)


def fokker_planck(ts, points=96):
    """The mean activity, from the density of the angle under the averaged current 1 + cos(BEAT t)."""
    cos, k = np.cos(2 * np.pi * np.arange(points) / points), np.arange(points // 2 + 1)

    def rate(t, modes):
        flux = velocity(cos, 1 + math.cos(BEAT * t)) * np.fft.irfft(modes)
        return -1j * k * np.fft.rfft(flux) - (SIGMA * k) ** 2 / 2 * modes

    modes = scipy.integrate.solve_ivp(rate, (0, END), np.ones(len(k), complex), t_eval=ts, rtol=1e-6).y
    return (1 - modes[1].real) / 2


y0, ts = torch.zeros(4000, 1), torch.arange(8 * END + 1) / 8
angles = torchsde.sdeint(Neuron(), y0, ts, method="ua_rk2", dt=1 / 8)[..., 0]
activity, truth = (1 - angles.cos().mean(1).numpy()) / 2, fokker_planck(ts.numpy())
print(f"The mean activity is within {abs(activity - truth).max():.3f} of the Fokker-Planck equation's")
print_gain(Neuron(), y0[:1], END)

figure, (top, bottom) = pyplot.subplots(2, figsize=(10, 3.8), layout="constrained", sharex=True, height_ratios=(1, 2))
spikes = (angles[:, :40] / (2 * math.pi)).round().diff(dim=0) > 0
top.eventplot([ts[1:][fired].numpy() for fired in spikes.T], linelengths=2)
top.set(ylabel="40 neurons")
bottom.plot(ts, truth, color="0.3", linewidth=1, label="Fokker-Planck")
bottom.plot(ts, activity, "o", markersize=3, label="ua_rk2, 40 cycles a step")
bottom.set(xlabel="t", ylabel="mean of (1 - cos θ) / 2", ylim=(0, 1.15))
bottom.legend(loc="upper right", ncols=2)
save(figure, "neuron")
