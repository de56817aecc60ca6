"""Models from several fields, in their own units. Each is written once, for the module `m`: torch, or numpy in numba.

A model returns `drift(t, y)` and `noise(t, y, w)`, which is g times w. Both take and give a tuple of components.
Where a model takes `faster`, that multiplies its fast frequencies and leaves its slow motion as it was.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch

TAU = 2 * math.pi


class Model(NamedTuple):
    functions: Callable
    start: tuple[float, ...]
    end: float
    outputs: int  # after the start
    paths: int
    cycles: float  # of the fastest oscillation over the span, roughly. Only the peers' reference is told.
    noise_type: str = "diagonal"
    sde_type: str = "ito"
    checked: int | None = None  # how many outputs are tested, if a loop cannot reach them all

    def problem(self):
        """New `sde`, `y0` and `ts` for `sdeint`."""
        drift, noise = self.functions(torch)

        def product(t, y, w):
            return torch.stack(noise(t, y.unbind(1), w.unbind(1)), 1)

        def g(t, y):
            if self.noise_type == "diagonal":
                return product(t, y, torch.ones_like(y))
            return torch.stack([product(t, y, unit.expand_as(y)) for unit in torch.eye(y.shape[1], dtype=y.dtype)], 2)

        def f(t, y):
            return torch.stack(drift(t, y.unbind(1)), 1)

        sde = SimpleNamespace(f=f, g=g, noise_type=self.noise_type, sde_type=self.sde_type)
        y0 = torch.tensor(self.start, dtype=torch.float64).repeat(self.paths, 1)
        return sde, y0, np.linspace(0, self.end, self.outputs + 1).tolist()


def junction(m):
    """The phase of a Josephson junction at 4.2 K under 20 GHz, biased between two Shapiro steps."""
    critical, gain = 20e-6, 5 * 2 * 1.602e-19 / 1.0546e-34
    sigma = gain * math.sqrt(2 * 1.381e-23 * 4.2 / 5)

    def drift(t, y):
        return (gain * critical * (1.07 + 0.8 * m.sin(TAU * 20e9 * t) - m.sin(y[0])),)

    return drift, lambda t, y, w: (sigma * w[0],)


def resonance(m):
    """Stochastic resonance in a rocked double well."""
    return lambda t, y: (y[0] - y[0] ** 3 + 0.2 * m.cos(0.1 * t),), lambda t, y, w: (0.3**0.5 * w[0],)


def laser(m):
    """Photons and carriers of a diode whose current is modulated at 2.5 GHz."""

    def drift(t, y):
        stimulated = 6e3 * (y[1] - 1e8) * (1 - 1e-7 * y[0]) * y[0]
        pumped = (25e-3 + 8e-3 * m.sin(TAU * 2.5e9 * t)) / 1.602e-19
        return stimulated - y[0] / 3e-12 + 1.2e4 * y[1], pumped - y[1] / 2e-9 - stimulated

    return drift, lambda t, y, w: (m.sqrt(2.4e4 * abs(y[0] * y[1])) * w[0], m.sqrt(abs(y[1]) / 1e-9) * w[1])


def cantilever(m):
    """A tip that taps a surface at 300 kHz, with van der Waals attraction and Hertz's repulsion."""
    rate, spring, contact = TAU * 300e3, 40.0, 0.164e-9
    mass = spring / rate**2
    sigma = math.sqrt(2 * 4.14e-21 * rate / 400 / mass)

    def drift(t, y):
        gap = 15e-9 + y[0] - contact
        above, below = (abs(gap) + gap) / 2, (abs(gap) - gap) / 2
        force = 2e9 * 20e-9**0.5 * below * m.sqrt(below) - 6.4e-20 * 20e-9 / 6 / (contact + above) ** 2
        return y[1], (spring * (5e-11 * m.cos(rate * t) - y[0]) + force) / mass - rate / 400 * y[1]

    return drift, lambda t, y, w: (0 * w[0], sigma * w[1])


def gyroscope(m, faster=1):
    """A driven mode at 15 kHz, which a rotation couples to a sensing mode."""
    driven, sensing = TAU * 15e3 * faster, TAU * (15e3 * faster + 200)
    push, losses = 5e-10 / faster, (TAU * 1.5, TAU * 15.2)

    def drift(t, y):
        coriolis = 3.49 * m.sin(TAU * 7 * t)
        force = driven**2 * (push * m.cos(driven * t) - y[0]) - losses[0] * y[1] + coriolis * y[3]
        return y[1], force, y[3], -(sensing**2) * y[2] - losses[1] * y[3] - coriolis * y[1]

    return drift, lambda t, y, w: (0 * w[0], 8.8e-6 * faster * w[1], 0 * w[2], 2.8e-5 * faster * w[3])


def ocean(m):
    """The temperature of a mixed layer under the daily and the yearly sun."""

    def drift(t, y):
        declination = 0.409 * m.sin(TAU * t / 31_557_600)
        height = (m.sin(declination) - m.cos(declination) * m.cos(TAU * t / 86400)) / 2**0.5
        return ((953 * (height + abs(height)) / 2 - 3.46e-8 * y[0] ** 4) / 4e7,)

    return drift, lambda t, y, w: (5e-4 * w[0],)


def heston(m):
    """A log price and its variance, with a daily pattern of activity."""

    def drift(t, y):
        variance = (y[1] + abs(y[1])) / 2
        return -(1 + 0.6 * m.cos(TAU * 252 * t)) * variance / 2, 2 * (0.04 - variance)

    def noise(t, y, w):
        root = m.sqrt((y[1] + abs(y[1])) / 2)
        return m.sqrt(1 + 0.6 * m.cos(TAU * 252 * t)) * root * w[0], root * (0.357 * w[1] - 0.35 * w[0])

    return drift, noise


def spin(m):
    """A Bloch vector in a fluctuating field, under 32 pulses of 20 ns. Times are in microseconds."""

    def drift(t, y):
        rabi = math.pi / 0.02 * (abs(t % 0.8 - 0.4) < 0.01)
        return -y[3] * y[1], y[3] * y[0] - rabi * y[2], rabi * y[1], -y[3] / 25

    return drift, lambda t, y, w: (0 * w[0], 0 * w[1], 0 * w[2], 1.02 * w[3])


def sliding(m):
    """A sliding-mode controller under a disturbance of 50 Hz."""

    def drift(t, y):
        return y[1], 3 * m.sin(TAU * 50 * t) - 2 * y[1] - 5 * m.sign(2 * y[0] + y[1])

    return drift, lambda t, y, w: (0 * w[0], 0.05 * w[1])


def tide(m, faster=1):
    """A tracer that two tides carry along, while it diffuses through their shear."""

    def drift(t, y):
        current = m.cos(TAU * faster * t / 44714) + 0.3 * m.cos(TAU * faster * t / 43200)
        return current * (0.8 + 0.3 * m.cos(math.pi * y[1] / 10)), 0 * y[1]

    return drift, lambda t, y, w: (2**0.5 * w[0], 2e-3**0.5 * w[1])


def kepler(m):
    def drift(t, y):
        pull = -1 / m.sqrt(y[0] ** 2 + y[1] ** 2) ** 3
        return y[2], y[3], pull * y[0], pull * y[1]

    return drift, lambda t, y, w: (0 * y[0], 0 * y[1], 0 * y[2], 0 * y[3])


def logistic(m, faster=1):
    """The example of the README."""
    return lambda t, y: (y[0] * (1 - y[0]) + m.sin(faster * t / 1e-5),), lambda t, y, w: (0.2 * y[0] * w[0],)


def parametron(m, faster=1):
    """A NEMS resonator at 1 MHz with Q = 10,000, pumped at twice its threshold, which grows from thermal noise."""
    rate, loss = TAU * 1e6 * faster, TAU * 100
    sigma = faster * math.sqrt(2 * 4.14e-21 * loss / 1e-15)

    def drift(t, y):
        stiffening = (4e-4 * m.cos(2 * rate * t) + (y[0] / 1e-6) ** 2) / faster
        return y[1], -loss * y[1] - rate**2 * (1 + stiffening) * y[0]

    return drift, lambda t, y, w: (0 * w[0], sigma * w[1])


def buck(m):
    """Current, voltage and duty of a 12 V converter at 500 kHz, whose integrating loop starts it up to 5 V."""

    def drift(t, y):
        source = 12.0 * (t * 500e3 % 1 < y[2])
        return (source - y[1] - 0.03 * y[0]) / 22e-6, (y[0] - y[1] / 2.5) / 100e-6, 150 * (5 - y[1])

    return drift, lambda t, y, w: (0 * w[0], 0.2 * w[1], 0 * w[2])


def macrospin(m):
    """A magnet with a barrier of 40 kT, by Landau, Lifshitz and Gilbert, at twice its switching current. In ns."""
    damping = 0.01
    precession = 0.3 * 176.086 / (1 + damping**2)
    sigma = math.sqrt(damping * precession / 40 / (1 + damping**2))

    def drift(t, y):
        turn, pull = precession * y[2], precession * damping * (2 - y[2])
        return pull * y[0] * y[2] - turn * y[1], pull * y[1] * y[2] + turn * y[0], -pull * (y[0] ** 2 + y[1] ** 2)

    def noise(t, y, w):
        a, b, c = y[2] * w[1] - y[1] * w[2], y[0] * w[2] - y[2] * w[0], y[1] * w[0] - y[0] * w[1]
        return (
            sigma * (a + damping * (y[1] * c - y[2] * b)),
            sigma * (b + damping * (y[2] * a - y[0] * c)),
            sigma * (c + damping * (y[0] * b - y[1] * a)),
        )

    return drift, noise


def trap(m, faster=1):
    """A calcium-40 ion in a Paul trap at 20 MHz and q = 0.3, which field noise heats by 1,000 quanta a second."""
    rate = TAU * 20e6 * faster
    sigma = math.sqrt(2e3 * 1.0546e-34 * rate * 0.3 / 8**0.5 / (40 * 1.6605e-27))
    return lambda t, y: (y[1], 0.15 * rate**2 * m.cos(rate * t) * y[0]), lambda t, y, w: (0 * w[0], sigma * w[1])


def kapitza(m, faster=1):
    """A pendulum of 20 cm that stands upside down, because its pivot is shaken by 1 cm at 50 Hz."""
    rate, stroke = TAU * 50 * faster, 0.01 / faster

    def drift(t, y):
        return y[1], (9.81 - stroke * rate**2 * m.cos(rate * t)) / 0.2 * m.sin(y[0]) - 0.1 * y[1]

    return drift, lambda t, y, w: (0 * w[0], 0.05 * w[1])


def axon(m):
    """Hodgkin and Huxley's squid axon, under a steady current with a 200 Hz ripple and noise. In mV and ms."""

    def drift(t, y):
        v, opening, closing, potassium = y
        sodium = 120 * opening**3 * closing * (50 - v)
        return (
            10 + 3 * m.sin(TAU * 0.2 * t) + sodium - 36 * potassium**4 * (v + 77) - 0.3 * (v + 54.4),
            (v + 40) / (10 - 10 * m.exp(-(v + 40) / 10)) * (1 - opening) - 4 * m.exp(-(v + 65) / 18) * opening,
            0.07 * m.exp(-(v + 65) / 20) * (1 - closing) - closing / (1 + m.exp(-(v + 35) / 10)),
            (v + 55) / (100 - 100 * m.exp(-(v + 55) / 10)) * (1 - potassium) - m.exp(-(v + 65) / 80) / 8 * potassium,
        )

    return drift, lambda t, y, w: (w[0], 0 * w[1], 0 * w[2], 0 * w[3])


def locked_loop(m, faster=1):
    """The phase error of a first-order PLL with a mixer at 455 kHz, which slips cycles at a loop SNR of 2."""
    rate, gain = TAU * 455e3 * faster, TAU * 100

    def drift(t, y):
        return (-2 * gain * m.sin(rate * t) * m.cos(rate * t - y[0]),)

    return drift, lambda t, y, w: (-((2 * gain) ** 0.5) * m.cos(rate * t - y[0]) * w[0],)


def ratchet(m):
    """The rocking ratchet of Bartussek, Hänggi and Kissner."""

    def drift(t, y):
        return (m.cos(TAU * y[0]) + 0.5 * m.cos(2 * TAU * y[0]) + 4 * m.sin(10 * t),)

    return drift, lambda t, y, w: (0.2**0.5 * w[0],)


def qubit(m, faster=1):
    """The Bloch vector of a dephasing 5 GHz qubit in the laboratory frame, which a Gaussian pulse flips. In ns."""
    rate, sigma = TAU * 5 * faster, math.sqrt(2 / 30e3)

    def drift(t, y):
        drive = TAU**0.5 / 10 * m.exp(-((t - 30) ** 2) / 200) * m.cos(rate * t)
        return -rate * y[1], rate * y[0] - drive * y[2], drive * y[1]

    return drift, lambda t, y, w: (-sigma * y[1] * w[0], sigma * y[0] * w[0], 0 * w[0])


def arenstorf(m):
    """Arenstorf's closed orbit around the earth and the moon."""
    moon = 0.012277471

    def drift(t, y):
        near = (1 - moon) / m.sqrt((y[0] + moon) ** 2 + y[1] ** 2) ** 3
        far = moon / m.sqrt((y[0] + moon - 1) ** 2 + y[1] ** 2) ** 3
        along = y[0] + 2 * y[3] - near * (y[0] + moon) - far * (y[0] + moon - 1)
        return y[2], y[3], along, y[1] - 2 * y[2] - (near + far) * y[1]

    return drift, lambda t, y, w: (0 * y[0], 0 * y[1], 0 * y[2], 0 * y[3])


MODELS = {
    "Josephson junction": Model(junction, (0.0,), 2.5e-9, 1, 1000, 50),
    "stochastic resonance": Model(resonance, (1.0,), 640 * np.pi, 4096, 100, 32),
    "laser diode": Model(laser, (2.3e5, 1.565e8), 1e-8, 200, 1000, 25),
    "tapping cantilever": Model(cantilever, (0.0, 0.0), 1e-3, 10, 32, 300),
    "gyroscope": Model(gyroscope, (0.0,) * 4, 0.5, 500, 100, 7500),
    "ocean layer": Model(ocean, (280.0,), 5 * 31_557_600.0, 60, 1000, 1826),
    "Heston": Model(heston, (0.0, 0.04), 0.25, 1, 50_000, 63, "general"),
    "spin echo": Model(spin, (1.0, 0.0, 0.0, 3.6), 25.6, 4, 2000, 32),
    "sliding mode": Model(sliding, (1.0, 0.0), 3.0, 300, 100, 150),
    "tidal dispersion": Model(tide, (0.0, 3.0), 15 * 86400.0, 5, 40_000, 30),
    "Kepler orbit": Model(kepler, (1.9, 0.0, 0.0, 19**-0.5), 10 * TAU, 10, 1, 10),
    "logistic growth": Model(logistic, (2.0,), 1.0, 4, 1000, 16_000),
    "NEMS parametron": Model(parametron, (0.0, 0.0), 0.03, 6, 1000, 30_000, checked=3),
    "buck converter": Model(buck, (0.0, 0.0, 0.0), 5e-3, 25, 200, 2500),
    "spin-torque switching": Model(macrospin, (0.0, 0.0, 1.0), 4.0, 4, 4000, 34, "general", "stratonovich"),
    "Paul trap": Model(trap, (0.0, 0.0), 0.1, 200, 1000, 2_000_000, checked=1),
    "Kapitza's pendulum": Model(kapitza, (0.3, 0.0), 20.0, 100, 1000, 1000),
    "Hodgkin-Huxley": Model(axon, (-65.0, 0.053, 0.596, 0.318), 100.0, 400, 200, 20),
    "phase-locked loop": Model(locked_loop, (0.0,), 2.5, 500, 1000, 1_137_500, checked=1),
    "ratchet": Model(ratchet, (0.0,), TAU, 1, 100_000, 10),
    "qubit": Model(qubit, (0.0, 0.0, 1.0), 60.0, 6, 1000, 300, "general", "stratonovich"),
    "Arenstorf orbit": Model(arenstorf, (0.994, 0.0, 0.0, -2.0015851063790825), 17.06521656015796, 10, 1, 1),
}
