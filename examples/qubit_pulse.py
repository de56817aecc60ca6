"""Shapes a pulse that flips a noisy qubit, by gradient descent in the laboratory frame, over 10,000 carrier cycles.

Each path has its own detuning and its own error in the pulse's amplitude, and white noise dephases it.
"""

import math

import numpy as np
import scipy.integrate
import torch
import torchsde
from common import QUICK, save
from gain import print_gain
from matplotlib import pyplot

import torchsde_ua  # noqa: F401

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
CARRIER, DEPHASING, DETUNING, AMPLITUDE_ERROR, TERMS = 2 * math.pi * 1e4, 0.01, 2.0, 0.05, 4
SIGMA_Z = torch.tensor([1.0, -1.0])


class Qubit(torch.nn.Module):
    """i dψ = ((carrier + detuning) Z / 2 + gain drive(t) X) ψ dt + sqrt(dephasing / 2) Z ψ ∘ dW; X, Z are Pauli."""

    noise_type, sde_type = "scalar", "stratonovich"
    fast_linear = -0.5j * CARRIER * SIGMA_Z

    def __init__(self):
        super().__init__()
        self.coefficients = torch.nn.Parameter(0.1 * torch.randn(TERMS, 2))
        self.coefficients.data[0, 0] = math.pi**2 / 2  # a plain π pulse, shaped as half a sine

    def envelopes(self, t):
        """In phase and in quadrature."""
        return torch.sin(math.pi * t[..., None] * torch.arange(1, TERMS + 1)) @ self.coefficients

    def f(self, t, psi):
        in_phase, quadrature = self.envelopes(t)
        drive = in_phase * torch.cos(CARRIER * t) + quadrature * torch.sin(CARRIER * t)
        return -1j * ((CARRIER + self.detuning) / 2 * SIGMA_Z * psi + self.gain * drive * psi.flip(1))

    def g(self, t, psi):
        return (-1j * math.sqrt(DEPHASING / 2) * SIGMA_Z * psi)[..., None]

    def forward(self, detuning, dt):
        """The chance, on each path, that the qubit has not flipped."""
        self.detuning, self.gain = detuning[:, None], 1 + AMPLITUDE_ERROR * torch.randn(len(detuning), 1)
        start = torch.tensor([1, 0], dtype=torch.complex128).expand(len(detuning), 2)
        populations = torchsde.sdeint(self, start, [0, 1], method="ua_rk2", dt=dt)[-1].abs() ** 2
        return populations[:, 0] / populations.sum(1)


qubit, times = Qubit(), torch.linspace(0, 1, 200)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")


def lindblad(detunings):
    """The same chance from the Bloch equations in the rotating frame, averaged over the amplitude's error."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    gain, detuning = np.broadcast_arrays(1 + AMPLITUDE_ERROR * nodes[:, None], detunings.numpy())

    def rate(t, r):
        (in_phase, quadrature), r = qubit.envelopes(torch.tensor(t)).tolist(), r.reshape(*gain.shape, 3)
        axis = np.stack((gain * in_phase, -gain * quadrature, detuning), -1)
        return (np.cross(axis, r) - DEPHASING * r * [1, 1, 0]).ravel()

    end = scipy.integrate.solve_ivp(rate, (0, 1), np.tile([0.0, 0.0, 1.0], gain.size), rtol=1e-7).y[2::3, -1]
    return weights @ (1 + end.reshape(gain.shape)) / 2 / weights.sum()


@torch.no_grad()
def show(name, style):
    """On fresh paths, with a finer step than training takes."""
    detunings, repeats = torch.linspace(-DETUNING, DETUNING, 21), 2 if QUICK else 400
    errors = qubit(detunings.repeat(repeats), dt=1 / 64).view(repeats, -1).mean(0)
    truth = lindblad(detunings)
    print(f"{name} pulse: the qubit fails to flip with probability {errors.mean():.4f}; Lindblad: {truth.mean():.4f}")
    for envelope, color, part in zip(qubit.envelopes(times).T, ("C0", "C1"), ("in phase", "in quadrature")):
        left.plot(times, envelope, color + style, label=f"{name}, {part}")
    right.semilogy(detunings, truth, "k" + style, linewidth=1, label=f"{name}, Lindblad")
    right.semilogy(detunings, errors, "C0o", markersize=4, label="ua_rk2" * (style == "-"))


show("plain", "--")
optimiser = torch.optim.Adam(qubit.parameters(), lr=0.4)
iterations = 2 if QUICK else 80
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
for _ in range(iterations):
    optimiser.zero_grad()
    qubit(torch.linspace(-DETUNING, DETUNING, 64), dt=1 / 32).mean().backward()
    optimiser.step()
    schedule.step()
show("optimised", "-")
qubit.detuning, qubit.gain = 1.0, 1.0
print_gain(qubit, torch.tensor([[1, 0]], dtype=torch.complex128), 1)

left.set(xlabel="t", ylabel="envelope")
right.set(xlabel="detuning", ylabel="probability of no flip")
left.legend()
right.legend()
save(figure, "qubit_pulse")
