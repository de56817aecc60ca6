"""Solvers written by hand in numba for the Paul trap and the soil: the drive from a table, and the paths innermost."""

import numpy as np

from .numba_peer import jit

BLOCK = 128  # paths that stay in the cache through all steps


@jit
def leapfrog(paths, periods, springs, h, sigma, generator):
    """For x'' = spring(t) x + sigma W', from rest. `springs` holds the middles of the steps of one period."""
    xs, vs, kicks = np.zeros(paths), np.zeros(paths), np.empty(BLOCK)
    for first in range(0, paths, BLOCK):
        x, v = xs[first : first + BLOCK], vs[first : first + BLOCK]
        for _ in range(periods):
            for spring in springs:
                for p in range(len(x)):
                    kicks[p] = sigma * np.sqrt(h) * generator.standard_normal()
                for p in range(len(x)):
                    middle = x[p] + h / 2 * v[p]
                    v[p] += h * spring * middle + kicks[p]
                    x[p] = middle + h / 2 * v[p]
    return xs, vs


@jit
def soil_euler(paths, start, surface, exchange, forgetting, kick, generator):
    """One step for each entry of `surface`. The rates `exchange` and `forgetting` are per step."""
    ends = np.empty((len(start), paths))
    for first in range(0, paths, BLOCK):
        count = min(BLOCK, paths - first)
        y, above = start.repeat(count).reshape(-1, count), np.empty(count)
        for temperature in surface:
            for p in range(count):
                above[p] = temperature + y[0, p]
                y[0, p] += kick * generator.standard_normal() - forgetting * y[0, p]
            for layer in range(1, len(y) - 1):
                here, below = y[layer], y[layer + 1]
                for p in range(count):
                    old = here[p]
                    here[p] = old + exchange * (above[p] - 2 * old + below[p])
                    above[p] = old
            for p in range(count):
                y[-1, p] += exchange * (above[p] - y[-1, p])
        ends[:, first : first + count] = y
    return ends
