"""Kapitza's pendulum with noise: on an ultrasonic horn that shakes hard enough, it stands on its head. SI units."""

import math

import numpy as np
import torch
import torchsde
from common import QUICK, print_gain, save, timed
from matplotlib import pyplot

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
GRAVITY, LENGTH, DAMPING, SIGMA, FREQUENCY = 9.81, 0.1, 10.0, 12.0, 20_000
OMEGA, PERIODS, PATHS = 2 * math.pi * FREQUENCY, 1000 if QUICK else 10_000, 50 if QUICK else 500
END, AMPLITUDES = PERIODS / FREQUENCY, np.linspace(5e-6, 20e-6, 7)  # of the pivot
DT = 0.0125


class Pendulums:
    """The state is the angle from upright and its rate. One batch holds every amplitude."""

    noise_type, sde_type = "additive", "ito"
    amplitudes = torch.tensor(AMPLITUDES).repeat_interleave(PATHS)

    def f(self, t, y):
        angle, rate = y.unbind(1)
        gravity = GRAVITY + self.amplitudes * OMEGA**2 * torch.cos(OMEGA * t)
        return torch.stack((rate, gravity / LENGTH * torch.sin(angle) - DAMPING * rate), 1)

    def g(self, t, y):
        return torch.tensor([[0.0], [SIGMA]]).expand(len(y), 2, 1)


def share_upright(angles):
    return (np.cos(angles) > 0).mean(-1)


def averaged_theory(paths=10 * PATHS, steps=200):
    """The angles at the end under Kapitza's averaged force, by Heun's method."""
    stiffness = (AMPLITUDES[:, None] * OMEGA / (2 * LENGTH)) ** 2

    def drift(angle, rate):
        return np.stack((rate, GRAVITY / LENGTH * np.sin(angle) - stiffness * np.sin(2 * angle) - DAMPING * rate))

    y, h = np.zeros((2, len(AMPLITUDES), paths)), END / steps
    for _ in range(steps):
        slope = drift(*y)
        guess = y + h * slope
        guess[1] += SIGMA * math.sqrt(h) * np.random.randn(paths)
        y = guess + h / 2 * (drift(*guess) - slope)
    return y[0]


def leapfrog_loop(paths, steps_a_period, generator):
    """The peer: the angles at the end, by the leapfrog scheme."""
    angles, rates = np.zeros((2, len(AMPLITUDES), paths))
    h = 1 / (FREQUENCY * steps_a_period)
    for n in range(PERIODS * steps_a_period):
        for i, amplitude in enumerate(AMPLITUDES):
            pull = (GRAVITY + amplitude * OMEGA**2 * math.cos(OMEGA * h * (n + 0.5))) / LENGTH
            for p in range(paths):
                middle = angles[i, p] + h / 2 * rates[i, p]
                kick = SIGMA * h**0.5 * generator.standard_normal()
                rates[i, p] += h * (pull * math.sin(middle) - DAMPING * rates[i, p]) + kick
                angles[i, p] = middle + h / 2 * rates[i, p]
    return angles


def error_of(angles):
    return abs(share_upright(angles) - theory).max()


y0, ts = torch.zeros(len(AMPLITUDES) * PATHS, 2), torch.linspace(0, END, round(END / DT) + 1)
ys, seconds = timed(torchsde.sdeint, Pendulums(), y0, ts, method="ua_stroboscopic", dt=DT)
angles, theory = ys[..., 0].unflatten(1, (-1, PATHS)).numpy(), share_upright(averaged_theory())
print(f"The share of upright pendulums is within {error_of(angles[-1]):.3f} of the averaged theory's")
print_gain(seconds, leapfrog_loop, PATHS, error_of, 1.5 / math.sqrt(PATHS), (4, 6, 8, 12, 16))

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for index, colour in ((1, "C3"), (5, "C0")):
    lines = left.plot(ts, np.degrees(angles[:, index, :12]), colour, linewidth=0.8)
    lines[0].set_label(f"{1e6 * AMPLITUDES[index]:.1f} µm")
left.set(xlabel="time, s", ylabel="angle from upright, degrees")
left.legend(title="amplitude", loc="upper left")
shares = share_upright(angles[-1])
bars = 1.96 * np.sqrt(shares * (1 - shares) / PATHS)
right.plot(1e6 * AMPLITUDES, theory, color="0.3", linewidth=1, label="averaged theory")
right.errorbar(1e6 * AMPLITUDES, shares, bars, fmt="o", markersize=4, label="ua_stroboscopic")
right.axvline(1e6 * math.sqrt(2 * GRAVITY * LENGTH) / OMEGA, color="0.3", linestyle=":", label="limit without noise")
right.set(xlabel="amplitude of the pivot, µm", ylabel=f"share upright after {END:g} s")
right.legend()
save(figure, "kapitza")
