"""A model of what steps cost, in microseconds. It reads no clock, so what is chosen by it can be repeated."""

from .._planning.schedule import Schedule
from .._probing.model import Model
from .._probing.time_traits import work

CALL, _ENTRY = 100.0, 1e-3  # for a call of f, and for each entry that it computes


def sample_cost(model: Model, paths: int) -> float:
    """Of the drift at one time, within a call that takes many."""
    entries = min(work(model), 1e9) + 10 * model.y.shape[1] * (1 if model.equation.frame is None else 4)
    return _ENTRY * paths * entries + CALL / 3 * bool(model.equation.looped)


def samples_in_step(schedule: Schedule) -> int:
    return int(schedule.plan.method.calls * next(schedule.blocks(0, 1)).steps.times.shape[1])


def solve_cost(schedule: Schedule, paths: int) -> tuple[float, float]:
    """Return the overhead of the calls in an eager solve, which compiling removes, and the cost of the arithmetic."""
    plan = schedule.plan
    arithmetic = samples_in_step(schedule) * sample_cost(plan.model, paths)
    return plan.mesh.steps * plan.method.calls * CALL, plan.mesh.steps * arithmetic
