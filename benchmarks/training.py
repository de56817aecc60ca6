"""An iteration of training with `ua_rk2` and `ua_auto`, over one with Euler at a step that resolves the signal."""

import time

import numpy as np
import torch
import torchsde

import torchsde_ua  # noqa: F401

from . import neural_models as models
from .page import publish, ratio, table

ITERATIONS, EULER_ITERATIONS = 30, 6
TOLERANCES = (1e-3, 1e-2)
TASKS = {  # how to build it, the dt of `ua_rk2`, and Euler's dt
    "latent SDE, daily cycle, new `ts`": (lambda: models.latent(False), 1, 1 / 12),
    "the same, with `min(searchsorted(ts, t), n - 1)`": (lambda: models.latent(True), 1, 1 / 12),
    "neural CDE, new splines": (models.controlled, 1 / 16, 1 / 398),
    "Fourier features of t": (lambda: models.relaxation(models.FourierFeatures()), 1 / 8, 1 / 256),
    "convolutional drift": (models.denoising, 1 / 8, 1 / 200),
    "one tone, new `ts`": (lambda: models.relaxation(models.OneTone(), True), 1 / 8, 1 / 128),
    "one tone, fixed `ts`": (lambda: models.relaxation(models.OneTone()), 1 / 8, 1 / 128),
    "the same, compiled": (lambda: models.relaxation(models.OneTone()), 1 / 8, 1 / 128),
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


def learned(tolerance):
    """The loss at the default tolerance after training at this one, and the time that the training took."""
    torch.manual_seed(0)
    task, start = models.relaxation(models.FourierFeatures()), time.perf_counter()
    optimiser = torch.optim.Adam(task.model.parameters(), 1e-2)
    for _ in range(2 * ITERATIONS):
        optimiser.zero_grad()
        task.loss(method="ua_auto", options={"tolerance": tolerance}).backward()
        optimiser.step()
    seconds = time.perf_counter() - start
    with torch.no_grad():
        return f"{tolerance:g}", f"{np.mean([task.loss(method='ua_auto') for _ in range(4)]):.4f}", f"{seconds:.1f}"


def run():
    torch.set_default_dtype(torch.float32)
    rows = []
    for name, (build, dt, euler_dt) in TASKS.items():
        euler, rk2 = {"method": "euler", "dt": euler_dt}, {"method": "ua_rk2", "dt": dt}
        truth = gradient(build, method="midpoint", dt=euler_dt / 4)
        errors = [(gradient(build, **solver) - truth).norm() / truth.norm() for solver in (rk2, euler)]
        seconds, cells = seconds_of_iterations(build, EULER_ITERATIONS, **euler)[1:].mean(), []
        for solver in rk2, {"method": "ua_auto"}:
            options = {"compile": True} if "compiled" in name else {}
            ours = seconds_of_iterations(build, ITERATIONS, **solver, options=options) / seconds
            cells.append(f"{ratio(ours[1:].mean())} ({ratio(ours[0])})")
        rows.append([name, *cells, "{:.0e} / {:.0e}".format(*errors)])
    seconds = particle_filter(method="euler", dt=models.TAU / 3000)
    cells = [ratio(particle_filter(method=method, dt=0.1) / seconds) for method in ("ua_rk2", "ua_auto")]
    rows.append(["particle filter, 40 solves", *cells, ""])
    publish("training", table(["model", "`ua_rk2`", "`ua_auto`", "gradient error, `ua_rk2` / Euler"], rows))
    publish("tolerances", table(["tolerance", "held-out loss", "seconds"], list(map(learned, TOLERANCES))))
