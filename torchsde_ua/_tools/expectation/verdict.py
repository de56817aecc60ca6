"""Whether a search met its tolerance, and if not, what would."""

import math

from ..._report import Report
from .estimate import Estimate
from .levels import Sampler
from .search import Goal, Search

_HARMLESS = {"compile", "frequency"}  # the solves' warnings that say nothing against the mean


def judge(found: Estimate, search: Search, sampler: Sampler, goal: Goal, report: Report) -> bool:
    """Returns whether the mean can be trusted to the tolerance. Passes on the solves' warnings, once each."""
    # Coarser levels cancel from the mean, and their faults with them.
    for level in search.levels if goal.dt else search.levels[-1:]:
        report.messages = level.messages | report.messages
    doubted = bool(set(report.messages) - _HARMLESS)
    if doubted:
        report.add("doubt", "The error bar of `expectation` may leave that out, so `converged` is False.")

    shown = sampler.problem.shown
    tolerance, error = goal.tolerance(found.mean[shown]).flatten(), found.error[shown].flatten()
    if (error <= tolerance).all():
        return not doubted
    worst = int((error / tolerance).nan_to_num(0).argmax())
    sampling, step, floor, unseen = (
        float(x[shown].flatten()[worst]) for x in (found.sampling[0], found.step, found.floor, found.unseen)
    )
    allowed, time = float(tolerance[worst]), sampler.problem.functions.times[worst // found.mean.shape[1]]
    text = f"The error bar is {error[worst]:.2g} at t={time:.6g}, above the tolerance of {allowed:.2g}."
    if unseen:
        text += " Almost no path differed from the rest there, so a rare event cannot be ruled out."

    if allowed == 0 or (unseen and goal.atol == 0):
        text += " `rtol` alone cannot be met by a mean of 0: give `atol` too."
    elif floor > allowed / 2:
        text += _beyond_reach(search, sampler, worst, floor)
    else:
        share = (allowed - floor) / 2
        if sampling > share:
            text += _more_paths(sampler.paths, sampling / share, bool(unseen), goal)
        if step > share:
            dt = search.levels[0 if goal.dt else -1].scheme.dt / 2 ** math.ceil(math.log2(step / share) / search.order)
            text += f" It would take a step near dt={dt:.2g}" + (
                ": lower `dt`, or leave it out."
                if goal.dt
                else "."
                if search.may_refine(dt)
                else f": raise `max_steps` from {goal.max_steps} to {sampler.problem.steps(dt)}."
            )
    report.add("tolerance", text)
    return False


def _more_paths(paths: int, excess: float, unseen: bool, goal: Goal) -> str:
    """The error falls as 1 / paths at best, and as its square root at worst."""
    fewest, most = paths * excess, paths * excess**2
    amount = f"{fewest:.1e}" if unseen else f"{fewest:.1e} to {most:.1e}"
    return f" It would take about {amount} paths: raise `max_paths` from {goal.max_paths}, or the tolerance."


def _beyond_reach(search: Search, sampler: Sampler, worst: int, floor: float) -> str:
    dtype = sampler.problem.initial.like.dtype
    return f" Rounding in {dtype} alone gives {floor:.1g}: use float64, or raise the tolerance."
