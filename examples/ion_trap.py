"""Electric field noise heats a calcium-40 ion in a 20 MHz Paul trap, over 20,000 periods. SI units."""

import math

import numpy as np
import scipy.constants
import scipy.integrate
import torch
import torchsde
from common import QUICK, save
from matplotlib import pyplot

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
MASS, PERIOD, MATHIEU_Q, HEATING = 40 * scipy.constants.atomic_mass, 1 / 20e6, 0.3, 1e3  # the last in quanta a second
OMEGA = 2 * math.pi / PERIOD
QUANTUM = scipy.constants.hbar * OMEGA * MATHIEU_Q / math.sqrt(8)  # of the secular motion
SIGMA = math.sqrt(2 * HEATING * QUANTUM / MASS)
OUTPUTS, OUTPUT_EVERY, PATHS = 2 if QUICK else 20, 1000, 20_000


class Ion:
    """The state is the position and the velocity along one radial axis."""

    noise_type, sde_type = "additive", "ito"

    def f(self, t, y):
        position, velocity = y.unbind(1)
        return torch.stack((velocity, MATHIEU_Q / 2 * OMEGA**2 * torch.cos(OMEGA * t) * position), 1)

    def g(self, t, y):
        return torch.tensor([[0.0], [SIGMA]]).expand(len(y), 2, 1)


def floquet_variances(periods):
    """Of the position after each period, from scipy's solution over one period in units with OMEGA = SIGMA = 1."""

    def rate(phase, flat):
        matrix = np.array([[0, 1], [MATHIEU_Q / 2 * math.cos(phase), 0]])
        flow, covariance = flat.reshape(2, 2, 2)
        return np.ravel((matrix @ flow, matrix @ covariance + covariance @ matrix.T + np.diag([0, 1])))

    start = np.ravel((np.eye(2), np.zeros((2, 2))))
    solution = scipy.integrate.solve_ivp(rate, (0, 2 * math.pi), start, "DOP853", rtol=1e-12, atol=1e-13)
    monodromy, added = solution.y[:, -1].reshape(2, 2, 2)
    covariances = [np.zeros((2, 2))]
    for _ in range(periods):
        covariances.append(monodromy @ covariances[-1] @ monodromy.T + added)
    return np.array(covariances)[:, 0, 0] * SIGMA**2 / OMEGA**3


ts = torch.arange(OUTPUTS + 1) * OUTPUT_EVERY * PERIOD
ys = torchsde.sdeint(Ion(), torch.zeros(PATHS, 2), ts, method="ua_auto")
variances, truth = ys[..., 0].square().mean(1).numpy(), floquet_variances(OUTPUTS * OUTPUT_EVERY)[::OUTPUT_EVERY]
print(f"The variance is within {abs(variances[1:] / truth[1:] - 1).max():.3f} of Floquet theory's, relatively")

# Three of the ions go on for 20 periods, with outputs close enough to show the micromotion.
close_up = torch.linspace(0, 20 * PERIOD, 401)
positions = torchsde.sdeint(Ion(), ys[-1, :3], ts[-1] + close_up, method="ua_auto")[..., 0]

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
left.plot(1e3 * ts, 1e18 * truth, color="0.3", linewidth=1, label="Floquet theory")
left.plot(1e3 * ts, 1e18 * variances, "o", markersize=4, label="ua_auto")
left.set(xlabel="time, ms", ylabel="mean square position, nm²")
left.legend()
right.plot(1e6 * close_up, 1e9 * positions, linewidth=1)
right.set(xlabel=f"time after {1e3 * ts[-1]:.2g} ms, µs", ylabel="positions of three ions, nm")
save(figure, "ion_trap")
