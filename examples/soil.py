"""The day, the seasons and random weather spread down through 3 m of soil. Units are metres, days and °C."""

import math

import numpy as np
import scipy.linalg
import torch
import torchsde
from common import QUICK, save
from matplotlib import pyplot

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
LAYERS, THICKNESS, DIFFUSIVITY = 30, 0.1, 5e-7 * 86400
EXCHANGE = DIFFUSIVITY / THICKNESS**2
MEAN, WAVES = 10.0, ((12.0, 2 * math.pi / 365), (6.0, 2 * math.pi))  # an amplitude and an angular frequency each
WEATHER, MEMORY = 3.0, 3.0  # the deviation of the surface's anomaly, and its correlation time
SIGMA, END, PATHS = WEATHER * math.sqrt(2 / MEMORY), 10 if QUICK else 365, 2000


class Soil:
    """The state is the weather's anomaly, and then the temperatures of the layers. No heat leaves at the bottom."""

    noise_type, sde_type = "additive", "ito"

    def f(self, t, y):
        anomaly, layers = y[:, :1], y[:, 1:]
        surface = MEAN + anomaly + sum(amplitude * torch.sin(omega * t) for amplitude, omega in WAVES)
        column = torch.cat((surface, layers, layers[:, -1:]), 1)
        return torch.cat((-anomaly / MEMORY, EXCHANGE * (column[:, 2:] - 2 * layers + column[:, :-2])), 1)

    def g(self, t, y):
        return SIGMA * torch.eye(LAYERS + 1, 1).expand(len(y), -1, -1)


def exact_moments(times):
    """The periodic mean, and the deviation that grows from a known start, by the Lyapunov equation."""
    one = np.eye(LAYERS + 1)
    matrix = EXCHANGE * (np.eye(LAYERS + 1, k=1) - 2 * one + np.eye(LAYERS + 1, k=-1))
    matrix[0], matrix[-1, -1] = -one[0] / MEMORY, -EXCHANGE
    mean = MEAN * (1 - one[0])
    for amplitude, omega in WAVES:
        response = np.linalg.solve(1j * omega * one - matrix, amplitude * EXCHANGE * one[1])
        mean = mean + np.outer(np.exp(1j * omega * times), response).imag
    stationary = scipy.linalg.solve_continuous_lyapunov(matrix, -(SIGMA**2) * np.diag(one[0]))
    flows = scipy.linalg.expm(matrix * times[:, None, None])
    variances = (stationary - flows @ stationary @ flows.swapaxes(1, 2)).diagonal(axis1=1, axis2=2)
    return mean, np.sqrt(variances.clip(0))


days = np.arange(0, END + 1, 5.0)
mean, deviation = exact_moments(days)
ys = torchsde.sdeint(Soil(), torch.tensor(mean[0]).repeat(PATHS, 1), days.tolist(), method="ua_auto").numpy()
print(f"The mean temperatures are within {abs(ys.mean(1) - mean)[:, 1:].max():.2f} K of the exact ones")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained", width_ratios=(2, 1))
for layer in (2, 10, 30):
    left.plot(days, mean[:, layer], color="0.3", linewidth=1)
    left.plot(days, ys[:, :, layer].mean(1), "o", markersize=3, label=f"{layer * THICKNESS:.1f} m")
left.set(xlabel="days from the start of spring", ylabel="mean temperature, °C")
left.legend(title="depth")
depths = THICKNESS * np.arange(LAYERS + 1)
right.plot(deviation[-1], depths, color="0.3", linewidth=1, label="exact")
right.plot(ys[-1].std(0), depths, "o", markersize=3, label="ua_auto")
right.set(xlabel=f"standard deviation on day {END}, K", ylabel="depth, m", ylim=(3.1, -0.1))
right.legend()
save(figure, "soil")
