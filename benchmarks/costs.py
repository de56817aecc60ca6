"""The cost of a step, and how the cost of a solve scales."""

import torch
import torchsde

from torchsde_ua.problems import HenonHeiles, NeuralDrift

from .brownian import Fresh
from .page import publish, ratio, table, verdict
from .timing import fastest

METHODS = ["ua_integral", "ua_milstein", "ua_micromacro", "ua_rk2"]
BARS = {("ua_integral", False): 1.5, ("ua_micromacro", False): 8, ("ua_micromacro", True): 2}


def runner(method, paths, steps, sde=None, bm=None, **options):
    sde, y0 = sde or HenonHeiles(2**-10), torch.full((paths, 4), 0.7)
    return lambda: torchsde.sdeint(sde, y0, [0, steps / 64], bm, method, dt=1 / 64, options=options)


def step_seconds(makers):
    """The difference between a solve of 66 steps and one of 2, for each step; and the time of the short solve."""
    runs = [make(steps) for make in makers for steps in (2, 66)]
    for run in runs:
        run()
    times = fastest(*runs, budget=100)
    return [(long - short) / 64 for short, long in zip(times[::2], times[1::2])], times[::2]


def run():
    kinds = [(method, compiled) for method in METHODS for compiled in (False, True)]
    columns, notes = [], []
    for paths in (100, 10_000):
        makers = [lambda n, p=paths, bm=bm: runner("euler", p, n, bm=bm) for bm in (None, Fresh(paths))]
        makers += [lambda n, p=paths, m=m, c=c: runner(m, p, n, compile=c) for m, c in kinds]
        (euler, cheap, *ours), shorts = step_seconds(makers)
        columns.append([seconds / euler for seconds in ours])
        setups = [1e3 * (short - 2 * step) for short, step in zip(shorts[2::2], ours[::2])]
        notes.append(
            f"At {paths:,} paths an Euler step takes {1e6 * euler:.0f} µs, or {1e6 * cheap:.0f} µs with "
            f"`randn` in place of `BrownianInterval`. A solve of ours starts with {min(setups):.0f} to "
            f"{max(setups):.0f} ms of checks and planning."
        )
    rows = []
    for (method, compiled), *ratios in zip(kinds, *columns):
        bar = BARS.get((method, compiled))
        judged = [f"{bar}x", " / ".join(verdict(value <= bar) for value in ratios)] if bar else ["", ""]
        rows.append([f"`{method}`" + ", compiled" * compiled, *map(ratio, ratios), *judged])
    publish("steps", table(["method", "100 paths", "10,000 paths", "target", "met"], rows) + "\n\n" + "\n".join(notes))
    publish("scaling", scaling())


def scaling():
    undeclared = type("Undeclared", (NeuralDrift,), {"period": None})(2**-12)
    declared = NeuralDrift(2**-12)
    declared.net = undeclared.net
    comparisons = {
        "eps = 2^-24 against 2^-12": (1.2, lambda m: [runner(m, 1000, 64, HenonHeiles(2**-k)) for k in (24, 12)]),
        "100,000 paths against 10,000": (11, lambda m: [runner(m, paths, 16) for paths in (100_000, 10_000)]),
        "320 steps against 32": (11, lambda m: [runner(m, 1000, n, HenonHeiles(2**-10, sigma=0.0)) for n in (320, 32)]),
        "period found again against declared": (
            1.1,
            lambda m: [runner(m, 256, 100, s) for s in (undeclared, declared)],
        ),
    }
    rows = []
    for name, (bar, make) in comparisons.items():
        ratios = [a / b for a, b in (fastest(*make(method), budget=20) for method in METHODS)]
        rows.append([name, *(f"{value:.2f}x" for value in ratios), f"{bar}x", verdict(max(ratios) <= bar)])
    return table(["time of a solve", *(f"`{method}`" for method in METHODS), "target", "met"], rows)
