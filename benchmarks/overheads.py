"""What a gradient, a second solve, a first compilation and a training run cost."""

import os
import re
import subprocess
import sys
import tempfile
import time
from unittest import mock

import torch
import torchsde

from torchsde_ua._engine.eager import Eager
from torchsde_ua.problems import Duffing

from .costs import runner, step_seconds, warm
from .page import DOCS, publish, ratio, table, verdict

FIRST_SOLVE = """
import time, torch, torchsde, torchsde_ua.problems
sde, y0 = torchsde_ua.problems.HenonHeiles(2**-10), torch.full((1000, 4), 0.7, dtype=torch.float64)
start = time.perf_counter()
torchsde.sdeint(sde, y0, [0, 1], method="ua_rk2", dt=1 / 16, options={"compile": True})
print(time.perf_counter() - start)
"""


def python(*args, folder):
    environment = {**os.environ, "TORCHSDE_UA_CACHE": folder, "PYTHONPATH": str(DOCS.parent)}
    command = [sys.executable, *args]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True).stdout


def gradient(paths):
    """Against the same solve without a gradient."""
    sde, y0 = Duffing(2**-10), torch.tensor([1.0, 0.0]).repeat(paths, 1)
    sde.drive, sde.damping = parameters = [torch.nn.Parameter(torch.tensor(x)) for x in (0.5, 0.1)]

    def loss():
        return (
            torchsde.sdeint(sde, y0, [0, 1], method="ua_rk2", dt=1 / 64, options={"compile": True})[-1].square().mean()
        )

    both, forward = warm(lambda: torch.autograd.grad(loss(), parameters), torch.no_grad()(loss), budget=2)
    return both / forward


def before_the_first_step():
    solve, take, starts, gaps = runner("ua_rk2", 1000, 2), Eager.run, [], []
    with mock.patch.object(Eager, "run", lambda *args: starts.append(time.perf_counter()) or take(*args)):
        for _ in range(200):
            starts[:] = [time.perf_counter()]
            solve()
            gaps.append(starts[1] - starts[0])
    return min(gaps[1:]) / step_seconds(1000, [("euler", False)], budget=1)[0]


def compile_seconds():
    times = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            times.append([float(python("-c", FIRST_SOLVE, folder=folder)) for _ in ("empty", "filled")])
    return map(min, zip(*times))


def training():
    with tempfile.TemporaryDirectory() as folder:
        output = python(DOCS.parent / "examples" / "train_neural_sde.py", "--brief", folder=folder)
    ours, euler = ([float(x) for x in re.findall(r"([\d.]+) ±", line)] for line in output.splitlines()[1:3])
    return euler[2] / ours[2], f"held-out errors {ours[1]:.3f} and {euler[1]:.3f}"


def run():
    gradients, steps, (cold, stored), (gain, errors) = (
        list(map(gradient, (1000, 100_000))),
        before_the_first_step(),
        compile_seconds(),
        training(),
    )
    rows = [
        [
            "value and gradient of Duffing in two parameters, compiled, against the value; 1,000 / 100,000 paths",
            " / ".join(map(ratio, gradients)),
            "at most 5x",
            max(gradients) <= 5,
        ],
        [
            "a second solve before its first step, in torchsde's Euler steps; 1,000 paths",
            f"{steps:.1f}",
            "at most 5",
            steps <= 5,
        ],
        ["the first compiled solve of Hénon-Heiles, with an empty cache", f"{cold:.1f} s", "under 15 s", cold < 15],
        ["the same in a new process", f"{stored:.2f} s", "under 2 s", stored < 2],
        [f"`examples/train_neural_sde.py --brief` against resolved Euler; {errors}", ratio(gain), "20x", gain >= 20],
    ]
    publish("overheads", table(["case", "measured", "target", "met"], [[*row, verdict(met)] for *row, met in rows]))
