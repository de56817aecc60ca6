"""`ua_auto` with nothing declared, beside the tool of each field at its cheapest setting that meets the goal."""

import importlib.util
import math
from types import SimpleNamespace

import numpy as np
import torch
import torchsde
from scipy.integrate import solve_ivp

from . import field_models as models
from .page import figure, publish, table
from .processes import afresh, warm_up
from .solves import solve_twice
from .timing import timed

SPLINE_POINTS = 128  # in a cycle of the carrier. A spline is QuTiP's fastest coefficient that needs no compiler.


def first_within(goal, model, solve, settings):
    """The seconds and the error at the first setting that meets the goal, or None."""
    for setting in settings:
        ys, seconds = timed(solve, setting)
        if (error := model.error(ys)) <= goal:
            return seconds, error
    return None


def tolerances(goal):
    return (goal * 10.0 ** -np.arange(0, 6, 0.5)).tolist()


class Increments:
    """Plain normal numbers. They cost less than a `BrownianInterval`, and are real whatever the state is."""

    levy_area_approximation = "none"

    def __init__(self, model):
        self.shape = len(model.y0), model.g(0.0, model.y0).shape[-1]
        self.dtype = model.y0.dtype

    def __call__(self, start, end):
        return (torch.randn(self.shape) * math.sqrt(end - start)).to(self.dtype)


def by_torchsde(model, goal, steps):
    """The noise of these models does not depend on the state, so it is also Stratonovich's."""
    found = []
    for method in "euler", "heun", "midpoint":
        sde_type = "ito" if method == "euler" else "stratonovich"
        sde = SimpleNamespace(f=model.f, g=model.g, noise_type=model.noise_type, sde_type=sde_type)

        def solve(count, sde=sde, method=method):
            ts = torch.tensor(model.ts)
            return torchsde.sdeint(sde, model.y0, ts, Increments(model), method, model.ts[-1] / count).numpy()

        if result := first_within(goal, model, solve, steps):
            found.append((*result, f"torchsde's `{method}`"))
    return min(found)


def comb_by_torchsde(model, goal):
    return by_torchsde(model, goal, (1000, 1400, 2000, 2800))


def grid_by_torchsde(model, goal):
    return by_torchsde(model, goal, (1700, 2400, 3400))  # 1,600 steps are unstable


def rod_by_lsoda(model, goal):
    """It is told that the Jacobian is tridiagonal."""

    def solve(tolerance):
        start, settings = model.y0[0].double().numpy(), {"rtol": tolerance, "atol": tolerance, "lband": 1, "uband": 1}
        solution = solve_ivp(lambda t, u: model.rate(u, np), (0, model.ts[-1]), start, "LSODA", model.ts, **settings)
        return solution.y.T[:, None]

    return *first_within(goal, model, solve, tolerances(goal)), "scipy's LSODA"


def by_qutip(model, goal, hamiltonian):
    """With Verner's method of order 9."""
    import qutip

    def solve(tolerance):
        options = {"method": "vern9", "atol": tolerance, "rtol": tolerance, "nsteps": 10**8, "normalize_output": False}
        result = qutip.sesolve(hamiltonian, qutip.Qobj(model.y0.numpy().T), model.ts, options=options)
        return np.array([state.full().T for state in result.states])

    return *first_within(goal, model, solve, tolerances(goal / 100)), "QuTiP"


def transmons_by_qutip(model, goal):
    import qutip

    return by_qutip(model, goal, qutip.Qobj(model.hamiltonian).to("csr"))


def gate_by_qutip(model, goal):
    import qutip

    end = model.ts[-1]
    times = np.linspace(0, end, round(SPLINE_POINTS * end * model.carrier / (2 * math.pi)))
    terms = [qutip.Qobj(model.free), [qutip.Qobj(model.coupling), model.drive(times, np)]]
    return by_qutip(model, goal, qutip.QobjEvo(terms, tlist=times))


CASES = {  # the model, the peer, the error that the peer must meet, and our options
    "Kerr comb, 128 modes": (models.KerrComb, comb_by_torchsde, 3e-3, {}),
    "Allen-Cahn, 128 points": (models.AllenCahn, grid_by_torchsde, 1e-3, {}),
    "cooling rod, 1,000 points": (models.Rod, rod_by_lsoda, 1e-3, {}),
}
if importlib.util.find_spec("qutip"):
    CASES["three transmons, 125 levels"] = models.Transmons, transmons_by_qutip, 1e-3, {}
    CASES["cross-resonance gate, to 1e-6"] = models.CrossResonance, gate_by_qutip, 1e-6, {"tolerance": 1e-6}


def row(name):
    """Call `processes.warm_up()` first."""
    make, peer, goal, options = CASES[name]
    model = make()
    ours = solve_twice(model, model.y0, list(model.ts), **options)
    error = "" if ours.ys is None else f"{model.error(ours.ys):.0e}"
    seconds, their_error, tool = peer(model, goal)
    cells = [name, *ours.cells(), error, tool, figure(seconds), f"{their_error:.0e}"]
    print(*cells, ours.warning, sep=" | ", flush=True)
    return cells


def report():
    warm_up()
    header = ["model", "first solve", "second solve", "error", "peer", "its seconds", "its error"]
    return table(header, list(map(row, CASES)))


def run():
    publish("fields", afresh(report))
