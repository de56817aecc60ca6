"""The public function: read the arguments, search, judge, and attach the gradient."""

import contextlib
import math
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._equation.ambient import untransformed
from ..._plugin.options import positive_number, read_settings
from ..._plugin.solvers import SOLVERS
from ..._report import Report
from .contract import Functions, same
from .gradient import with_gradient
from .initial import Initial
from .levels import Sampler
from .points import REPLICATES, Points
from .problem import Integrand
from .ranks import Ranks
from .result import Expectation
from .search import LEVELS, Search, Target
from .shortcomings import judge


def expectation(
    sde: Any,
    y0: Tensor | Distribution,
    ts: Tensor | Sequence[float],
    fn: Callable[[Tensor], Tensor] | None = None,
    *,
    atol: float = 1e-4,
    rtol: float = 0.0,
    method: str | None = None,
    dt: float | None = None,
    options: Mapping[str, Any] | None = None,
    max_paths: int = 10**7,
    max_steps: int = 2**14,
    max_seconds: float | None = None,
    progress: bool = False,
    distributed: bool = False,
) -> Expectation:
    """E[fn(y(t))] at each of `ts`, to a tolerance, with a 95% bound on its error.

    It chooses the method, the step and the number of paths, and follows `torch.manual_seed`. The mean is
    differentiable in `y0` and in the tensors that the SDE and `fn` use.

    Args:
        sde, ts: As for `torchsde.sdeint`. The SDE must take any number of paths, and keep them independent.
        y0: One state, of shape (d,) or (1, d), or a distribution of states.
        fn: Maps states (paths, d) to (paths, ...). By default the state itself.
        atol, rtol: Every entry's error bar is to be at most `atol + rtol * abs(mean)`.
        method: One of the `ua_` methods. By default it takes the steps of `ua_auto`, and refines them.
        dt: The longest step of the mean. Solves at a half and a quarter of it then measure its error.
        options: Passed to each solve.
        max_paths, max_steps: Limits on all paths together, and on the steps of one path if `dt` is not given. At a
            limit it returns what it has, with `converged=False` and an `AccuracyWarning`.
        max_seconds: A limit of the same kind on the time. The pilot and the first round, which gives the first error
            bar, are always finished. With it, the result depends on the speed of the machine.
        progress: Show a bar.
        distributed: Share the work among the ranks of `torch.distributed`. All must make the same call, and all get
            the same result, which follows the seed of rank 0.

    Raises:
        ValueError: For a bad argument, for paths that are not independent, and for paths that do not stay finite.
    """
    start, ranks = time.perf_counter(), Ranks(distributed)
    with untransformed():
        points = Points(ranks.each(lambda: int(torch.randint(2**62, (), device="cpu")))[0])
    with ranks, torch.no_grad():
        goal = _read_goal(atol, rtol, method, dt, max_paths, max_steps)
        seconds = math.inf if max_seconds in (None, math.inf) else positive_number("max_seconds", max_seconds, "")
        if (options or {}).get("tolerance") is not None:
            raise ValueError("`expectation` takes `atol` and `rtol`, and no option `tolerance`. Leave it out.")
        progress = progress or bool(read_settings(options or {}, sde, 1).progress)
        initial = Initial(y0, points)
        functions = Functions(sde, fn, initial.like, ts)
        first_step = goal.first_step(functions.times[-1] - functions.times[0])
        problem = Integrand(functions, initial, points, ts, first_step, {**(options or {}), "progress": False})
    if ranks.count > 1:
        _check_same_call(ranks, goal, problem)

    with _bar(progress and ranks.rank == 0) as bar:
        sampler = Sampler(problem, ranks, bar, start + seconds)
        search = Search(sampler, goal, first_step)
        found = search.run()
    report = Report()
    converged = judge(found, search, sampler, goal, report)
    mean, finest = with_gradient(found, search.levels, problem, ranks, report), search.levels[-1].scheme
    report.emit()

    def shaped(x: Tensor) -> Tensor:
        dtype = initial.like.real.dtype
        dtype = dtype.to_complex() if x.is_complex() else dtype
        return x[problem.shown].reshape(-1, *functions.shape).to(initial.like.device, dtype)

    return Expectation(
        shaped(mean),
        shaped(found.error),
        converged,
        finest.route.method,
        goal.dt or finest.dt,
        sampler.paths,
        tuple(functions.times),
    )


def _read_goal(atol: Any, rtol: Any, method: Any, dt: Any, max_paths: Any, max_steps: Any) -> Target:
    """Validate the tolerances, the method, the step and the limits."""
    tolerances = [x.item() if isinstance(x, Tensor) and x.numel() == 1 else x for x in (atol, rtol)]
    numeric = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in tolerances)
    if not (numeric and all(0 <= x < math.inf for x in tolerances) and any(tolerances)):
        raise ValueError(
            f"The tolerances `atol` and `rtol` must be finite numbers, neither negative and at least one positive, but "
            f"got atol={atol!r} and rtol={rtol!r}."
        )
    if method is not None and not (isinstance(method, str) and method in SOLVERS):
        raise ValueError(
            f"`method` must be one of {', '.join(SOLVERS)}, but got {method!r}. A method that steps over an "
            "oscillation blindly can agree with itself at dt and dt / 2 and be wrong. Leave it out to have it chosen."
        )
    return Target(
        atol=float(tolerances[0]),
        rtol=float(tolerances[1]),
        method=None if method == "ua_auto" else method,
        dt=None if dt is None else positive_number("dt", dt, "Leave it out to have it chosen."),
        max_paths=_limit("max_paths", max_paths, LEVELS * REPLICATES),
        max_steps=_limit("max_steps", max_steps, 2 ** (LEVELS - 1)),
    )


def _check_same_call(ranks: Ranks, goal: Target, problem: Integrand) -> None:
    """Raise unless all ranks have the same problem. Networks built under different seeds would give a mixed mean."""
    (*first, values), *others = ranks.each(lambda: (goal, problem.times, problem.fingerprint().detach()))
    for rank, (*other, other_values) in enumerate(others, 1):
        if other != first or not same(values, other_values):
            raise ValueError(
                f"With `distributed=True` all ranks must make the same call, but rank {rank} has another SDE, `y0`, "
                "`ts`, `fn` or setting than rank 0. Build the model under one seed, or broadcast its parameters."
            )


def _limit(name: str, value: Any, least: int) -> int:
    if not (isinstance(value, numbers.Real) and least <= float(value)):
        raise ValueError(f"`{name}` must be a number of at least {least}, to give an error bar, but got {value!r}.")
    return int(min(float(value), 2**62))


def _bar(shown: bool) -> contextlib.AbstractContextManager[Any]:
    """Return a progress bar, or an empty context. The bar's total grows as the search learns what it needs."""
    if not shown:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm  # slow to import, and it may warn about notebook widgets

    return tqdm(desc="expectation", unit="path", unit_scale=True)
