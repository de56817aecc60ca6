"""Sections 4.1 and 4.2 of the paper: weak and strong errors on Hénon-Heiles, against the step and against eps.

The reference is torchsde's `srk` with at least 25 steps a period, on the same Brownian paths. About ten minutes.
"""

import numpy as np
import torch
from common import QUICK, save
from matplotlib import pyplot

from torchsde_ua import convergence_study
from torchsde_ua.problems import HenonHeiles

METHODS = ["ua_micromacro", "ua_integral"]
POWERS = [4, 6] if QUICK else [4, 6, 8, 10]  # eps = 2^-power
SETUPS = {  # start, steps, paths, the reference's longest step
    "weak": (0.7, [2.0**-i for i in range(1, 6)], 10_000, 2**-9),
    "strong": (0.12, [2.0**-i for i in range(4, 9)], 100, 2**-12),
}
EXPERIMENTS = {  # kind of error, noise, its strength, test function
    "weak_multiplicative": ("weak", "multiplicative", 0.2, lambda y: y[:, 0]),
    "weak_additive_first": ("weak", "additive", 0.2, lambda y: y[:, 0]),
    "weak_additive_sum": ("weak", "additive", 0.2, lambda y: y.sum(1)),
    "strong_multiplicative": ("strong", "proportional", 0.5, None),
    "strong_additive": ("strong", "additive", 0.5, None),
}


def study(experiment, eps, methods=METHODS, **options):
    kind, noise, sigma, test_function = EXPERIMENTS[experiment]
    start, dts, paths, reference_dt = SETUPS[kind]
    if QUICK:
        dts, paths, reference_dt = dts[:2], 20, dts[1] / 4
    return convergence_study(
        HenonHeiles(eps, noise, sigma),
        torch.full((paths, 4), start),
        [0, 0.5 if QUICK else 1],
        methods,
        dts,
        test_function=test_function,
        reference_method="srk",
        reference_dt=min(eps / 4, reference_dt),
        options=options,
    )


def run(experiment):
    kind = EXPERIMENTS[experiment][0]
    studies = [study(experiment, 2.0**-power) for power in POWERS]
    figure, rows = pyplot.subplots(2, 2, figsize=(9, 7), layout="constrained", sharey=True)
    figure.suptitle(experiment.replace("_", " "))
    for method, (by_step, by_eps) in zip(METHODS, rows):
        table = [[row for row in each.rows if row.method == method] for each in studies]
        dts, epsilons = np.array([row.dt for row in table[0]]), 2.0 ** -np.array(POWERS)
        errors, stderrs = (
            np.array([[getattr(r, f"{kind}_{part}") for r in line] for line in table]) for part in ("error", "stderr")
        )
        slopes = [getattr(each, f"{kind}_orders")[method] for each in studies]
        print(
            f"{experiment} {method}: slopes in dt {np.round(slopes, 2)};",
            f"of the worst error {np.polyfit(np.log(dts), np.log(errors.max(0)), 1)[0]:.2f};",
            f"in eps at the smallest step {np.polyfit(np.log(epsilons), np.log(errors[:, -1]), 1)[0]:.2f};",
            f"standard error at most {(stderrs / errors).max():.0%} of the error",
        )
        for i, power in enumerate(POWERS):
            by_step.errorbar(dts, errors[i], stderrs[i], marker="o", label=f"eps = 2^-{power}, slope {slopes[i]:.2f}")
        for j, dt in enumerate(dts):
            by_eps.errorbar(epsilons, errors[:, j], stderrs[:, j], marker="o", label=f"dt = 2^{np.log2(dt):.0f}")
        for ax, label in ((by_step, "dt"), (by_eps, "eps")):
            ax.set(title=method, xlabel=label, ylabel=f"{kind} error", yscale="log")
            ax.set_xscale("log", base=2)
            ax.legend(fontsize=8)
    save(figure, experiment)


torch.set_default_dtype(torch.float64)
for name in EXPERIMENTS:
    run(name)
for hessian in ("exact", "increment"):
    order = study("strong_additive", 1.0, METHODS[:1], hessian=hessian).strong_orders[METHODS[0]]
    print(f"strong_additive ua_micromacro at eps = 1, hessian={hessian}: slope {order:.2f}")
