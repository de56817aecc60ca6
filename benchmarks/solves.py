"""Our own first and second solve of a problem, under a limit on the time."""

import contextlib
import math
import signal
import warnings
from typing import NamedTuple

import numpy as np
import torch
import torchsde

from torchsde_ua import AccuracyWarning

from .page import figure
from .timing import timed

LIMIT = 40  # seconds for a solve


class OutOfTime(BaseException):
    """Not an `Exception`, which the solver might catch while it probes the SDE."""


class Solves(NamedTuple):
    """A solve that was stopped takes infinitely long, and has no `ys`."""

    ys: np.ndarray | None
    first: float
    second: float
    warning: str

    def cells(self):
        if self.ys is None:
            return ["refused" if self.warning else f"over {LIMIT}", ""]
        return [figure(self.first) + " (warns)" * bool(self.warning), figure(self.second)]


@contextlib.contextmanager
def alarm(seconds):
    def stop(*_):
        raise OutOfTime

    before = signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


def solve(sde, y0, ts, **options):
    with alarm(LIMIT):
        return torchsde.sdeint(sde, y0, ts, method="ua_auto", options={"progress": False, **options}).numpy()


def solve_twice(sde, y0, ts, **options):
    """For the model `model` of the sample, call `solve_twice(*model.problem())`."""
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            ys, first = timed(solve, sde, y0, ts, **options)
            _, second = timed(solve, sde, y0, ts, **options)
        except OutOfTime:
            return Solves(None, math.inf, math.inf, "")
        except ValueError as refusal:
            return Solves(None, math.inf, math.inf, str(refusal))
    messages = {str(warning.message) for warning in caught if issubclass(warning.category, AccuracyWarning)}
    return Solves(ys, first, second, "\n".join(messages))
