"""Solves a few of the paths with a candidate of `ua_auto`, and measures the error and the cost."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._error.estimate import Measurement, effort_for
from .._error.weak import weak_error, weak_order
from .._methods.method import Method
from .._planning.schedule import Schedule
from .._probing.facts import ProbedFacts
from .._probing.rounding import to_numpy
from .._report import Report
from .back_ends import Cost, choose_backend
from .brownian import SeededSource
from .loop import Loop, locate_outputs
from .preparing import prepare
from .request import Request
from .run import run

_PATHS, _QUIET_PATHS = 32, 4  # with noise and without
_USUAL_WEAK_ERROR = 0.03  # in a step of one relaxation time; measured on paths that hop between wells


class Choice(NamedTuple):
    """A method with its step."""

    method: type[Method]
    order: int | None
    dt: float
    tolerance: float

    def applied_to(self, request: Request) -> Request:
        settings = replace(request.settings, order=self.order, tolerance=self.tolerance)
        return replace(request, method=self.method, dt=self.dt, settings=settings, controller=None)


class Trial(NamedTuple):
    """What a pilot found. Errors are shares of the range: infinite if it lost the solution, NaN if it did not run."""

    choice: Choice
    steps: int
    cost: Cost  # of the solve of all paths
    drift_error: float  # without noise
    weak_error: float = 0.0
    widest: float = 0.0  # of the components' ranges
    rounding: float = 0.0  # the error that no step avoids
    lasted: float = 1.0  # the share of the span for which the solution stayed finite
    weak_order: int = 2
    is_noisy: bool = False
    length: float = 0.0  # of the span
    own_cost: float = 0.0  # that of the pilot's steps

    @property
    def error(self) -> float:
        return self.drift_error + self.weak_error


def try_choice(request: Request, choice: Choice, earlier: Trial | None, most: float = math.inf) -> Trial:
    """Run the pilot on noise of its own, unless that would cost more than `most`."""
    request, report = choice.applied_to(request), Report()
    schedule, cache = prepare(request, report)
    planned, messages = schedule.plan, dict(report.messages)
    model, y0 = schedule.plan.model, request.state[0].detach()
    if (known := schedule.plan.known_error) is not None and schedule.plan.is_exact_in_law:
        return Trial(choice, schedule.mesh.steps, Cost(0, 0), known, rounding=known)
    with undisturbed(request.user.owner, y0.device):
        is_noisy = ProbedFacts(model).noise_degree() >= 0
    schedule, some = _on_few_paths(schedule, y0, _PATHS if is_noisy else _QUIET_PATHS)
    pilot = replace(request, state=(some,), repeats=min(request.repeats, 1))
    noise = SeededSource(some, request.user.channels, seed=0)
    if Cost.of(schedule, pilot).expected() > most:
        return Trial(choice, schedule.mesh.steps, Cost.of(schedule, request), math.nan)

    def make_loop(schedule: Schedule) -> Loop:
        backend, ends = choose_backend(schedule, pilot, report), request.span
        return Loop(request.method, schedule, backend, noise, ends, locate_outputs(schedule.mesh, ends))

    with undisturbed(request.user.owner, y0.device), untransformed(), np.errstate(all="ignore"):
        result = run(pilot, schedule, make_loop, lambda steps: steps, report)
        schedule, stats, plan = result.loop.schedule, result.stats, result.loop.plan
        cost, own_cost = Cost.of(schedule, request), Cost.of(schedule, pilot).expected()
        trial = Trial(choice, plan.mesh.steps, cost, math.inf, is_noisy=is_noisy, own_cost=own_cost)
        if stats.is_lost or not result.ys.isfinite().all():
            reached = plan.mesh.time(stats.trail()[0][-1]) if stats.has_trail else request.span.start
            return trial._replace(lasted=(reached - request.span.start) / request.span.length)

        whole = replace(plan, model=replace(plan.model, y=model.y))
        cache.note(whole)
        if not plan.takes_same_steps(planned):  # the whole batch need not start again for what the pilot met
            cache.keep(Schedule(whole), messages)
        if plan.known_error is None:
            measured = Measurement(schedule, stats, request.times, effort_for(choice.tolerance))
            error, sizes, memory = measured.estimate.error, measured.sizes, measured.memory
            rounding = torch.finfo(y0.dtype).eps * float((stats.magnitude / sizes).max())
        else:
            error, rounding, memory = plan.known_error, plan.known_error, plan.mesh.steps
            sizes = model.rounding.mixed(np.maximum(stats.magnitude, 1e-3 * stats.magnitude.max()).clip(1e-300))
        trial = trial._replace(drift_error=max(error, rounding), widest=float(sizes.max()), rounding=rounding)
        if not is_noisy:
            return trial
        bounds = weak_error(schedule, stats, sizes, memory)
    return _with_weak_error(trial, earlier, weak_order(plan), memory, bounds)


def _on_few_paths(schedule: Schedule, y0: Tensor, count: int) -> tuple[Schedule, Tensor]:
    model = schedule.plan.model
    rows = _telling_paths(to_numpy(y0), count) if model.separable and len(y0) > count else np.arange(len(y0))
    thin = replace(schedule.plan, model=replace(model, y=model.y[rows]))
    with torch.no_grad():  # tables that need a graph are not shared
        return Schedule(thin) if any(x.requires_grad for x in thin.tensors) else schedule.shared_with(thin), y0[rows]


def _with_weak_error(
    trial: Trial, earlier: Trial | None, order: int, memory: float, bounds: tuple[float, float]
) -> Trial:
    """Sampling may hide the weak error between wide `bounds`.

    It is then scaled from an `earlier` trial, or taken as what is usual for a flow that forgets its errors in `memory`
    steps.
    """
    expected = earlier.weak_error * (earlier.steps / trial.steps) ** order if earlier else 0.0
    usual = _USUAL_WEAK_ERROR / max(memory - 1, 0.1) ** order
    return trial._replace(weak_error=float(np.clip(max(expected, usual), *bounds)), weak_order=order)


def _telling_paths(y0: np.ndarray, count: int) -> np.ndarray:
    """Those that start furthest out, and others from all over the batch."""
    distances = np.abs((y0 - y0.mean(0)) / y0.std(0).clip(1e-300)).max(1)
    spread = np.linspace(0, len(y0) - 1, count * 3 // 4).astype(int)
    return np.union1d(spread, np.argsort(distances)[-count // 4 :])
