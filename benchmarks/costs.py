"""The cost of a step, and how the cost of a solve scales."""

import torch
import torchsde

from torchsde_ua.problems import HenonHeiles, NeuralDrift

from .page import publish, ratio, table, verdict
from .timing import fastest

METHODS = ["ua_integral", "ua_milstein", "ua_micromacro", "ua_rk2"]


def runner(method, paths, steps, sde=None, **options):
    sde, y0 = sde or HenonHeiles(2**-10), torch.full((paths, 4), 0.7)
    return lambda: torchsde.sdeint(sde, y0, [0, steps / 64], method=method, dt=1 / 64, options=options)


def warm(*runs, budget):
    for run in runs:
        run()
    return fastest(*runs, budget=budget)


def step_seconds(paths, kinds, budget):
    """The difference between a solve of 66 steps and one of 2, for each step."""
    times = warm(*(runner(m, paths, steps, compile=c) for m, c in kinds for steps in (2, 66)), budget=budget)
    return [(long - short) / 64 for short, long in zip(times[::2], times[1::2])]


def run():
    kinds, rows = [("euler", False), *((method, compiled) for compiled in (False, True) for method in METHODS)], []
    for paths in (100, 10_000):
        euler, *ours = step_seconds(paths, kinds, budget=8)
        cells = [f"{ratio(eager / euler)} / {ratio(compiled / euler)}" for eager, compiled in zip(ours, ours[4:])]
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
