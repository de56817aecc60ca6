"""The cost of a step, and how the cost of a solve scales."""

import torch
import torchsde

from torchsde_ua.problems import HenonHeiles, NeuralDrift

from .page import publish, ratio, table, verdict
from .timing import fastest

METHODS = ["ua_integral", "ua_milstein", "ua_micromacro", "ua_rk2"]


def runner(method, paths, steps, sde=None, start=0.7, **options):
    sde, y0 = sde or HenonHeiles(2**-10), torch.full((paths, 4), start)
    return lambda: torchsde.sdeint(sde, y0, [0, steps / 64], method=method, dt=1 / 64, options=options)


def warm(*runs, budget):
    for run in runs:
        run()
    return fastest(*runs, budget=budget)


def step_seconds(paths, kinds, budget):
    """The difference between a long solve and one of 2 steps, for each step. The paths stay near rest, and finite."""
    sde, extra = HenonHeiles(2**-10, sigma=0.01), [1024 if c and paths < 1000 else 64 for _, c in kinds]
    runs = [runner(m, paths, 2 + n, sde, 0.05, compile=c) for (m, c), more in zip(kinds, extra) for n in (0, more)]
    times = warm(*runs, budget=budget)
    return [(long - short) / more for short, long, more in zip(times[::2], times[1::2], extra)]


def run():
    rows = []
    for paths in (100, 10_000):
        cells = []
        for method in METHODS:  # one at a time, since only a few plans are kept
            euler, eager, compiled = step_seconds(paths, [("euler", False), (method, False), (method, True)], budget=2)
            cells.append(f"{ratio(eager / euler)} / {ratio(compiled / euler)}")
        rows.append([f"{paths:,}", f"{1e6 * euler:.0f} µs", *cells])
    publish("steps", table(["paths", "Euler's step", *(f"`{method}`" for method in METHODS)], rows))
    publish("scaling", scaling())


def scaling():
    undeclared = type("Undeclared", (NeuralDrift,), {"period": None})(2**-12)
    declared = NeuralDrift(2**-12)
    declared.net = undeclared.net
    comparisons = {
        "eps = 2^-24 against 2^-12": (1.2, [runner("ua_rk2", 1000, 64, HenonHeiles(2**-k)) for k in (24, 12)]),
        "100,000 paths against 10,000": (11, [runner("ua_rk2", paths, 16) for paths in (100_000, 10_000)]),
        "320 steps against 32": (11, [runner("ua_rk2", 1000, n, HenonHeiles(2**-10, sigma=0.0)) for n in (320, 32)]),
        "period found against declared": (1.1, [runner("ua_rk2", 256, 50, sde) for sde in (undeclared, declared)]),
    }
    rows = []
    for name, (bar, runs) in comparisons.items():
        first, second = warm(*runs, budget=2.5)
        rows.append([name, f"{first / second:.2f}x", f"{bar}x", verdict(first <= bar * second)])
    return table(["time of an eager `ua_rk2` solve", "measured", "at most", "met"], rows)
