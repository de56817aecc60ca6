"""The models of the section on linear SDEs and fast decay, each with a truth that does not use our solver.

They are written as a user would write them, with nothing declared.
"""

import math

import numpy as np
import scipy.linalg
import scipy.special
import torch
from scipy.integrate import solve_ivp


def end_of(rate, start, end, tolerance):
    """The last state of an ODE, by scipy's DOP853. The state may have any shape."""

    def flat_rate(t, flat):
        return rate(t, flat.reshape(start.shape)).ravel()

    solution = solve_ivp(flat_rate, (0, end), start.ravel(), "DOP853", [end], rtol=tolerance, atol=tolerance / 10)
    return solution.y.reshape(start.shape)


def position_operator(levels):
    lowering = np.diag(np.sqrt(np.arange(1, levels)), 1)
    return lowering + lowering.T


class Noiseless:
    noise_type, sde_type = "scalar", "stratonovich"

    def g(self, t, y):
        return torch.zeros_like(y)[..., None]


class PaulTrap:
    """A calcium-40 ion in a 20 MHz trap, which field noise heats by 1,000 quanta a second. SI units."""

    noise_type, sde_type = "additive", "ito"
    frequency, q, periods = 20e6, 0.3, 20_000
    omega, end = 2 * math.pi * frequency, periods / frequency
    mass, quantum = 40 * 1.6605e-27, 1.054571817e-34 * omega * q / math.sqrt(8)
    sigma = math.sqrt(2 * 1e3 * quantum / mass)

    def f(self, t, y):
        x, v = y.unbind(1)
        return torch.stack((v, self.q / 2 * self.omega**2 * torch.cos(self.omega * t) * x), 1)

    def g(self, t, y):
        return torch.tensor([[0.0], [self.sigma]]).expand(len(y), 2, 1)

    def variances(self, monodromy, added):
        """At the end, from one period's matrix and the covariance that it adds, in units with omega = sigma = 1."""
        covariance = np.zeros((2, 2))
        for _ in range(self.periods):
            covariance = monodromy @ covariance @ monodromy.T + added
        return covariance.diagonal() * self.sigma**2 / [self.omega**3, self.omega]

    def truth(self):
        def rate(phase, pair):
            matrix, (flow, covariance) = np.array([[0, 1], [self.q / 2 * math.cos(phase), 0]]), pair
            return np.stack((matrix @ flow, matrix @ covariance + covariance @ matrix.T + np.diag([0, 1])))

        return self.variances(*end_of(rate, np.stack((np.eye(2), np.zeros((2, 2)))), 2 * math.pi, 1e-12))


class CrossResonance(Noiseless):
    """Two coupled transmons of three levels, the first driven at the frequency of the second. Times are in ns."""

    end = 200.0

    def __init__(self):
        n, x, one = np.arange(3), position_operator(3), np.eye(3)
        control, target = (np.diag(frequency * n - 0.165 * n * (n - 1)) for frequency in (5.114, 4.914))
        self.free = 2 * math.pi * (np.kron(control, one) + np.kron(one, target) + 0.0038 * np.kron(x, x))
        self.coupling = np.kron(x, one)
        self.energies, self.dressed = np.linalg.eigh(self.free)
        self.carrier = float(self.energies[1] - self.energies[0])
        self.starts = self.dressed.T[[0, 1, 2, 4]] + 0j  # the computational basis, by rows
        self.matrices = torch.tensor(self.free + 0j), torch.tensor(self.coupling + 0j)

    def drive(self, t, m):
        plateau = (m.tanh((t - 15) / 5) - m.tanh((t - self.end + 15) / 5)) / 2
        return 2 * math.pi * 0.04 * plateau * m.cos(self.carrier * t)

    def f(self, t, psi):
        free, coupling = self.matrices
        return -1j * (psi @ free + self.drive(t, torch) * (psi @ coupling))

    def populations(self, states):
        return np.abs(states @ self.dressed) ** 2

    def truth(self):
        """In the interaction picture, with no term dropped."""
        coupling = self.dressed.T @ self.coupling @ self.dressed + 0j

        def rate(t, amplitudes):
            phases = np.exp(-1j * self.energies * t)
            return -1j * self.drive(t, math) * ((amplitudes * phases) @ coupling) / phases

        return np.abs(end_of(rate, self.starts @ self.dressed, self.end, 1e-9)) ** 2


class Transmon:
    """A DRAG pulse of 20 ns flips a 5 GHz transmon of four levels, which dephases in 30 µs. Times are in ns."""

    noise_type, sde_type = "scalar", "stratonovich"
    end, width, carrier, anharmonicity, dephasing = 20.0, 5.0, 2 * math.pi * 5, -2 * math.pi * 0.3, 1 / 30e3

    def __init__(self):
        self.n = np.arange(4.0)
        self.free = np.diag(self.carrier * self.n + self.anharmonicity / 2 * self.n * (self.n - 1))
        self.coupling = position_operator(4)
        self.matrices = torch.tensor(self.free + 0j), torch.tensor(self.coupling + 0j)
        self.noise = torch.tensor(-1j * math.sqrt(2 * self.dephasing) * self.n)
        edge = self.end / (2 * math.sqrt(2) * self.width)
        self.floor = math.exp(-(edge**2))
        self.height = math.pi / (math.sqrt(2 * math.pi) * self.width * math.erf(edge) - self.end * self.floor)

    def drive(self, t, m):
        offset = (t - self.end / 2) / self.width
        bell = m.exp(-(offset**2) / 2)
        quadrature = bell * offset / (2 * self.width * self.anharmonicity)
        return self.height * ((bell - self.floor) * m.cos(self.carrier * t) + quadrature * m.sin(self.carrier * t))

    def f(self, t, psi):
        free, coupling = self.matrices
        return -1j * (psi @ free + self.drive(t, torch) * (psi @ coupling))

    def g(self, t, psi):
        return (self.noise * psi)[..., None]

    def truth(self):
        """The populations at the end, by the Lindblad equation."""
        decay = self.dephasing * np.subtract.outer(self.n, self.n) ** 2

        def rate(t, rho):
            hamiltonian = self.free + self.drive(t, math) * self.coupling
            return -1j * (hamiltonian @ rho - rho @ hamiltonian) - decay * rho

        return end_of(rate, np.diag([1 + 0j, 0, 0, 0]), self.end, 1e-9).diagonal().real


class Buck(Noiseless):
    """The current and the output voltage of a 12 V buck converter that switches at 500 kHz, from rest. SI units."""

    supply, frequency, duty, periods = 12.0, 500e3, 0.42, 2500
    inductance, winding, capacitance, load = 22e-6, 0.03, 100e-6, 2.5
    end = periods / frequency

    def f(self, t, y):
        current, voltage = y.unbind(1)
        source = self.supply * (t * self.frequency % 1 < self.duty)
        across = source - voltage - self.winding * current
        return torch.stack((across / self.inductance, (current - voltage / self.load) / self.capacitance), 1)

    def truth(self):
        """By a matrix exponential for each position of the switch."""

        def flow(source, share):
            coil = np.array([-self.winding, -1, source]) / self.inductance
            capacitor = np.array([1, -1 / self.load, 0]) / self.capacitance
            return scipy.linalg.expm(np.stack((coil, capacitor, np.zeros(3))) * share / self.frequency)

        period = flow(0, 1 - self.duty) @ flow(self.supply, self.duty)
        return np.linalg.matrix_power(period, self.periods)[:2, 2]


class Soil:
    """The weather's anomaly, and then the temperatures of 30 layers of 10 cm, in °C. Times are in seconds."""

    noise_type, sde_type = "additive", "ito"
    day, layers, exchange, mean = 86400.0, 30, 5e-7 / 0.1**2, 10.0
    year, memory = 365.25 * day, 3 * day
    end, sigma = 10 * year, 3 * math.sqrt(2 / memory)
    waves = ((12.0, 2 * math.pi / year), (6.0, 2 * math.pi / day))
    start = np.append(0, np.full(layers, mean))

    def surface(self, t, m):
        return self.mean + sum(amplitude * m.sin(omega * t) for amplitude, omega in self.waves)

    def f(self, t, y):
        anomaly, layers = y[:, :1], y[:, 1:]
        column = torch.cat((self.surface(t, torch) + anomaly, layers, layers[:, -1:]), 1)
        conduction = self.exchange * (column[:, 2:] - 2 * layers + column[:, :-2])
        return torch.cat((-anomaly / self.memory, conduction), 1)

    def g(self, t, y):
        return self.sigma * torch.eye(self.layers + 1, 1).expand(len(y), -1, -1)

    def truth(self):
        """The layers' mean temperatures at the end: the periodic response, and what is left of the start."""
        one = np.eye(self.layers)
        matrix = self.exchange * (np.eye(self.layers, k=1) + np.eye(self.layers, k=-1) - 2 * one)
        matrix[-1, -1] += self.exchange
        temperatures, decay = np.full(self.layers, self.mean), scipy.linalg.expm(matrix * self.end)
        for amplitude, omega in self.waves:
            response = np.linalg.solve(1j * omega * one - matrix, amplitude * self.exchange * one[0])
            temperatures += (response * np.exp(1j * omega * self.end) - decay @ response).imag
        return temperatures


class Powder(Noiseless):
    """The transverse magnetisation of 200 crystallites under magic-angle spinning at 10 kHz. SI units."""

    spinning, anisotropy, offset, crystallites = 2 * math.pi * 10e3, 2 * math.pi * 8e3, 2 * math.pi * 300, 200

    def __init__(self):
        generator = np.random.default_rng(0)
        tilt = torch.tensor(np.arccos(generator.uniform(-1, 1, (self.crystallites, 1))))
        self.azimuth = torch.tensor(generator.uniform(0, 2 * math.pi, (self.crystallites, 1)))
        self.first = -self.anisotropy * torch.sin(2 * tilt) / math.sqrt(2)
        self.second = self.anisotropy * torch.sin(tilt) ** 2 / 2

    def f(self, t, y):
        angle = self.spinning * t + self.azimuth
        return 1j * (self.offset + self.first * torch.cos(angle) + self.second * torch.cos(2 * angle)) * y

    def truth(self, ts):
        """The free induction decay, which is the mean over the crystallites."""
        angle = self.spinning * ts + self.azimuth
        wobble = (self.first * torch.sin(angle) + self.second * torch.sin(2 * angle) / 2) / self.spinning
        return torch.exp(1j * (self.offset * ts + wobble - wobble[:, :1])).mean(0)


class AllenCahn(Noiseless):
    """On a ring of 128 points, whose fastest mode decays at a rate of 3,300, under a field of frequency 100."""

    points, end = 128, 0.9876
    start = 0.3 + 0.6 * np.sin(2 * math.pi * np.arange(points) / points)

    def rate(self, t, u, m):
        diffusion = 0.05 * self.points**2 * (m.roll(u, 1, -1) - 2 * u + m.roll(u, -1, -1))
        return diffusion + (4 * u + 30 * m.sin(2 * math.pi * 100 * t)) * (1 - u * u)

    def f(self, t, u):
        return self.rate(t, u, torch)

    def truth(self):
        return end_of(lambda t, u: self.rate(t, u, np), self.start, self.end, 1e-9)


class StiffeningSpring(Noiseless):
    """u'' = -omega² (1 + slope t) u, which is Airy's equation. The state is u and u' / omega."""

    omega, slope = 1000.0, 0.1

    def f(self, t, y):
        u, v = y.unbind(1)
        return self.omega * torch.stack((v, -(1 + self.slope * t) * u), 1)

    def truth(self, ts):
        scale = (self.omega**2 * self.slope) ** (1 / 3)
        value, derivative, *_ = scipy.special.airy(-scale * (ts + 1 / self.slope))
        states = np.stack((value, -scale / self.omega * derivative), 1)
        return states / np.linalg.norm(states[0])


class Springs(Noiseless, torch.nn.Module):
    """Eight springs, each with its own frequency of 60 ± 15, under the force of a small network."""

    def __init__(self):
        super().__init__()
        self.omega = torch.nn.Parameter(60 + 15 * torch.randn(8, 1))
        self.force = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))

    def f(self, t, y):
        return torch.cat((self.omega * y[:, 1:], self.force(y) - self.omega * y[:, :1]), 1)

    def truth(self, y, steps=1000):
        """The state at t = 1 with its graph, by the classical Runge-Kutta method. The drift ignores the time."""
        for _ in range(steps):
            k1 = self.f(None, y) / steps
            k2 = self.f(None, y + k1 / 2) / steps
            k3 = self.f(None, y + k2 / 2) / steps
            k4 = self.f(None, y + k3) / steps
            y = y + (k1 + 2 * k2 + 2 * k3 + k4) / 6
        return y
