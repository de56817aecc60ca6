"""Fits a neural SDE to a fast-driven Duffing oscillator, with four solvers and three seeds each.

The held-out error is that of the predicted mean from new starting points. It is taken twice: with the solver that the
model was trained with, and with a resolved one, which tells whether the model learned the equation or a bias.
`--brief` runs one seed of the first and the last solver.
"""

import math
import sys
import time

import torch
import torchsde
from common import QUICK, save
from matplotlib import pyplot
from tqdm import tqdm

from torchsde_ua.problems import Duffing, NeuralDrift

PERIOD = 1 / 32
SOLVERS = {
    "ua_rk2, dt = 4 periods": ("ua_rk2", 4 * PERIOD),
    "euler, dt = 4 periods": ("euler", 4 * PERIOD),
    "euler, dt = 3.62 periods": ("euler", 3.62 * PERIOD),
    "euler, dt = period / 8": ("euler", PERIOD / 8),
}
RESOLVED = ("srk", PERIOD / 16)
SEEDS, ITERATIONS, REPEATS = (1, 2, 2) if QUICK else (3, 200, 64)
if "--brief" in sys.argv:
    SEEDS, SOLVERS = 1, dict(list(SOLVERS.items())[::3])
TS = torch.tensor([0, 0.13, 0.29, 0.45, 0.58, 0.74, 0.87, 1.0])[: 2 if QUICK else None]


class Model(NeuralDrift):
    """Drives the network's second output with the forcing, whose frequency, phase and strength are known."""

    def f(self, t, y):
        a, b = self.net(y).chunk(2, 1)
        return a + 8 * b * torch.cos(t / self.eps)


def solve(sde, y0, solver):
    options = {"compile": True} if solver[0] == "ua_rk2" and torch.is_grad_enabled() else {}
    return torchsde.sdeint(sde, y0, TS, method=solver[0], dt=solver[1], options=options)


@torch.no_grad()
def mean_path(sde, y0, solver):
    return solve(sde, y0.repeat(REPEATS, 1), solver).unflatten(1, (REPEATS, -1)).mean(1)


def train(solver, seed, data, bar):
    torch.manual_seed(seed)
    model = Model(PERIOD / (2 * math.pi), size=2, width=32, sigma=0.05)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, ITERATIONS)
    ends = []
    for _ in range(ITERATIONS):
        batch = data[:, torch.randint(data.shape[1], (64,))]
        optimiser.zero_grad()
        (solve(model, batch[0], solver) - batch).square().mean().backward()
        optimiser.step()
        schedule.step()
        bar.update()
        ends.append(time.perf_counter())
    return model, ends[-1] - ends[0]  # without the first iteration, in which `ua_rk2` compiles


torch.manual_seed(0)
truth = Duffing(PERIOD / (2 * math.pi), drive=8.0, sigma=0.05)
data, held_out = solve(truth, 2 * torch.rand(1024, 2) - 1, RESOLVED), 2 * torch.rand(32, 2) - 1
target = mean_path(truth, held_out, RESOLVED)

results = torch.zeros(len(SOLVERS), SEEDS, 3)
with tqdm(total=len(SOLVERS) * SEEDS * ITERATIONS) as bar:
    for i, solver in enumerate(SOLVERS.values()):
        for seed in range(SEEDS):
            model, seconds = train(solver, seed, data, bar)
            errors = [
                (mean_path(model, held_out, judge) - target).square().mean().sqrt() for judge in (solver, RESOLVED)
            ]
            results[i, seed] = torch.tensor([*errors, seconds])

TITLES = ("held-out error, own solver", "held-out error, resolved solver", "training seconds")
print("mean ± deviation over seeds:", "; ".join(TITLES))
for name, rows in zip(SOLVERS, results):
    print(f"{name:26}", *(f"{m:9.3f} ± {s:.3f}" for m, s in zip(rows.mean(0), rows.std(0, correction=0))))
figure, axes = pyplot.subplots(1, 3, figsize=(11, 2.8), layout="constrained", sharey=True)
for k, (ax, title) in enumerate(zip(axes, TITLES)):
    ax.barh(list(SOLVERS), results[..., k].mean(1).tolist(), color=["C0"] + ["0.7"] * (len(SOLVERS) - 1))
    ax.plot(results[..., k], list(SOLVERS), "k.")
    ax.set_title(title)
axes[0].invert_yaxis()
save(figure, "train_neural_sde")
