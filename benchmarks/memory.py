"""The peak memory of gradients, each figure from a process of its own. It needs Linux."""

import multiprocessing
import re
import time
from pathlib import Path

import torch
import torchsde

from torchsde_ua.problems import NeuralDrift

from . import neural_models as models
from .page import publish, ratio, table

PATHS, STEPS = 256, 500


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(route, method):
    """The memory that a solve adds to a warmed-up process, and its time."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    sde = NeuralDrift(2**-16)
    solve = torchsde.sdeint_adjoint if route == "adjoint" else torchsde.sdeint

    def run(steps):
        options = {"checkpoint": route == "checkpoint"}
        ys = solve(sde, torch.full((PATHS, 4), 0.7), [0, 1], method=method, dt=1 / steps, options=options)
        if ys.requires_grad:
            ys[-1].square().mean().backward()

    run(2)
    before, start = megabytes("VmRSS"), time.perf_counter()
    run(STEPS)
    return megabytes("VmHWM") - before, time.perf_counter() - start


def growth(method):
    """The memory that a training loop with new `ts` in each batch gains from iteration 100 to iteration 500."""
    torch.manual_seed(0)
    task, sizes = models.relaxation(models.OneTone(), True), []
    optimiser = torch.optim.Adam(task.model.parameters(), 1e-3)
    for _ in range(500):
        optimiser.zero_grad()
        task.loss(method=method, dt=1 / 8).backward()
        optimiser.step()
        sizes.append(megabytes("VmRSS"))
    return sizes[-1] - sizes[99]


def apart(*args, function=measure):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def run():
    rows = []
    for method in ("ua_integral", "ua_rk2"):
        (memory, seconds), *others = (apart(route, method) for route in ("backprop", "checkpoint", "adjoint"))
        shares = [f"{their_memory / memory:.1%}, {ratio(their_time / seconds)}" for their_memory, their_time in others]
        rows.append([f"`{method}`", f"{memory:.0f} MB, {seconds:.1f} s", *shares])
    gained = apart("ua_rk2", function=growth)
    note = f"From iteration 100 to 500, a training loop with new `ts` in each batch gains {gained:.1f} MB."
    publish("gradients", table(["method", "backpropagation", "checkpoint", "adjoint"], rows) + f"\n\n{note}")
