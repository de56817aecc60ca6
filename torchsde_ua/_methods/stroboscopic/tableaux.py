"""The multi-revolution scheme by which `ua_stroboscopic` leaps over periods."""

import numpy as np

# The stages of a macro-step, as fractions of it. They are near Ralston's, which have the least error, but lie on no
# coarse grid with which a slow forcing could resonate.
_STAGES = np.array([0.0, 0.46, 0.77])


def leap_weights(periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the multi-revolution Runge-Kutta scheme of order 3 for n = `periods` turns of the map y -> y + D(y).

    The order conditions are those of Runge and Kutta, with sums over the turns in place of integrals:

        sum b_i = n,   sum b_i c_i = C(n, 2),   sum b_i c_i² = sum_{j<n} j²,   b_3 a_32 c_2 = C(n, 3).

    The first result holds the turns c, as (steps, 3). The second, of shape (steps, 3, 3), holds the weights of the
    three values of D in the second stage, in the third, and in the result.
    """
    k = periods.astype(float)
    turns = np.round((k - 1)[:, None] * _STAGES)
    _, b, c = turns.T
    pairs = k * (k - 1) / 2
    squares, triples = pairs * (2 * k - 1) / 3, pairs * (k - 2) / 3
    second, third = (pairs * c - squares) / (b * (c - b)), (squares - pairs * b) / (c * (c - b))
    onward, zero = triples / (third * b), 0 * k
    rows = [[b, zero, zero], [c - onward, onward, zero], [k - second - third, second, third]]
    return turns, np.array(rows).transpose(2, 0, 1)
