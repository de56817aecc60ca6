"""The time that each solver needs to reach a weak error."""

import ctypes
import math

import matplotlib
import numpy as np
from matplotlib import pyplot

from torchsde_ua._engine.native import emitting, machine

from .cases import HAS_DIFFRAX, PROBLEMS, TORCHSDE, case
from .page import DOCS, publish, ratio, table, verdict
from .timing import fastest

POWERS, BATCHES = (4, 10, 20), (100, 1000, 10_000)


def run():
    whole, brief = headlines()
    publish("headlines", whole)
    publish("speeds", brief, DOCS.parent / "README.md")
    publish("problems", every_problem())
    plot([case(problem, 10) for problem in ("Hénon-Heiles", "Duffing", "neural drift")])


def milliseconds(seconds):
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.2g}"


def noise_seconds(count):
    """Of the compiled generator alone, on one thread."""
    function = machine.load(emitting.normals_source())
    draw, room = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)(function.address), np.empty(2**16)
    return fastest(lambda: draw(room.ctypes.data, 1, 0, 0, len(room)), budget=0.1)[0] * count / len(room)


def headlines():
    henon, duffing = case("Hénon-Heiles", 10), case("Duffing", 10)
    contests = [
        (henon, 1e-4, 1000, {TORCHSDE: 5000, henon.diffrax: 150, ("numba",): 10}),
        (duffing, 1e-5, 1000, {("numba",): 3}),
        (duffing, 1e-5, 100_000, {("numba",): 15}),
    ]
    rows, brief = [], []
    for problem, tolerance, paths, bars in contests:
        bars = {problem.needed(*group, tolerance=tolerance): bar for group, bar in bars.items() if group}
        bars[problem.needed("numba, all threads", tolerance=tolerance)] = None
        _, dt = problem.needed("compiled", tolerance=tolerance)
        choices = ("compiled", dt), ("ua_rk2", dt), *bars
        compiled, eager, *peers = problem.seconds(*choices, paths=paths, budget=3, whole=True)
        name = f"{problem.problem}, {tolerance:.0e}, {paths:,} paths".replace("e-0", "e-")
        ours = f"{milliseconds(compiled)} ({1 / dt:.0f})", milliseconds(noise_seconds(paths / dt))
        for ((solver, step), bar), seconds in zip(bars.items(), peers):
            library = "torchsde " if solver in TORCHSDE else "Diffrax " if solver in problem.diffrax else ""
            peer, gain = f"{library}{solver}: {milliseconds(seconds)} ({1 / step:,.0f})", seconds / compiled
            judged = (f"{bar:,}x", verdict(gain >= bar)) if bar else ("", "")
            rows.append([name, *ours, peer, ratio(seconds / eager), ratio(gain), *judged])
            against = f"{library.strip()}'s best" if library else "hand-written numba, one thread"
            brief += [[name, against, ratio(seconds / eager), ratio(gain)]] if bar else []
            name, ours = "", ("", "")
    header = [
        "problem, error, batch",
        "compiled",
        "its noise",
        "peer",
        "gain, eager",
        "gain, compiled",
        "target",
        "met",
    ]
    return table(header, rows), table(["problem, error, batch", "against", "speed-up", "with `compile`"], brief)


def every_problem():
    rows, behind = [], 0
    for problem in (case(name, power) for name in PROBLEMS for power in POWERS):
        _, dt = ours = problem.needed(problem.ours)
        row = [problem.problem, f"2^-{problem.power}", f"{1 / dt:.0f}"]
        if problem.power < 20 and (peer := problem.needed(*TORCHSDE)):
            eager, slow = problem.seconds(("ua_rk2", dt), peer)
            row.append(f"{ratio(slow / eager)} ({peer[0]}, {1 / peer[1]:,.0f})")
        else:
            row.append("")
        if HAS_DIFFRAX and (peer := problem.needed(*problem.diffrax)):
            gains = [slow / fast for fast, slow in (problem.seconds(ours, peer, paths=paths) for paths in BATCHES)]
            row.append(f"{' / '.join(map(ratio, gains))} ({peer[0]}, {1 / peer[1]:,.0f})")
            behind += sum(gain < 1 for gain in gains) * (problem.ours == "compiled")
        else:
            row.append("")
        rows.append(row)
    stderr = max(case(name, power).stderr for name in PROBLEMS for power in POWERS)
    header = ["problem", "eps", "our steps", "eager, on torchsde", "compiled, on Diffrax"]
    notes = [f"The standard error of a deciding error is at most {stderr:.0%} of the tolerance."]
    notes += [f"Compiled and ahead of Diffrax in every cell: {verdict(not behind)}."] * HAS_DIFFRAX
    return table(header, rows) + "\n\n" + "\n".join(notes)


def plot(problems):
    """A peer's time is its steps times the time of one. Its curve ends where it can no longer be the fastest."""
    matplotlib.use("Agg")
    figure, axes = pyplot.subplots(1, len(problems), figsize=(11, 3.6), layout="constrained", sharey=True)
    for problem, ax in zip(problems, axes):
        for color, solver in enumerate(["compiled", "ua_rk2", "euler", "srk", *problem.diffrax]):
            if solver == "compiled" and problem.ours != solver:
                continue
            if color < 2:
                steps = [2.0**-k for k in range(1, round(-math.log2(problem.needed(solver)[1])) + 2)]
                seconds = [problem.seconds((solver, dt), budget=0)[0] for dt in steps]
            else:
                steps = problem.tried(solver)
                seconds = [problem.rate(solver) / dt for dt in steps]
            errors, style = [problem.error(solver, dt)[0] for dt in steps], f"C{color}o{'-' if color < 2 else '--'}"
            ax.loglog(seconds, errors, style, markersize=3, label=solver.replace("compiled", "ua_rk2, compiled"))
        ax.axhline(1e-4, color="0.8", zorder=0)
        ax.set(title=problem.problem, xlabel="seconds", ylim=(1e-6, 1))
    axes[0].set_ylabel("weak error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", title="eps = 2^-10\n1,000 paths")
    figure.savefig(DOCS / "images" / "work_precision.png", dpi=90)
