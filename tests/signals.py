"""Fast signals of every kind, each written once for torch and numpy, and truths from a fine grid."""

import functools
import math

import numpy as np
import torch

from .support import TAU

RECORD = np.random.default_rng(0).standard_normal(20_001)


def _looked_up(t, w, xp):
    index = t * round(w / 2)
    return xp.asarray(RECORD)[index.astype(int) if xp is np else index.long()] + 0.5


def _interpolated(t, w, xp):
    x = t * round(w / 2)
    index, record = x.astype(int) if xp is np else x.long(), xp.asarray(RECORD)
    return record[index] + (x - index) * (record[index + 1] - record[index]) + 0.5


# Each takes the time, the angular speed, and the module. All are of size 1 on average over [0, 1].
SIGNALS = {
    "tones": lambda t, w, xp: (xp.cos(w * t) + xp.cos(math.sqrt(2) * w * t)) ** 2 - 0.5,
    "chirp": lambda t, w, xp: 2 * xp.cos(w * t * (1 + t) / 2) ** 2 - 0.5,
    "fm": lambda t, w, xp: xp.cos(w * t + w / 40 * xp.sin(20 * t)) ** 2 + xp.sin(w * t + w / 40 * xp.sin(20 * t)),
    "am": lambda t, w, xp: (1 + xp.cos(w / 17.3 * t)) * xp.cos(w * t) ** 2,
    "phase jumps": lambda t, w, xp: 2 * xp.cos(w * t + 2 * xp.floor(7.3 * t)) * xp.cos(w * t),
    "pulse": lambda t, w, xp: 40 * xp.exp(-(((t - 0.31) / 0.01) ** 2)) * xp.cos(w * t) ** 2,
    "square": lambda t, w, xp: 2.0 * ((w / TAU * t + 0.1) % 1 < 0.3),
    "pwm": lambda t, w, xp: 2.0 * ((w / TAU * t) % 1 < 0.4 + 0.3 * xp.sin(5 * t)),
    "looked up": _looked_up,
    "interpolated": _interpolated,
}


def in_torch(name, w):
    return lambda t: SIGNALS[name](t, w, torch)


@functools.cache
def cell_moments(name, w, cells=2**15, each=256):
    """The means of the signal and of its square over equal cells of [0, 1], from jittered samples."""
    fractions = (np.arange(each) + np.random.default_rng(1).random((cells, 1))) / each
    values = SIGNALS[name]((np.arange(cells)[:, None] + fractions) / cells, w, np)
    return values.mean(1), (values**2).mean(1)


def cell_means(name, w):
    return cell_moments(name, w)[0]


def flow(generators):
    """The product, from the first to the last, of the exponentials of 2^k small matrices."""
    product = np.eye(generators.shape[1]) + generators @ (
        np.eye(generators.shape[1]) + generators / 2 + generators @ generators / 6
    )
    while len(product) > 1:
        product = product[1::2] @ product[::2]
    return product[0]


# dy = (A0 + s(t) A1) y dt, whose two matrices do not commute.
A0, A1 = np.array([[-0.3, 1.0], [-0.8, -0.2]]), np.array([[0.9, 0.0], [0.6, -0.5]])
Y0 = np.array([1.0, 0.5])


def linear_drift(signal):
    a0, a1 = torch.tensor(A0.T), torch.tensor(A1.T)
    return lambda t, y: y @ a0.to(y) + signal(t) * (y @ a1.to(y))


def linear_truth(means, share=1.0):
    """y at the time `share`, a multiple of the cells' length."""
    generators = (A0 + means[:, None, None] * A1) / len(means)
    generators[round(share * len(means)) :] = 0
    return flow(generators) @ Y0
