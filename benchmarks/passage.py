"""`first_passage` on a neuron under a tone and on a driven well, each beside a numba loop. Times are CPU seconds."""

import math
import time
from types import SimpleNamespace

import numba
import numpy as np
import torch

import torchsde_ua
from tests.tools.test_passage import mean_time

from .page import publish, ratio, table

REST, SIGMA, RIPPLE, RATE = 0.9, 0.4, 0.05, 3000.0  # of the neuron, which has about 1,000 cycles in a passage
FORCE, FREQUENCY, SHAKING = 0.3, 5.0, 0.5  # of the well


@numba.njit(fastmath=True)
def neuron_by_hand(paths, steps_a_cycle, generator):
    """Euler's method with the tone integrated exactly, from a table, and the bridge's chance of crossing in a step."""
    h, times = 2 * math.pi / RATE / steps_a_cycle, np.empty(paths)
    kicks = np.diff(RIPPLE * np.sin(RATE * h * np.arange(steps_a_cycle + 1)))
    spread, variance = SIGMA * math.sqrt(h), SIGMA**2 * h
    for path in range(paths):
        y, n, phase = 0.0, 0, 0
        while True:
            new = y + h * (REST - y) + kicks[phase] + spread * generator.standard_normal()
            exponent = 2 * (1 - y) * (1 - new) / variance
            if new >= 1 or (exponent < 12 and generator.random() < math.exp(-exponent)):
                break
            y, n, phase = new, n + 1, phase + 1 if phase + 1 < steps_a_cycle else 0
        times[path] = (n + 0.5) * h
    return times


@numba.njit(fastmath=True)
def well_by_hand(paths, steps_a_cycle, generator):
    """Euler's method, with the bridge's chance of crossing in a step."""
    h, times = 2 * math.pi / FREQUENCY / steps_a_cycle, np.empty(paths)
    spread = SHAKING * math.sqrt(h)
    for path in range(paths):
        y, t = -1.0, 0.0
        while True:
            new = y + h * (y - y**3 + FORCE * math.cos(FREQUENCY * t)) + spread * generator.standard_normal()
            exponent = 2 * y * new / spread**2
            if new >= 0 or (exponent < 12 and generator.random() < math.exp(-exponent)):
                break
            y, t = new, t + h
        times[path] = t + h / 2
    return times


def timed(function, *args, **named):
    start = time.process_time()
    return function(*args, **named), time.process_time() - start


def row(name, drift, sigma, interval, rate, paths, tolerance, peer, steps):
    """`interval` holds a floor that no path reaches, the boundary and the start."""
    _, boundary, start = interval
    truth = mean_time(lambda t, x: drift(t, x, math), lambda t, x: sigma, *interval, 2 * math.pi / rate, 64)
    generator = np.random.Generator(np.random.SFC64(0))
    peer(1, steps, generator)
    theirs, seconds = timed(peer, paths, steps, generator)

    sde = SimpleNamespace(noise_type="diagonal", sde_type="ito", f=lambda t, y: drift(t, y, torch))
    sde.g = lambda t, y: torch.full_like(y, sigma)
    arguments = sde, torch.full((paths, 1), start), [0, 1e4], lambda t, y: boundary - y
    torch.manual_seed(0)
    (_, first), (ours, again) = (
        timed(torchsde_ua.first_passage, *arguments, options={"tolerance": tolerance}) for _ in range(2)
    )
    errors = [f"{float(times.mean()) / truth - 1:.1%}" for times in (ours.time, theirs)]
    times, gain = [f"{x:.2g}" for x in (first, again, seconds)], seconds / again
    return [f"{name}, {paths:,} paths", *errors, *times, ratio(gain)]


def run():
    def neuron(t, x, m):
        return REST - x + RIPPLE * RATE * m.cos(RATE * t)

    def well(t, x, m):
        return x - x**3 + FORCE * m.cos(FREQUENCY * t)

    rows = [
        row("neuron", neuron, SIGMA, (-1, 1, 0.0), RATE, 100_000, 1e-2, neuron_by_hand, 4),
        row("driven well", well, SHAKING, (-2.6, 0, -1.0), FREQUENCY, 10_000, 1e-3, well_by_hand, 128),
    ]
    header = ["model", "our error", "numba's error", "first call", "again", "numba", "gain"]
    publish("passage", table(header, rows))
