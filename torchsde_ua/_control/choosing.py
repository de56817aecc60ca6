"""Chooses between short steps and long ones. Short steps come first, and long ones are tried where those are dear."""

import math

import numpy as np

from .._equation.ambient import untransformed
from .._equation.isolation import undisturbed
from .._methods.short.runge_kutta import HEUN
from .._methods.short.scheme import ShortScheme
from .._planning.exact_flow import is_affine
from .._planning.scanning import refusing
from .._report import Estimate
from .._rules.mesh import MAX_STEPS
from .case import Case
from .choice import Choice, Short
from .long import LongSearch
from .long_pilot import Planned
from .mesh import Skeleton
from .short import ShortSearch

_PLANNING = 1e6  # microseconds that the planners of long steps take in a try
_LONG_STEPS, _LONG_SAMPLES = 16, 16  # of a usual solve by long steps, and the short ones whose samples each takes
_SHARE = 0.5  # of the cost of short steps, that a try of long ones may spend
_MOST_BUDGET = 3e9  # microseconds
_AGAIN = 8  # the factor by which the forecast must have grown for another try


def choose(case: Case) -> tuple[Choice, Planned | None]:
    """Return the choice, and the plan of its long steps if a pilot has made that already.

    Raises `ValueError` if short steps would pass the limit on their number, and long ones decline.
    """
    with undisturbed(case.request.user.owner), untransformed(), np.errstate(all="ignore"):
        if case.undefined.all():
            return _hopeless(case), None
        short, tried, fallback = ShortSearch(case), 0.0, None
        search = short.run()
        while True:
            try:
                with refusing(case.model, case.request.settings):
                    steps, is_firm = next(search)
            except StopIteration as finished:
                return finished.value, None
            budget = _MOST_BUDGET if steps > MAX_STEPS else min(_SHARE * short.pilot.cost(steps), _MOST_BUDGET)
            outputs = 0 if is_affine(case.problem) else len(case.request.times)  # an exact step samples nothing
            usual = _PLANNING + short.pilot.cost(max(outputs, _LONG_STEPS), _LONG_SAMPLES)
            if budget > max(usual, _AGAIN * tried):
                long = LongSearch(case, steps, budget)
                if found := long.run():
                    return found, long.planned
                tried, fallback = budget, long.fallback
            if steps > MAX_STEPS and is_firm and fallback:
                return fallback, None
            if steps > MAX_STEPS and is_firm:
                raise ValueError(
                    f"`ua_auto` would need about {steps:.1g} steps, past the limit of {MAX_STEPS:.0e}, and no long "
                    "steps can follow this SDE. Its state moves too fast for the span, or its drift is stiff and not "
                    "linear, which needs an implicit solver. Check the units of `ts`, or shorten the span."
                )


def _hopeless(case: Case) -> Choice:
    """One step to each output, for an SDE that is defined on no path."""
    times = np.array(case.request.times)
    route = Short(ShortScheme(HEUN, None), Skeleton(times, np.diff(times)), times, False)
    return Choice(
        route, Estimate(math.inf, times, np.full(len(times), np.inf), np.ones(case.y0.shape[1]), False), "", times[0]
    )
