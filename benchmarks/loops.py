"""Numba loops with even steps for a model of the sample: the one that a user would write, and copies of torchsde's."""

import numba
import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.np.unsafe.ndarray import to_fixed_tuple

jit = numba.njit(fastmath=True, error_model="numpy", forceinline=True)  # inlined, or no wave is shared by the paths


def by_hand(model):
    """The classical Runge-Kutta method, with the noise as a force that is constant through the step."""
    rate, moved = _parts(model)

    @jit
    def step(t, h, y, w, _):
        k1 = rate(t, y, t, y, w)
        k2 = rate(t + h / 2, moved(y, h / 2, k1), t, y, w)
        k3 = rate(t + h / 2, moved(y, h / 2, k2), t, y, w)
        k4 = rate(t + h, moved(y, h, k3), t, y, w)
        return moved(moved(moved(moved(y, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)

    return _loop(model, step)


def like_torchsde(model):
    """With 1, 2 or 3 stages, the steps that `euler`, `heun` and `srk` take in the drift."""
    rate, moved = _parts(model)

    @jit
    def step(t, h, y, w, stages):
        k1 = rate(t, y, t, y, w)
        if stages == 1:
            return moved(y, h, k1)
        k2 = rate(t + h, moved(y, h, k1), t, y, w)
        if stages == 2:
            return moved(moved(y, h / 2, k1), h / 2, k2)
        k3 = rate(t + h / 2, moved(moved(y, h / 4, k1), h / 4, k2), t, y, w)
        return moved(moved(moved(y, h / 6, k1), h / 6, k2), 2 * h / 3, k3)

    return _loop(model, step)


def _parts(model):
    drift, noise = map(jit, model.functions(np))
    size, is_ito = len(model.start), model.sde_type == "ito"

    @jit
    def moved(y, h, slope):
        for i in range(size):
            y = tuple_setitem(y, i, y[i] + h * slope[i])
        return y

    @jit
    def rate(t, y, t0, y0, w):
        """Itô's noise is that at the start of the step."""
        return moved(drift(t, y), 1.0, noise(t0, y0, w) if is_ito else noise(t, y, w))

    return rate, moved


def _loop(model, step):
    """The paths are innermost, so that the compiler computes each wave once a step."""
    start, size = np.array(model.start), len(model.start)
    is_loud = np.array([any(model.functions(np)[1](0.0, start + 1, unit)) for unit in np.eye(size)])
    is_noisy = bool(is_loud.any())

    @jit
    def loop(h, steps, outputs, paths, stages, generator):
        ys, states, whites = np.empty((outputs, paths, size)), np.empty((paths, size)), np.zeros((paths, size))
        for path in range(paths):
            for i in range(size):
                states[path, i] = start[i]
        for n in range(outputs * steps):
            for path in range(paths * is_noisy):
                for i in range(size):
                    whites[path, i] = h**-0.5 * generator.standard_normal() if is_loud[i] else 0.0
            for path in range(paths):
                y = step(n * h, h, to_fixed_tuple(states[path], size), to_fixed_tuple(whites[path], size), stages)
                for i in range(size):
                    states[path, i] = y[i]
            if (n + 1) % steps == 0:
                for path in range(paths):
                    for i in range(size):
                        ys[n // steps, path, i] = states[path, i]
        return ys

    generator = np.random.Generator(np.random.SFC64(0))

    def run(steps, outputs, paths, stages=4, h=None):
        """The states at the first `outputs` outputs, which lie `steps` steps apart."""
        return loop(h or model.end / model.outputs / steps, steps, outputs, paths, stages, generator)

    return run
