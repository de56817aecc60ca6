"""Linear SDEs and fast decay: first solves under `ua_collocation`, beside the tool of each model's field.

Times are CPU time on one thread. Without noise, a peer takes the cheapest setting that meets the model's goal for the
error. With noise, our error is mostly that of sampling, and a peer's bias may be as large as one standard error.
"""

import importlib.util
import itertools
import math
import time
import warnings
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
import torchsde

from torchsde_ua import AccuracyWarning, problems

from . import linear_loops as loops
from . import linear_models as models
from .page import publish, ratio, table, verdict
from .qubit import Straight

STANDARD_ERRORS = 3  # within so many of the truth, a sample mean is right
SPLINE_POINTS = 64  # in a cycle of the carrier. A spline is QuTiP's fastest coefficient that needs no compiler.


class Solve(NamedTuple):
    ys: torch.Tensor
    seconds: float
    warned: bool


class Peer(NamedTuple):
    name: str
    seconds: float
    gain_wanted: float


def timed(function, *args, **named):
    start = time.process_time()
    return function(*args, **named), time.process_time() - start


def first_solve(sde, y0, ts, dt, method="ua_collocation", **options):
    """`sde` must be new, so that there is no plan to reuse."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        ys, seconds = timed(torchsde.sdeint, sde, y0, ts, method=method, dt=dt, options=options)
    return Solve(ys, seconds, any(issubclass(warning.category, AccuracyWarning) for warning in caught))


def row(model, ours, error, goal, peer=None):
    """A target is met only by a solve that reaches its goal for the error, and does not warn."""
    is_right = error <= goal and not ours.warned
    cells = [model, f"{error:.1e}" + ", with a warning" * ours.warned, f"{ours.seconds:.2g}"]
    if peer is None:
        return [*cells, "", "", "", f"an error of {goal:.0e}", verdict(is_right)]
    gain = peer.seconds / ours.seconds
    met = verdict(is_right and gain >= peer.gain_wanted)
    return [*cells, peer.name, f"{float(f'{peer.seconds:.2g}'):g}", ratio(gain), f"{peer.gain_wanted:g}x", met]


def new_generator():
    return np.random.Generator(np.random.SFC64(0))


def paul_trap(paths=20_000, timed_periods=200):
    trap = models.PaulTrap()
    ours, truth = first_solve(trap, torch.zeros(paths, 2), [0, trap.end], trap.end / 100), trap.truth()
    error = np.abs(ours.ys[-1].square().mean(0).numpy() / truth - 1).max()
    standard_error = math.sqrt(2 / paths)

    def springs(steps):
        return trap.q / 2 * np.cos(2 * math.pi * (np.arange(steps) + 0.5) / steps)

    def bias(steps):
        """The leapfrog scheme is linear, so its variances need no sampling."""
        h, monodromy, added = 2 * math.pi / steps, np.eye(2), np.zeros((2, 2))
        glide = np.array([[1, h / 2], [0, 1]])
        for spring in springs(steps):
            step = glide @ np.array([[1, 0], [h * spring, 1]]) @ glide
            monodromy, added = step @ monodromy, step @ added @ step.T + h * np.outer(glide[:, 1], glide[:, 1])
        return np.abs(trap.variances(monodromy, added) / truth - 1).max()

    steps = next(n for n in itertools.count(4, 2) if bias(n) <= standard_error)
    arguments = springs(steps), 2 * math.pi / steps, 1.0, new_generator()
    loops.leapfrog(1, 1, *arguments)  # compiles it
    seconds = timed(loops.leapfrog, paths, timed_periods, *arguments)[1] * trap.periods / timed_periods
    peer = Peer(f"numba leapfrog, {steps} steps a period", seconds, 100)
    name = f"Paul trap, {trap.periods:,} periods, {paths:,} paths: relative error of the variances"
    return row(name, ours, error, STANDARD_ERRORS * standard_error, peer)


def qutip_seconds(solver, model, start, error_of, goal, **named):
    """With Verner's method of order 9, at the loosest tolerance that meets the goal."""
    import qutip

    times = np.linspace(0, model.end, round(SPLINE_POINTS * model.end * model.carrier / (2 * math.pi)))
    terms = [qutip.Qobj(model.free), [qutip.Qobj(model.coupling), model.drive(times, np)]]
    hamiltonian = qutip.QobjEvo(terms, tlist=times)
    for tolerance in goal * 10.0 ** -np.arange(1, 6, 0.5):
        options = {"method": "vern9", "atol": tolerance, "rtol": tolerance, "nsteps": 10**8, "normalize_output": False}
        result, seconds = timed(solver, hamiltonian, qutip.Qobj(start), [0, model.end], options=options, **named)
        if error_of(result.final_state.full()) <= goal:
            return seconds
    raise RuntimeError(f"QuTiP does not reach an error of {goal:.1e}")


def cross_resonance(goal=1e-6):
    import qutip

    gate = models.CrossResonance()
    ours, truth = first_solve(gate, torch.tensor(gate.starts), [0, gate.end], 0.25), gate.truth()

    def error_of(columns):
        return np.abs(gate.populations(columns.T) - truth).max()

    peer = Peer("QuTiP's `sesolve`", qutip_seconds(qutip.sesolve, gate, gate.starts.T, error_of, goal), 5)
    return row("cross-resonance gate, to 1e-6: populations", ours, error_of(ours.ys[-1].numpy().T), goal, peer)


def transmon(paths=2000):
    import qutip

    qubit, y0 = models.Transmon(), torch.eye(1, 4, dtype=torch.complex128).repeat(paths, 1)
    ours, truth = first_solve(qubit, y0, [0, qubit.end], 0.1), qubit.truth()
    populations = ours.ys[-1].abs().square()
    error = np.abs(populations.mean(0).numpy() - truth).max()
    standard_error = populations.std(0).max().item() / math.sqrt(paths)

    def error_of(rho):
        return np.abs(rho.diagonal() - truth).max()

    jump = qutip.Qobj(np.diag(math.sqrt(2 * qubit.dephasing) * qubit.n))
    seconds = qutip_seconds(qutip.mesolve, qubit, np.diag([1.0, 0, 0, 0]), error_of, standard_error, c_ops=[jump])
    peer = Peer("QuTiP's `mesolve`, for the mean alone", seconds, 0.2)
    name = f"transmon with dephasing, {paths:,} paths: populations"
    return row(name, ours, error, STANDARD_ERRORS * standard_error, peer)


def buck():
    converter = models.Buck()
    ours = first_solve(converter, torch.zeros(200, 2), [0, converter.end], 5 / converter.frequency)
    error = np.abs(ours.ys[-1].numpy() - converter.truth()).max()
    return row(f"open-loop buck converter, {converter.periods:,} periods: volts and amperes", ours, error, 1e-9)


def soil(paths=2000, layer=5):
    ground = models.Soil()
    ours = first_solve(ground, torch.tensor(ground.start).repeat(paths, 1), [0, ground.end], ground.day)
    temperatures, truth = ours.ys[-1, :, layer], ground.truth()[layer - 1]
    standard_error = temperatures.std().item() / math.sqrt(paths)

    def euler(steps_a_day, paths, sigma):
        steps = round(steps_a_day * ground.end / ground.day)
        h = ground.end / steps
        surface, rates = ground.surface(h * np.arange(steps), np), (h * ground.exchange, h / ground.memory)
        return loops.soil_euler(paths, ground.start, surface, *rates, sigma * math.sqrt(h), new_generator())

    stable = math.ceil(2 * ground.exchange * ground.day)
    steps = next(n for n in itertools.count(stable) if abs(euler(n, 1, 0.0)[layer, 0] - truth) <= standard_error)
    peer = Peer(f"numba Euler, {steps} steps a day", timed(euler, steps, paths, ground.sigma)[1], 5)
    name = f"soil over ten years, {paths:,} paths: kelvins at 0.5 m"
    return row(name, ours, abs(temperatures.mean().item() - truth), STANDARD_ERRORS * standard_error, peer)


def powder(timed_outputs=32):
    sample, ts = models.Powder(), torch.linspace(0, 0.01, 512)
    y0, period = torch.ones(sample.crystallites, 1, dtype=torch.complex128), 2 * math.pi / sample.spinning
    ours = first_solve(sample, y0, ts, period / 10)
    error = (ours.ys.mean((1, 2)) - sample.truth(ts)).abs().max().item()
    part = first_solve(models.Powder(), y0, ts[: timed_outputs + 1], period, "ua_stroboscopic")
    peer = Peer("`ua_stroboscopic`", part.seconds * (len(ts) - 1) / timed_outputs, 10)
    return row("powder under magic-angle spinning, to 1e-6: the signal", ours, error, 1e-6, peer)


def allen_cahn(paths=64, goal=1e-4):
    """Our order and the peers' steps are chosen on one path. The peers' Brownian motion costs nothing."""
    field = models.AllenCahn()
    y0, ts, truth = torch.tensor(field.start).repeat(paths, 1), [0, field.end], field.truth()

    def error_of(ys):
        return np.abs(ys[-1].numpy() - truth).max()

    def solve(y0, order):
        return first_solve(models.AllenCahn(), y0, ts, field.end / 32, order=order)

    def resolve(method, y0, steps):
        sde_type = "ito" if method == "euler" else "stratonovich"
        sde = SimpleNamespace(noise_type=field.noise_type, sde_type=sde_type, f=field.f, g=field.g)
        return torchsde.sdeint(sde, y0, ts, Straight(torch.zeros(len(y0), 1)), method, dt=field.end / steps)

    ours = solve(y0, next((order for order in range(2, 6) if error_of(solve(y0[:1], order).ys) <= goal), 6))
    peers = []
    for method in ("euler", "heun", "midpoint"):
        for steps in (1700, 2400, 3400, 4800):  # 1,600 are unstable
            if error_of(resolve(method, y0[:1], steps)) <= goal:
                peers.append(Peer(f"torchsde's `{method}`, {steps:,} steps", timed(resolve, method, y0, steps)[1], 10))
                break
    name = f"Allen-Cahn on {field.points} points, {paths} paths, to 1e-4: the state"
    return row(name, ours, error_of(ours.ys), goal, min(peers, key=lambda peer: peer.seconds))


def stiffening_spring():
    spring, ts = models.StiffeningSpring(), [0, 0.5, 1]
    truth = spring.truth(np.array(ts))
    ours = first_solve(spring, torch.tensor(truth[:1]), ts, 1 / 64)
    return row("a spring that stiffens: the state", ours, np.abs(ours.ys[:, 0].numpy() - truth).max(), 1e-2)


def springs():
    """Our time includes the backward pass."""
    model, y0, weights = models.Springs(), torch.randn(8, 2), torch.randn(8, 2)

    def gradient(y):
        return torch.nn.utils.parameters_to_vector(torch.autograd.grad((weights * y).sum(), [*model.parameters()]))

    ours = first_solve(model, y0, [0, 1], 1 / 16)
    found, backward = timed(gradient, ours.ys[-1])
    truth = gradient(model.truth(y0))
    error = ((found - truth).norm() / truth.norm()).item()
    name = "a spring for each path, under a network: relative error of the gradient"
    return row(name, ours._replace(seconds=ours.seconds + backward), error, 1e-2)


def run():
    gates = [cross_resonance, transmon] if importlib.util.find_spec("qutip") else []
    threads, rows = torch.get_num_threads(), []
    torch.set_num_threads(1)
    first_solve(problems.Duffing(2**-10), torch.ones(1, 2), [0, 1], 1 / 4)  # pays for the imports of any first solve
    for case in (paul_trap, *gates, buck, soil, powder, allen_cahn, stiffening_spring, springs):
        torch.manual_seed(0)
        rows.append(case())
    torch.set_num_threads(threads)
    header = ["model, and what is compared", "our error", "our seconds", "peer", "its seconds", "gain", "target", "met"]
    publish("linear", table(header, rows))
