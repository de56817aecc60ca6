"""A model of what steps cost, in microseconds. It reads no clock, so what is chosen by it can be repeated."""

from .._planning.schedule import Schedule
from .._probing.model import Model
from .._probing.time_traits import work

CALL, _ENTRY = 100.0, 1e-3  # for a call of f, and for each entry that it computes
_PAST_THE_START = 31  # steps


def sample_cost(model: Model, paths: int) -> float:
    """Of the drift at one time, within a call that takes many."""
    size, decay = model.y.shape[1], model.decay
    entries = min(work(model), 1e9) + 10 * size * (4 if model.equation.frame or decay else 1)
    entries += size**2 / 8 * bool(decay and decay.basis is not None)  # to the modes and back
    return _ENTRY * paths * entries + CALL / 3 * bool(model.equation.looped)


def samples_in_step(schedule: Schedule) -> int:
    """In a usual step. The first ones may be far shorter, to follow a transient."""
    n = min(schedule.mesh.steps // 2, _PAST_THE_START)
    return int(schedule.plan.method.calls * next(schedule.blocks(n, n + 1)).steps.times.shape[1])


def solve_cost(schedule: Schedule, paths: int) -> tuple[float, float]:
    """Return the overhead of the calls in an eager solve, which compiling removes, and the cost of the arithmetic."""
    plan, (calls, samples) = schedule.plan, _of_the_noise(schedule)
    arithmetic = (samples_in_step(schedule) + samples) * sample_cost(plan.model, paths)
    return plan.mesh.steps * (plan.method.calls + calls) * CALL, plan.mesh.steps * arithmetic


def _of_the_noise(schedule: Schedule) -> tuple[int, int]:
    """The calls and the samples of g in a step, if it oscillates or depends on the state."""
    plan, equation = schedule.plan, schedule.plan.model.equation
    if plan.has_noise_at_nodes:
        return plan.method.calls, samples_in_step(schedule) * (1 + equation.channels)
    if equation.is_additive or plan.method.weak_order < 2:
        return 0, 0
    calls = 9 if equation.stratonovich else 3
    return calls, calls * (equation.channels if plan.method.wants_halves else 1)
