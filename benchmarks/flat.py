"""What 100 times the frequency does to our own time, on the models of the sample whose cost should not grow."""

import functools
import math

from .page import publish, ratio, table
from .processes import afresh, warm_up
from .sample_models import MODELS
from .solves import solve_twice

FASTER = 100
KINDS = {
    "logistic growth": "one period",
    "qubit": "an envelope",
    "tidal dispersion": "two tones",
    "gyroscope": "a linear part",
    "NEMS parametron": "a linear part",
    "Kapitza's pendulum": "a strong drive",
}


def sped_up(model, faster=FASTER):
    return model._replace(functions=functools.partial(model.functions, faster=faster), cycles=faster * model.cycles)


def solves(faster):
    warm_up()
    return [solve_twice(*sped_up(MODELS[name], faster).problem()) for name in KINDS]


def run():
    rows = []
    for (name, kind), slow, fast in zip(KINDS.items(), afresh(solves, 1), afresh(solves, FASTER)):
        shares = fast.first / slow.first, fast.second / slow.second
        cells = [f"{cell} ({ratio(x)})" if 0 < x < math.inf else cell for cell, x in zip(fast.cells(), shares)]
        rows.append([name, kind, *cells])
        print(*rows[-1], fast.warning, sep=" | ", flush=True)
    publish("flat", table(["model", "what is fast", "first solve", "second solve"], rows))
