"""What `ua_auto` costs beside the best choice by hand, and what measuring the error adds to a solve."""

import contextlib
import functools
import time
from unittest import mock

import numpy as np
import torch
import torchsde

from tests.generated import Generated
from torchsde_ua._control import memory
from torchsde_ua._control.setups import UNMEASURED
from torchsde_ua._report import Report
from torchsde_ua.problems import Duffing, HenonHeiles, Logistic

from .page import publish, ratio, table
from .timing import fastest

PROBLEMS, PATHS, TOLERANCE = 16, 100, 1e-4


def timed(problem, **solver):
    """The solution, and the seconds of a first solve and of a repeated one."""
    y0, seconds = torch.tensor(problem.y0).repeat(PATHS, 1), []
    solve = functools.partial(torchsde.sdeint, problem.sde(), y0, problem.ts.tolist(), **solver)
    for _ in range(3):
        start = time.perf_counter()
        with Report().listening():
            ys = solve()
        seconds.append(time.perf_counter() - start)
    return ys, seconds[0], min(seconds[1:])


def best_by_hand(problem):
    """The least times over two methods, each at the fewest steps, a power of two, that meet the tolerance."""
    (states, ranges), found = problem.truth(), []
    for method in "ua_collocation", "ua_rk2":
        for steps in 2 ** np.arange(1, 9):
            ys, *seconds = timed(problem, method=method, dt=problem.end / steps)
            if (np.abs(ys[:, 0].numpy() - states) / ranges).max() <= TOLERANCE:
                found.append(seconds)
                break
            if found and seconds[1] > found[0][1]:
                break
    return np.min(found, 0)


def cost_of_measuring(make, size):
    def solve(is_first, is_measured):
        if is_first:
            memory._entries.clear()
        with (
            contextlib.nullcontext()
            if is_measured
            else mock.patch("torchsde_ua._control.solve.judged", lambda *args: (UNMEASURED, {}))
        ):
            torchsde.sdeint(make(2**-10), torch.full((1000, size), 0.7), [0, 1], method="ua_rk2", dt=1 / 32)

    pairs = [[functools.partial(solve, is_first, x) for x in (True, False)] for is_first in (True, False)]
    return [np.divide(*fastest(*runs, budget=1.5)) - 1 for runs in pairs]


def run():
    ours, best = [], []
    for seed in range(PROBLEMS):
        problem = Generated.draw(2000 + seed, stiff=0.2)
        best.append(best_by_hand(problem))
        ours.append(timed(problem, method="ua_auto", options={"tolerance": TOLERANCE})[1:])
    ours, best = np.array(ours), np.array(best)
    met = (ours[:, 0] <= 3 * best[:, 0] + 1).sum(), (ours[:, 1] <= 1.3 * best[:, 1]).sum()
    rows = [
        [name, *map(ratio, np.quantile(shares, (0, 0.5, 1))), target, f"{count} of {PROBLEMS}"]
        for name, shares, target, count in zip(("first", "repeated"), (ours / best).T, ("3x, plus 1 s", "1.3x"), met)
    ]
    publish("automatic", table(["solve", "least", "median", "most", "target", "met by"], rows))

    problems = (Logistic, 1), (Duffing, 2), (HenonHeiles, 4)
    rows = [[f"`{make.__name__}`", *(f"{x:.0%}" for x in cost_of_measuring(make, size))] for make, size in problems]
    publish("measuring", table(["problem", "a first solve", "a repeated one"], rows))
