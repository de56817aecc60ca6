"""How much of an electrode a molecule covers under an alternating voltage: five decades of frequency in one batch."""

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
OFFSET, AMPLITUDE, SIGMA, END = -2.0, 3.0, 0.2, 4.0
FREQUENCIES, PATHS = torch.logspace(-1, 4, 3 if QUICK else 21), 10 if QUICK else 48


class Electrode:
    """Butler-Volmer rates. The state is the coverage, and its integral divided by the span."""

    noise_type, sde_type = "scalar", "ito"

    def __init__(self, omega):
        self.omega = omega

    def f(self, t, y):
        voltage, coverage = OFFSET + AMPLITUDE * torch.sin(self.omega * t), y[:, 0]
        change = torch.exp(voltage / 2) * (1 - coverage) - torch.exp(-voltage / 2) * coverage
        return torch.stack((change, coverage / END), 1)

    def g(self, t, y):
        coverage = y[:, :1]
        return torch.stack((SIGMA * coverage * (1 - coverage), torch.zeros_like(coverage)), 1)


def exact_mean(omega):
    """The mean obeys a linear equation: scipy's solution over one period, raised to the number of periods."""

    def rate(t, flow):
        on = math.exp((OFFSET + AMPLITUDE * math.sin(omega * t)) / 2)
        return (np.array([[0, 0, 0], [on, -on - 1 / on, 0], [0, 1 / END, 0]]) @ flow.reshape(3, 3)).ravel()

    def flow(end):
        return (
            scipy.integrate.solve_ivp(rate, (0, end), np.eye(3).ravel(), rtol=1e-8, atol=1e-13).y[:, -1].reshape(3, 3)
        )

    periods, rest = divmod(END, 2 * math.pi / omega)
    return (flow(rest) @ np.linalg.matrix_power(flow(min(END, 2 * math.pi / omega)), int(periods)))[2, 0]


sde, y0 = Electrode(FREQUENCIES.repeat(PATHS)), torch.zeros(PATHS * len(FREQUENCIES), 2)
ys = torchsde.sdeint(sde, y0, [0, END], method="ua_rk2", dt=1 / 16)
response = ys[-1, :, 1].view(PATHS, -1).mean(0)
error = max(abs(mean - exact_mean(omega)) for mean, omega in zip(response, FREQUENCIES.tolist()))
print(f"The response is within {error:.4f} of the exact one")
print_gain(Electrode(FREQUENCIES), y0[: len(FREQUENCIES)], END, repeats=1)

figure, ax = pyplot.subplots(figsize=(10, 3.2), layout="constrained")
dense = np.logspace(-1, 4, 3 if QUICK else 150)
ax.semilogx(dense, [exact_mean(omega) for omega in dense], color="0.3", linewidth=1, label="exact mean")
ax.semilogx(FREQUENCIES, response, "o", label="ua_rk2, one solve of 64 steps")
ax.set(xlabel="angular frequency", ylabel="mean coverage")
ax.legend()
save(figure, "electrode")
