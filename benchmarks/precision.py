"""The time that each solver needs to reach a weak error."""

import math

import matplotlib
from matplotlib import pyplot

from .cases import PROBLEMS, TORCHSDE, case
from .page import DOCS, figure, publish, ratio, table

POWER = 10  # eps is 2^-POWER


def run():
    publish("headlines", headlines())
    plot([case(problem, POWER) for problem in PROBLEMS])


def headlines():
    henon, duffing = case("Hénon-Heiles", POWER), case("Duffing", POWER)
    loops = ("numba",), ("numba, all threads",)
    contests = [
        (henon, 1e-4, 1000, (TORCHSDE, henon.diffrax, *loops)),
        (duffing, 1e-5, 1000, loops),
        (duffing, 1e-5, 100_000, loops),
    ]
    rows = []
    for problem, tolerance, paths, groups in contests:
        peers = [problem.needed(*group, tolerance=tolerance) for group in groups if group]
        _, dt = problem.needed("compiled", tolerance=tolerance)
        compiled, eager, *theirs = problem.seconds(("compiled", dt), ("ua_rk2", dt), *peers, paths=paths, budget=3)
        name = f"{problem.problem}, {tolerance:.0e}, {paths:,}".replace("e-0", "e-")
        ours = f"{figure(1e3 * compiled)} ({1 / dt:.0f})"
        for (solver, step), seconds in zip(peers, theirs):
            library = "torchsde " if solver in TORCHSDE else "Diffrax " if solver in problem.diffrax else ""
            peer = f"{library}{solver}: {figure(1e3 * seconds)} ({1 / step:,.0f})"
            rows.append([name, ours, peer, ratio(seconds / eager), ratio(seconds / compiled)])
            name = ours = ""
    return table(["problem, error, paths", "compiled", "peer", "gain, eager", "gain, compiled"], rows)


def plot(problems):
    """A peer's time is its steps times the time of one. Its curve ends where it can no longer be the fastest."""
    matplotlib.use("Agg")
    picture, axes = pyplot.subplots(1, len(problems), figsize=(11, 3.6), layout="constrained", sharey=True)
    for problem, ax in zip(problems, axes):
        for group in filter(None, (TORCHSDE, problem.diffrax)):
            problem.needed(*group)  # tries the steps that the curves show
        for color, solver in enumerate(["compiled", "ua_rk2", "euler", "srk", *problem.diffrax]):
            if solver == "compiled" and problem.ours != solver:
                continue
            if color < 2:
                steps = [2.0**-k for k in range(1, round(-math.log2(problem.needed(solver)[1])) + 2)]
                seconds = [problem.seconds((solver, dt), budget=0)[0] for dt in steps]
            else:
                steps = problem.tried(solver)
                seconds = [problem.rate(solver) / dt for dt in steps]
            errors, style = [problem.error(solver, dt) for dt in steps], f"C{color}o{'-' if color < 2 else '--'}"
            ax.loglog(seconds, errors, style, markersize=3, label=solver.replace("compiled", "ua_rk2, compiled"))
        ax.axhline(1e-4, color="0.8", zorder=0)
        ax.set(title=problem.problem, xlabel="seconds", ylim=(1e-6, 1))
    axes[0].set_ylabel("weak error")
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", title="eps = 2^-10\n1,000 paths")
    picture.savefig(DOCS / "images" / "work_precision.png", dpi=90)
