"""The route of long steps, each of which holds many whole periods of the signal. It may decline.

Nothing else in `first_passage` knows how those steps are planned and run.
"""

import copy
import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..._control.case import Case
from ..._control.choice import Long
from ..._control.choosing import choose
from ..._control.goal import Extent
from ..._control.mesh import Skeleton
from ..._engine.brownian import SeededSource, Tabulated
from ..._engine.planned import solve_part
from ..._engine.preparing import prepare
from ..._engine.request import Request
from ..._methods.automatic import Automatic
from ..._probing.rounding import to_numpy
from ..._report import Report
from .cells import Cells
from .departure import Yardstick
from .law import Pair
from .leg import Leg
from .stops import Paths, Stops, taken
from .walker import Walker

# A step is a multiple of so many periods. Those at its half, for the finer twin, and at its thirds are then whole.
_UNIT = 6
_FEWEST_STEPS, _MOST_STEPS = 8, 1024  # of a stretch
_FEWEST_IN_A_LEG, _MOST_IN_A_LEG, _LEG_ENTRIES = 4, 256, 2**20  # steps, and the entries of their states
_CELL_STEPS = 8  # the fewest in a period
_ENVELOPE = 0.25  # the most radians of it in a step
_PLANNING = 5e5  # microseconds that a stretch of long steps takes, whatever its paths
_FINER, _OWN_PATHS = 8, 2048  # short steps for each of the signal's, and the paths that their pilots cost as much as
_PILOT_PATHS = 256  # of the controller
_MOST_CUT = 8  # the factor by which one round shortens the step


class TooDear(Exception):
    """Long steps would save too little, so short ones take the stretch."""


def long_gap(case: Case) -> float:
    """The time up to which one route should serve: the first breakpoint beside which there is room for long steps."""
    span, breakpoints = case.request.span, _breakpoints(case)
    is_wide = np.diff(breakpoints, prepend=span.start, append=span.end) > _shortest_stretch(case)
    return breakpoints[is_wide[:-1] | is_wide[1:]].min(initial=span.end)


def _breakpoints(case: Case) -> np.ndarray:
    span, times = case.request.span, np.union1d(case.signal.profile().breakpoints, case.request.settings.jumps)
    margin = 1e-9 * span.length + 64 * math.ulp(span.magnitude)
    return times[(times > span.start + margin) & (times < span.end - margin)]


def _shortest_stretch(case: Case) -> float:
    """For long steps. They need a steady period, and functions that take each path at a time of its own."""
    signal, is_pure = case.signal, all(tape.pure for tape in case.problem.tapes if tape)
    return _FEWEST_STEPS * _UNIT * signal.period if is_pure and signal.period and signal.cycle.is_steady else math.inf


class LongRoute:
    """Long steps over one stretch, in legs. The step is shortened where it leaves the paths too far from a bridge.

    Args:
        walker: Resolves single periods.
        times: The start of the stretch, the outputs in it, and its end.
        pilot: Some of the `count` paths.

    Raises:
        TooDear: Here, or in any method.
    """

    def __init__(
        self, walker: Walker, yardstick: Yardstick, case: Case, times: np.ndarray, pilot: Paths, count: int
    ) -> None:
        self._walker, self._yardstick, self._case, self._start = walker, yardstick, case, times[0]
        self._fineness, self.report, length = 1.0, Report(), times[-1] - times[0]
        cost = _FINER * case.signal_steps * walker.cost.compiled(count + _OWN_PATHS)
        is_unbroken = not (_breakpoints(case) < times[-1]).any()
        if not (walker.batch.is_divisible and cost > _PLANNING and length > _shortest_stretch(case) and is_unbroken):
            raise TooDear
        self._period, rate = case.signal.period or math.inf, case.signal.profile().rates.max()
        self._shorten_to(min(length / _FEWEST_STEPS, _ENVELOPE / max(rate, 1e-300), case.request.dt) / self._period)

        pilot = pilot.thinned(_PILOT_PATHS) if walker.channels else pilot
        resting = Leg(self._cells(0), yardstick, pilot, np.arange(2), pilot.y.expand(2, -1, -1))
        while not self._is_bridged(resting):
            pass
        part = walker.batch.part(pilot.rows, pilot.y, self._time(np.array([0, _FEWEST_STEPS * self._periods])))
        repeats = _FINER * (count + _OWN_PATHS) / len(pilot.rows) * length / part.span.length
        if not (method := _chosen(part, yardstick.of_states, repeats)):
            raise TooDear
        self._method: Long = method
        if method.dt < 0.999 * self._periods * self._period:
            self._shorten_to(method.dt / self._period)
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
        finer._shorten_to(self._periods / factor)
        finer._fineness *= factor
        return finer

    def solve(self, paths: Paths, seed: int) -> Stops:
        return self._in_legs(paths, self._outputs, seed, 1)[0]

    def twins(self, pilot: Paths, seed: int) -> Pair:
        marks = self._time(np.unique((self._periods * 4 ** np.arange(6)).clip(max=self._cycles)))
        coarse, fine = self._in_legs(pilot, marks, seed, 2)
        extent = Extent.of(to_numpy(pilot.y)).joined(Extent.of(to_numpy(fine.y)))
        return Pair(coarse, fine, self._start, marks, extent, self._method.method.weak_order)

    def _time(self, cycles: np.ndarray | int) -> np.ndarray:
        return self._start + self._period * np.asarray(cycles)

    def _cells(self, first: int) -> Cells:
        skeleton = Skeleton.of(self._case, self._time(first + np.arange(2)))
        return Cells(self._walker, skeleton, skeleton.mesh(self._period / _CELL_STEPS))

    def _shorten_to(self, periods: float) -> None:
        self._periods = _UNIT * int(periods / _UNIT)
        if not self._periods:
            raise TooDear

    def _is_bridged(self, leg: Leg) -> bool:
        """Whether the paths are close to a bridge over a step. If they are not, the step is shortened."""
        if leg.is_lost:
            raise TooDear
        if (error := leg.error(self._periods)) > 1:
            self._shorten_to(self._periods / min(1.2 * error**0.5, _MOST_CUT))
        return not error > 1

    def _in_legs(self, paths: Paths, outputs: np.ndarray, seed: int, solves: int) -> list[Stops]:
        """A second solve has half the step. A row is dropped once it has stopped in all solves."""
        found, generator = [Stops.none(paths.y, len(outputs)) for _ in range(solves)], np.random.default_rng(seed)
        first, most = 0, 2 * _FEWEST_STEPS
        while first < self._cycles and len(places := np.flatnonzero(np.any([x.is_living for x in found], 0))):
            steps = int(np.clip(_LEG_ENTRIES // (len(places) * paths.y.shape[1]), _FEWEST_IN_A_LEG, most))
            last = min(first + steps * self._periods, self._cycles)
            due = np.flatnonzero((outputs > self._time(first)) & (outputs <= self._time(last)))
            living = [Paths(paths.rows[places], taken(x.y, places), x.is_living[places]) for x in found]
            if not (solved := self._leg(living, first, last, outputs[due], generator)):
                continue
            for stops, new, some in zip(found, solved, living):
                own = np.flatnonzero(some.is_living)
                stops.take_over(places[own], due, new, own)
            first, most = last, min(4 * most, _MOST_IN_A_LEG)
        return found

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


def _chosen(request: Request, tolerance: float, repeats: float) -> Long | None:
    """The controller's long steps for this solve, with the method that the request names. None if it finds none.

    The work that they would save is that of so many `repeats` of the solve.
    """
    pilot = replace(request, settings=replace(request.settings, tolerance=tolerance), repeats=repeats)
    route = choose(Case.read(pilot, pilot.problem(), Report())).route
    if not isinstance(route, Long):
        return None
    return route if request.method is Automatic else route._replace(method=request.method, order=request.settings.order)


def _take_steps(request: Request, route: Long, seed: int, shared: np.ndarray | None, report: Report) -> Tensor:
    """Return the states at the request's times. Solves with one seed have one Brownian path at the `shared` times."""
    is_named, y, channels = request.method is not Automatic, request.state[0], request.user.channels
    noise = SeededSource(y, channels, seed) if shared is None else Tabulated(y, channels, seed, shared)
    request = replace(route.applied_to(request), state=(y,) * route.method.state_size)
    result = solve_part(request, prepare(request, report, afresh=True)[0], request.times, noise)
    if is_named:
        result.monitor.conclude(report)
    return result.ys
