"""Tunes a 20 ns DRAG pulse that flips a 5 GHz transmon, by gradients in the laboratory frame. Times are in ns."""

import math

import numpy as np
import scipy.integrate
import torch
import torchsde
from common import QUICK, save
from matplotlib import pyplot

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
CARRIER, ANHARMONICITY, DEPHASING = 2 * math.pi * 5, -2 * math.pi * 0.3, 1 / 30e3
END, PATHS = 4.0 if QUICK else 20.0, 100 if QUICK else 2000
LEVELS = torch.arange(4.0)
ENERGIES = CARRIER * LEVELS + ANHARMONICITY / 2 * LEVELS * (LEVELS - 1)
COUPLING = torch.diag(LEVELS[1:].sqrt(), 1) + torch.diag(LEVELS[1:].sqrt(), -1) + 0j
GROUND = torch.eye(1, len(LEVELS), dtype=torch.complex128)


class Transmon:
    """`pulse` holds the area in units of π, and the DRAG coefficient, which weighs the envelope's derivative."""

    noise_type, sde_type = "scalar", "stratonovich"

    def __init__(self, pulse, dephasing):
        self.pulse, self.dephasing = pulse, dephasing

    def drive(self, t, m=torch):
        area, drag = self.pulse
        rate = 2 * math.pi / END
        in_phase, quadrature = 1 - m.cos(rate * t), -drag * rate * m.sin(rate * t) / ANHARMONICITY
        return area * math.pi / END * (in_phase * m.cos(CARRIER * t) + quadrature * m.sin(CARRIER * t))

    def f(self, t, psi):
        return -1j * (ENERGIES * psi + self.drive(t) * (psi @ COUPLING))

    def g(self, t, psi):
        return (-1j * math.sqrt(2 * self.dephasing) * LEVELS * psi)[..., None]


def lindblad(qubit, times):
    """The populations by the master equation, from scipy."""
    free, coupling = np.diag(ENERGIES), COUPLING.numpy()
    decay = qubit.dephasing * (LEVELS[:, None] - LEVELS).square().numpy()

    def rate(t, flat):
        rho, hamiltonian = flat.reshape(free.shape), free + qubit.drive(t, math) * coupling
        return (-1j * (hamiltonian @ rho - rho @ hamiltonian) - decay * rho).ravel()

    start = np.diag(GROUND[0]).ravel()
    solution = scipy.integrate.solve_ivp(rate, (0, END), start, "DOP853", times, rtol=1e-7, atol=1e-9)
    return solution.y[:: len(LEVELS) + 1].real.T


def tune(start):
    """Minimise the chance of missing level 1. The pulse cannot undo dephasing, so one path without it serves."""
    pulse = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([pulse], max_iter=1 if QUICK else 8, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        psi = torchsde.sdeint(Transmon(pulse, 0.0), GROUND, [0, END], method="ua_auto")[-1, 0]
        miss = 1 - psi[1].abs() ** 2
        miss.backward()
        return miss

    optimiser.step(loss)
    return pulse.detach()


plain, ts = torch.tensor([1.0, 0.0]), torch.linspace(0, END, 41)
figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained", sharey=True)
for ax, name, pulse in zip(axes, ("plain", "tuned"), (plain, tune(plain))):
    qubit, dense = Transmon(pulse.tolist(), DEPHASING), np.linspace(0, END, 201)
    states = torchsde.sdeint(qubit, GROUND.repeat(PATHS, 1), ts, method="ua_collocation", dt=0.5)
    populations, truth = states.abs().square().mean(1).numpy(), lindblad(qubit, dense)
    print(f"The {name} pulse, with area {pulse[0]:.4f} π and DRAG coefficient {pulse[1]:.3f}:")
    print(f"  the gate fails with probability {1 - populations[-1, 1]:.2e}; Lindblad: {1 - truth[-1, 1]:.2e}")
    print(f"  the populations are within {abs(populations - truth[::5]).max():.5f} of Lindblad's")
    for level in range(3):
        ax.semilogy(dense, truth[:, level], color="0.3", linewidth=1, label="Lindblad" * (level == 0))
        ax.semilogy(ts, populations[:, level], "o", markersize=3, label=f"ua_collocation, level {level}")
    ax.set(title=f"{name} pulse", xlabel="time, ns", ylim=(1e-6, 2))
axes[0].set(ylabel="population")
axes[0].legend(loc="lower center")
save(figure, "transmon")
