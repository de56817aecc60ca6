"""Models from several fields, in their own units. Each is written once, for the module `m`: torch, or numpy in numba.

A model returns `drift(t, y)` and `noise(t, y, w)`, which is g times w. Both take and give a tuple of components.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TAU = 2 * math.pi


class Model(NamedTuple):
    functions: Callable
    start: tuple[float, ...]
    end: float
    outputs: int  # after the start
    paths: int
    noise_type: str = "diagonal"


def junction(m):
    """The phase of a Josephson junction at 4.2 K under 20 GHz, biased between two Shapiro steps."""
    critical, gain = 20e-6, 5 * 2 * 1.602e-19 / 1.0546e-34
    sigma = gain * math.sqrt(2 * 1.381e-23 * 4.2 / 5)

    def drift(t, y):
        return (gain * critical * (1.07 + 0.8 * m.sin(TAU * 20e9 * t) - m.sin(y[0])),)

    return drift, lambda t, y, w: (sigma * w[0],)


def resonance(m):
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


def gyroscope(m):
    """A driven mode at 15 kHz, which a rotation couples to a sensing mode."""
    driven, sensing = TAU * 15e3, TAU * 15.2e3

    def drift(t, y):
        coriolis = 3.49 * m.sin(TAU * 7 * t)
        push = driven**2 * (5e-10 * m.cos(driven * t) - y[0]) - driven / 1e4 * y[1] + coriolis * y[3]
        return y[1], push, y[3], -(sensing**2) * y[2] - sensing / 1e3 * y[3] - coriolis * y[1]

    return drift, lambda t, y, w: (0 * w[0], 8.8e-6 * w[1], 0 * w[2], 2.8e-5 * w[3])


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
    def drift(t, y):
        return y[1], 3 * m.sin(TAU * 50 * t) - 2 * y[1] - 5 * m.sign(2 * y[0] + y[1])

    return drift, lambda t, y, w: (0 * w[0], 0.05 * w[1])


def tide(m):
    """A tracer that two tides carry along, while it diffuses through their shear."""

    def drift(t, y):
        current = m.cos(TAU * t / 44714) + 0.3 * m.cos(TAU * t / 43200)
        return current * (0.8 + 0.3 * m.cos(math.pi * y[1] / 10)), 0 * y[1]

    return drift, lambda t, y, w: (2**0.5 * w[0], 2e-3**0.5 * w[1])


def kepler(m):
    def drift(t, y):
        pull = -1 / m.sqrt(y[0] ** 2 + y[1] ** 2) ** 3
        return y[2], y[3], pull * y[0], pull * y[1]

    return drift, lambda t, y, w: (0 * y[0], 0 * y[1], 0 * y[2], 0 * y[3])


def logistic(m):
    """The example of the README."""
    return lambda t, y: (y[0] * (1 - y[0]) + m.sin(t / 1e-5),), lambda t, y, w: (0.2 * y[0] * w[0],)


MODELS = {
    "Josephson junction, 50 cycles": Model(junction, (0.0,), 2.5e-9, 1, 1000),
    "stochastic resonance, 4,096 outputs": Model(resonance, (1.0,), 640 * np.pi, 4096, 100),
    "modulated laser diode": Model(laser, (2.3e5, 1.565e8), 1e-8, 200, 1000),
    "tapping cantilever, 300 cycles": Model(cantilever, (0.0, 0.0), 1e-3, 10, 32),
    "gyroscope, 7,500 cycles": Model(gyroscope, (0.0,) * 4, 0.5, 500, 100),
    "ocean layer, 5 years": Model(ocean, (280.0,), 5 * 31_557_600.0, 60, 1000),
    "Heston with a daily pattern": Model(heston, (0.0, 0.04), 0.25, 1, 50_000, "general"),
    "spin echo, 32 pulses": Model(spin, (1.0, 0.0, 0.0, 3.6), 25.6, 4, 2000),
    "sliding-mode control": Model(sliding, (1.0, 0.0), 3.0, 300, 100),
    "tidal dispersion, 15 days": Model(tide, (0.0, 3.0), 15 * 86400.0, 5, 40_000),
    "Kepler orbit, eccentricity 0.9, 10 turns": Model(kepler, (1.9, 0.0, 0.0, 19**-0.5), 10 * TAU, 10, 1),
    "logistic growth, 16,000 cycles": Model(logistic, (2.0,), 1.0, 4, 1000),
}
