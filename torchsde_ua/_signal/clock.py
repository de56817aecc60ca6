"""Chooses a `t` that is precise enough for the pulses of a signal, which samples across the span would not meet."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._equation.devices import has_float64
from .._probing.model import Model
from .._probing.precision import FLOAT64_REMEDY, time_grain
from .._probing.probe import Probe
from .._report import Report
from .pulses import Pulse

_NEGLIGIBLE, _WORTH_SAYING = 1e-5, 1e-3  # the rounding of t, as a share of a pulse's width
_TRIED = 4  # of the narrowest pulses
_FINER = 256  # a t in float64 must tell apart times that are so many times closer than the old one could
_ACROSS = 8  # roundings of the old t, across which the edge of a pulse is sure to lie


def clock_for_pulses(model: Model, y: Tensor, pulses: Sequence[Pulse], report: Report) -> Model:
    """With `t` in float64, if the pulses are narrow against its rounding and the SDE keeps the digits."""
    width, clock = _width(pulses), model.equation.clock
    blur, narrowest = time_grain(model) / width, sorted(pulses, key=lambda pulse: pulse.width)[:_TRIED]
    if (wide := _wider(model, blur)) and _keeps_digits(
        Probe(replace(wide, parameters=()), y), narrowest, time_grain(model)
    ):
        return wide
    if blur > _WORTH_SAYING and clock.period is None:
        report.add(
            "precision",
            f"The precision of t ({clock.dtype}) blurs pulses of width {width:.1g}, whose area can be off by "
            f"{blur:.1g} of itself. {FLOAT64_REMEDY}",
        )
    return model


def wider_probe(probe: Probe, pulses: Sequence[Pulse]) -> Probe | None:
    """One with `t` in float64, if the pulses are narrow against its rounding and the SDE takes that."""
    wide = _wider(probe.model, time_grain(probe.model) / _width(pulses))
    return found if wide and (found := Probe(wide)).is_defined_at(np.array([pulses[0].peak])) else None


def _width(pulses: Sequence[Pulse]) -> float:
    """That of the narrowest pulse, or of a usual one among many."""
    widths = sorted(pulse.width for pulse in pulses) or [math.inf]
    return widths[len(widths) // 2 if len(widths) > _TRIED**3 else 0]


def _wider(model: Model, blur: float) -> Model | None:
    clock = model.equation.clock
    if blur <= _NEGLIGIBLE or clock.period is not None or clock.dtype == torch.float64:
        return None
    return model.with_clock(clock.in_float64()) if has_float64(clock.device) or blur > _WORTH_SAYING else None


def _keeps_digits(wide: Probe, pulses: Sequence[Pulse], grain: float) -> bool:
    """Whether the SDE takes a float64 `t` and does not round it.

    If it rounds, it is a staircase in t. A sharp edge then lies elsewhere than the signal has it, and a flank is flat
    between the stairs. Either way it does not change within a tiny distance, though it does within a few roundings.
    """
    places = np.array([(pulse.start, pulse.end, pulse.peak + pulse.width / 2) for pulse in pulses]).ravel()
    times = np.clip(places + grain * np.outer([1 / _FINER, _ACROSS], [-1, 1])[..., None], *wide.span)
    if not wide.is_defined_at(places):
        return False
    near, far = np.abs(wide.relative(np.diff(wide(times), axis=1)[:, 0])).max((2, 3, 4))
    changing = far > _NEGLIGIBLE**2
    return bool((near >= far / (4 * _ACROSS * _FINER))[changing].sum() >= changing.sum() * 2 / 3)
