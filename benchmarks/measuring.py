"""What measuring the error adds to a solve."""

import contextlib
import functools
from unittest import mock

import numpy as np
import torch
import torchsde

from torchsde_ua._control import memory
from torchsde_ua._control.setups import UNMEASURED
from torchsde_ua.problems import Duffing, HenonHeiles, Logistic

from .page import publish, table
from .timing import fastest

SEEDS = range(7)


def cost_of_measuring(make, size, method, is_first, seed):
    def solve(is_measured):
        torch.manual_seed(seed)
        if is_first:
            memory._entries.clear()
        with (
            contextlib.nullcontext()
            if is_measured
            else mock.patch("torchsde_ua._control.solve.judged", lambda *args: (UNMEASURED, {}))
        ):
            torchsde.sdeint(make(2**-10), torch.full((1000, size), 0.7), [0, 1], method=method, dt=1 / 32)

    return (
        np.divide(*fastest(*(functools.partial(solve, x) for x in (True, False)), budget=0.4 if is_first else 1.5)) - 1
    )


def run():
    rows = []
    for make, size in (Logistic, 1), (Duffing, 2), (HenonHeiles, 4):
        for method in "ua_rk2", "ua_micromacro":
            first = [cost_of_measuring(make, size, method, True, seed) for seed in SEEDS]
            shares = np.median(first), max(first), cost_of_measuring(make, size, method, False, 0)
            rows.append([f"`{make.__name__}`", f"`{method}`", *(f"{round(100 * x)}%" for x in shares)])
    columns = ["problem", "method", "a first solve, median", f"worst of {len(SEEDS)} seeds", "a repeated one"]
    publish("measuring", table(columns, rows))
