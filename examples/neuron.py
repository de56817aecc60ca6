"""When does a leaky integrate-and-fire neuron first fire, under tones of 2 and 2.04 kHz? Units are mV and ms.

This is temporal interference stimulation: the neuron fires when the tones are in phase, at their beat of 40 Hz.
"""

import math

import numpy as np
import scipy.linalg
import torch
from common import QUICK, print_gain, save, timed
from matplotlib import pyplot

import torchsde_ua

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
TAU, REST, THRESHOLD, DEVIATION = 10.0, -55.0, -50.0, 2.0  # REST includes a steady input
START, START_DEVIATION = -60.0, 1.0
LOW, HIGH, AMPLITUDE = 2 * math.pi * 2.0, 2 * math.pi * 2.04, 12.0  # each tone makes a ripple of about 1 mV
SIGMA, END, PATHS = DEVIATION * math.sqrt(2 / TAU), 25 if QUICK else 150, 2000 if QUICK else 20_000


class Neuron:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, v):
        return (REST - v) / TAU + AMPLITUDE * (torch.cos(LOW * t) + torch.cos(HIGH * t))

    def g(self, t, v):
        return torch.full_like(v, SIGMA)


def below_threshold(t, v):
    return THRESHOLD - v[:, 0]


def fokker_planck(steps_a_ms=100, cells=400):
    """The share that has not fired after each ms. Finite volumes crowd at the threshold; Crank-Nicolson steps."""
    edges = THRESHOLD - 0.3 * np.sinh(np.linspace(5, 0, cells + 1))
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    conductance = SIGMA**2 / 2 / np.diff(centres, append=THRESHOLD)
    density = np.exp(-(((centres - START) / START_DEVIATION) ** 2) / 2)
    mass, h, survival = density * widths / (density @ widths), 1 / steps_a_ms, []
    for t in h * (np.arange(END * steps_a_ms) + 0.5):
        survival.append(mass.sum())
        drift = (REST - edges[1:-1]) / TAU + AMPLITUDE * (math.cos(LOW * t) + math.cos(HIGH * t))
        up = (conductance + np.append(drift, 0) / 2) / widths  # the last of these rates leads over the threshold
        down = np.append(0, conductance[:-1] - drift / 2) / widths
        bands = np.stack((-h / 2 * down, 1 + h / 2 * (up + down), -h / 2 * up))
        mass = 2 * scipy.linalg.solve_banded((1, 1), bands, mass) - mass
    return np.append(survival[::steps_a_ms], mass.sum())


def bridge_loop(paths, steps_a_ms, generator):
    """The peer: Euler's method with the tones integrated exactly, and a Brownian bridge's test for a crossing."""
    h, times = 1 / steps_a_ms, np.full(paths, np.inf)
    grid = h * np.arange(END * steps_a_ms + 1)
    pushes = np.diff(AMPLITUDE * (np.sin(LOW * grid) / LOW + np.sin(HIGH * grid) / HIGH))
    for p in range(paths):
        v = START + START_DEVIATION * generator.standard_normal()
        for n, push in enumerate(pushes):
            new = v + h * (REST - v) / TAU + push + SIGMA * h**0.5 * generator.standard_normal()
            exponent = 2 * (THRESHOLD - v) * (THRESHOLD - new) / (SIGMA**2 * h)
            if exponent < 20 and exponent < generator.standard_exponential():
                times[p] = grid[n] + h / 2
                break
            v = new
    return times


def error_of(times):
    return abs((times[:, None] > np.arange(END + 1)).mean(0) - truth).max()


v0, truth = START + START_DEVIATION * torch.randn(PATHS, 1), fokker_planck()
options = {"tolerance": 0.005}  # about the error of sampling
passage, seconds = timed(torchsde_ua.first_passage, Neuron(), v0, [0, END], below_threshold, options=options)
times = passage.time.numpy()
print(passage)
print(f"The survival curve is within {error_of(times):.4f} of the Fokker-Planck equation's")
print_gain(seconds, bridge_loop, PATHS, error_of, 1.5 / math.sqrt(PATHS), (8, 16, 24, 32, 48, 64, 128))

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
passage.plot(left)
left.plot(truth, "k--", linewidth=1)
left.set(xlabel="time, ms", ylabel="share that has not fired")
right.hist(times[times < END], np.arange(END + 1), label="first_passage")
right.stairs(-PATHS * np.diff(truth), color="k", linewidth=0.8, label="Fokker-Planck")
right.set(xlabel="time, ms", ylabel="first spikes in a ms")
right.legend()
save(figure, "neuron")
