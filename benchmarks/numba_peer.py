"""Heun's method written by hand in numba: the waves once a step, and the paths innermost."""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch

from torchsde_ua import problems

from .brownian import FINEST

jit = numba.njit(fastmath=True, nogil=True)
BLOCK = 512  # paths that stay in the cache through all steps


@jit
def henon_heiles(y1, y2, y3, y4, cos, sin):
    q = y1 * cos + y3 * sin
    return 2 * sin * q * y2, y4, -2 * cos * q * y2, -2 * q * q + y2 * y2 - y2


@jit
def henon_heiles_step(y, dw, h, start, end, constants):
    cos0, sin0, cos1, sin1 = math.cos(start), math.sin(start), math.cos(end), math.sin(end)
    y1, y2, y3, y4, sigma = y[0], y[1], y[2], y[3], constants[0]
    for p in range(len(dw)):
        kick = sigma * dw[p]
        a1, a2, a3, a4 = henon_heiles(y1[p], y2[p], y3[p], y4[p], cos0, sin0)
        b1, b2, b3, b4 = henon_heiles(
            y1[p] + h * a1, y2[p] + h * a2, y3[p] + h * a3 + kick, y4[p] + h * a4 + kick, cos1, sin1
        )
        y1[p] += h / 2 * (a1 + b1)
        y2[p] += h / 2 * (a2 + b2)
        y3[p] += h / 2 * (a3 + b3) + kick
        y4[p] += h / 2 * (a4 + b4) + kick


@jit
def duffing_step(y, dw, h, start, end, constants):
    sigma, drive, damping = constants
    qs, ps, spring0, spring1 = y[0], y[1], 1 + drive * math.cos(start), 1 + drive * math.cos(end)
    for i in range(len(dw)):
        q, p, kick = qs[i], ps[i], sigma * dw[i]
        force = -q * q * q - damping * p - spring0 * q
        q1, p1 = q + h * p, p + h * force + kick
        qs[i] = q + h / 2 * (p + p1)
        ps[i] = p + h / 2 * (force - q1 * q1 * q1 - damping * p1 - spring1 * q1) + kick


def solver(step):
    @jit
    def solve(y, steps, eps, constants, generator, given):
        h, root = 1 / steps, math.sqrt(1 / steps)
        for first in range(0, y.shape[1], BLOCK):
            block = y[:, first : first + BLOCK].copy()
            dw = np.empty(block.shape[1])
            for n in range(steps):
                if len(given):
                    dw[:] = given[n, first : first + BLOCK]
                else:
                    for p in range(len(dw)):
                        dw[p] = root * generator.standard_normal()
                step(block, dw, h, n * h / eps, (n + 1) * h / eps, constants)
            y[:, first : first + BLOCK] = block
        return y

    return solve


SOLVERS = {problems.HenonHeiles: solver(henon_heiles_step), problems.Duffing: solver(duffing_step)}
POOL = ThreadPoolExecutor(torch.get_num_threads())


def solve(sde, y0, paths, dt, generator, given):
    constants = (sde.sigma, getattr(sde, "drive", 0.0), getattr(sde, "damping", 0.0))
    y = np.repeat(y0.numpy()[:, None], paths, 1)
    return SOLVERS[type(sde)](y, round(1 / dt), sde.eps, constants, generator, given)


def on_table(sde, y0, table, dt):
    dw = table.path[:: round(dt / FINEST)].diff(dim=0)
    given = torch.cat((dw, -dw), 1).numpy()
    return torch.from_numpy(solve(sde, y0, given.shape[1], dt, np.random.Generator(np.random.SFC64(0)), given).T)


def runner(sde, y0, paths, dt, threads):
    """Its noise is the ziggurat on SFC64, the fastest that numba offers."""
    nothing = np.empty((0, 0))
    generators = [np.random.Generator(np.random.SFC64(i)) for i in range(threads)]
    spread = POOL.map if threads > 1 else map
    return lambda: list(spread(lambda own: solve(sde, y0, paths // threads, dt, own, nothing), generators))
