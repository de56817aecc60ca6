"""Peak memory, each figure from a process of its own. It needs Linux."""

import multiprocessing
import re
import time
from pathlib import Path

import torch
import torchsde

from torchsde_ua.problems import HenonHeiles, NeuralDrift

from .costs import METHODS
from .page import publish, ratio, table, verdict


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(route, method, paths, steps):
    """The memory that a solve adds to a warmed-up process, and its time."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    sde = HenonHeiles(2**-16) if route == "no gradient" else NeuralDrift(2**-16)
    solve = torchsde.sdeint_adjoint if route == "adjoint" else torchsde.sdeint

    def run(paths, steps):
        options = {"checkpoint": route == "checkpoint"}
        ys = solve(sde, torch.full((paths, 4), 0.7), [0, 1], method=method, dt=1 / steps, options=options)
        if ys.requires_grad:
            ys[-1].square().mean().backward()

    run(min(paths, 256), 2)
    before, start = megabytes("VmRSS"), time.perf_counter()
    run(paths, steps)
    return megabytes("VmHWM") - before, time.perf_counter() - start


def apart(*args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, args)


def run():
    rows = []
    for method in METHODS:
        (memory, seconds), *others = (
            apart(route, method, 256, 1000) for route in ("backprop", "checkpoint", "adjoint")
        )
        cells = [f"{m / memory:.1%}, {ratio(s / seconds)}" for m, s in others]
        met = others[0][0] <= memory / 5 and others[0][1] <= 2 * seconds
        rows.append([f"`{method}`", f"{memory:.0f} MB, {seconds:.1f} s", *cells, verdict(met)])
    publish("gradients", table(["method", "backpropagation", "checkpoint", "adjoint", "met"], rows))

    sizes = [(10_000, 200), (10_000, 2000), (1_000_000, 8)]
    rows = [
        [f"`{m}`", *(f"{apart('no gradient', m, *size)[0]:.0f}" for size in sizes)] for m in ("ua_integral", "ua_rk2")
    ]
    publish("memory", table(["MB added", *(f"{paths:,} paths, {steps:,} steps" for paths, steps in sizes)], rows))
