"""`first_passage` on a leaky integrate-and-fire neuron under a tone, beside a numba loop that resolves the tone."""

import math
import time
from types import SimpleNamespace

import numba
import numpy as np
import torch

import torchsde_ua
from tests.tools.test_passage import mean_time

from .page import publish, ratio, table, verdict

PATHS, TARGET = 100_000, 10
REST, SIGMA, RIPPLE, RATE = 0.9, 0.4, 0.05, 3000.0  # about 1,000 cycles in a passage


@numba.njit(fastmath=True)
def by_hand(paths, steps_a_cycle, generator):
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


def run():
    def drift(t, x, m=math):
        return REST - x + RIPPLE * RATE * m.cos(RATE * t)

    truth = mean_time(drift, lambda t, x: SIGMA, -1, 1, 0, 2 * math.pi / RATE, 64)
    generator = np.random.Generator(np.random.SFC64(0))
    by_hand(1, 4, generator)
    for steps in 4, 8, 16, 32:
        start = time.perf_counter()
        theirs = by_hand(PATHS, steps, generator).mean() / truth - 1
        seconds = time.perf_counter() - start
        if abs(theirs) <= 0.01:
            break

    sde = SimpleNamespace(noise_type="diagonal", sde_type="ito", f=lambda t, y: drift(t, y, torch))
    sde.g = lambda t, y: torch.full_like(y, SIGMA)
    torch.manual_seed(0)
    start = time.perf_counter()
    passage = torchsde_ua.first_passage(
        sde, torch.zeros(PATHS, 1), [0, 100], lambda t, y: 1 - y, options={"tolerance": 1e-2}
    )
    ours = time.perf_counter() - start
    gain = seconds / ours
    rows = [
        [
            "`first_passage`",
            f"{passage.time.mean() / truth - 1:.1%}",
            f"{ours:.1f}",
            ratio(gain),
            verdict(gain >= TARGET),
        ],
        [f"numba, {steps} steps a cycle", f"{theirs:.1%}", f"{seconds:.1f}", "", ""],
    ]
    publish("passage", table(["solver", "error of the mean time", "seconds", "gain", f"meets {TARGET}x"], rows))
