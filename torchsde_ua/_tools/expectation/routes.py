"""The two ways to solve a batch at a given step: the controller's short steps, and a named method."""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torchsde
from torch import Tensor

from ..._control.case import Case
from ..._control.choice import Long, Short
from ..._control.choosing import choose
from ..._control.mesh import split
from ..._control.pilot import Pilot
from ..._control.remarks import judge_changed_state
from ..._control.schemes import weak_order
from ..._control.shaping import finished, smoothed
from ..._engine.back_ends import report_eager_steps
from ..._engine.short.noise import SPLIT
from ..._engine.short.solve import solve_on_mesh
from ..._engine.short.stepper import Stepper
from ..._equation.ambient import readable, sheltered, transformed, untransformed
from ..._equation.clock import Clock
from ..._equation.devices import CPU
from ..._equation.dispatching import untraced
from ..._equation.isolation import undisturbed
from ..._plugin import complex_states, internals
from ..._plugin.options import Options
from ..._plugin.solvers import SOLVERS
from ..._report import Report
from ..._rules.times import Span
from .bridge import Bridge, coarse_first
from .numbers import Normal, Numbers, cell_steps

_KNOTS_BEFORE_OUTPUTS = 2  # this many halvings of the span affect every output, so they take the best coordinates
_LOCAL = 5e-3  # the error of a step of the coarsest mesh, as a share of the range
_RECORDED_PATHS = 19  # on which a step is compiled for batches of all sizes
_BLOCK_ENTRIES = 2**21  # of the normal numbers that one run of the loop reads


class Solve(NamedTuple):
    """The arguments of one solve. `ts` has the form that the user gave, which decides the dtype of `t`."""

    sde: Any
    y0: Tensor
    ts: Tensor | Sequence[float]
    options: Mapping[str, Any]
    normal: Normal
    channels: int

    @contextlib.contextmanager
    def case(self, report: Report, scans: bool, repeats: float = 0) -> Iterator[Case]:
        """The solve as the controller takes it."""
        sde, y0, ts, bm, method, options = internals.sdeint.check_contract(
            self.sde, self.y0, self.ts, None, "ua_auto", False, dict(self.options), None, False
        )
        with readable():
            request = SOLVERS[method](sde, bm, math.inf, False, 0, 0, 0, options).request(y0, ts, options.times, ())
        with sheltered(request.user, y0.device) as user:
            request = replace(request, user=user, seed=0, repeats=repeats)
            yield Case.read(request, request.problem(), report, scans)


@dataclass(frozen=True)
class NamedSteps:
    """Steps of a named method, on a `Bridge` whose knots are their ends."""

    method: str
    options: Mapping[str, Any]  # the user's own override these
    repeats: float = 0  # the solves that may repay compiling

    @property
    def order(self) -> float:
        return SOLVERS[self.method].method.weak_order

    def width(self, dt: float, channels: int) -> int:
        """The normal numbers of one path that are held at once, beside those of the bridge."""
        return channels

    def solve(self, solve: Solve, dt: float) -> tuple[Tensor, int]:
        """Return the states at the times, and the steps taken. A solve adds some where the SDE jumps in t."""
        times, channels, options = (
            list(map(float, solve.ts)),
            solve.channels,
            Options({**self.options, **solve.options}),
        )
        options.repeats, span = self.repeats, Span(times[0], times[-1])
        bm = Bridge(lambda knot: solve.normal(knot * channels, channels), span, _knots(times, dt), solve.y0)
        with Report().listening() as report:
            ys = torchsde.sdeint(solve.sde, solve.y0, solve.ts, bm, self.method, dt, options=options)
        report.emit()
        return ys, report.account.summary.mesh.steps


@dataclass(frozen=True)
class ShortSteps:
    """The controller's short steps. Where the mean step is to be halved, each step is cut as in its finer twin."""

    route: Short
    clock: Clock
    weak_order: int
    messages: dict[str, str]  # the warnings from reading the SDE
    is_shaped: bool = True  # whether the controller has found each step accurate
    method = "ua_auto"

    @property
    def order(self) -> float:
        """A cut divides the error by 2 to this power. It is a little below the scheme's, as the parts are unequal."""
        return -math.log2(SPLIT ** (self.weak_order + 1) + (1 - SPLIT) ** (self.weak_order + 1))

    @property
    def dt(self) -> float:
        """The mean step of the uncut mesh."""
        return float(np.diff(self.route.points).mean())

    def evened(self, dt: float) -> "ShortSteps":
        """With steps of this length, or shorter ones where the signal or the outputs need them."""
        return replace(self, route=self.route._replace(points=self.route.skeleton.mesh(dt)), is_shaped=False)

    def width(self, dt: float, channels: int) -> int:
        return self.route.scheme.rows * channels * cell_steps(len(self.route.points) - 1, channels) << self._cuts(dt)

    @untraced
    def solve(self, solve: Solve, dt: float) -> tuple[Tensor, int]:
        route, cuts, report = self.route, self._cuts(dt), Report()
        points = functools.reduce(lambda points, _: split(points), range(cuts), route.points)
        points = points[: np.searchsorted(points, float(solve.ts[-1])) + 1]
        with solve.case(report, scans=False) as case:
            # The route is that of rank 0, which may have another GPU.
            clock = self.clock if self.clock.device == CPU else self.clock._replace(device=solve.y0.device)
            model, request = case.model.with_clock(clock), case.request
            if model.separable and not case.is_training:
                model = replace(model, y=model.y[np.arange(_RECORDED_PATHS) % len(model.y)])
            stepper = Stepper(model, route.scheme, route.compiles and not transformed(), _BLOCK_ENTRIES)
            noise = Numbers(solve.normal, route.points, cuts, route.scheme.rows, solve.channels)
            ys = solve_on_mesh(request, stepper, points, noise).states
            judge_changed_state(case.model, lambda: ys.detach()[:, 0], report)
        if request.settings.compile and stepper.fault:
            report_eager_steps(stepper.fault, report)
        report.messages |= self.messages
        report.emit()
        return complex_states.to_complex(ys, 0) if request.user.paired else ys, len(points) - 1

    def _cuts(self, dt: float) -> int:
        return round(math.log2(self.dt / dt))


Route = NamedSteps | ShortSteps


@untraced
def chosen(pilot: Solve, repeats: float) -> tuple[Route, float]:
    """Return the controller's route for so many solves like this one, and its step."""
    report = Report()
    with pilot.case(report, True, repeats) as case:
        route = choose(case)[0].route
        if isinstance(route, Long):
            return NamedSteps(route.method.name, {"order": route.order} if route.order else {}, repeats), route.dt
        order = route.scheme.flow.order
        if case.is_noisy:
            route, order = _unrefined(case, route), weak_order(case, route.scheme)
    short = ShortSteps(route, case.model.equation.clock, order, report.messages)
    return short, short.dt


def _unrefined(case: Case, route: Short) -> Short:
    """With its mesh as it was shaped. The controller refines that for a bias that sampling may hide, as levels do."""
    pilot = Pilot(case, route.scheme)
    pilot.compiles(len(route.points))
    with undisturbed(case.request.user.owner), untransformed(), np.errstate(all="ignore"):
        points = smoothed(finished(pilot.shaping(route.skeleton, _LOCAL)).points, route.skeleton)
    return route._replace(points=points) if len(points) < len(route.points) else route


def _knots(times: Sequence[float], dt: float) -> Iterator[float]:
    """Yield the mesh points and the output times, coarsest first.

    The knots of `dt` are the first knots of `dt / 2`, so the levels share their Brownian paths.
    """
    span = Span(times[0], times[-1])
    halvings = max(math.ceil(math.log2(count_steps(span, dt))), 0)
    for depth in range(1, halvings + 1):
        cell = dt * 2 ** (halvings - depth)
        yield from (span.start + n * cell for n in range(1, count_steps(span, cell), 2))
        if depth == _KNOTS_BEFORE_OUTPUTS:
            yield from coarse_first(times[1:-1])


def count_steps(span: Span, dt: float) -> int:
    return math.ceil(span.length / dt * (1 - 1e-12) - 1e-7)
