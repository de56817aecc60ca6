"""The weights of the two Runge-Kutta schemes in `ua_stroboscopic`: one inside a period, and one across periods."""

import functools

import numpy as np
from numpy.polynomial import legendre

from ..._rules.gauss import gauss_nodes

# Near Ralston's nodes, which have the least error, but on no coarse grid with which a slow forcing could resonate.
_STAGES = np.array([0.0, 0.46, 0.77])


@functools.lru_cache(maxsize=64)
def collocation(count: int) -> np.ndarray:
    """(count + 1, count): from samples at the Gauss nodes of [0, 1] to their integral up to each node, and up to 1."""
    nodes, weights, analysis = gauss_nodes(count)
    running = legendre.legvander(2 * nodes - 1, count) @ legendre.legint(analysis, lbnd=-1, scl=0.5)
    return np.vstack((running, weights))


def leap_weights(periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A third-order scheme for so many turns of y -> y + D(y), from three values of D.

    Returns the turns (steps, 3) at which D is taken, and the weights (steps, 4, 3) of those values in the second
    stage, in the third, in the result, and in the result's gap from that of second order. The order conditions are
    those of Runge and Kutta, with sums over the turns in place of integrals.
    """
    k = periods.astype(float)
    turns = np.round((k - 1)[:, None] * _STAGES)
    _, b, c = turns.T
    pairs = k * (k - 1) / 2
    squares, triples = pairs * (2 * k - 1) / 3, pairs * (k - 2) / 3
    second, third = (pairs * c - squares) / (b * (c - b)), (squares - pairs * b) / (c * (c - b))
    onward, zero = triples / (third * b), 0 * k
    result = np.array([k - second - third, second, third])
    rows = [[b, zero, zero], [c - onward, onward, zero], result, result - [k - pairs / b, pairs / b, zero]]
    return turns, np.array(rows).transpose(2, 0, 1)
