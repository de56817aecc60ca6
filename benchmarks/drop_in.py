"""Programs with nothing fast, after a change of the method's name alone. It needs Linux and glibc."""

import ctypes
import multiprocessing
import time
from pathlib import Path

import torch

import torchsde_ua  # noqa: F401

from .drop_in_models import MODELS
from .memory import megabytes
from .page import publish, ratio, table

ROUTES = {
    "`ua_auto`": {"method": "ua_auto"},
    "at a tolerance of 1e-2": {"method": "ua_auto", "options": {"tolerance": 1e-2}},
    "`ua_micromacro`": {"method": "ua_micromacro"},
    "`ua_rk2`": {"method": "ua_rk2"},
}


def two_iterations(name, changes):
    """The seconds of each, and the memory that the second adds."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model, call, iteration = MODELS[name]()
    optimiser, seconds = torch.optim.Adam(model.parameters(), 1e-3), []
    for _ in range(2):
        optimiser.zero_grad()
        ctypes.CDLL(None).malloc_trim(0)  # or the first iteration's freed blocks would hide the second's
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before, start = megabytes("VmRSS"), time.perf_counter()
        iteration(**call | changes)
        optimiser.step()
        seconds.append(time.perf_counter() - start)
    return *seconds, megabytes("VmHWM") - before


def apart(name, changes):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "torch._dynamo"])
    with context.Pool(1) as pool:
        return pool.apply(two_iterations, (name, changes))


def run():
    times, memories = [], []
    for name in MODELS:
        first, second, memory = apart(name, {})
        ours = [apart(name, changes) for changes in ROUTES.values()]
        times.append([name, f"{second:.2g} s", *(f"{ratio(b / second)} ({ratio(a / first)})" for a, b, _ in ours)])
        checkpointed = apart(name, {"method": "ua_auto", "options": {"checkpoint": True}})
        memories.append([name, *(f"{x:,.0f}" for x in (memory, ours[0][2], checkpointed[2]))])
        print(times[-1], memories[-1], flush=True)
    header = ["MB that the second iteration adds", "the original", "`ua_auto`", "with `checkpoint`"]
    publish("drop_in", table(["model", "the original", *ROUTES], times) + "\n\n" + table(header, memories))
