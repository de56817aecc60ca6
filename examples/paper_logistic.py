"""Section 4.3 of the paper: the logistic SDE at eps = 0.1, with a step of 0.99 periods."""

import warnings

import torch
import torchsde
from common import QUICK, save
from matplotlib import pyplot

from torchsde_ua import AccuracyWarning, convergence_study
from torchsde_ua.problems import Logistic

torch.set_default_dtype(torch.float64)
sde, y0, steps = Logistic(eps=0.1), torch.full((200, 1), 2.0), 4 if QUICK else 32
dt = 0.99 * sde.period
ts, fine = dt * torch.arange(steps + 1), torch.linspace(0, dt * steps, 32 * steps + 1)
bm = torchsde.BrownianInterval(0, dt * steps, y0.shape, entropy=0, levy_area_approximation="space-time")
reference = torchsde.sdeint(sde, y0, fine, bm, "srk", dt=dt / 64)

figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
for ax, method in zip(axes, ("euler", "ua_micromacro")):
    with warnings.catch_warnings():  # the paper's step is long for the first decay, and the solve says so
        warnings.simplefilter("ignore", AccuracyWarning)
        ys = torchsde.sdeint(sde, y0, ts, bm, method, dt=dt)
    errors = (ys - reference[::32]).abs().amax(0).nan_to_num(torch.inf)  # so long a step can overshoot below 0
    print(f"{method}: median largest error {errors.median():.2f}; {errors.isinf().sum()} of {len(y0)} paths blow up")
    ax.plot(fine, reference[:, 0, 0], label="srk, 64 steps a period")
    ax.plot(ts, ys[:, 0, 0], "C3o--", label=method)
    ax.set(xlabel="t", ylabel="y", ylim=(-0.5, 2.1))
    ax.legend()
save(figure, "logistic")

# The step stays at 0.99 periods while both shrink: Euler's error stays too.
errors = {"euler": [], "ua_micromacro": []}
dts = [2.0**-i for i in range(3, 5 if QUICK else 7)]
for dt in dts:
    sde.eps *= dt / (0.99 * sde.period)
    for row in convergence_study(
        sde, y0, [0, 1], list(errors), [dt], reference_method="srk", reference_dt=dt / 32
    ).rows:
        errors[row.method].append(row.strong_error)
for method, values in errors.items():
    x, y = torch.tensor([dts, values]).log()
    print(
        f"{method}: strong errors",
        *(f"{value:.3f}" for value in values),
        f"slope {torch.stack((x, y)).cov()[0, 1] / x.var():.2f}",
    )
