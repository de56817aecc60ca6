"""Euler fails at a resonant step, and the uniformly accurate methods do not: two of the paper's models."""

import math

import torch
import torchsde
from common import save
from matplotlib import pyplot

from torchsde_ua.problems import HenonHeiles, Logistic  # importing torchsde_ua registers the methods

STYLES = {"euler": "C3s--", "ua_integral": "C1^", "ua_micromacro": "C0o", "ua_rk2": "C2x"}


def compare(ax, title, sde, y0, dt, steps, component):
    ts, fine = dt * torch.arange(steps + 1), torch.linspace(0, dt * steps, 16 * steps + 1)
    bm = torchsde.BrownianInterval(0, dt * steps, (len(y0), 1), entropy=0, levy_area_approximation="space-time")
    solutions = {method: torchsde.sdeint(sde, y0, ts, bm, method, dt=dt) for method in STYLES}
    reference = torchsde.sdeint(sde, y0, fine, bm, "srk", dt=dt / 32)

    print(f"{title}: root mean square error over the steps and {len(y0)} paths")
    ax.plot(fine, reference[:, 0, component], color="0.4", linewidth=1, label="srk, 32 steps a period")
    for method, ys in solutions.items():
        print(f"  {method:14} {(ys - reference[::16]).square().sum(2).mean().sqrt():.4f}")
        ax.plot(ts, ys[:, 0, component], STYLES[method], label=method, fillstyle="none")
    ax.set(title=title, xlabel="t", ylabel=f"y[{component}], one path")


torch.set_default_dtype(torch.float64)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
sde = HenonHeiles(eps=1 / (16 * 2 * math.pi), noise="multiplicative")
compare(left, "Hénon-Heiles, dt = period", sde, torch.full((100, 4), 0.4), sde.period, 32, 2)
sde = Logistic(eps=0.02)
compare(right, "Logistic, dt = 0.99 period", sde, torch.full((100, 1), 2.0), 0.99 * sde.period, 16, 0)
left.legend()
save(figure, "demo")
