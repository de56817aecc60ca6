"""A 24 V DC motor under pulse-width modulation at 20 kHz, with a changing duty and a noisy load. SI units."""

import math

import numpy as np
import scipy.linalg
import torch
import torchsde
from common import QUICK, print_gain, save, timed
from matplotlib import pyplot

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
SUPPLY, RESISTANCE, INDUCTANCE, TORQUE_CONSTANT, INERTIA, FRICTION = 24.0, 1.2, 2e-3, 0.05, 1e-4, 1e-4
SWITCHING, SWEEP, TORQUE_NOISE = 20e3, 4.0, 1e-3  # Hz, Hz, and N m √s
CYCLES, OUTPUT_EVERY, PATHS = 400 if QUICK else 10_000, 100, 4000


def duty(cycle):
    return 0.5 + 0.4 * torch.sin(2 * math.pi * SWEEP * cycle / SWITCHING)


DUTIES = duty(torch.arange(CYCLES)).numpy()


class Motor:
    """The state is the current and the angular speed."""

    noise_type, sde_type = "additive", "ito"

    def f(self, t, y):
        current, speed = y.unbind(1)
        closed = SWITCHING * t % 1 < duty(torch.floor(SWITCHING * t))
        voltage = SUPPLY * closed - RESISTANCE * current - TORQUE_CONSTANT * speed
        torque = TORQUE_CONSTANT * current - FRICTION * speed
        return torch.stack((voltage / INDUCTANCE, torque / INERTIA), 1)

    def g(self, t, y):
        return torch.tensor([[0.0], [TORQUE_NOISE / INERTIA]]).expand(len(y), 2, 1)


def exact_mean():
    """At the start of each cycle, by a matrix exponential for each position of the switch."""

    def flows(voltage, shares):
        winding = np.array([-RESISTANCE, -TORQUE_CONSTANT, voltage]) / INDUCTANCE
        rotor = np.array([TORQUE_CONSTANT, -FRICTION, 0]) / INERTIA
        return scipy.linalg.expm(np.stack((winding, rotor, np.zeros(3))) * shares[:, None, None] / SWITCHING)

    means = [np.array([0.0, 0.0, 1.0])]
    for cycle in flows(0, 1 - DUTIES) @ flows(SUPPLY, DUTIES):
        means.append(cycle @ means[-1])
    return np.array(means)[:, :2]


def switching_loop(paths, steps, generator):
    """The peer: the mean speed at the outputs, by so many Euler steps from each switching to the next."""
    currents, speeds, means = np.zeros(paths), np.zeros(paths), np.zeros(CYCLES // OUTPUT_EVERY + 1)
    for cycle, share in enumerate(DUTIES):
        for voltage, h in ((SUPPLY, share / SWITCHING / steps), (0.0, (1 - share) / SWITCHING / steps)):
            for _ in range(steps):
                for p in range(paths):
                    currents[p] += h / INDUCTANCE * (voltage - RESISTANCE * currents[p] - TORQUE_CONSTANT * speeds[p])
                    speeds[p] += h / INERTIA * (TORQUE_CONSTANT * currents[p] - FRICTION * speeds[p])
        for p in range(paths):
            speeds[p] += TORQUE_NOISE / INERTIA / SWITCHING**0.5 * generator.standard_normal()
        if (cycle + 1) % OUTPUT_EVERY == 0:
            means[(cycle + 1) // OUTPUT_EVERY] = speeds.mean()
    return means


def error_of(speeds):
    return abs(speeds - truth[::OUTPUT_EVERY, 1]).max()


times, truth = np.arange(CYCLES + 1) / SWITCHING, exact_mean()
ts = torch.tensor(times[::OUTPUT_EVERY])
ys, seconds = timed(torchsde.sdeint, Motor(), torch.zeros(PATHS, 2), ts, method="ua_auto")
means = ys.mean(1).numpy()
print(f"The mean speed is within {error_of(means[:, 1]):.3f} rad/s of the exact one")
print_gain(seconds, switching_loop, PATHS, error_of, 0.3, (1, 2, 4, 8))

figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
for component, name in enumerate(("mean current, A", "mean speed, rad/s")):
    axes[component].plot(1e3 * times, truth[:, component], color="0.3", linewidth=1, label="exact")
    axes[component].plot(1e3 * ts, means[:, component], "o", markersize=3, label="ua_auto")
    axes[component].set(xlabel="time, ms", ylabel=name)
axes[1].legend(loc="lower right")
save(figure, "motor")
