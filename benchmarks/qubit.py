"""A driven qubit with dephasing, in the laboratory frame, at 10,000 carrier cycles: against QuTiP and torchsde.

The peers need some 10^7 steps, so their times are extrapolated. The error of a solver is the largest error of an entry
of the density matrix at the end, with no sampling error.
"""

import functools
import importlib.util
import math

import numpy as np
import scipy.linalg
import torch
import torchsde
from scipy.integrate import solve_ivp

import torchsde_ua  # noqa: F401

from .page import publish, ratio, table, verdict
from .timing import fastest

CYCLES, RABI, DEPHASING = 10_000, 10.0, 0.5
CARRIER, PERIOD = 2 * math.pi * CYCLES, 1 / CYCLES
TOLERANCE, PATHS, TARGET = 1e-3, 1000, 100
TRIAL_STEPS = 1024  # a cycle: enough that a peer's error follows its order
SIGMA_X, SIGMA_Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])
START = np.array([1, 0, 0, 0])  # the density matrix, by rows


class Qubit:
    """As a user would write it, with nothing declared."""

    noise_type, sde_type = "scalar", "stratonovich"

    def __init__(self):
        self.z = -1j * torch.tensor([1.0, -1.0], dtype=torch.float64)

    def f(self, t, psi):
        return CARRIER / 2 * self.z * psi - 1j * RABI * torch.cos(CARRIER * t) * psi.flip(1)

    def g(self, t, psi):
        return (math.sqrt(DEPHASING / 2) * self.z * psi)[..., None]


class RealQubit:
    """The same for torchsde's methods: the real parts, then the imaginary parts."""

    noise_type = "scalar"

    def __init__(self, method, dephasing):
        self.sde_type = "ito" if method == "srk" else "stratonovich"
        x, z = (torch.tensor(np.kron([[0, 1], [-1, 0]], sigma).T) for sigma in (SIGMA_X, SIGMA_Z))
        correction = dephasing / 4 * torch.eye(4) * (self.sde_type == "ito")
        self.free, self.drive, self.noise = CARRIER / 2 * z - correction, RABI * x, math.sqrt(dephasing / 2) * z

    def f(self, t, y):
        return y @ (self.free + torch.cos(CARRIER * t) * self.drive)

    def g(self, t, y):
        return (y @ self.noise)[..., None]


class Straight(torchsde.BaseBrownian):
    """Paths with constant slopes."""

    dtype, device, levy_area_approximation, shape = torch.float64, torch.device("cpu"), "space-time", None

    def __init__(self, slopes):
        self.slopes, self.shape = slopes, slopes.shape

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        increment = self.slopes * (tb - ta)
        return (increment, increment * (tb - ta) / 2) if return_U else increment

    def __repr__(self):
        return "Straight"


@functools.cache
def lindblad():
    """The master equation's map over one cycle, from scipy, raised to the number of cycles."""
    free, drive = (-1j * (np.kron(h, np.eye(2)) - np.kron(np.eye(2), h)) for h in (SIGMA_Z / 2, SIGMA_X))

    def rhs(t, flat):
        generator = CARRIER * free + RABI * math.cos(CARRIER * t) * drive - np.diag([0, DEPHASING, DEPHASING, 0])
        return (generator @ flat.reshape(4, 4)).ravel()

    cycle = solve_ivp(rhs, (0, PERIOD), np.eye(4, dtype=complex).ravel(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return np.linalg.matrix_power(cycle.reshape(4, 4), CYCLES) @ START


def our_error(steps):
    """A step is a matrix that depends on its increment. Each Gauss-Hermite node takes a basis through all steps."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    bm = Straight(torch.tensor(nodes).repeat_interleave(2)[:, None] * math.sqrt(steps))
    basis, ts = torch.eye(2, dtype=torch.complex128).repeat(5, 1), torch.linspace(0, 1, steps + 1)
    flows = torchsde.sdeint(Qubit(), basis, ts, bm, "ua_rk2", dt=1 / steps).unflatten(1, (5, 2)).mT.numpy()
    rho = START.reshape(2, 2)
    for step in flows[1:] @ np.linalg.inv(flows[:-1]):
        rho = np.tensordot(weights / weights.sum(), step @ rho @ step.conj().swapaxes(1, 2), 1)
    return np.abs(rho.ravel() - lindblad()).max()


def steps_needed(propagator):
    """From the peer's noise-free matrix over one cycle, with exact dephasing: its error in the noise is forgiven."""

    def error(steps):
        u, dephase = propagator(steps), scipy.linalg.expm(-np.diag([0, 1, 1, 0]) * DEPHASING * PERIOD / 2)
        cycle = dephase @ np.kron(u, u.conj()) @ dephase
        return np.abs(np.linalg.matrix_power(cycle, CYCLES) @ START - lindblad()).max()

    coarse, fine = error(TRIAL_STEPS), error(2 * TRIAL_STEPS)
    order = math.log2(coarse / fine)
    guess = round(2 * TRIAL_STEPS * (fine / TOLERANCE) ** (1 / order))
    return CYCLES * guess * (error(guess) / TOLERANCE) ** (1 / order)


def torchsde_peer(method):
    """Its steps, and its seconds for all paths, from 200 steps."""

    def propagator(steps):
        bm = Straight(torch.zeros(2, 1))
        y = torchsde.sdeint(RealQubit(method, 0.0), torch.eye(2, 4), [0, PERIOD], bm, method, dt=PERIOD / steps)[-1]
        return torch.complex(*y.chunk(2, 1)).T.numpy()

    steps, sde, y0 = steps_needed(propagator), RealQubit(method, DEPHASING), torch.eye(1, 4).repeat(PATHS, 1)
    (seconds,) = fastest(lambda: torchsde.sdeint(sde, y0, [0, 200 / steps], method=method, dt=1 / steps), budget=1)
    return steps, seconds / 200 * steps


def qutip_peer(method):
    """Its steps, and its seconds for all paths on all cores, from one cycle of one path."""
    import qutip

    times = np.linspace(0, PERIOD, 513)  # a spline is its fastest coefficient that needs no compiler
    hamiltonian = qutip.QobjEvo(
        [CARRIER / 2 * qutip.sigmaz(), [RABI * qutip.sigmax(), np.cos(CARRIER * times)]], tlist=times
    )

    def cycle(steps, dephasing, level=0):
        options = {"method": method, "dt": PERIOD / steps, "progress_bar": "", "keep_runs_results": True}
        jump = -1j * math.sqrt(dephasing / 2) * qutip.sigmaz()
        solver = qutip.SSESolver(hamiltonian, [jump], heterodyne=False, options=options)
        return solver.run(qutip.basis(2, level), [0, PERIOD], ntraj=1).runs_states[0][-1].full()

    steps = steps_needed(lambda n: np.hstack([cycle(n, 0.0, level) for level in (0, 1)]))
    (seconds,) = fastest(lambda: cycle(20_000, DEPHASING), budget=1)
    return steps, seconds / 20_000 * steps * PATHS / torch.get_num_threads()


def run():
    steps = next(n for n in 2 ** np.arange(4, 11) if our_error(int(n)) <= TOLERANCE)
    sde, z0 = Qubit(), torch.eye(1, 2, dtype=torch.complex128).repeat(PATHS, 1)
    (ours,) = fastest(lambda: torchsde.sdeint(sde, z0, [0, 1], method="ua_rk2", dt=1 / steps))

    peers = {f"torchsde: {m}": torchsde_peer(m) for m in ("heun", "midpoint", "reversible_heun", "srk")}
    if importlib.util.find_spec("qutip"):
        peers |= {f"QuTiP: {m}": qutip_peer(m) for m in ("platen", "rouchon", "explicit1.5")}
    rows = [["`ua_rk2`", steps, f"{ours:.2g}", ""]]
    rows += [[name, f"{n:.1e}", f"{seconds:.1e}", f"{seconds / ours:.1e}"] for name, (n, seconds) in peers.items()]
    best = min(peers, key=lambda name: peers[name][1])
    gain = peers[best][1] / ours
    publish(
        "qubit",
        table(["solver", "steps", "seconds", "times ours"], rows)
        + f"\n\nThe gain on the fastest peer ({best}) is {ratio(float(f'{gain:.2g}'))}. "
        f"Target of {TARGET}x met: {verdict(gain >= TARGET)}.",
    )
