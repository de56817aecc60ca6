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


def cost_of_measuring(make, size, method):
    def solve(is_first, is_measured):
        torch.manual_seed(0)
        if is_first:
            memory._entries.clear()
        with (
            contextlib.nullcontext()
            if is_measured
            else mock.patch("torchsde_ua._control.solve.judged", lambda *args: (UNMEASURED, {}))
        ):
            torchsde.sdeint(make(2**-10), torch.full((1000, size), 0.7), [0, 1], method=method, dt=1 / 32)

    pairs = [[functools.partial(solve, is_first, x) for x in (True, False)] for is_first in (True, False)]
    return [np.divide(*fastest(*runs, budget=1.5)) - 1 for runs in pairs]


def run():
    problems = (Logistic, 1), (Duffing, 2), (HenonHeiles, 4)
    rows = [
        [f"`{make.__name__}`", f"`{method}`", *(f"{round(100 * x)}%" for x in cost_of_measuring(make, size, method))]
        for make, size in problems
        for method in ("ua_rk2", "ua_micromacro")
    ]
    publish("measuring", table(["problem", "method", "a first solve", "a repeated one"], rows))
