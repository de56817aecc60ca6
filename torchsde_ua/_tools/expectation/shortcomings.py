"""Decides whether a search met its tolerance, and if not, tells the user what would."""

import math

import torch

from ..._report import Report
from .estimate import MeanEstimate
from .levels import Sampler
from .problem import STRONG
from .search import Search, Target

_ABOUT_COST = {"compile", "cost", "frequency"}  # the solves' warnings that say nothing against the mean


def judge(found: MeanEstimate, search: Search, sampler: Sampler, goal: Target, report: Report) -> bool:
    """Return whether the mean can be trusted to the tolerance, and pass on the solves' warnings, once each."""
    # Coarser levels cancel from the mean, and their faults with them.
    for level in search.levels if goal.dt else search.levels[-1:]:
        report.messages = level.messages | report.messages
    is_suspect = bool(set(report.messages) - _ABOUT_COST)
    if is_suspect:
        report.add("doubt", "The error bar of `expectation` may leave that out, so `converged` is False.")

    shown = sampler.problem.shown
    tolerance, error = goal.tolerance(found.mean[shown]).flatten(), found.error[shown].flatten()
    if (error <= tolerance).all():
        return not is_suspect
    worst = int(torch.where(error <= tolerance, 0, error / tolerance).argmax())
    allowed, time = float(tolerance[worst]), sampler.problem.functions.times[worst // found.mean.shape[1]]
    text = f"The error bar is {error[worst]:.2g} at t={time:.6g}, above the tolerance of {allowed:.2g}."
    report.add("tolerance", text + _remedies(found, worst, allowed, search, sampler, goal))
    return False


def _remedies(found: MeanEstimate, worst: int, allowed: float, search: Search, sampler: Sampler, goal: Target) -> str:
    """Return sentences on what limits the entry `worst`, and on what would bring its error down to `allowed`."""
    parts = found.sampling[0], found.step, found.sure_step, found.averaging, found.rounding, found.is_rare
    sampling, step, sure_step, averaging, rounding, is_rare = (
        float(x[sampler.problem.shown].flatten()[worst]) for x in parts
    )
    text = " Almost no path differed from the rest there, so a rare event cannot be ruled out." if is_rare else ""
    if allowed == 0 or (is_rare and goal.atol == 0):
        return text + " `rtol` alone cannot be met by a mean of 0: give `atol` too."
    if rounding > allowed / 2:
        return text + f" Rounding alone gives {rounding:.1g}: use float64, or raise the tolerance."

    if search.short_of_time or search.out_of_time:
        return text + " The time ran out: raise `max_seconds`, or the tolerance."
    share = (allowed - rounding) / 2
    if search.levels[-1].scheme.route.method == STRONG:
        step, sure_step = step + averaging, sure_step + averaging
        text += f" Resolving the periods may cost {averaging:.1g}, which float64 can lower." * (averaging > share)
    elif averaging > share:
        text += (
            f" Stepping over whole periods may cost {averaging:.1g}: use `ua_collocation`, or a `dt` below the period."
        )
    short_of_paths = sampling > share and search.out_of_paths
    if short_of_paths:
        text += _more_paths(sampler.paths, sampling / share, bool(is_rare), goal)
    if (sure_step if short_of_paths else step) > share:
        text += _shorter_steps(search, sampler, step / share, goal)
    return text


def _more_paths(paths: int, excess: float, is_rare: bool, goal: Target) -> str:
    """Advise on the number of paths. The error falls as 1 / paths at best, and as 1 / sqrt(paths) at worst."""
    fewest, most = paths * excess, paths * excess**2
    amount = f"{fewest:.1e}" if is_rare else f"{fewest:.1e} to {most:.1e}"
    return f" It would take about {amount} paths: raise `max_paths` from {goal.max_paths}, or the tolerance."


def _shorter_steps(search: Search, sampler: Sampler, excess: float, goal: Target) -> str:
    """Advise on the step that would divide the step error by `excess`, given the method's weak order."""
    dt = search.levels[0 if goal.dt else -1].scheme.dt / 2 ** math.ceil(math.log2(excess) / search.order)
    if goal.dt:
        remedy = "lower `dt`, or leave it out"
    elif search.may_refine(dt):
        remedy = f"raise `max_paths` from {goal.max_paths}, which left no paths to try it"
    else:
        remedy = f"raise `max_steps` from {goal.max_steps} to {sampler.problem.steps(dt)}"
    return f" It would take a step near dt={dt:.2g}: {remedy}."
