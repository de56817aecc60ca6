"""`ua_auto` with nothing declared, beside the numba loop that a user would write by hand, and beside torchsde."""

import warnings
from typing import NamedTuple

import numpy as np

from . import torchsde_peer
from .loops import by_hand
from .page import figure, publish, ratio, table
from .processes import afresh, warm_up
from .reference import POOLED, Reference
from .sample_models import MODELS
from .solves import Solves, solve, solve_twice
from .timing import fastest, timed

TIMED_WORK = 1e7  # steps times paths: a longer run of the loop is timed on its first steps, and scaled up
POOLING_SECONDS = 0.3


class Comparison(NamedTuple):
    ours: Solves
    agrees: bool
    steps: int  # of the loop, over the whole span
    loop: float
    compiling: float
    torchsde: float
    method: str | None

    def ratios(self):
        """Of our first solve to the loop with its compiling, and of our second to the loop plus 10 ms."""
        return self.ours.first / (self.compiling + self.loop), self.ours.second / (self.loop + 0.01)

    def cells(self):
        first, second = self.ours.cells()
        peer = f"{figure(self.torchsde)} `{self.method}`" if self.method else f"over {figure(self.torchsde)}"
        return [first, figure(self.compiling + self.loop), second, figure(self.loop), peer]


def loop_seconds(model, loop, steps):
    total, affordable = steps * model.outputs, int(TIMED_WORK / model.paths)
    if total <= affordable:
        return fastest(lambda: loop(steps, model.outputs, model.paths), budget=0.1, least=1)[0]
    return timed(loop, affordable, 1, model.paths, h=model.end / total)[1] * total / affordable


def pooled(problem, ours):
    """Our paths and those of further solves, so that the test is as keen on us as on the peers."""
    more = min(POOLED - 1, int(POOLING_SECONDS / ours.second)) if ours.ys.shape[1] > 1 else 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.concatenate([ours.ys, *(solve(*problem) for _ in range(more))], 1)[1:]


def compared(model):
    """Call `processes.warm_up()` first."""
    problem = model.problem()
    ours = solve_twice(*problem)
    loop = by_hand(model)
    _, compiling = timed(loop, 1, 1, 1)
    reference = Reference(model, loop)
    ys = None if ours.ys is None else pooled(problem, ours)
    if ys is not None and not reference.agrees(ys):
        reference.refine()  # for all solvers alike: at a jump of the drift, even steps converge erratically
    steps = reference.fewest_steps()
    agrees = ys is not None and reference.agrees(ys)
    seconds, peer = loop_seconds(model, loop, steps), torchsde_peer.best(model, reference, steps)
    return Comparison(ours, agrees, steps * model.outputs, seconds, compiling, *peer)


def summary(results, once):
    first, second = np.median([result.ratios() for result in results.values()], 0)
    failed = [name for name, result in results.items() if result.ours.ys is not None and not result.agrees]
    return (
        f"In the median, our first solve takes {ratio(first)} the loop's time with its compiling, "
        f"and our second {ratio(second)} the loop's time plus 10 ms. "
        + (
            f"Our result fails the test for: {', '.join(failed)}. "
            if failed
            else "Every result that we return passes the test. "
        )
        + f"The first compiled solve on a machine takes {figure(once)} s more."
    )


def report():
    once, results, rows = warm_up(), {}, []
    for name, model in MODELS.items():
        results[name] = result = compared(model)
        rows.append([name, figure(model.cycles), f"{model.paths:,}", *result.cells()])
        print(*rows[-1], f"{result.steps:,} steps", result.ours.warning, sep=" | ", flush=True)
    header = ["model", "cycles", "paths", "first solve", "loop, with compiling", "second solve", "loop", "torchsde"]
    return f"{table(header, rows)}\n\n{summary(results, once)}"


def run():
    publish("sample", afresh(report))
