"""The outcome of choosing: a route, with what was measured on it. It is plain data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._engine.request import Request
from .._methods.method import Method
from .._methods.short.scheme import ShortScheme
from .._report import Estimate
from .mesh import Skeleton


class Short(NamedTuple):
    """Short steps on a mesh."""

    scheme: ShortScheme
    skeleton: Skeleton
    points: np.ndarray
    compiles: bool


class Long(NamedTuple):
    """One of the named methods, with its step."""

    method: type[Method]
    order: int | None
    dt: float
    tolerance: float | None  # for the method's own quadrature

    def applied_to(self, request: Request) -> Request:
        settings = replace(request.settings, order=self.order, tolerance=self.tolerance)
        return replace(request, method=self.method, dt=self.dt, settings=settings, adaptive=None, is_chosen=True)


class Choice(NamedTuple):
    route: Short | Long
    estimate: Estimate
    limit: str = ""  # what kept the error from falling further, as a sentence
    lost_at: float | None = None  # the time at which a path of the pilot stopped being finite
    worst: float = 0.0  # the largest defect of a short step of the pilot, as a share of the range
    warning: tuple[tuple[str, str], ...] = ()  # the topic and the text that the error of a fixed `dt` calls for
