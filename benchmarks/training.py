"""An iteration of training with `ua_rk2`, over one with Euler at a step that resolves the signal."""

import time

import numpy as np
import torch
import torchsde

import torchsde_ua  # noqa: F401

from . import neural_models as models
from .page import publish, table, verdict

ITERATIONS, EULER_ITERATIONS = 50, 12
TASKS = {  # how to build it, our dt, Euler's dt, the target
    "a latent SDE with a context, a daily cycle and new `ts`": (lambda: models.latent(False), 1, 1 / 12, 0.5),
    "the same, with `min(searchsorted(ts, t), n - 1)`": (lambda: models.latent(True), 1, 1 / 12, 2),
    "a neural CDE, on a new spline for each path": (models.controlled, 1 / 16, 1 / 398, 0.5),
    "Fourier features of t": (lambda: models.relaxation(models.FourierFeatures()), 1 / 8, 1 / 256, 0.25),
    "a convolutional drift": (models.denoising, 1 / 8, 1 / 200, 0.5),
    "one tone, new `ts`": (lambda: models.relaxation(models.OneTone(), True), 1 / 8, 1 / 128, 0.33),
    "one tone, fixed `ts`": (lambda: models.relaxation(models.OneTone()), 1 / 8, 1 / 128, 0.25),
    "the same, compiled": (lambda: models.relaxation(models.OneTone()), 1 / 8, 1 / 128, 0.05),
}


def seconds_of_iterations(build, count, **solver):
    torch.manual_seed(0)
    task, seconds = build(), []
    optimiser = torch.optim.Adam(task.model.parameters(), 1e-2)
    for _ in range(count):
        start = time.perf_counter()
        optimiser.zero_grad()
        task.loss(**solver).backward()
        optimiser.step()
        seconds.append(time.perf_counter() - start)
    return np.array(seconds)


def gradient(build, **solver):
    """On the first minibatch, with a Brownian motion that is 0, so that the steps alone make the difference."""
    torch.manual_seed(0)
    task = build()
    y0, ts, judge = task.draw()

    def still(start, end):
        return y0.new_zeros(still.shape)

    still.shape, still.levy_area_approximation = (len(y0), y0.shape[1] + task.logqp), "none"
    task.model.sde_type = "stratonovich" if solver["method"] == "midpoint" else "ito"
    task.model.g = lambda t, y: torch.full_like(y, task.model.sigma)
    loss = judge(torchsde.sdeint(task.model, y0, ts, still, logqp=task.logqp, **solver))
    parts = torch.autograd.grad(loss, list(task.model.parameters()), materialize_grads=True)
    return torch.cat([x.flatten() for x in parts])


def particle_filter(**solver):
    torch.manual_seed(0)
    model, y, ts = models.OneTone(500.0), torch.randn(256, 2), (0.05 + torch.rand(41) / 10).cumsum(0)
    start = time.perf_counter()
    with torch.no_grad():
        for gap in ts.unfold(0, 2, 1):
            y = torchsde.sdeint(model, y, gap, **solver)[-1]
            y = y[(-5 * (y[:, 0] - 0.3) ** 2).softmax(0).multinomial(256, True)]
    return time.perf_counter() - start


def run():
    torch.set_default_dtype(torch.float32)
    rows = []
    for name, (build, dt, euler_dt, target) in TASKS.items():
        solvers = {"method": "ua_rk2", "dt": dt}, {"method": "euler", "dt": euler_dt}
        truth = gradient(build, method="midpoint", dt=euler_dt / 4)
        errors = [(gradient(build, **solver) - truth).norm() / truth.norm() for solver in solvers]
        euler = seconds_of_iterations(build, EULER_ITERATIONS, **solvers[1])[1:].mean()
        ours = seconds_of_iterations(build, ITERATIONS, **solvers[0], options={"compile": "compiled" in name}) / euler
        cells = "{:.0e} / {:.0e}".format(*errors), f"{ours[0]:.2g}", f"{ours[1:].mean():.2g}"
        rows.append([name, *cells, target, verdict(ours[1:].mean() <= target)])
    share = particle_filter(method="ua_rk2", dt=0.1) / particle_filter(method="euler", dt=models.TAU / 3000)
    rows.append(["a particle filter: 40 short solves", "", "", f"{share:.2g}", 1, verdict(share <= 1)])
    header = ["model", "gradient error, ours / Euler's", "first iteration", "later ones", "target", "met"]
    publish("training", table(header, rows))
