"""Measures the errors of several methods and steps on shared Brownian paths."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from .._equation.isolation import rewinding, undisturbed
from .._plugin.options import positive_number, read_settings
from .._plugin.solvers import SOLVERS
from .._plugin.unwrapping import forward_sde
from .._report import Report
from .find_period import find_period
from .study_table import ConvergenceStudy, Row


def convergence_study(
    sde: Any,
    y0: Tensor,
    ts: Tensor | Sequence[float],
    methods: Sequence[str],
    dts: Sequence[float],
    *,
    test_function: Callable[[Tensor], Tensor] | None = None,
    reference_method: str | None = None,
    reference_dt: float | None = None,
    options: Mapping[str, Any] | None = None,
    bm: Any = None,
    seed: int = 0,
) -> ConvergenceStudy:
    """Measure strong and weak errors at `ts[-1]`, against a finer solve on the same Brownian paths.

    The strong error is the root mean square distance from the reference. The weak error is the difference in the mean
    of `test_function`; of several components, the largest. Times are those of a solve with its default noise.

    Args:
        sde, y0, ts: As for `torchsde.sdeint`. Each row of `y0` is one path.
        methods: Names of methods, ours or torchsde's.
        dts: Step sizes.
        test_function: Takes states (paths, d) to (paths,) or (paths, k). By default the state itself.
        reference_method, reference_dt: By default `ua_rk2`, or `ua_stroboscopic` if that is among `methods`, at a
            sixteenth of the smallest step.
        options: Passed to the `ua_` methods.
        bm: The Brownian motion to share. By default a `BrownianInterval` with entropy `seed`.
    """
    methods, dts = _read_cases(methods, dts)
    reference_method, reference_dt = _read_reference(methods, dts, reference_method, reference_dt)

    phi, report = functools.partial(_observe, test_function), Report()
    with undisturbed(sde), rewinding(y0.device):
        phi(y0)
        _, ts, channels = forward_sde(sde, y0, ts, bm)  # a tensor, so that every method ends at the same time
        ts = ts[[0, -1]]
        if reference_method not in SOLVERS:
            _check_resolved(sde, y0, ts, bm, options or {}, reference_method, reference_dt)
        noise_for_timing = bm
        if bm is None:
            bm = _shared_noise({*methods, reference_method}, y0, ts, channels, seed)
            noise_for_timing = bm if y0.is_complex() else None  # torchsde's default would be complex

        def solve(method: str, dt: float, bm: Any) -> Tensor:
            given = dict(options or {}) if method in SOLVERS else None
            # The study itself measures the errors of the other steps.
            with Report(None if dt == reference_dt else "nothing").listening() as heard:
                final = torchsde.sdeint(sde, y0, ts, bm=bm, method=method, dt=dt, options=given)[-1]
            if dt == reference_dt:
                report.messages |= heard.messages
            return final

        # Coarse to fine, so that each query of the Brownian tree splits one interval instead of summing many.
        finals = {(method, dt): solve(method, dt, bm) for dt in sorted(dts, reverse=True) for method in methods}
        coarser = solve(reference_method, 2 * reference_dt, bm)
        reference = solve(reference_method, reference_dt, bm)

        rows, expected = [], phi(reference)
        for method in methods:
            for dt in dts:
                start = time.perf_counter()
                solve(method, dt, noise_for_timing).sum().item()  # item waits for the device
                seconds = time.perf_counter() - start
                final = finals[method, dt]
                rows.append(Row(method, dt, *_strong(final - reference), *_weak(phi(final) - expected), seconds))

    _check_reference(reference, coarser, min(row.strong_error for row in rows), torch.finfo(y0.dtype).eps, report)
    report.emit()
    return ConvergenceStudy(tuple(rows), (reference_method, reference_dt), len(y0))


def _read_cases(methods: Sequence[str], dts: Sequence[float]) -> tuple[list[str], list[float]]:
    """Validate the methods and the steps, each of which may be a single value, and return them as lists."""
    methods = [methods] if isinstance(methods, str) else list(methods)
    dts = [positive_number("dts", dt, "Give a list of step sizes.") for dt in np.atleast_1d(dts).tolist()]
    if not methods or not dts:
        raise ValueError("`methods` and `dts` must each hold at least one entry.")
    if "ua_auto" in methods:
        raise ValueError("`ua_auto` ignores `dt`, so it has no place among `methods`. `explain` shows its error.")
    return methods, dts


def _read_reference(methods: list[str], dts: list[float], method: str | None, dt: float | None) -> tuple[str, float]:
    """Return the method and the step of the reference solution, with the defaults filled in."""
    dt = min(dts) / 16 if dt is None else dt
    if positive_number("reference_dt", dt, "Leave it out for the default.") >= min(dts):
        raise ValueError(f"`reference_dt` must be well below the smallest of `dts`, {min(dts):.3g}.")
    return method or ("ua_stroboscopic" if "ua_stroboscopic" in methods else "ua_rk2"), dt


def _observe(test_function: Callable[[Tensor], Tensor] | None, y: Tensor) -> Tensor:
    """Return the test function of each path as real float64 numbers on the CPU, after checking its shape."""
    values = torch.as_tensor(test_function(y)) if test_function else y
    if values.shape[:1] != y.shape[:1]:
        raise ValueError(
            f"`test_function` must give a value or a row for each of the {len(y)} paths, but its result has shape "
            f"{tuple(values.shape)}. Leave the mean over paths to the study."
        )
    return _real(values)


def _shared_noise(methods: set[str], y0: Tensor, ts: Tensor, channels: int, seed: int) -> Any:
    """Build a Brownian motion with the Lévy area approximation that the most demanding of the methods needs."""
    area = "foster" if "log_ode" in methods else "space-time" if "srk" in methods else "none"
    return torchsde.BrownianInterval(
        float(ts[0]),
        float(ts[-1]),
        (len(y0), channels),
        y0.dtype.to_real(),
        y0.device,
        entropy=seed,
        levy_area_approximation=area,
    )


def _check_reference(
    reference: Tensor, coarser: Tensor, smallest_error: float, precision: float, report: Report
) -> None:
    """Warn if doubling the step moves the reference by more than rounding and half the smallest strong error."""
    uncertainty = _strong(coarser - reference)[0]
    if uncertainty > max(smallest_error / 2, 1e3 * precision * float(reference.abs().max())):
        report.add(
            "reference",
            f"The reference is uncertain by {uncertainty:.1g}, about as much as the smallest strong error. Lower "
            "`reference_dt`. If `g` oscillates within a step, paths are right in law only: read the weak errors alone.",
        )


def _check_resolved(sde: Any, y0: Tensor, ts: Any, bm: Any, options: Mapping[str, Any], method: str, dt: float) -> None:
    """Raise if the reference, a method of torchsde's own, would take fewer than eight steps a period."""
    period: Any = read_settings(options, sde, len(y0)).period
    if period is None:
        with contextlib.suppress(ValueError):
            period = find_period(sde, y0, ts, bm)
    if period is not None and dt > float(period) / 8:
        raise ValueError(
            f"The reference `{method}` does not resolve the period {float(period):.3g} at dt={dt:.3g}. Set "
            f"`reference_dt` below {float(period) / 8:.3g}, or use `reference_method='ua_rk2'`."
        )


def _real(values: Tensor) -> Tensor:
    return (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).cpu().double()


def _strong(difference: Tensor) -> tuple[float, float]:
    """Return the root mean square norm of the difference, and its standard error by the delta method."""
    mean, stderr = _weak(_real(difference).square().flatten(1).sum(1))
    return math.sqrt(mean), stderr / (2 * math.sqrt(mean)) if mean else 0.0


def _weak(difference: Tensor) -> tuple[float, float]:
    """Return the largest absolute mean among the components of the difference, and its standard error."""
    columns = difference.cpu().double().reshape(len(difference), -1)
    worst = columns[:, columns.mean(0).abs().argmax()]
    return abs(float(worst.mean())), float(worst.std()) / math.sqrt(len(worst)) if len(worst) > 1 else 0.0
