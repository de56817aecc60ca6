"""The public face of the period search."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._equation.isolation import rewinding, undisturbed
from .._planning.problem import Problem, wrap_equation
from .._plugin.unwrapping import forward_sde, in_real_terms, read_times, unwrap
from .._probing.probe import Probe
from .._planning.gauss_nodes import SLOW_NODES, WORTH_SAYING, Steps, measure_nodes
from .._probing.states import rescaled
from .._report import Report
from .._rules.times import Span, scattered
from .._settings import Settings
from .._signal import period_cache as known_periods
from .._signal import period_search as periods

_STEADY = 0.02  # of the span: a waveform that keeps its likeness for less is a chirp or a beat, not an envelope
_WORSE = 100  # times its own mismatch, which a true period keeps to at other states
_STEPS = 32  # what a few Gauss nodes resolve on so many parts of the span is slow
_TURNS = 4  # times its range, that a signal travels in two cycles


def find_period(sde: Any, y0: Tensor, ts: Tensor | Sequence[float], bm: Any = None) -> float | None:
    """The fundamental period in `t` of an SDE's drift and diffusion, found by probing them.

    It needs at least two cycles in the span, and sees past a slow envelope. It ignores a declared `period` and
    `fast_linear`, calls the SDE only within `[ts[0], ts[-1]]`, and leaves random state and buffers as they were.

    Args:
        sde, y0, ts: As for `torchsde.sdeint`.
        bm: Needed only to give the number of noise channels, if the SDE defines neither `g` nor `f_and_g`.

    Returns:
        The period, or None if the SDE is constant or slow in `t`.

    Raises:
        ValueError: If it oscillates without a period, or `t` is too coarse to show one.
    """
    report = Report()
    device = y0.device if isinstance(y0, Tensor) else torch.device("cpu")
    with undisturbed(sde, device), rewinding(device):
        wrapped, tensor_times, channels = forward_sde(sde, y0, ts, bm)
        times, clock = read_times(tensor_times, None if isinstance(ts, Tensor) else ts, y0)
        if len(times) < 2:
            raise ValueError("`ts` must hold at least two times, which give the span to search.")
        span = Span(times[0], times[-1])
        user, y0 = in_real_terms(unwrap(wrapped, channels), y0)
        model, _ = wrap_equation(Problem.recorded(user, Settings(), y0, span, clock), span.length, report)
        period = _search(sde, Probe(model), y0)
    report.emit()
    return period


def _search(sde: Any, near: Probe, y0: Tensor) -> float | None:
    span, model = near.span, near.model
    wider = [Probe(model, rescaled(model.equation, y0, span, zoom)) for zoom in (0.25, 4.0)]
    probes, unseen = [near, *wider], span.places(scattered(24, 100))

    for probe in probes:
        found = periods.search(probe, [])  # a remembered period may by now be a multiple of the true one
        if found is None or found.steady < _STEADY * span.length:
            continue
        errors = [periods.mismatch(other, found.period, unseen) for other in probes]
        own = errors[probes.index(probe)]
        # At a state where nothing oscillates the mismatch is infinite, and says nothing.
        if own <= periods.PLAUSIBLE and all(
            error <= _WORSE * (own + periods.EXACT) or error == math.inf for error in errors
        ):
            known_periods.remember(sde, probe, found)
            return float(found.period)

    steps = Steps(span.places(np.arange(_STEPS) / _STEPS), span.length / _STEPS)
    nodes = [measure_nodes(probe, steps, False) for probe in probes]
    if all(n.error <= WORTH_SAYING and (n.count <= SLOW_NODES or n.error > 0) and not n.fast_diffusion for n in nodes):
        return None
    if all(n.error == 0 for n in nodes) and not any(map(_turns_often, probes)):  # a quick transient
        return None
    raise ValueError(
        "The SDE oscillates in t, but no period was found. The likely causes are incommensurate frequencies, a chirp, "
        "or a different frequency on each path. A solve needs no period."
    )


def _turns_often(probe: Probe) -> bool:
    signal = probe(probe.span.places(np.sort(scattered(512))))
    return bool((np.abs(np.diff(signal, axis=0)).sum(0) > _TURNS * np.ptp(signal, axis=0) + 512 * probe.floor).any())
