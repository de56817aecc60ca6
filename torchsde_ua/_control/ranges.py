"""The range that each component covers under long steps, which pass over most of the solution."""

import numpy as np
import torch

from .._engine.course import Course
from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._planning.plan import Plan
from .._probing.rounding import to_numpy
from .._probing.states import PROBE_PATHS
from .._rules.times import as_double, irregular

_TIMES = 8  # at which the drift and the frame are sampled; its square for pulses
_SMALL = 2**12  # entries of a batch
_FIELD, _MINOR = 8, 0.03  # in a state of more components, each counts as at least this share of the widest


@np.errstate(all="ignore")
def ranges_of(plan: Plan, course: Course, until: int | None = None) -> np.ndarray:
    """Those at the mesh points, widened by the turns of the frame and by the ripple.

    With `until`, the states after that mesh point are left out, since they may be spoilt.
    """
    model, mesh, equation = plan.model, plan.mesh, plan.model.equation.tolerant
    numbers = [n for n in course.trail if until is None or n <= until]
    states = torch.stack([course.trail[n][0] for n in numbers])
    if model.separable:
        states = states[:, :: max(1, states.shape[1] // PROBE_PATHS)]
    ranges, seen = np.maximum(course.high - course.low, course.moves), to_numpy(states)
    if until is not None and (course.lost is not None or ranges.max() > 1e3 * np.nanmax(np.abs(seen))):
        ranges = np.fmax.reduce(np.abs(seen), (0, 1))

    n = course.fastest if course.fastest in numbers else 0
    y = states[numbers.index(n)]
    count = _TIMES if equation.looped or y.numel() > _SMALL or plan.signal.cycle.is_smooth else _TIMES**2
    times = as_double(mesh.time(n) + mesh.size(n) * irregular(count))
    with undisturbed(model.user.owner), untransformed():
        if plan.signal.parts or equation.frame:
            rate = max(2 / mesh.size(n), plan.signal.frequencies.max(initial=0), 2 * np.pi / (plan.period or np.inf))
            drift = to_numpy(equation.drift(times, y))
            ranges = np.fmax(ranges, np.pi / rate * np.fmax.reduce(np.abs(drift - drift.mean(0)).mean(0)))
        if equation.frame:
            some = states[np.linspace(0, len(states) - 1, _TIMES).astype(int)]
            turned = to_numpy(equation.to_original(times[:_TIMES], some))
            ranges = np.fmax(ranges, np.fmax.reduce(turned, (0, 1)) - np.fmin.reduce(turned, (0, 1)))
    return _floored(plan, np.nan_to_num(ranges))


def _floored(plan: Plan, ranges: np.ndarray) -> np.ndarray:
    """A range that is tiny beside those of a field's other points, or of a number's other part, is no scale."""
    model = plan.model
    own = ranges[: len(ranges) - model.user.padding]
    if model.user.paired:
        own[:] = own.reshape(-1, 2).max(1).repeat(2)
    if len(own) > _FIELD:
        own[:] = np.maximum(own, _MINOR * own.max())
    if model.rounding.residue is not None:  # such a drift is the rounding of a zero
        ranges = np.where(model.rounding.residue[0] > 0, np.maximum(ranges, _MINOR * ranges.max()), ranges)
    ranges = np.maximum(ranges, model.rounding.mixed(ranges) / 4)
    return np.where(ranges > torch.finfo(model.y.dtype).tiny, ranges, ranges.max() or 1.0)
