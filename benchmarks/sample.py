"""`ua_auto` with nothing declared, beside the numba loop that a user would write by hand."""

import math
import time
from types import SimpleNamespace

import numba
import numpy as np
import torch
import torchsde
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.np.unsafe.ndarray import to_fixed_tuple

from torchsde_ua._report import Report

from .page import publish, ratio, table
from .sample_models import MODELS

TOLERANCE = 1e-3


def by_hand(model):
    """The classical Runge-Kutta method for the drift, and Euler's for the noise.

    The paths are innermost, so that the compiler computes each wave once a step.
    """
    (drift, noise), size = (
        (numba.njit(x, fastmath=True, error_model="numpy") for x in model.functions(np)),
        len(model.start),
    )
    start, outputs, paths = np.array(model.start), model.outputs, model.paths
    is_loud = np.array([any(model.functions(np)[1](0.0, start + 1, unit)) for unit in np.eye(size)])
    is_noisy = bool(is_loud.any())

    @numba.njit(fastmath=True)
    def moved(y, h, slope):
        for i in range(size):
            y = tuple_setitem(y, i, y[i] + h * slope[i])
        return y

    @numba.njit(fastmath=True, error_model="numpy")
    def loop(h, steps, generator):
        ys, states, normals = np.empty((outputs, paths, size)), np.empty((paths, size)), np.zeros((paths, size))
        for path in range(paths):
            for i in range(size):
                states[path, i] = start[i]
        for n in range(outputs * steps):
            t = n * h
            for path in range(paths * is_noisy):
                for i in range(size):
                    normals[path, i] = h**0.5 * generator.standard_normal() if is_loud[i] else 0.0
            for path in range(paths):
                y = to_fixed_tuple(states[path], size)
                k1, kick = drift(t, y), noise(t, y, to_fixed_tuple(normals[path], size))
                k2 = drift(t + h / 2, moved(y, h / 2, k1))
                k3 = drift(t + h / 2, moved(y, h / 2, k2))
                k4 = drift(t + h, moved(y, h, k3))
                for i in range(size):
                    states[path, i] += h / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i]) + kick[i]
            if (n + 1) % steps == 0:
                for path in range(paths):
                    for i in range(size):
                        ys[n // steps, path, i] = states[path, i]
        return ys

    return lambda steps: loop(model.end / outputs / steps, steps, np.random.Generator(np.random.SFC64(steps)))


def as_sde(model):
    drift, noise = model.functions(torch)

    def product(t, y, w):
        return torch.stack(noise(t, y.unbind(1), w.unbind(1)), 1)

    def g(t, y):
        if model.noise_type == "diagonal":
            return product(t, y, torch.ones_like(y))
        return torch.stack([product(t, y, unit.expand_as(y)) for unit in torch.eye(y.shape[1])], 2)

    def f(t, y):
        return torch.stack(drift(t, y.unbind(1)), 1)

    return SimpleNamespace(f=f, g=g, noise_type=model.noise_type, sde_type="ito")


@np.errstate(all="ignore")
def agree(ys, truth, sizes):
    """Whether means and spreads differ by no more than the tolerance and what sampling explains."""
    sure = (2.5 + math.sqrt(2 * math.log(2 * truth[:, 0].size))) * math.sqrt(2 / truth.shape[1])
    spreads = truth.std(1)
    doubts = ((truth - truth.mean(1, keepdims=True)) ** 2).std(1) / (2 * spreads).clip(1e-300)
    doubts, usual = (np.maximum(x, x.mean(0)) for x in (doubts, spreads))  # a few paths can understate either
    doubts, usual = (np.minimum(x, sizes) for x in (doubts, usual))  # an unstable solve must not excuse itself
    gaps = np.abs(ys.mean(1) - truth.mean(1)) - sure * usual, np.abs(ys.std(1) - spreads) - sure * doubts
    return bool((np.array(gaps) <= TOLERANCE * sizes).all())


def timed(call, *args):
    start = time.perf_counter()
    return call(*args), time.perf_counter() - start


def compared(model):
    """The seconds of our first and second solve, those of the loop's compiling and run, and the route that we took."""
    sde, y0 = as_sde(model), torch.tensor(model.start).repeat(model.paths, 1)
    ts, options = np.linspace(0, model.end, model.outputs + 1).tolist(), {"progress": False}
    (ours, first), (_, second) = (
        timed(lambda: torchsde.sdeint(sde, y0, ts, method="ua_auto", options=options)) for _ in range(2)
    )
    with Report().listening() as report:
        torchsde.sdeint(sde, y0, ts, method="ua_auto", options=options)
    route = report.account.summary.method.partition(":")[0].partition(",")[0]
    dense = np.linspace(0, model.end, 998).tolist()  # only for the ranges
    sizes = np.ptp(torchsde.sdeint(sde, y0[:32], dense, method="ua_auto", options=options).numpy(), axis=(0, 1))

    loop, compiling = timed(lambda: (made := by_hand(model), made(1))[0])
    runs, steps = {n: timed(loop, n) for n in (1, 2)}, 4
    while True:
        runs[steps] = timed(loop, steps)
        if all(agree(runs[steps // k][0], runs[steps][0], sizes) for k in (4, 2)):
            return first, second, compiling, runs[steps // 4][1], route, agree(ours[1:].numpy(), runs[steps][0], sizes)
        if runs[steps][1] > 15:
            raise RuntimeError("The loop does not converge.")
        steps *= 2


def run():
    torch.manual_seed(0)
    threads, rows, ratios = torch.get_num_threads(), [], []
    torch.set_num_threads(1)
    warm = MODELS["sliding-mode control"]._replace(paths=3, outputs=1, end=0.01)
    _, once = timed(
        lambda: torchsde.sdeint(as_sde(warm), torch.ones(3, 2), [0, 1e-3], method="ua_auto", options={"compile": True})
    )
    by_hand(warm)(1)
    for name, model in MODELS.items():
        first, second, compiling, seconds, route, is_right = compared(model)
        ratios.append((first / (compiling + seconds), second / (seconds + 0.01)))
        times = (f"{x:.2g}" for x in (first, compiling + seconds, second, seconds))
        rows.append([name, f"{model.paths:,}", route, *times, "yes" if is_right else "**no**"])
        print(*rows[-1], flush=True)
    torch.set_num_threads(threads)
    header = ["model", "paths", "route", "first solve", "loop, with compiling", "second solve", "loop", "agree"]
    first, second = np.median(ratios, 0)
    summary = (
        f"In the median, a first solve takes {ratio(first)} the loop's time with its compiling, and at most "
        f"{ratio(np.max(ratios, 0)[0])}. A second solve takes {ratio(second)} the loop's time plus 10 ms. "
        f"The first compiled solve on a machine also builds the driver of the loop, in {once:.0f} s."
    )
    publish("sample", f"{table(header, rows)}\n\n{summary}")
