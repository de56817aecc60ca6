"""torchsde's fastest method for a model of the sample. Its step is found on a numba copy, and its time is scaled up."""

import functools
import itertools

import numpy as np
import torchsde

from .loops import like_torchsde
from .reference import ladder
from .timing import fastest

STAGES = {"euler": 1, "heun": 2, "srk": 3}
TIMED_STEPS = 16
MOST_STEPS = 2e5  # in the part of the span that is tested


def methods(model):
    """Noise that does not depend on the state is the same for Itô and Stratonovich, so it allows every method."""
    if model.sde_type == "stratonovich":
        return ["heun"]
    noise, start = model.functions(np)[1], np.array(model.start)
    is_additive = noise(0.0, start + 1, np.ones_like(start)) == noise(0.0, start + 2, np.ones_like(start))
    return ["euler"] + ["heun"] * is_additive + ["srk"] * (model.noise_type == "diagonal")


def seconds_a_step(model, method):
    sde, y0, _ = model.problem()
    sde.sde_type = "stratonovich" if method == "heun" else "ito"
    dt = model.end / model.cycles / 1000

    def solve():
        torchsde.sdeint(sde, y0, [0, TIMED_STEPS * dt], method=method, dt=dt)

    return fastest(solve, budget=0, least=1)[0] / TIMED_STEPS


def best(model, reference, loop_steps):
    """The seconds and the method. If the search gives up, there is no method, and the seconds are a lower bound.

    Steps are tried in the order of their cost, from about twice the step of the loop by hand, whose order is higher.
    """
    loop, candidates = like_torchsde(model), []
    for method in methods(model):
        rate = seconds_a_step(model, method) * model.outputs
        candidates += [(rate * steps, method, steps) for steps in itertools.islice(ladder(loop_steps / 2), 60)]
    for seconds, method, steps in sorted(candidates):
        if steps * reference.outputs > MOST_STEPS:
            return seconds, None
        if reference.passes(functools.partial(loop, stages=STAGES[method]), steps):
            return seconds, method
