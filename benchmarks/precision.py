"""The time that each solver needs to reach a weak error."""

import functools
import importlib.util
import math

import matplotlib
import torch
import torchsde
from matplotlib import pyplot

from torchsde_ua import problems

from .brownian import FINEST, Fresh, Table
from .page import DOCS, publish, ratio, table, verdict
from .timing import fastest

TOLERANCE, PATHS, MAIN_POWER = 1e-4, 1000, 10
PROBLEMS = {  # the SDE for each eps, and its start
    "Hénon-Heiles, additive": (problems.HenonHeiles, [0.7] * 4),
    "Hénon-Heiles, multiplicative": (functools.partial(problems.HenonHeiles, noise="multiplicative"), [0.7] * 4),
    "logistic": (problems.Logistic, [2.0]),
    "neural drift": (problems.NeuralDrift, [0.7] * 4),
    "Duffing": (problems.Duffing, [1.0, 0.0]),
}
TORCHSDE = ["euler", "euler, non-resonant", "srk"]
HAS_DIFFRAX = importlib.util.find_spec("diffrax") is not None


class Case:
    def __init__(self, problem, power, noise):
        torch.manual_seed(0)
        make, start = PROBLEMS[problem]
        self.problem, self.power, self.noise = problem, power, noise
        self.sde, self.y0 = make(2.0**-power).requires_grad_(False), torch.tensor(start)
        self.diffrax = [] if not HAS_DIFFRAX else ["Heun", "ShARK"] if self.sde.noise_type == "additive" else ["Heun"]
        self.reference = self.final("ua_rk2", 2**-10)
        self._known = {}

    def step(self, solver, dt):
        """For non-resonant Euler, the nearby step whose first four harmonics are farthest from a resonance."""
        if solver != "euler, non-resonant" or dt < self.sde.period / 8:
            return dt
        steps = [k * FINEST for k in range(math.ceil(0.8 * dt / FINEST), math.floor(1.25 * dt / FINEST) + 1)]
        return max(steps, key=lambda h: min(abs(math.sin(math.pi * k * h / self.sde.period)) for k in range(1, 5)))

    def runner(self, solver, dt, paths=PATHS, bm=lambda: None, **options):
        if solver in self.diffrax:
            return diffrax_peer(solver, self.problem).runner(paths, self.sde.eps, dt)
        y0, method, dt = self.y0.repeat(paths, 1), solver.split(",")[0], self.step(solver, dt)
        return lambda: torchsde.sdeint(self.sde, y0, [0, 1], bm(), method, dt=dt, options=options)[-1]

    def final(self, solver, dt):
        if solver in self.diffrax:
            return diffrax_peer(solver, self.problem).on_table(self.noise, self.sde.eps, dt)
        return self.runner(solver, dt, self.noise.shape[0], lambda: self.noise)()

    def _once(self, what, solver, dt, compute):
        """Non-resonant Euler is often plain Euler, and the plot repeats the tables."""
        key = what, solver.split(",")[0], self.step(solver, dt)
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def error(self, solver, dt):
        """The weak error and its standard error."""
        pairs = self._once(
            "error", solver, dt, lambda: (self.final(solver, dt) - self.reference).unflatten(0, (2, -1)).mean(0)
        )
        return pairs.mean(0).abs().max().item(), pairs.std(0).max().item() / math.sqrt(len(pairs))

    def ladder(self, solver, tolerance=TOLERANCE):
        """The error at each power-of-two step, down to the first that meets the tolerance."""
        errors, dt = {}, 1 / 2
        while dt >= FINEST and not any(error <= tolerance for error in errors.values()):
            errors[dt], dt = self.error(solver, dt)[0], dt / 2
        return errors

    def timed(self, solver, dt, budget):
        return self._once("time", solver, dt, lambda: fastest(self.runner(solver, dt), budget=budget)[0])

    def needed(self, solver):
        dt, error = list(self.ladder(solver).items())[-1]
        return dt if error <= TOLERANCE else None

    def seconds(self, solver, paths=PATHS, **named):
        if self.needed(solver) is None:
            return math.inf
        run = self.runner(solver, self.needed(solver), paths, **named)
        if solver in self.diffrax:
            run()
        if paths == PATHS and not named:
            return self.timed(solver, self.needed(solver), 1.0)
        return fastest(run, budget=1.0)[0]

    @functools.cached_property
    def times(self):
        return {solver: self.seconds(solver) for solver in ["ua_rk2", *TORCHSDE, *self.diffrax]}

    def best(self, solvers):
        return min(solvers, key=self.times.get)


@functools.cache
def diffrax_peer(name, problem):
    from .diffrax_peers import Peer

    torch.manual_seed(0)
    make, start = PROBLEMS[problem]
    return Peer(name, make(1.0).requires_grad_(False), torch.tensor(start))


def run():
    noise = Table(pairs=1000)
    cases = [Case(problem, power, noise) for problem in PROBLEMS for power in (4, MAIN_POWER, 20)]
    main = [case for case in cases if case.power == MAIN_POWER]
    publish("headlines", headlines(main[0], main[-1]))
    publish("time-to-accuracy", time_to_accuracy(cases))
    publish("paths", by_paths(main))
    publish("noise-source", noise_source(main))
    plot(main)


def time_to_accuracy(cases):
    solvers = ["ua_rk2", *TORCHSDE, *cases[0].diffrax]

    def cell(case, solver):
        if solver not in case.times:
            return ""
        return (
            f"{1e3 * case.times[solver]:.0f} ({-math.log2(case.needed(solver)):.0f})"
            if case.needed(solver)
            else "never"
        )

    def gain(case, peers):
        return ratio(case.times[case.best(peers)] / case.times["ua_rk2"]) if peers else ""

    rows = [
        [c.problem, f"2^-{c.power}", *(cell(c, solver) for solver in solvers), gain(c, TORCHSDE), gain(c, c.diffrax)]
        for c in cases
    ]
    stderr = max(c.error(solver, c.needed(solver))[1] for c in cases for solver in c.times if c.needed(solver))
    header = ["problem", "eps", *solvers, "gain on torchsde", "gain on Diffrax"]
    return table(header, rows) + f"\n\nThe standard error of each deciding error is at most {stderr:.0e}."


def headlines(henon, duffing):
    """These solvers take turns for an equal number of runs, and the other tables repeat their times."""
    rows, notes = [], []
    for case, bars in ((henon, {"torchsde": 150, "Diffrax": 20}), (duffing, {"torchsde": 30})):
        groups = {"torchsde": TORCHSDE, "Diffrax": case.diffrax}
        peers = {name: case.best(groups[name]) for name in bars if groups[name]}
        solvers = [*peers.values(), "ua_rk2"]
        compiled = case.runner("ua_rk2", case.needed("ua_rk2"), compile=True)
        notes.append(f"`ua_rk2` on {case.problem}, {fastest(compiled, most=1)[0]:.0f} s")
        *times, compiled_time = fastest(*(case.runner(s, case.needed(s)) for s in solvers), compiled, budget=80)
        case.times.update(zip(solvers, times))
        for name, peer in peers.items():
            gains = [case.times[peer] / ours for ours in (case.times["ua_rk2"], compiled_time)]
            met = " / ".join(verdict(gain >= bars[name]) for gain in gains)
            rows.append([case.problem, f"{name}: {peer}", *map(ratio, gains), f"{bars[name]}x", met])
        if peer := peers.get("Diffrax"):
            cold = fastest(case.runner(peer, case.needed(peer), PATHS + 1), most=1)[0]
            notes.append(f"Diffrax's {peer}, {cold:.1f} s")
    header = ["problem", "fastest peer", "gain", "gain, compiled", "target", "met"]
    return table(header, rows) + f"\n\nCompile times, not counted above: {'; '.join(notes)}."


def by_paths(cases):
    rows = []
    for case in cases:
        peers = [case.best(group) for group in (TORCHSDE, case.diffrax) if group]
        times = [[case.seconds(solver, paths) for solver in ("ua_rk2", *peers)] for paths in (100, 10_000)]
        rows.append([case.problem, *(" / ".join(ratio(peer / ours) for peer in others) for ours, *others in times)])
    return table(["problem", "100 paths", "10,000 paths"], rows)


def noise_source(cases):
    rows = []
    for case in cases:
        best = case.best(TORCHSDE)
        slow_ours = case.seconds("ua_rk2", bm=lambda: torchsde.BrownianInterval(size=(PATHS, 1)))
        cheap_peer = min(case.seconds(solver, bm=lambda: Fresh(PATHS)) for solver in ("euler", "srk"))
        rows.append([case.problem, ratio(case.times[best] / slow_ours), ratio(cheap_peer / case.times["ua_rk2"])])
    return table(["problem", "both with `BrownianInterval`", "both with `randn`"], rows)


def plot(cases):
    matplotlib.use("Agg")
    figure, axes = pyplot.subplots(2, 3, figsize=(11, 6.4), layout="constrained")
    for case, ax in zip(cases, axes.flat):
        for color, solver in enumerate(["ua_rk2", "ua_integral", "ua_micromacro", *TORCHSDE, *case.diffrax]):
            ladder = case.ladder(solver, 2e-3) if color in (1, 2) else case.ladder(solver)
            seconds = [case.timed(solver, dt, 0.1) for dt in ladder]
            ax.loglog(
                seconds, list(ladder.values()), f"C{color}o{'-' if color < 3 else '--'}", markersize=3, label=solver
            )
        ax.axhline(TOLERANCE, color="0.8", zorder=0)
        ax.set(title=case.problem, xlabel="seconds", ylabel="weak error", ylim=(1e-5, 1))
    axes.flat[-1].axis("off")
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center", title="eps = 2^-10, 1,000 paths")
    figure.savefig(DOCS / "images" / "work_precision.png", dpi=90)
