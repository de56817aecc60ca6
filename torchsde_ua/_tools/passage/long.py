"""The route of long steps, each of which holds many whole periods of the signal. It may decline.

Nothing else in `first_passage` knows how those steps are planned and run.
"""

import copy
import math
import sys
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..._control.case import Case
from ..._control.choice import Long
from ..._control.choosing import choose
from ..._control.goal import Extent
from ..._control.marching import solve_pilot, stepping_of
from ..._control.mesh import Skeleton, usual_step
from ..._control.remarks import judge_course
from ..._engine.brownian import SeededSource, Tabulated
from ..._engine.request import Request
from ..._methods.automatic import Automatic
from ..._planning.planner import make_plan
from ..._planning.schedule import Schedule
from ..._plugin.solvers import SOLVERS
from ..._probing.rounding import to_numpy
from ..._report import Report
from .cells import SinglePeriods
from .departure import Yardstick
from .law import Pair
from .leg import Leg
from .short import DEPLETED
from .stops import Paths, Stops, taken
from .walker import Walker

# A step is a multiple of so many periods. Those at its half, for the finer twin, and at its thirds are then whole.
_UNIT = 6
_FEWEST_STEPS, _MOST_STEPS = 8, 1024  # of a stretch
_FEWEST_IN_A_LEG, _MOST_IN_A_LEG, _LEG_ENTRIES = 4, 256, 2**20  # steps, and the entries of their states
_LEG_DECAY = 3  # a leg should leave exp(-3) of its paths
_CELL_STEPS = 8  # the fewest in a period
_ENVELOPE = 0.25  # the most radians of it in a step
_PLANNING = 5e5  # microseconds that a stretch of long steps takes, whatever its paths
_FINER, _OWN_PATHS = 8, 2048  # short steps for each of the signal's, and the paths that their pilots cost as much as
_USUAL_STEPS, _MOST_REPEATS = 256, 1e4  # long steps of a path, and solves of the pilot, that the controller plans for
_PILOT_PATHS = 256  # of the controller
_ROOM, _FEWEST_TRIED = 3, 48  # the controller tries so many times the first step, and at least so many periods
_MARGIN = 1.3  # on the step that the error of the bridge seems to allow
_MOST_CUT = 8  # the factor by which one round shortens the step


class TooDear(Exception):
    """Long steps would save too little, so short ones take the stretch."""


def long_gap(case: Case) -> float:
    """The time up to which one route should serve: the first breakpoint beside which there is room for long steps."""
    span, breakpoints = case.request.span, _breakpoints(case)
    is_wide = np.diff(breakpoints, prepend=span.start, append=span.end) > _shortest_stretch(case)
    return breakpoints[is_wide[:-1] | is_wide[1:]].min(initial=span.end)


def break_even(walker: Walker, case: Case, count: int) -> float:
    """The time in which the short steps of so many paths cost as much as to plan long ones. It is inf without those."""
    cost = _FINER * case.signal_steps * walker.cost.compiled(count + _OWN_PATHS)
    is_possible = walker.batch.is_divisible and _shortest_stretch(case) < math.inf
    return max(_PLANNING / cost * case.request.span.length, _shortest_stretch(case)) if is_possible else math.inf


def _breakpoints(case: Case) -> np.ndarray:
    span, times = case.request.span, np.union1d(case.signal.profile().breakpoints, case.request.settings.jumps)
    margin = 1e-9 * span.length + 64 * math.ulp(span.magnitude)
    return times[(times > span.start + margin) & (times < span.end - margin)]


def _shortest_stretch(case: Case) -> float:
    """For long steps. They need a steady period, and functions that take each path at a time of its own."""
    signal, is_pure = case.signal, case.problem.tapes.pure
    return _FEWEST_STEPS * _UNIT * signal.period if is_pure and signal.period and signal.cycle.is_steady else math.inf


class LongRoute:
    """Long steps over one stretch, in legs. The step is as long as leaves the paths close to a bridge.

    Args:
        walker: Resolves single periods.
        times: The start of the stretch, the outputs in it, and its end.
        pilot: Some of the `count` paths, each of which is expected to have this much `life` left.

    Raises:
        TooDear: Here, or in any method.
    """

    def __init__(
        self, walker: Walker, yardstick: Yardstick, case: Case, times: np.ndarray, pilot: Paths, count: int, life: float
    ) -> None:
        self._walker, self._yardstick, self._case, self._start = walker, yardstick, case, times[0]
        self._periods, self._error = sys.maxsize, 1.0  # in a step, and the latest error of taking that for a bridge
        self._fineness, self.report, length = 1.0, Report(), times[-1] - times[0]
        life, is_unbroken = min(life, length), not (_breakpoints(case) < times[-1]).any()
        if not (life > break_even(walker, case, count) and is_unbroken):
            raise TooDear
        self._period, rate = case.signal.period or math.inf, case.signal.profile().rates.max()
        self._limit_to(min(length / _FEWEST_STEPS, _ENVELOPE / max(rate, 1e-300), case.request.dt) / self._period)

        pilot = pilot.thinned(_PILOT_PATHS) if walker.channels else pilot
        resting = Leg(self._cells(0), yardstick, pilot, np.arange(2), pilot.y.expand(2, -1, -1))
        while not self._is_bridged(resting):
            pass
        window = min(_FEWEST_STEPS * max(_ROOM * self._periods, _FEWEST_TRIED), int(length / self._period))
        part = walker.batch.part(pilot.rows, pilot.y, self._time(np.array([0, window])))
        expected = min(life / self._period, _USUAL_STEPS * self._periods)  # the periods that a path takes
        repeats = min(_FINER * (count + _OWN_PATHS) / len(pilot.rows) * expected / window, _MOST_REPEATS)
        self._method = _chosen(part, yardstick.of_states, repeats)
        self._limit_to(min(1.001 * self._method.dt / self._period, self._most_periods))
        self._cycles = min(int(length / self._period), _MOST_STEPS * self._periods)
        self.end = min(float(self._time(self._cycles)), times[-1])
        self._outputs = times[1:][times[1:] <= self.end]

    @property
    def steps(self) -> int:
        return math.ceil(self._cycles / self._periods)

    def until(self, time: float) -> "LongRoute":
        """Each leg is judged on its own paths, so the route may outlive its pilot."""
        return self

    def refined(self, factor: float) -> "LongRoute":
        finer = copy.copy(self)
        finer._limit_to(self._periods / factor)
        finer._fineness *= factor
        return finer

    def solve(self, paths: Paths, seed: int) -> Stops:
        return self._in_legs(paths, self._outputs, seed, 1)[0][0]

    def twins(self, pilot: Paths, seed: int) -> Pair:
        marks = self._time(np.unique((_UNIT * 4 ** np.arange(24)).clip(max=self._cycles)))
        (coarse, fine), end = self._in_legs(pilot, marks, seed, 2)
        marks = marks[marks <= end]
        coarse.ys, fine.ys = coarse.ys[: len(marks)], fine.ys[: len(marks)]
        extent = Extent.of(to_numpy(pilot.y)).joined(Extent.of(to_numpy(fine.y)))
        return Pair(coarse, fine, self._start, marks, extent, self._method.method.weak_order)

    def _time(self, cycles: np.ndarray | int) -> np.ndarray:
        return self._start + self._period * np.asarray(cycles)

    def _cells(self, first: int) -> SinglePeriods:
        skeleton = Skeleton.of(self._case, self._time(first + np.arange(2)))
        return SinglePeriods(self._walker, skeleton, skeleton.mesh(self._period / _CELL_STEPS))

    def _limit_to(self, periods: float) -> None:
        self._most_periods = periods
        self._set_step(min(self._periods, periods))

    def _set_step(self, periods: float) -> None:
        self._periods = _UNIT * int(periods / _UNIT)
        if not self._periods:
            raise TooDear

    def _is_bridged(self, leg: Leg) -> bool:
        """Whether the paths are close to a bridge over a step. If they are not, the step is shortened."""
        if leg.is_lost:
            raise TooDear
        self._error = leg.error(self._periods)
        if self._error > 1:
            self._set_step(self._periods / min(_MARGIN * self._error**0.5, _MOST_CUT))
        return not self._error > 1

    def _in_legs(self, paths: Paths, outputs: np.ndarray, seed: int, solves: int) -> tuple[list[Stops], float]:
        """Return the stops of each solve, and the time that was reached. A row is dropped once it has stopped in all.

        A second solve has half the step. With noise, these twins end once too few paths are left.
        """
        found, generator = [Stops.none(paths.y, len(outputs)) for _ in range(solves)], np.random.default_rng(seed)
        first, most, places = 0, 2 * _FEWEST_STEPS, np.arange(len(paths.y))
        too_few = len(places) // DEPLETED if solves > 1 and self._walker.channels else 0
        while first < self._cycles and len(places) > too_few:
            steps = int(np.clip(_LEG_ENTRIES // (len(places) * paths.y.shape[1]), _FEWEST_IN_A_LEG, most))
            last = min(first + steps * self._periods, self._cycles)
            due = np.flatnonzero((outputs > self._time(first)) & (outputs <= self._time(last)))
            living = [Paths(paths.rows[places], taken(x.y, places), x.is_living[places]) for x in found]
            if not (solved := self._leg(living, first, last, outputs[due], generator)):
                continue
            for stops, new, some in zip(found, solved, living):
                own = np.flatnonzero(some.is_living)
                stops.take_over(places[own], due, new, own)
            gain = np.clip(1 / (_MARGIN * self._error**0.5 + 1e-9), 1, _ROOM)
            self._set_step(min(gain * self._periods, self._most_periods))
            left = np.flatnonzero(np.any([x.is_living for x in found], 0))
            growth = np.clip(_LEG_DECAY / np.log(len(places) / np.float64(len(left))), 1, 4)
            first, most, places = last, min(int(growth * steps), _MOST_IN_A_LEG), left
        return found, float(self._time(first))

    def _leg(
        self, twins: list[Paths], first: int, last: int, outputs: np.ndarray, generator: np.random.Generator
    ) -> list[Stops] | None:
        """Take the paths from one cycle to another, unless the step proves too long.

        The bridges end at the whole periods on both sides of each output, so that they agree with the state there.
        """
        start, cells, seed = float(self._time(first)), self._cells(first), int(generator.integers(2**62))
        exact = np.round((outputs - start) / self._period, 6)
        around = np.concatenate((np.floor(exact), np.ceil(exact), [last - first])).clip(0, last - first).astype(int)
        meshes = [np.union1d(np.arange(0, last - first, self._periods // n), around) for n in (1, 2)[: len(twins)]]

        def times(cycles: np.ndarray) -> np.ndarray:
            return start + self._periods * self._period * (cycles / self._periods)

        found, shared = list[Stops](), times(np.union1d(meshes[1], exact)) if len(twins) > 1 else None
        for n, (paths, cycles) in enumerate(zip(twins, meshes), 1):
            wanted, method = np.union1d(cycles, exact), self._method._replace(dt=self._periods * self._period / n)
            request = self._walker.batch.part(paths.rows, paths.y, times(wanted))
            ys = _take_steps(request, method, seed, shared, self.report).to(paths.y)
            leg = Leg(cells, self._yardstick, paths, cycles, taken(ys, np.searchsorted(wanted, cycles)))
            if (leg.is_lost or not found) and not self._is_bridged(leg):
                return None
            stops = leg.search(n * self._fineness, generator)
            found.append(replace(stops, ys=taken(ys, np.searchsorted(wanted, exact))))
        return found


def _chosen(request: Request, tolerance: float, repeats: float) -> Long:
    """The controller's steps for this solve, with the method that the request names.

    The work that they would save is that of so many `repeats` of the solve. Its short steps may span many periods too,
    if only the event oscillates. Collocation then takes their place.
    """
    pilot = replace(request, settings=replace(request.settings, tolerance=tolerance), repeats=repeats)
    route = choose(Case.read(pilot, pilot.problem(), Report()))[0].route
    if not isinstance(route, Long):
        route = Long(SOLVERS["ua_collocation"].method, 4, usual_step(route.points, 0.25) / 2, tolerance)
    return route if request.method is Automatic else route._replace(method=request.method, order=request.settings.order)


def _take_steps(request: Request, route: Long, seed: int, shared: np.ndarray | None, report: Report) -> Tensor:
    """Return the states at the request's times. Solves with one seed have one Brownian path at the `shared` times."""
    is_named, y, channels = request.method is not Automatic, request.state[0], request.user.channels
    noise = SeededSource(y, channels, seed) if shared is None else Tabulated(y, channels, seed, shared)
    request = replace(route.applied_to(request), state=(y,) * route.method.state_size)
    report = report if is_named else Report()  # the twins have judged the steps of `ua_auto`
    plan = make_plan(request.problem(), request.method, stepping_of(request), report)
    run = solve_pilot(Schedule(plan), request.state, request.times, noise, max(request.repeats, 1))
    judge_course(run, report)
    return run.outputs(y)
