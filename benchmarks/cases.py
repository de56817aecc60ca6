"""A problem at one eps: the step that each solver needs for a weak error, and the time that it then takes."""

import functools
import importlib.util
import math

import torch
import torchsde

from torchsde_ua import problems

from . import numba_peer
from .brownian import FINEST, Table
from .timing import fastest

PATHS = 1000
PROBLEMS = {  # the SDE for each eps, and its start
    "Hénon-Heiles": (problems.HenonHeiles, [0.7] * 4),
    "Duffing": (problems.Duffing, [1.0, 0.0]),
    "neural drift": (problems.NeuralDrift, [0.7] * 4),
}
TORCHSDE = ("euler", "euler, non-resonant", "srk")
HAS_DIFFRAX = importlib.util.find_spec("diffrax") is not None


@functools.cache
def noise():
    return Table(pairs=1000)


def build(problem, eps):
    torch.manual_seed(0)
    make, start = PROBLEMS[problem]
    return make(eps).requires_grad_(False), torch.tensor(start)


@functools.cache
def diffrax_peer(name, problem):
    from .diffrax_peers import Peer

    return Peer(name, *build(problem, 1.0))


@functools.cache
def case(problem, power):
    return Case(problem, power)


class Case:
    """Solvers go by name. "compiled" is `ua_rk2` with `compile`."""

    def __init__(self, problem, power):
        self.problem, self.power = problem, power
        self.sde, self.y0 = build(problem, 2.0**-power)
        self.diffrax = ("Heun", "ShARK") if HAS_DIFFRAX else ()
        self.ours = "ua_rk2" if problem == "neural drift" else "compiled"
        self.reference = self.final(self.ours, 2**-10 if self.ours == "compiled" else 2**-6)
        self._errors, self._rates = {}, {}

    def step(self, solver, dt):
        """For non-resonant Euler, the nearby step whose first four harmonics are farthest from a resonance."""
        if solver != "euler, non-resonant" or dt < self.sde.period / 8:
            return dt
        steps = [k * FINEST for k in range(math.ceil(0.8 * dt / FINEST), math.floor(1.25 * dt / FINEST) + 1)]
        return max(steps, key=lambda h: min(abs(math.sin(math.pi * k * h / self.sde.period)) for k in range(1, 5)))

    def runner(self, solver, dt, paths=PATHS, end=1.0, bm=None):
        if solver.startswith("numba"):
            return numba_peer.runner(self.sde, self.y0, paths, dt, 1 if solver == "numba" else torch.get_num_threads())
        if solver in self.diffrax:
            return diffrax_peer(solver, self.problem).runner(paths, self.sde.eps, dt, end)
        method, options = ("ua_rk2", {"compile": True}) if solver == "compiled" else (solver.split(",")[0], {})
        y0, dt = self.y0.repeat(paths, 1), self.step(solver, dt)
        return lambda: torchsde.sdeint(self.sde, y0, [0, end], bm, method, dt=dt, options=options)[-1]

    def final(self, solver, dt):
        if solver.startswith("numba"):
            return numba_peer.on_table(self.sde, self.y0, noise(), dt)
        if solver in self.diffrax:
            return diffrax_peer(solver, self.problem).on_table(noise(), self.sde.eps, dt)
        return self.runner(solver, dt, noise().shape[0], bm=noise())()

    def error(self, solver, dt):
        """The weak error."""
        solver = "ua_rk2" if solver == "compiled" else solver  # the same numbers
        if (key := (solver.split(",")[0], self.step(solver, dt))) not in self._errors:
            self._errors[key] = (self.final(solver, dt) - self.reference).mean(0).abs().max().item()
        return self._errors[key]

    def tried(self, solver):
        """The power-of-two steps whose error is known."""
        return sorted(dt for name, dt in self._errors if name == solver and math.log2(dt).is_integer())

    def rate(self, solver, paths=PATHS):
        """A peer's seconds for each step, roughly."""
        if (key := (solver.split(",")[0], paths)) not in self._rates:
            (run := self.runner(key[0], FINEST, paths, 32 * FINEST))()
            self._rates[key] = fastest(run, most=1)[0] / 32
        return self._rates[key]

    def needed(self, *solvers, tolerance=1e-4):
        """The solver among these that meets the tolerance soonest, and its power-of-two step; None if none does.

        Steps are tried in the order of their cost, so none is tried that could not win.
        """
        candidates = [(solver, 2.0**-k) for solver in solvers for k in range(1, round(-math.log2(FINEST)) + 1)]
        if len(solvers) > 1:
            candidates.sort(key=lambda pair: self.rate(pair[0]) / self.step(*pair))
        return next((pair for pair in candidates if self.error(*pair) <= tolerance), None)

    def seconds(self, *choices, paths=PATHS, budget=0.5):
        """For pairs of a solver and its step, side by side."""
        runs = [self.runner(*choice, paths) for choice in choices]
        for run, (solver, _) in zip(runs, choices):
            if solver not in TORCHSDE:
                run()
        return fastest(*runs, budget=budget)
